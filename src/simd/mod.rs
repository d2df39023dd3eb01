//! Vectors of f64 for the CPU's vector units, with the instruction set chosen at run time.

mod elementary;
mod lanes;
mod operations;
mod special;

pub use lanes::{Lanes, MAX_WIDTH, Mask};
pub use operations::{Elementwise, Rounding, map_binary, map_unary};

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
