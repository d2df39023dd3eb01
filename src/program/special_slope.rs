//! The derivatives of the special functions.

use std::f64::consts::FRAC_2_SQRT_PI;

use super::{Binary, Graph, NodeId, Special, Unary};

/// `w'(z) = 2i / sqrt(pi) - 2 z w(z)` loses the digits of `|z|^2`. Beyond this radius the asymptotic series is better.
const RADIUS: f64 = 50.0;
/// `w'(z) sqrt(pi) / -i` in `1 / z^2`, from the first power on.
const ASYMPTOTIC: [f64; 4] = [1.0, 1.5, 3.75, 13.125];

impl Graph {
    pub(super) fn special_slope(&mut self, function: Special, x: NodeId, result: NodeId) -> NodeId {
        let at_x = |graph: &mut Self, function| graph.unary(Unary::Special(function), x);
        // (f(n - 1) + sign f(n + 1)) / 2, where f(-1) = sign f(1).
        let neighbours = |graph: &mut Self, family: fn(u8) -> Special, order: u8, sign: f64| {
            let above = at_x(graph, family(order + 1));
            let above = graph.scale(sign, above);
            let Some(lower) = order.checked_sub(1) else { return above };
            let below = at_x(graph, family(lower));
            let sum = graph.add(below, above);
            graph.scale(0.5, sum)
        };
        match function {
            Special::Erf | Special::Erfc => {
                let square = self.unary(Unary::Square, x);
                let exponent = self.scale(-1.0, square);
                let bell = self.unary(Unary::Exp, exponent);
                self.scale(if function == Special::Erf { FRAC_2_SQRT_PI } else { -FRAC_2_SQRT_PI }, bell)
            }
            // erfcx(x) = w(ix).
            Special::Erfcx => {
                let zero = self.constant(0.0);
                let [_, im] = self.slope_from([zero, x], [result, zero]);
                self.scale(-1.0, im)
            }
            Special::Gamma => {
                let digamma = at_x(self, Special::Polygamma(0));
                self.multiply(result, digamma)
            }
            Special::LogGamma => at_x(self, Special::Polygamma(0)),
            Special::Polygamma(order) => at_x(self, Special::Polygamma(order + 1)),
            Special::BesselJ(order) => neighbours(self, Special::BesselJ, order, -1.0),
            Special::BesselI(order) => neighbours(self, Special::BesselI, order, 1.0),
            Special::ScaledBesselI(order) => {
                let growth = neighbours(self, Special::ScaledBesselI, order, 1.0);
                let sign = self.unary(Unary::Sign, x);
                let decay = self.multiply(sign, result);
                self.subtract(growth, decay)
            }
        }
    }

    /// The real and the imaginary part of `w'(x + iy)`.
    pub(super) fn faddeeva_slope(&mut self, x: NodeId, y: NodeId) -> [NodeId; 2] {
        let w = [Binary::FaddeevaReal, Binary::FaddeevaImaginary].map(|part| self.binary(part, x, y));
        self.slope_from([x, y], w)
    }

    fn slope_from(&mut self, z: [NodeId; 2], w: [NodeId; 2]) -> [NodeId; 2] {
        let [re, im] = self.complex_product(z, w).map(|part| self.scale(-2.0, part));
        let offset = self.constant(FRAC_2_SQRT_PI);
        let near = [re, self.add(offset, im)];

        let [x, y] = z;
        let squares = z.map(|part| self.unary(Unary::Square, part));
        let norm = self.sum(squares);
        let inverse = [x, self.scale(-1.0, y)].map(|part| self.divide(part, norm));
        let power = self.complex_product(inverse, inverse);
        let mut series = [self.constant(0.0); 2];
        for coefficient in ASYMPTOTIC.into_iter().rev() {
            let coefficient = self.constant(0.5 * FRAC_2_SQRT_PI * coefficient);
            series[0] = self.add(series[0], coefficient);
            series = self.complex_product(series, power);
        }
        let far = [series[1], self.scale(-1.0, series[0])];

        // Below the real axis, the series holds only where exp(-z^2) has vanished.
        let size = self.unary(Unary::Abs, y);
        let signed_square = self.multiply(y, size);
        let reach = self.add(squares[0], signed_square);
        let limit = self.constant(RADIUS * RADIUS);
        let is_far = self.binary(Binary::Less, limit, reach);
        [0, 1].map(|part| self.select(is_far, far[part], near[part]))
    }

    fn complex_product(&mut self, a: [NodeId; 2], b: [NodeId; 2]) -> [NodeId; 2] {
        let [re_re, im_im, re_im, im_re] = [(0, 0), (1, 1), (0, 1), (1, 0)].map(|(i, j)| self.multiply(a[i], b[j]));
        [self.subtract(re_re, im_im), self.add(re_im, im_re)]
    }
}
