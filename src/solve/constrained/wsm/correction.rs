//! A point near the feasible set in; a feasible one out, by Newton's method along the gradients of the working set.

use super::cone::nearest_on_face;
use crate::solve::constrained::algebra::{largest, moved};
use crate::solve::constrained::functions::{Functions, Values};
use crate::solve::constrained::scaled::Scaled;

const MAX_STEPS: usize = 20;
/// The share of its terms by which a constraint may miss its side; and that, once Newton's method gains no more.
const EXACT: f64 = 1e-14;
const NEAR: f64 = 1e-11;

/// A point that satisfies the constraints. The slack of an active one is exactly on its side.
pub struct Feasible {
    pub v: Vec<f64>,
    pub values: Values,
}

/// Brings the `held` constraints back to their slacks in `v`, and those that are violated to their side. Linear
/// constraints that a step has kept need no correction, and cost one evaluation (section 4.1).
pub fn correct(
    functions: &mut Functions,
    scaled: &mut Scaled,
    mut v: Vec<f64>,
    mut held: Vec<bool>,
) -> Option<Feasible> {
    let n = scaled.variable_count;
    let limits = scaled.limits.clone();
    let mut last_miss = f64::INFINITY;
    for _ in 0..MAX_STEPS {
        let held_before = held.clone();
        for j in 0..n {
            held[j] |= limits.excess(j, v[j]) != 0.0;
            v[j] = limits.nearest(j, v[j]);
        }
        let values = Some(scaled.values(functions, &v)).filter(Values::is_finite)?;
        scaled.linearize_rows(functions, &v);
        let least_size = 1e-3 * largest(&v[..n]);
        let mut share = 0.0_f64;
        for (i, &row) in values.rows.iter().enumerate() {
            let terms = scaled.jacobian.row(i).map(|(j, slope)| slope.abs() * v[j].abs().max(least_size));
            let k = n + i;
            let terms = terms.sum::<f64>() + row.abs() + f64::MIN_POSITIVE;
            if !held[k] {
                let side =
                    [limits.lower[k], limits.upper[k]].into_iter().find(|side| (row - side).abs() <= NEAR * terms);
                v[k] = side.unwrap_or(limits.nearest(k, row));
                held[k] = limits.excess(k, row).abs() > EXACT * terms;
            }
            share = share.max(if held[k] { (row - v[k]).abs() / terms } else { 0.0 });
        }
        let misses: Vec<_> = (n..v.len()).map(|k| if held[k] { v[k] - values.rows[k - n] } else { 0.0 }).collect();
        let is_slow = held == held_before && largest(&misses) > 0.5 * last_miss;
        if share <= EXACT || is_slow {
            return (share <= NEAR || largest(&misses) <= 1e-20).then_some(Feasible { v, values });
        }
        last_miss = largest(&misses);
        let step = nearest_on_face(scaled, &held, &vec![0.0; v.len()], &misses)?;
        v = moved(&v, 1.0, &step.v);
    }
    None
}
