//! The parts of the shaders in `shaders/batch/` that depend on the model.

mod evaluation;
mod setup;
mod unroll;

pub use evaluation::{Evaluation, InstanceArrays};
pub use setup::SetupProgram;
pub use unroll::unrolled;

/// Invocations in a workgroup of a batch. A team that is a workgroup has a member for each variable.
pub const BATCH_WORKGROUP: usize = 64;
