//! The host's side of `reduce.wgsl`.
//!
//! A reduction has three levels: each workgroup of a kernel leaves a partial result, `reduce.wgsl` merges those into
//! [`PARTS`] numbers, and the host merges these in f64. A result that stays on the device is merged into one.

use super::shader::{Shader, Target};
use crate::program::Reducer;

/// Results are reduced in *quads*, which are the `vec4` of WGSL.
pub const QUAD: usize = 4;

/// How many numbers are read back for each result, whatever the size of the problem.
pub const PARTS: usize = 4;

/// The destination of a result that is not wanted.
pub const NOWHERE: u32 = u32::MAX;

/// Merges consecutive quads. Mirrors `Job` in `reduce.wgsl`.
#[repr(C)]
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
pub struct Job {
    first: u32,
    count: u32,
    is_max: u32,
    pub adds: u32,
    pub destinations: [u32; QUAD],
}

impl Job {
    pub fn new(first: usize, count: usize, reducer: Reducer) -> Self {
        let is_max = u32::from(reducer == Reducer::Max);
        Self { first: first as u32, count: count as u32, is_max, adds: 0, destinations: [NOWHERE; QUAD] }
    }

    /// Jobs that leave the parts for the host. Those of destination `d` are at `PARTS * d` and on.
    pub fn in_parts(self) -> [Self; PARTS] {
        let boundary = |part: u32| (u64::from(self.count) * u64::from(part) / PARTS as u64) as u32;
        std::array::from_fn(|part| {
            let part = part as u32;
            let destinations = self.destinations.map(|to| if to == NOWHERE { to } else { PARTS as u32 * to + part });
            Self {
                first: self.first + boundary(part),
                count: boundary(part + 1) - boundary(part),
                destinations,
                ..self
            }
        })
    }
}

pub fn shader(target: Target) -> Shader {
    target.shader("reduce", include_str!("../../shaders/reduce.wgsl"))
}

/// The last level, for destination `position`.
pub fn finish(parts: &[f64], position: usize, reducer: Reducer) -> f64 {
    let parts = parts[PARTS * position..][..PARTS].iter();
    match reducer {
        Reducer::Sum => parts.sum(),
        Reducer::Max => parts.fold(0.0, |greatest, &part| greatest.max(part)),
    }
}
