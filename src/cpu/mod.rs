//! The CPU back end works in f64, in SIMD lanes chosen at run time, across threads.
//!
//! A stage becomes a [`tape`], which the [`machine`] executes on blocks that stay in the L1 cache, and a [`sweep`]
//! spreads the blocks over the workers. Dense and sparse products and convolutions have kernels, in
//! [`products`]. The passes of a quasi-Newton step are fused by hand in [`step`].

mod assembly;
mod backend;
mod buffer;
mod compiled;
mod history;
mod instances;
mod jacobian;
mod levels;
mod links;
mod machine;
mod products;
mod routine;
mod stencil;
mod step;
mod sweep;
mod tape;
mod taps;
#[cfg(test)]
mod tests;

pub use crate::workers::Workers;
pub use assembly::assemble_hessian;
pub use backend::{CpuBackend, Function, Objective};
pub use history::PairStore;
pub use instances::{InstanceMachine, InstanceSetup, InstanceTape};
pub use jacobian::Jacobian;
#[cfg(test)]
pub use routine::COMPILED_STAGES;
pub use routine::{Argument, CpuRoutine, Precomputation, evaluate};
#[cfg(test)]
pub use tests::instruction_sets;
