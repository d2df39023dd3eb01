//! What the method asks of a problem, with bounds alone or with general constraints.

use std::time::Instant;

use crate::bounds::Bounds;
use crate::linalg::Operator;

/// A point of the box, with the functions there.
#[derive(Clone)]
pub struct Iterate {
    pub x: Vec<f64>,
    pub value: f64,
    /// Of the objective. It may be infinite on a bound that it presses against.
    pub gradient: Vec<f64>,
    pub rows: Vec<f64>,
}

pub trait LocalProblem {
    fn bounds(&self) -> &Bounds;

    /// The bounds on the general constraints.
    fn sides(&self) -> Bounds {
        Bounds::default()
    }

    /// `None` if a function is not finite at `x`.
    fn evaluate(&mut self, x: Vec<f64>) -> Option<Iterate>;

    fn rows(&mut self, _x: &[f64]) -> Vec<f64> {
        Vec::new()
    }

    /// The gradient of each constraint.
    fn jacobian(&mut self, _x: &[f64]) -> Vec<Vec<f64>> {
        Vec::new()
    }

    /// The Hessian of `f + y . c` at the point that the problem was last moved to, which is `x`.
    fn hessian<'a>(&'a mut self, x: &'a [f64], y: &'a [f64]) -> Box<dyn Operator + 'a>;

    fn deadline(&self) -> Option<Instant>;

    /// Moves to a better point, as one iteration. False if the solve may take no more.
    fn advance(&mut self, to: &Iterate, y: &[f64]) -> bool;
}
