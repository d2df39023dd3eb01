//! The GPU back end. It runs on any adapter that wgpu reaches: in f32 everywhere, and in f64 where that is offered.
//!
//! A routine becomes a [`plan`] with no device: [`balance`] bounds the work of an invocation, [`layout`] gives arrays
//! their memory, [`tile`] and [`windows`] fit a stage to the bindings, and [`print`] and [`writer`] make its WGSL.
//! Products and wide convolutions have kernels of their own, in [`products`].
//! [`routine`] puts the plan on a [`device`], [`step`] adds the fixed kernels of `shaders/`, and a [`stream`] sends
//! both in one submission. [`levels`] runs the passes of a multigrid, and [`offsets`] takes f32 to the answers of f64.
//! `docs/gpu.md` has the reasons.

mod adapter;
mod backend;
mod balance;
mod bandwidth;
mod bounds;
mod candidate;
mod device;
mod driver;
mod float;
mod instances;
mod layout;
mod levels;
mod library;
mod meter;
mod offsets;
mod plan;
mod print;
mod products;
mod reduce;
mod routine;
mod shader;
mod step;
mod stream;
#[cfg(test)]
mod tests;
mod tile;
mod user_objective;
mod windows;
mod writer;

pub use adapter::{Adapter, adapters};
pub use backend::{GpuBackend, Objective, bytes_needed};
pub use bandwidth::bandwidth;
pub use candidate::{Background, Cancellation, Candidate};
pub use device::{Gpu, Pipeline};
pub use float::Float;
pub use instances::{BATCH_WORKGROUP, Evaluation, InstanceArrays, SetupProgram, unrolled};
pub use meter::Counts;
pub use shader::{Shader, Target, constants};
pub use stream::{Span, Stream};
pub use user_objective::check_wgsl;
