//! One augmented Lagrangian with a barrier. For multiplier estimates `e` and a softness `d`, the inverse of the
//! penalty's weight, it is
//!
//! ```text
//! minimise f + e . r + |r|^2 / 2d - mu * sum of log(gap)      where r = c(x) - s
//! ```
//!
//! As in Ma, Judd, Orban and Saunders (2018), `r = d (y - e)` is a variable of its own, so a large weight does not
//! make the steps short. What it differs by from `c - s` is the *mismatch*.

use super::barrier::{Direction, Interior};
use crate::solve::constrained::algebra::{dot, largest, moved};
use crate::solve::constrained::functions::Values;
use crate::solve::constrained::scaled::Scaled;

/// What a point is compared by.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    /// The subproblem's objective.
    pub value: f64,
    pub mismatch: f64,
    /// The primal-dual merit function of Forsgren and Gill (1998), for which every Newton step is a descent.
    pub merit: f64,
}

pub struct Subproblem {
    pub barrier: f64,
    pub softness: f64,
    pub estimates: Vec<f64>,
    /// For each entry of `v`, the slope of a small term that keeps the barrier from driving it off to infinity.
    pub tilts: Vec<f64>,
}

impl Subproblem {
    /// `c - s - r`.
    pub fn mismatch(&self, scaled: &Scaled, point: &Interior, values: &Values) -> Vec<f64> {
        moved(&scaled.residuals(values, &point.v), -self.softness, &moved(&point.y, -1.0, &self.estimates))
    }

    pub fn standing(&self, scaled: &Scaled, point: &Interior, values: &Values) -> Standing {
        let mismatch = self.mismatch(scaled, point, values);
        let change = moved(&point.y, -1.0, &self.estimates);
        let walls = point.walls.iter().map(|wall| self.tilts[wall.index].abs() * wall.gap - wall.gap.ln());
        let penalty = self.softness * (dot(&self.estimates, &change) + 0.5 * dot(&change, &change));
        let value = values.objective + self.barrier * walls.sum::<f64>() + penalty;
        Standing {
            value,
            mismatch: mismatch.iter().map(|entry| entry.abs()).sum(),
            merit: value + dot(&point.y, &mismatch) + dot(&mismatch, &mismatch) / self.softness,
        }
    }

    /// The derivatives of the value and of the merit along a Newton direction.
    pub fn slopes(&self, scaled: &Scaled, point: &Interior, mismatch: &[f64], direction: &Direction) -> [f64; 2] {
        let walls = point.walls.iter().zip(&direction.gaps);
        let walls = walls.map(|(wall, gap)| (self.tilts[wall.index].abs() - 1.0 / wall.gap) * gap).sum::<f64>();
        let value =
            dot(&scaled.gradient, &direction.v) + self.barrier * walls + self.softness * dot(&point.y, &direction.y);
        let multipliers = dot(&direction.y, mismatch) - dot(&point.y, mismatch);
        [value, value + multipliers - 2.0 * dot(mismatch, mismatch) / self.softness]
    }

    pub fn gradient(&self, scaled: &Scaled, point: &Interior) -> Vec<f64> {
        moved(&scaled.lagrangian_gradient(&point.y), self.barrier, &self.tilts)
    }

    /// How far the point is from solving the subproblem. Large multipliers and values excuse their own rounding.
    pub fn error(&self, scaled: &Scaled, point: &Interior, values: &Values) -> f64 {
        let duals = point.y.iter().map(|y| y.abs()).chain(point.walls.iter().map(|wall| wall.dual));
        let scale = (0.01 * duals.sum::<f64>() / (point.y.len() + point.walls.len()).max(1) as f64).max(1.0);
        let dual = point.dual_error(&scaled.limits, &self.gradient(scaled, point));
        let products = largest(point.walls.iter().map(|wall| wall.gap * wall.dual - self.barrier));
        let primal = largest(self.mismatch(scaled, point, values)) - 1e-14 * largest(&point.v);
        (dual.max(products) / scale - 1e-14 * largest(&scaled.gradient)).max(primal)
    }
}
