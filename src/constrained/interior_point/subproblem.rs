//! The barrier problem that Newton's method is applied to. For multiplier estimates `e` and a dual regularisation
//! `delta`, which is the inverse of a penalty's weight, it is
//!
//! ```text
//! minimise f + e . r + |r|^2 / (2 delta) - mu * sum of log(slack)      where r = c(x) - s
//! ```
//!
//! As in Ma, Judd, Orban and Saunders (2018), `r = delta (y - e)` is a variable of its own, so a small `delta` does not
//! make the steps short.

use super::iterate::{Direction, Iterate};
use crate::constrained::scaled::Scaled;
use crate::derivatives::Values;
use crate::linalg::{dot, largest, moved};

/// Multipliers whose mean is above the inverse of this scale the dual error down (Wächter and Biegler 2006).
const MULTIPLIER_SCALING: f64 = 0.01;
/// The share of the point's and the gradient's size that an error may owe to rounding.
pub const ROUNDING: f64 = 1e-14;

/// What a point is compared by.
#[derive(Clone, Copy, Debug)]
pub struct FilterEntry {
    /// The subproblem's objective.
    pub value: f64,
    pub primal_residual: f64,
    /// The primal-dual merit function of Forsgren and Gill (1998), for which every Newton step is a descent.
    pub merit: f64,
}

pub struct Subproblem {
    pub barrier: f64,
    pub delta: f64,
    pub estimates: Vec<f64>,
    /// For each entry of `v`, the slope of a small term that keeps the barrier from driving it off to infinity.
    pub linear_damping: Vec<f64>,
}

impl Subproblem {
    /// `c - s - r`.
    pub fn primal_residual(&self, scaled: &Scaled, point: &Iterate, values: &Values) -> Vec<f64> {
        moved(&scaled.residuals(values, &point.v), -self.delta, &moved(&point.y, -1.0, &self.estimates))
    }

    pub fn filter_entry(&self, scaled: &Scaled, point: &Iterate, values: &Values) -> FilterEntry {
        let primal_residual = self.primal_residual(scaled, point, values);
        let change = moved(&point.y, -1.0, &self.estimates);
        let bounds =
            point.bounds.iter().map(|bound| self.linear_damping[bound.index].abs() * bound.slack - bound.slack.ln());
        let penalty = self.delta * (dot(&self.estimates, &change) + 0.5 * dot(&change, &change));
        let value = values.objective + self.barrier * bounds.sum::<f64>() + penalty;
        FilterEntry {
            value,
            primal_residual: primal_residual.iter().map(|entry| entry.abs()).sum(),
            merit: value + dot(&point.y, &primal_residual) + dot(&primal_residual, &primal_residual) / self.delta,
        }
    }

    /// The derivatives of the value and of the merit along a Newton direction.
    pub fn slopes(&self, scaled: &Scaled, point: &Iterate, primal_residual: &[f64], direction: &Direction) -> [f64; 2] {
        let bounds = point.bounds.iter().zip(&direction.slacks);
        let bounds = bounds
            .map(|(bound, slack)| (self.linear_damping[bound.index].abs() - 1.0 / bound.slack) * slack)
            .sum::<f64>();
        let value =
            dot(&scaled.gradient, &direction.v) + self.barrier * bounds + self.delta * dot(&point.y, &direction.y);
        let multipliers = dot(&direction.y, primal_residual) - dot(&point.y, primal_residual);
        [value, value + multipliers - 2.0 * dot(primal_residual, primal_residual) / self.delta]
    }

    pub fn gradient(&self, scaled: &Scaled, point: &Iterate) -> Vec<f64> {
        moved(&scaled.lagrangian_gradient(&point.y), self.barrier, &self.linear_damping)
    }

    /// How far the point is from solving the subproblem. Large multipliers and values excuse their own rounding.
    pub fn error(&self, scaled: &Scaled, point: &Iterate, values: &Values) -> f64 {
        let duals = point.y.iter().map(|y| y.abs()).chain(point.bounds.iter().map(|bound| bound.dual));
        let scale =
            (MULTIPLIER_SCALING * duals.sum::<f64>() / (point.y.len() + point.bounds.len()).max(1) as f64).max(1.0);
        let dual = point.dual_error(&scaled.bounds, &self.gradient(scaled, point));
        let products = largest(point.bounds.iter().map(|bound| bound.slack * bound.dual - self.barrier));
        let primal = largest(self.primal_residual(scaled, point, values)) - ROUNDING * largest(&point.v);
        (dual.max(products) / scale - ROUNDING * largest(&scaled.gradient)).max(primal)
    }
}
