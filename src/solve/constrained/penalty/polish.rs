//! An interior point near a solution in; the solution out, exactly on its active bounds.
//!
//! These are semismooth Newton steps on the augmented Lagrangian, with no barrier: a bound that a step crosses
//! becomes active, and one whose multiplier has the wrong sign is released.

use super::barrier::Interior;
use crate::solve::constrained::algebra::{largest, moved};
use crate::solve::constrained::run::{Flow, Run, Stop};
use crate::solve::constrained::scaled::{LEAST_SHIFT, Scaled};

const MAX_STEPS: usize = 30;
const SOFTNESS: f64 = 1e-10;
/// The share of the barrier's curvature that stays on free entries. Where the solution is not unique, it keeps those
/// that are near a bound from crossing it.
const DAMPING: f64 = 1e-3;

/// Steps while the error falls quickly, and tells whether that reached the goal. A wrong guess costs a few steps.
pub fn polish(run: &mut Run, scaled: &mut Scaled, point: &Interior, earlier: &Interior) -> Flow<bool> {
    let n = scaled.variable_count;
    let limits = scaled.limits.clone();
    let mut held = point.holding_bounds(earlier);
    let barrier = point.stiffness(&limits);
    let mut v = point.v.clone();
    let mut y = point.y.clone();
    let mut least_error = f64::INFINITY;
    let mut misses = 0;
    let mut damping = DAMPING;
    let balance = (largest(&y).max(1.0) / largest(&v).max(1.0)).clamp(1e-3, 1e3);
    for step in 0..=MAX_STEPS {
        for k in 0..v.len() {
            if limits.is_fixed(k) || limits.excess(k, v[k]) != 0.0 {
                held[k] = Some(limits.nearest(k, v[k]));
            }
            v[k] = held[k].unwrap_or(v[k]);
        }
        y.iter_mut().zip(&held[n..]).filter(|(_, held)| held.is_none()).for_each(|(y, _)| *y = 0.0);
        let values = scaled.values(&mut run.functions, &v);
        if !values.is_finite() {
            break;
        }
        scaled.linearize(&mut run.functions, &v);
        let gradient = scaled.lagrangian_gradient(&y);
        let residuals = scaled.residuals(&values, &v);
        if step > 0 {
            // A guess proves nothing about the problem.
            match scaled.report(run, &v, &y) {
                Err(stop @ Stop::Budget(_)) => return Err(stop),
                _ if run.is_at_goal() => return Ok(true),
                _ => {}
            }
            for k in (0..v.len()).filter(|&k| limits.ahead(k, -gradient[k]) != v[k] && gradient[k].abs() > 1e-13) {
                held[k].take_if(|_| !limits.is_fixed(k));
            }
            let error =
                largest((0..v.len()).filter(|&k| held[k].is_none()).map(|k| gradient[k])).max(largest(&residuals));

            misses += usize::from(error >= 0.5 * least_error);
            if misses > 1 || error > 1e3 * least_error || step == MAX_STEPS {
                break;
            }
            least_error = least_error.min(error);
        }
        run.proceed()?;
        let stiffness: Vec<_> = (0..v.len())
            .map(|k| if held[k].is_some() { f64::INFINITY } else { damping * barrier[k].min(1e3) })
            .collect();
        damping *= 0.1;
        let curvature = scaled.curve(&run.functions, &v, &y);
        let mut candidates = [1.0, 1e2, 1e4].into_iter();
        let step = candidates.find_map(|factor| {
            let is_minimum =
                scaled.factorize(curvature, &stiffness, factor * LEAST_SHIFT * balance, factor * SOFTNESS / balance);
            is_minimum.then(|| scaled.kkt.solve(&gradient, &residuals)).filter(|step| step.error < 1e-4)
        });
        let Some(step) = step else { break };
        v = moved(&v, -1.0, &step.v);
        y = moved(&y, -1.0, &step.y);
    }
    Ok(false)
}
