//! The steepest descent direction that the active constraints allow at a feasible point, and its working set.
//!
//! The direction is `-g` less its projection on the cone of the active constraints' gradients, (2.4) in the paper.
//! That is least squares with signed coefficients, solved as by Lawson and Hanson but in blocks. An equality has a
//! coefficient of either sign, a range is active on one side only (section 4.4), and an active bound just removes
//! its variable (section 4.2).

use crate::constrained::scaled::Scaled;
use crate::linalg::{KktSolution, largest, moved};

const MAX_SOLVES: usize = 300;
/// The shares of the gradient and of the direction that are taken for rounding.
const GRADIENT_ROUNDING: f64 = 1e-13;
const DIRECTION_ROUNDING: f64 = 1e-10;
/// The dual regularisations that are tried, until the relative residual is accurate.
const DELTAS: [f64; 3] = [1e-13, 1e-10, 1e-7];
const ACCURATE: f64 = 1e-8;
/// The effect of the regularisation is refined away so many times, while it is above this share of the step.
const MAX_REFINEMENTS: usize = 3;
const VISIBLE: f64 = 1e-6;

/// An inequality that is active: `sign` is 1 on a lower bound of `v` and -1 on an upper one.
#[derive(Clone, Copy)]
pub struct Active {
    pub index: usize,
    pub sign: f64,
}

pub struct Projection {
    /// The direction in `v`, and the constraints' multipliers.
    pub step: KktSolution,
    /// The entries of `v` that the direction leaves on their bound. The other active ones are *false active*.
    pub working: Vec<bool>,
}

pub fn active_set(scaled: &Scaled, v: &[f64]) -> Vec<Active> {
    let bounds = &scaled.bounds;
    let active = |index: usize| match (v[index] == bounds.lower[index], v[index] == bounds.upper[index]) {
        (true, false) => Some(Active { index, sign: 1.0 }),
        (false, true) => Some(Active { index, sign: -1.0 }),
        _ => None,
    };
    (0..v.len()).filter_map(active).collect()
}

pub fn project(scaled: &mut Scaled, active: &[Active]) -> Option<Projection> {
    let mut working: Vec<_> = (0..scaled.bounds.len()).map(|k| scaled.bounds.is_fixed(k)).collect();
    active.iter().for_each(|entry| working[entry.index] = true);
    let no_rows = vec![0.0; scaled.row_count()];
    let descent: Vec<_> = scaled.lagrangian_gradient(&no_rows).into_iter().map(|slope| -slope).collect();
    let noise = GRADIENT_ROUNDING * largest(&descent);
    // The coefficients so far, which are never negative and never make the direction longer.
    let mut coefficients = vec![0.0; active.len()];
    let mut best = None::<Projection>;
    for _ in 0..MAX_SOLVES {
        let step = nearest_on_face(scaled, &working, &descent, &no_rows)?;
        let gradient = scaled.lagrangian_gradient(&step.y);
        let wanted = |entry: &Active| if working[entry.index] { entry.sign * gradient[entry.index] } else { 0.0 };
        let wanted: Vec<_> = active.iter().map(wanted).collect();
        let breakpoint = |k: usize| coefficients[k] / (coefficients[k] - wanted[k]);
        let blocking: Vec<_> = (0..active.len()).filter(|&k| wanted[k] < -noise).map(|k| (k, breakpoint(k))).collect();
        let share = blocking.iter().map(|&(_, breakpoint)| breakpoint).fold(1.0, f64::min);
        coefficients.iter_mut().zip(&wanted).for_each(|(old, new)| *old = (*old + share * (new - *old)).max(0.0));
        for &(k, _) in blocking.iter().filter(|&&(_, breakpoint)| breakpoint <= share) {
            working[active[k].index] = false;
            coefficients[k] = 0.0;
        }
        if blocking.is_empty() {
            if best.as_ref().is_some_and(|best| best.working == working) {
                break;
            }
            let margin = noise + DIRECTION_ROUNDING * largest(&step.v[..scaled.variable_count]);
            let crossed: Vec<_> = active.iter().filter(|entry| entry.sign * step.v[entry.index] < -margin).collect();
            best = Some(Projection { step, working: working.clone() });
            if crossed.is_empty() {
                break;
            }
            crossed.iter().for_each(|entry| working[entry.index] = true);
        }
    }
    best
}

/// The move of `x` nearest to `target` that changes the `working` constraints by `changes`, and no working variable.
pub fn nearest_on_face(scaled: &mut Scaled, working: &[bool], target: &[f64], changes: &[f64]) -> Option<KktSolution> {
    let diagonal = face_diagonal(working);
    DELTAS.into_iter().find_map(|delta| {
        let is_sound = scaled.factorize(0.0, &diagonal, 1.0, delta);
        let mut step = is_sound.then(|| scaled.kkt.solve(target, changes)).filter(|step| step.error < ACCURATE)?;
        // The regularisation lets the constraints give way to large multipliers, so aim beyond them by as much.
        for _ in 0..MAX_REFINEMENTS {
            if delta * largest(&step.y) > VISIBLE * largest(&step.v[..scaled.variable_count]) {
                step = scaled.kkt.solve(target, &moved(changes, -delta, &step.y));
            }
        }
        Some(step)
    })
}

pub fn face_diagonal(working: &[bool]) -> Vec<f64> {
    working.iter().map(|&is_working| if is_working { f64::INFINITY } else { 0.0 }).collect()
}
