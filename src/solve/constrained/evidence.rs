//! What it takes to call a problem infeasible or unbounded.

use super::algebra::{largest, moved};
use super::functions::Functions;
use super::probe::row_terms;

/// How many times the size of a point is searched for a solution of linear constraints, and of linearised ones.
const LINEAR_REACH: f64 = 1e6;
const LOCAL_REACH: f64 = 10.0;
/// A ray is followed in steps of this factor, so many times.
const STRIDE: f64 = 1e3;
const STRIDE_COUNT: i32 = 5;
/// The shares of a ray's length, and of a constraint's terms along it, that are taken for rounding.
const STILL: f64 = 1e-12;
const NEGLIGIBLE: f64 = 1e-9;

/// `y` combines the constraints into one. This is the share of its violation at `x` that its linearisation can lose
/// within reach. Below 1, that shows that no point there is feasible (Farkas's lemma).
pub fn curable_share(functions: &mut Functions, x: &[f64], rows: &[f64], y: &[f64]) -> f64 {
    let sides = &functions.sides;
    let y: Vec<_> = (0..y.len()).map(|i| if sides.ahead(i, y[i]).is_finite() { y[i] } else { 0.0 }).collect();
    let excess = |i: usize| y[i] * (rows[i] - sides.ahead(i, y[i])) - 1e-14 * (y[i] * rows[i]).abs();
    let violation: f64 = (0..y.len()).filter(|&i| y[i] != 0.0).map(excess).sum();
    if violation <= 0.0 {
        return f64::INFINITY;
    }
    let reach = largest(x).max(1.0) * if functions.has_linear_rows { LINEAR_REACH } else { LOCAL_REACH };
    let slopes = functions.gradient(x, 0.0, &y);
    let gain = |j: usize| slopes[j].abs() * (functions.bounds.ahead(j, -slopes[j]) - x[j]).abs().min(reach);
    (0..x.len()).map(gain).sum::<f64>() / violation
}

/// Whether the objective falls without slowing along the `ray` from `x`, while the constraints hold but for rounding.
pub fn is_endless_ray(functions: &mut Functions, x: &[f64], mut ray: Vec<f64>) -> bool {
    let length = largest(&ray);
    for (j, entry) in ray.iter_mut().enumerate() {
        let is_open = functions.bounds.ahead(j, *entry).is_infinite() && entry.abs() > STILL * length;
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
    has_overflowed || (falls[0] > 0.0 && falls.windows(2).all(|pair| pair[1] >= 0.9 * pair[0]))
}

pub fn holds_but_for_rounding(functions: &mut Functions, x: &[f64]) -> bool {
    let rows = functions.values(x).rows;
    let terms = row_terms(functions, x, x, &rows);
    let holds = |i: usize| rows[i].is_finite() && functions.sides.excess(i, rows[i]).abs() <= NEGLIGIBLE * terms[i];
    (0..rows.len()).all(holds)
}
