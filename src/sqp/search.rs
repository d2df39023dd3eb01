//! The search along a step, by bisection for the weak Wolfe conditions, which suits kinks (Lewis and Overton 2013).

use super::path::{Path, Trial, measure_noise};
use super::problem::{Iterate, LocalProblem};
use crate::linalg::moved;

/// A step must gain this share of what its slope predicts.
const SUFFICIENT: f64 = 1e-4;
/// A length is long enough once the slope is down to this share. After a Newton step on a quartic it is 0.3.
const FLATTENED: f64 = 0.2;
const MAX_TRIALS: usize = 100;
/// A step is not made longer once it moves a variable by so many times its radius.
const MAX_REACH: f64 = 10.0;
/// A gain below this share of the aim is not worth a step.
const NEGLIGIBLE: f64 = 0.1;
/// A slope that turns within this share of the variables' radii has jumped.
const JUMP_DISTANCE: f64 = 1e-9;

pub enum Found {
    Step(Trial),
    /// No step, since the slope turns at once. This is a point just across the kink.
    Kink(Iterate),
    Nothing,
}

/// `noise` is measured when it is first needed.
pub fn search(problem: &mut dyn LocalProblem, path: &Path, noise: &mut Option<f64>) -> Found {
    let Path { model, step, .. } = path;
    let negligible = NEGLIGIBLE * model.scales.aim();
    let is_near = |point: &Iterate| model.relative_length(&moved(&point.x, -1.0, &model.at.x)) <= JUMP_DISTANCE;
    let [mut short, mut length, mut long] = [0.0, 1.0, f64::INFINITY];
    let mut best: Option<Trial> = None;
    let mut turned = None;
    for _ in 0..MAX_TRIALS {
        let Some(mut trial) = path.trial(problem, length) else {
            if best.is_some() || length * step.linear_gain <= negligible {
                break;
            }
            (long, length) = (length, 0.5 * length);
            continue;
        };
        if trial.point.x == best.as_ref().map_or(&model.at, |best| &best.point).x {
            break;
        }
        let needed = (SUFFICIENT * length * step.linear_gain).max(best.as_ref().map_or(0.0, |best| best.fall));
        if trial.fall <= needed && trial.fall_by_slopes > needed {
            let noise = *noise.get_or_insert_with(|| measure_noise(problem, model));
            if trial.fall_by_slopes - trial.fall <= noise {
                trial.fall = trial.fall_by_slopes;
            }
        }
        let has_flattened = path.descent_at(&trial.point) <= FLATTENED * step.linear_gain;
        if has_flattened {
            turned = Some(trial.point.clone());
        }
        if trial.fall > needed {
            // Only a step that no constraint has stopped is made longer.
            let is_far = length * model.relative_length(path.direction) >= MAX_REACH;
            let is_stopped = long.is_infinite() && (step.is_stopped || is_far);
            // A short step that gains little may have met a kink, which is then located.
            let is_done = (has_flattened || is_stopped) && (trial.fall > model.scales.allowed() || length >= 1.0);
            best = Some(trial);
            if is_done {
                break;
            }
            *(if has_flattened { &mut long } else { &mut short }) = length;
        } else {
            long = length;
        }
        let is_located = (long - short) * step.linear_gain <= negligible;
        if is_located && (short > 0.0 || !has_flattened || turned.as_ref().is_some_and(is_near)) {
            break;
        }
        length = if long.is_finite() { 0.5 * (short + long) } else { 2.0 * length };
    }
    let is_short = long <= 1.0 && best.as_ref().is_none_or(|best| best.fall <= model.scales.allowed());
    match (best, turned) {
        (_, Some(across)) if is_short && is_near(&across) => Found::Kink(across),
        (Some(best), _) if best.fall > negligible => Found::Step(best),
        _ => Found::Nothing,
    }
}
