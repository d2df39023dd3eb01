//! The measure of what the best point could still gain, by the best means that the problem's size allows.

use super::context::{Context, Flow};
use super::scaled::Scaled;
use super::{dense_gain, sparse_gain};
use crate::derivatives::{MAX_VARIABLES, work};
use crate::sqp;

/// The dense method holds the Jacobian as a matrix of at most so many entries.
const MAX_ENTRIES: usize = 1 << 22;

pub fn refine(context: &mut Context, scaled: Option<&mut Scaled>) -> Flow {
    let Context { functions, best, has_tol, .. } = &*context;
    // The gap of a linear program is its gain, unless huge terms have excused it.
    let is_linear = functions.has_linear_rows && functions.objective_degree <= 1;
    let is_settled = functions.objective_degree == 0 || (is_linear && best.passes() && best.has_relative_gap());
    if *has_tol || is_settled || !best.is_feasible || best.gain.is_some() {
        return Ok(());
    }
    let [len, row_count] = [functions.bounds.len(), functions.sides.len()];
    let step_work = sqp::step_work(len, row_count, work::product(len, Some(&functions.program)));
    let is_doubtful = context.is_nonconvex || !best.passes() || !best.has_relative_gap();
    let budget = if is_doubtful { work::UNNOTICED } else { work::ROUTINE };
    if len * row_count <= MAX_ENTRIES && (len <= MAX_VARIABLES || step_work <= budget) {
        return dense_gain::refine(context);
    }
    match scaled.filter(|scaled| scaled.has_hessian && !is_linear && best.passes()) {
        Some(scaled) => sparse_gain::refine(context, scaled),
        None => Ok(()),
    }
}
