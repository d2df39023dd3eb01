//! The steps from an interior point near a solution to the solution, exactly on its active bounds.
//!
//! These are semismooth Newton steps with no barrier: a bound that a step crosses becomes active, and one whose
//! multiplier has the wrong sign is released.

use super::iterate::Iterate;
use crate::constrained::context::{Context, Flow, Stop};
use crate::constrained::scaled::{LEAST_SHIFT, Scaled};
use crate::linalg::{largest, moved};

/// The two regularisations are balanced by the ratio of the multipliers to the point, up to this factor. Both grow by
/// each of the factors in turn, until the relative residual of a step is accurate.
const GREATEST_BALANCE: f64 = 1e3;
const REGULARIZATIONS: [f64; 3] = [1.0, 1e2, 1e4];
const ACCURATE: f64 = 1e-4;
/// A multiplier below this is rounding, and releases nothing.
const ROUNDING: f64 = 1e-13;
/// The guess is given up when the error grows by this factor, or fails twice to halve.
const DIVERGENCE: f64 = 1e3;
/// The most of the barrier's curvature that counts in the damping.
const GREATEST_CURVATURE: f64 = 1e3;
const MAX_STEPS: usize = 30;
const DELTA: f64 = 1e-10;
/// The share of the barrier's curvature that stays on free entries. Where the solution is not unique, it keeps those
/// that are near a bound from crossing it.
const DAMPING: f64 = 1e-3;

/// Steps while the error falls quickly, and tells whether that reached the goal. A wrong guess costs a few steps.
pub fn polish(context: &mut Context, scaled: &mut Scaled, point: &Iterate, earlier: &Iterate) -> Flow<bool> {
    let n = scaled.variable_count;
    let bounds = scaled.bounds.clone();
    let mut active = point.active_bounds(earlier);
    let barrier = point.barrier_diagonal(&bounds);
    let mut v = point.v.clone();
    let mut y = point.y.clone();
    let mut least_error = f64::INFINITY;
    let mut misses = 0;
    let mut damping = DAMPING;
    let balance = (largest(&y).max(1.0) / largest(&v).max(1.0)).clamp(1.0 / GREATEST_BALANCE, GREATEST_BALANCE);
    for step in 0..=MAX_STEPS {
        for k in 0..v.len() {
            if bounds.is_fixed(k) || bounds.excess(k, v[k]) != 0.0 {
                active[k] = Some(bounds.nearest(k, v[k]));
            }
            v[k] = active[k].unwrap_or(v[k]);
        }
        y.iter_mut().zip(&active[n..]).filter(|(_, active)| active.is_none()).for_each(|(y, _)| *y = 0.0);
        let values = scaled.values(context.functions, &v);
        if !values.is_finite() {
            break;
        }
        scaled.linearize(context.functions, &v);
        let gradient = scaled.lagrangian_gradient(&y);
        let residuals = scaled.residuals(&values, &v);
        if step > 0 {
            // A guess proves nothing about the problem.
            match scaled.report(context, &v, &y) {
                Err(stop @ Stop::Budget(_)) => return Err(stop),
                _ if context.is_at_goal() => return Ok(true),
                _ => {}
            }
            for k in (0..v.len()).filter(|&k| bounds.ahead(k, -gradient[k]) != v[k] && gradient[k].abs() > ROUNDING) {
                active[k].take_if(|_| !bounds.is_fixed(k));
            }
            let error =
                largest((0..v.len()).filter(|&k| active[k].is_none()).map(|k| gradient[k])).max(largest(&residuals));

            misses += usize::from(error >= 0.5 * least_error);
            if misses > 1 || error > DIVERGENCE * least_error || step == MAX_STEPS {
                break;
            }
            least_error = least_error.min(error);
        }
        context.proceed()?;
        let diagonal: Vec<_> = (0..v.len())
            .map(|k| if active[k].is_some() { f64::INFINITY } else { damping * barrier[k].min(GREATEST_CURVATURE) })
            .collect();
        damping *= 0.1;
        let hessian_weight = scaled.set_hessian(context.functions, &v, &y);
        let step = REGULARIZATIONS.into_iter().find_map(|factor| {
            let is_minimum =
                scaled.factorize(hessian_weight, &diagonal, factor * LEAST_SHIFT * balance, factor * DELTA / balance);
            is_minimum.then(|| scaled.kkt.solve(&gradient, &residuals)).filter(|step| step.error < ACCURATE)
        });
        let Some(step) = step else { break };
        v = moved(&v, -1.0, &step.v);
        y = moved(&y, -1.0, &step.y);
    }
    Ok(false)
}
