//! Routines and vectors in, numbers out, on the CPU: f64, in SIMD lanes chosen at run time, across threads.
//!
//! A stage becomes a [`tape`], which the [`machine`] executes on blocks that stay in the L1 cache, and a [`sweep`]
//! spreads the blocks over the [`workers`]. The passes of a quasi-Newton step are fused by hand in [`step`].

mod buffer;
mod device;
mod elementary;
mod history;
mod jacobian;
mod lanes;
mod machine;
mod routine;
mod stencil;
mod step;
mod sweep;
mod tape;
#[cfg(test)]
mod tests;
mod workers;

pub use device::{CpuBackend, Function, Objective};
pub use history::History;
pub use jacobian::{Jacobian, Rows};
pub use lanes::{Lanes, MAX_WIDTH, Mask};
pub use routine::{Argument, CpuRoutine, evaluate};
pub use workers::Workers;

/// The name of the vector instructions in use.
pub fn instruction_set() -> &'static str {
    match pulp::Arch::new() {
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        pulp::Arch::V4(_) => "AVX-512",
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        pulp::Arch::V3(_) => "AVX2",
        #[cfg(target_arch = "aarch64")]
        pulp::Arch::Neon(_) => "NEON",
        _ => "scalar",
    }
}
