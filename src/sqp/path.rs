//! The feasible points along a direction, and how much the objective falls at each.

use super::model::{QuadraticModel, terms};
use super::problem::{Iterate, LocalProblem};
use super::step::Step;
use crate::linalg::{dot, largest, moved};
use crate::termination::allowed_violation;

/// The most corrections that bring a point back to the active constraints.
const CORRECTIONS: usize = 10;
/// A step may use this share of the violation that the stopping rule allows.
const VIOLATION_SHARE: f64 = 0.1;
/// The noise is measured by moves of this share, which change every rounding error and little else.
const NOISE_PROBE: f64 = 1e-12;
const NOISE_PROBE_COUNT: u64 = 4;
/// The greatest error that so few probes see may be several times below that of another point.
const NOISE_MARGIN: f64 = 4.0;

pub struct Trial {
    pub point: Iterate,
    /// The fall of the objective, less what it owes to missing the active constraints.
    pub fall: f64,
    /// The same by the trapezoid rule on the gradients, which keeps its digits when the values cancel.
    pub fall_by_slopes: f64,
}

pub struct Path<'a> {
    pub model: &'a QuadraticModel,
    /// Its active constraints are those that the path follows.
    pub step: &'a Step,
    pub direction: &'a [f64],
}

impl Path<'_> {
    /// `None` if the point is not feasible, or a function is not finite there.
    pub fn trial(&self, problem: &mut dyn LocalProblem, length: f64) -> Option<Trial> {
        let QuadraticModel { at, bounds, sides, jacobian, .. } = self.model;
        // A whole step to a bound lands on it, whatever the rounding.
        let along = |(i, (&x, &step)): (usize, (&f64, &f64))| match bounds.ahead(i, step) {
            bound if length * step.abs() >= (bound - x).abs() && step != 0.0 => bound,
            _ => bounds.nearest(i, x + length * step),
        };
        let x: Vec<_> = at.x.iter().zip(self.direction).enumerate().map(along).collect();
        let targets = moved(&at.rows, length, &jacobian.iter().map(|row| dot(row, self.direction)).collect::<Vec<_>>());
        let sizes: Vec<_> = x.iter().zip(&at.x).map(|(new, old)| new.abs().max(old.abs())).collect();
        let row_terms: Vec<_> = jacobian.iter().zip(&at.rows).map(|(row, &value)| terms(row, &sizes, value)).collect();
        let x = self.corrected(problem, x, &sides.project(&targets), &row_terms);
        let point = problem.evaluate(x).filter(|point| largest(&point.x).is_finite())?;
        let holds = |r: usize| {
            let allowed = allowed_violation(VIOLATION_SHARE, point.rows[r], row_terms[r]);
            sides.excess(r, point.rows[r]).abs() <= allowed.max(sides.excess(r, at.rows[r]).abs())
        };
        // Degenerate constraints may have any multipliers, which must not excuse a real rise.
        let allowed = self.model.scales.allowed();
        let owed = dot(&self.step.y, &moved(&point.rows, -1.0, &targets)).max(-allowed);
        (0..targets.len()).all(holds).then(|| Trial {
            fall: at.value - point.value - owed,
            fall_by_slopes: -trapezoid(at, &point) - owed,
            point,
        })
    }

    /// Brings the active rows to their targets, by chord steps with the Jacobian of the model.
    fn corrected(
        &self,
        problem: &mut dyn LocalProblem,
        mut x: Vec<f64>,
        targets: &[f64],
        row_terms: &[f64],
    ) -> Vec<f64> {
        let active = &self.step.projection.active;
        let row_of = |index: usize| index.checked_sub(x.len()).filter(|&row| row < targets.len());
        let rows: Vec<_> = active.iter().map(|active| row_of(active.index)).collect();
        let mut best = (f64::INFINITY, x.clone());
        for _ in (0..CORRECTIONS).take_while(|_| rows.iter().any(Option::is_some)) {
            let values = problem.rows(&x);
            let misses: Vec<_> = rows.iter().map(|row| row.map_or(0.0, |row| targets[row] - values[row])).collect();
            let share = |row: usize| (targets[row] - values[row]) / row_terms[row].max(f64::MIN_POSITIVE);
            let miss = largest(rows.iter().flatten().copied().map(share));
            if miss >= best.0 {
                break;
            }
            best = (miss, x.clone());
            if miss <= f64::EPSILON {
                break;
            }
            let mut change = self.model.combination(&self.step.projection.least_change(&misses));
            active.iter().filter(|active| active.index < x.len()).for_each(|active| change[active.index] = 0.0);
            x = self.model.bounds.project(&moved(&x, 1.0, &change));
        }
        best.1
    }

    /// The rate at which the objective falls along the direction at a point.
    pub fn descent_at(&self, point: &Iterate) -> f64 {
        -point
            .gradient
            .iter()
            .zip(self.direction)
            .filter(|(_, step)| **step != 0.0)
            .map(|(g, step)| g * step)
            .sum::<f64>()
    }
}

/// The change of the objective from one point to another, which is exact for a quadratic.
fn trapezoid(from: &Iterate, to: &Iterate) -> f64 {
    let moves = (0..from.x.len()).filter(|&i| from.x[i] != to.x[i]);
    moves.map(|i| 0.5 * (from.gradient[i] + to.gradient[i]) * (to.x[i] - from.x[i])).sum()
}

/// The rounding error of the objective near a point: how far its changes are from those that the gradients give.
pub fn measure_noise(problem: &mut dyn LocalProblem, model: &QuadraticModel) -> f64 {
    let QuadraticModel { at, bounds, .. } = model;
    let error = |seed: u64| {
        let mut random = fastrand::Rng::with_seed(seed);
        let shifted = |(i, &x): (usize, &f64)| match x == bounds.lower[i] || x == bounds.upper[i] {
            true => x,
            false => bounds.shifted(i, x, NOISE_PROBE * x * (2.0 * random.f64() - 1.0)),
        };
        let probe = problem.evaluate(at.x.iter().enumerate().map(shifted).collect())?;
        Some((probe.value - at.value - trapezoid(at, &probe)).abs()).filter(|error| error.is_finite())
    };
    NOISE_MARGIN * (0..NOISE_PROBE_COUNT).filter_map(error).fold(f64::EPSILON * at.value.abs(), f64::max)
}
