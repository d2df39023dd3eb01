//! The ray that a long step of a linear or quadratic program follows, free of the step's other movements.

use crate::constrained::scaled::Scaled;
use crate::linalg::{dot, largest};

/// An entry of a unit ray below the first is rounding, and a projection that is shorter than the second is no ray.
const ROUNDING: f64 = 1e-14;
const VANISHED: f64 = 1e-3;
/// The dual regularisations that a projection is tried with.
const DELTAS: [f64; 2] = [1e-12, 1e-9];
const MAX_PROJECTIONS: usize = 8;
/// The weight of the Hessian, along which a ray must be flat.
const FLATNESS: f64 = 1e6;

/// Projects the step on the face where every entry of `v` that heads for a bound stands still. `None` if no descent
/// is left.
pub fn straightened(scaled: &mut Scaled, step: &[f64]) -> Option<Vec<f64>> {
    let n = scaled.variable_count;
    let bounds = scaled.bounds.clone();
    let length = largest(step);
    let mut ray: Vec<_> = step.iter().map(|entry| entry / length).collect();
    let mut diagonal = vec![0.0_f64; ray.len()];
    let no_rows = vec![0.0; scaled.row_count()];
    for projection in 0..MAX_PROJECTIONS {
        let mut is_settled = projection > 1;
        for (k, entry) in ray.iter_mut().enumerate() {
            if diagonal[k] == 0.0 && bounds.ahead(k, *entry).is_finite() {
                is_settled &= entry.abs() < ROUNDING;
                diagonal[k] = f64::INFINITY;
                *entry = 0.0;
            }
        }
        if largest(&ray) < VANISHED || dot(&scaled.gradient, &ray) >= 0.0 {
            return None;
        }
        if is_settled || !DELTAS.into_iter().any(|delta| scaled.factorize(FLATNESS, &diagonal, 1.0, delta)) {
            break;
        }
        ray[n..].fill(0.0);
        ray = scaled.kkt.solve(&ray, &no_rows).v;
    }
    Some(ray)
}
