//! The Newton step from a factor that rounding has blurred.
//!
//! A factor of the Hessian loses any direction whose curvature is below 1e-16 of the diagonal, but products keep it
//! (see [`ConjugateBasis`]). With the factor as the preconditioner, conjugate directions find each such one in a few
//! steps, and end at once where there is none.

use super::conjugate::{ConjugateBasis, Curvature, Operator};
use super::vector::{add_scaled, dot};

/// The factor understates the gain along a lost direction by at most about this share.
const UNDERSTATED: f64 = 1e-10;
const MAX_DIRECTIONS: usize = 20;

/// The step that minimises `g's + s'Hs / 2`, and its gain. `diagonal` is that of `H`, `solve` applies the factor's
/// inverse, and a gain of `allowed` is one that must not be missed.
pub fn refined_step(
    gradient: &[f64],
    matrix: &mut dyn Operator,
    diagonal: Vec<f64>,
    solve: &mut dyn FnMut(&[f64]) -> Vec<f64>,
    allowed: f64,
) -> (Vec<f64>, f64) {
    let mut basis = ConjugateBasis { directions: Vec::new(), diagonal };
    let mut residual = gradient.to_vec();
    let mut step = vec![0.0; gradient.len()];
    let mut gain = 0.0;
    for _ in 0..MAX_DIRECTIONS {
        let vector = solve(&residual);
        let apparent_gain = 0.5 * dot(&vector, &residual).abs();
        if apparent_gain <= UNDERSTATED * allowed.max(gain) {
            break;
        }
        basis.push(vector, matrix);
        let Some(direction) = basis.directions.last().filter(|last| last.curvature == Curvature::Positive) else {
            break;
        };
        let slope = dot(&direction.vector, &residual);
        add_scaled(&mut step, -slope, &direction.vector);
        add_scaled(&mut residual, -slope, &direction.image);
        gain += 0.5 * slope * slope;
    }
    (step, gain)
}
