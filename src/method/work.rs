//! A problem's structure in, estimates of work out. Choices rest on these and never on a clock, so that a solve takes
//! the same path on every run. The unit is about a nanosecond of one core.

use crate::program::{NodeId, Program};

/// An operation on one entry, in vector lanes.
const STREAMED: f64 = 0.1;
/// A multiplication and addition through an index.
pub const SCATTERED: f64 = 1.5;
/// An operation within a dense matrix product.
pub const DENSE: f64 = 0.05;
/// Starting a pass or a stage.
pub const CALL: f64 = 200.0;

/// The objective with its gradient. A closure is taken to be a simple one.
fn evaluation(len: usize, program: Option<&Program>) -> f64 {
    let Some(program) = program else { return 20.0 * STREAMED * len as f64 };
    let sweep = |extents: &[usize], roots: &[NodeId]| {
        let operations = program.graph.cost(roots) + program.graph.loads(roots).count();
        CALL + operations as f64 * (extents.iter().product::<usize>() as f64 + 50.0) * STREAMED
    };
    let stages = program.objective_stages();
    let stages = stages.iter().map(|stage| sweep(&stage.extents, &stage.roots().collect::<Vec<_>>()));
    3.0 * stages.chain(program.terms.iter().map(|term| sweep(&term.extents, &[term.value]))).sum::<f64>()
}

/// A trial step of `lbfgs`.
pub fn trial(len: usize, program: Option<&Program>) -> f64 {
    evaluation(len, program) + 4.0 * CALL + 40.0 * STREAMED * len as f64
}

/// An iteration of conjugate gradients.
pub fn product(len: usize, program: Option<&Program>) -> f64 {
    1.5 * evaluation(len, program) + 4.0 * CALL + 30.0 * STREAMED * len as f64
}

/// Setting up `newton`, and finding the patterns of the Hessian and its factor.
pub fn analysis(len: usize, program: Option<&Program>) -> f64 {
    1000.0 * CALL + 50.0 * evaluation(len, program) + 500.0 * len as f64
}

/// A multigrid cycle.
pub fn cycle(len: usize) -> f64 {
    60.0 * STREAMED * len as f64
}

/// The factorisations of a whole solve, with the sparsest of Hessians.
pub fn factors(len: usize) -> f64 {
    3000.0 * SCATTERED * len as f64
}
