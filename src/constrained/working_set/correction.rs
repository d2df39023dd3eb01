//! The correction of a point that is near the feasible set, by Newton's method along the gradients of the working set.

use super::cone::nearest_on_face;
use crate::constrained::scaled::Scaled;
use crate::derivatives::{Functions, Values};
use crate::linalg::{largest, moved};

const MAX_STEPS: usize = 20;
/// The share of its terms by which a constraint may miss its side; and that, once Newton's method gains no more.
const EXACT: f64 = 1e-14;
const NEAR: f64 = 1e-11;
/// A miss below this is none, even in a constraint with no terms.
const TINY: f64 = 1e-20;
/// In the terms, a variable counts as at least this share of the largest.
const LEAST_SIZE: f64 = 1e-3;

/// A point that satisfies the constraints. The slack of an active one is exactly on its side.
pub struct Feasible {
    pub v: Vec<f64>,
    pub values: Values,
}

/// Brings the `working` constraints back to their slacks in `v`, and those that are violated to their side. Linear
/// constraints that a step has kept need no correction, and cost one evaluation (section 4.1).
pub fn correct(
    functions: &mut Functions,
    scaled: &mut Scaled,
    mut v: Vec<f64>,
    mut working: Vec<bool>,
) -> Option<Feasible> {
    let n = scaled.variable_count;
    let bounds = scaled.bounds.clone();
    let mut last_miss = f64::INFINITY;
    for _ in 0..MAX_STEPS {
        let working_before = working.clone();
        for j in 0..n {
            working[j] |= bounds.excess(j, v[j]) != 0.0;
            v[j] = bounds.nearest(j, v[j]);
        }
        let values = Some(scaled.values(functions, &v)).filter(Values::is_finite)?;
        scaled.linearize_rows(functions, &v);
        let least_size = LEAST_SIZE * largest(&v[..n]);
        let mut share = 0.0_f64;
        for (i, &row) in values.rows.iter().enumerate() {
            let terms = scaled.jacobian.row(i).map(|(j, slope)| slope.abs() * v[j].abs().max(least_size));
            let k = n + i;
            let terms = terms.sum::<f64>() + row.abs() + f64::MIN_POSITIVE;
            if !working[k] {
                let side =
                    [bounds.lower[k], bounds.upper[k]].into_iter().find(|side| (row - side).abs() <= NEAR * terms);
                v[k] = side.unwrap_or(bounds.nearest(k, row));
                working[k] = bounds.excess(k, row).abs() > EXACT * terms;
            }
            share = share.max(if working[k] { (row - v[k]).abs() / terms } else { 0.0 });
        }
        let misses: Vec<_> = (n..v.len()).map(|k| if working[k] { v[k] - values.rows[k - n] } else { 0.0 }).collect();
        let is_slow = working == working_before && largest(&misses) > 0.5 * last_miss;
        if share <= EXACT || is_slow {
            return (share <= NEAR || largest(&misses) <= TINY).then_some(Feasible { v, values });
        }
        last_miss = largest(&misses);
        let step = nearest_on_face(scaled, &working, &vec![0.0; v.len()], &misses)?;
        v = moved(&v, 1.0, &step.v);
    }
    None
}
