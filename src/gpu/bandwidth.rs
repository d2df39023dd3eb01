//! Measures how fast a shader reads and writes the device's memory.

use std::time::{Duration, Instant};

use super::device::Gpu;
use super::float::Float;
use super::shader::{Shader, Target, WORKGROUP};
use super::stream::{Span, Stream};
use crate::error::Result;

/// Two buffers of this size do not fit a GPU's cache.
const BUFFER_BYTES: usize = 128 << 20;
/// What an invocation copies.
const ENTRY_BYTES: usize = 16;
/// The copies double in number until they take so long.
const LEAST_TIME: Duration = Duration::from_millis(50);

pub fn shader(target: Target) -> Shader {
    target.shader("copy", include_str!("../../shaders/copy.wgsl"))
}

/// The bytes read and written in a second.
pub fn bandwidth(gpu: &Gpu) -> Result<f64> {
    let target = gpu.target(Float::F32)?;
    let byte_len = BUFFER_BYTES.min(target.page_bytes);
    let buffers = [gpu.storage(byte_len)?, gpu.storage(byte_len)?];
    let pipeline = gpu.compile(&shader(target))?;
    let mut stream = Stream::new(gpu);
    let mut time = |count: usize| {
        let began = Instant::now();
        for _ in 0..count {
            stream.dispatch(
                &pipeline,
                buffers.iter().map(Span::whole).collect(),
                byte_len / ENTRY_BYTES / WORKGROUP,
            )?;
        }
        stream.read(&[Span::new(&buffers[1], 0, ENTRY_BYTES)]).map(|_| began.elapsed())
    };
    // The first use of a buffer clears it.
    time(1)?;
    let mut count = 1;
    loop {
        match time(count)? {
            taken if taken >= LEAST_TIME => return Ok((2 * count * byte_len) as f64 / taken.as_secs_f64()),
            _ => count *= 2,
        }
    }
}
