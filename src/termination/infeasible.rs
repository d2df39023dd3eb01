//! The certificate that no point satisfies the constraints.

use crate::derivatives::Functions;
use crate::linalg::largest;

/// How many times the size of a point is searched for a solution of linear constraints, and of linearised ones.
const LINEAR_RADIUS: f64 = 1e6;
const LOCAL_RADIUS: f64 = 10.0;
/// The share of a constraint's value, or of one of its terms, that may be rounding.
const ROUNDING: f64 = 1e-14;

/// `y` combines the constraints into one. This is the share of its violation at `x` that its linearisation can lose
/// within the radius. Below 1, that shows that no point there is feasible (Farkas's lemma).
pub fn farkas_ratio(functions: &mut Functions, x: &[f64], rows: &[f64], y: &[f64]) -> f64 {
    let sides = &functions.sides;
    let y: Vec<_> = (0..y.len()).map(|i| if sides.ahead(i, y[i]).is_finite() { y[i] } else { 0.0 }).collect();
    let excess = |i: usize| y[i] * (rows[i] - sides.ahead(i, y[i])) - ROUNDING * (y[i] * rows[i]).abs();
    let violation: f64 = (0..y.len()).filter(|&i| y[i] != 0.0).map(excess).sum();
    if violation <= 0.0 {
        return f64::INFINITY;
    }
    let radius = largest(x).max(1.0) * if functions.has_linear_rows { LINEAR_RADIUS } else { LOCAL_RADIUS };
    let slopes = functions.gradient(x, 0.0, &y);
    let gain = |j: usize| slopes[j].abs() * (functions.bounds.ahead(j, -slopes[j]) - x[j]).abs().min(radius);
    let rounding = |j: usize| Some(ROUNDING * (slopes[j] * x[j]).abs()).filter(|error| error.is_finite());
    (0..x.len()).map(|j| gain(j) + rounding(j).unwrap_or(0.0)).sum::<f64>() / violation
}
