//! The tests for an objective that improves without limit.

use super::terms::row_terms;
use crate::backend::{Measures, State};
use crate::derivatives::Functions;
use crate::linalg::{largest, moved};

/// Variables have left every scale of a problem once they are so many times the size of the start.
pub const RUNAWAY_GROWTH: f64 = 1e30;
/// Below this value the objective is about to overflow.
pub const RUNAWAY_VALUE: f64 = -1e300;
/// A stall comes sooner, since the huge variables swallow every step of the others.
const STALLED_GROWTH: f64 = 1e15;
/// With general constraints, iterates that have grown by the first factor are checked for a ray. Beyond the second,
/// none is needed.
const RAY_GROWTH: f64 = 1e3;
const CONSTRAINED_GROWTH: f64 = 1e20;
/// The objective must have fallen by so many times its scale at the start.
const RUNAWAY_FALL: f64 = 1e10;

/// A ray is followed in steps of this factor, so many times.
const STRIDE: f64 = 1e3;
const STRIDE_COUNT: i32 = 5;
/// Along a ray, each stride must gain this share of what the last one did.
const UNSLOWED: f64 = 0.9;
/// The shares of a ray's length, and of a constraint's terms along it, that are taken for rounding.
const RAY_ROUNDING: f64 = 1e-12;
const ROW_ROUNDING: f64 = 1e-9;

/// Whether the variables of a box problem have left every scale of their start, and taken the objective with them.
pub fn has_run_away(start_value: f64, start: &Measures, state: &State, stalled: bool) -> bool {
    let size = start.largest.max(1.0);
    let scale = start_value.abs() + start.gradient_norm * size;
    let growth = if stalled { STALLED_GROWTH } else { RUNAWAY_GROWTH };
    start_value - state.value > RUNAWAY_FALL * scale
        && (state.value < RUNAWAY_VALUE || state.measures.largest > growth * size)
}

/// The same with general constraints, from the first, the previous and the latest iterate, each with its objective.
pub fn diverges(functions: &mut Functions, iterates: [(&[f64], f64); 3]) -> bool {
    let [(start, start_value), (previous, previous_value), (x, value)] = iterates;
    let growth = largest(x) / largest(start).max(1.0);
    if growth < RAY_GROWTH || value >= previous_value || largest(x) <= largest(previous) {
        return false;
    }
    let has_left = growth > CONSTRAINED_GROWTH && start_value - value > RUNAWAY_FALL * start_value.abs().max(1.0);
    is_unbounded_ray(functions, x, moved(x, -1.0, previous)) || (has_left && holds_but_for_rounding(functions, x))
}

/// Whether the objective falls without slowing along the `ray` from `x`, while the constraints hold but for rounding.
pub fn is_unbounded_ray(functions: &mut Functions, x: &[f64], mut ray: Vec<f64>) -> bool {
    let length = largest(&ray);
    for (j, entry) in ray.iter_mut().enumerate() {
        let is_open = functions.bounds.ahead(j, *entry).is_infinite() && entry.abs() > RAY_ROUNDING * length;
        *entry = if is_open { *entry / length } else { 0.0 };
    }
    let sides = functions.sides.lower.iter().chain(functions.sides.upper.iter()).filter(|side| side.is_finite());
    let size = largest(x).max(largest(sides)).max(1.0);
    let at = |stride| moved(x, size * STRIDE.powi(stride), &ray);
    if !holds_but_for_rounding(functions, &at(STRIDE_COUNT)) {
        return false;
    }
    let values: Vec<_> = (0..=STRIDE_COUNT).map(|stride| functions.values(&at(stride)).objective).collect();
    let falls: Vec<_> = values.windows(2).map(|pair| pair[0] - pair[1]).collect();
    let has_overflowed = values.contains(&f64::NEG_INFINITY) && values.iter().all(|&value| value <= values[0]);
    has_overflowed || (falls[0] > 0.0 && falls.windows(2).all(|pair| pair[1] >= UNSLOWED * pair[0]))
}

fn holds_but_for_rounding(functions: &mut Functions, x: &[f64]) -> bool {
    let rows = functions.values(x).rows;
    let terms = row_terms(functions, x, x, &rows);
    let holds = |i: usize| rows[i].is_finite() && functions.sides.excess(i, rows[i]).abs() <= ROW_ROUNDING * terms[i];
    (0..rows.len()).all(holds)
}
