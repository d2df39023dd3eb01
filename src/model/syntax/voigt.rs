//! The Voigt profile, in terms of the Faddeeva function.

use std::f64::consts::{FRAC_2_SQRT_PI, SQRT_2};

use super::tree::{Expr, ExprId, Operator, Syntax};
use crate::model::fault::Span;
use crate::program::Unary;

/// A Gaussian width below this share of the Lorentzian one changes no digit. It is raised, as it is a divisor.
const LEAST_SIGMA: f64 = 1e-8;

impl Syntax {
    /// `Re w((x + i gamma) / s) / (s sqrt(pi))`, with `s = sigma sqrt(2)`.
    pub fn voigt(&mut self, [x, sigma, gamma]: [ExprId; 3], span: Span) -> Expr {
        let [share, root_two, factor] =
            [LEAST_SIGMA, SQRT_2, 0.5 * FRAC_2_SQRT_PI].map(|value| self.push(Expr::Number(value), span));
        let size = self.push(Expr::Unary(Unary::Abs, sigma), span);
        let least = self.push(Expr::Binary(Operator::Multiply, share, gamma), span);
        let is_small = self.push(Expr::Binary(Operator::Less, size, least), span);
        let sigma = self.push(Expr::If(is_small, least, sigma), span);
        let mut binary = |operator, a, b| self.push(Expr::Binary(operator, a, b), span);
        let scale = binary(Operator::Multiply, root_two, sigma);
        let [re, im, height] = [x, gamma, factor].map(|numerator| binary(Operator::Divide, numerator, scale));
        Expr::Binary(Operator::Multiply, height, binary(Operator::FaddeevaReal, re, im))
    }
}
