//! A long step of a linear or quadratic program in; the ray that it follows out, free of the step's other movements.

use crate::solve::constrained::algebra::{dot, largest};
use crate::solve::constrained::scaled::Scaled;

const MAX_PROJECTIONS: usize = 8;
/// The weight of the Hessian, along which a ray must be flat.
const FLATNESS: f64 = 1e6;

/// Projects the step on the face where every entry of `v` that heads for a bound stands still. `None` if no descent
/// is left.
pub fn straightened(scaled: &mut Scaled, step: &[f64]) -> Option<Vec<f64>> {
    let n = scaled.variable_count;
    let limits = scaled.limits.clone();
    let length = largest(step);
    let mut ray: Vec<_> = step.iter().map(|entry| entry / length).collect();
    let mut stiffness = vec![0.0_f64; ray.len()];
    let no_rows = vec![0.0; scaled.row_count()];
    for projection in 0..MAX_PROJECTIONS {
        let mut is_settled = projection > 1;
        for (k, entry) in ray.iter_mut().enumerate() {
            if stiffness[k] == 0.0 && limits.ahead(k, *entry).is_finite() {
                is_settled &= entry.abs() < 1e-14;
                stiffness[k] = f64::INFINITY;
                *entry = 0.0;
            }
        }
        if largest(&ray) < 1e-3 || dot(&scaled.gradient, &ray) >= 0.0 {
            return None;
        }
        if is_settled
            || ![1e-12, 1e-9].into_iter().any(|softness| scaled.factorize(FLATNESS, &stiffness, 1.0, softness))
        {
            break;
        }
        ray[n..].fill(0.0);
        ray = scaled.kkt.solve(&ray, &no_rows).v;
    }
    Some(ray)
}
