//! Circular correlation of a tile with a kernel, in any number of dimensions, by rustfft's transforms.

use std::sync::Arc;

use rustfft::num_complex::Complex64;
use rustfft::{Fft, FftPlanner};

/// So many lines across the rows are copied out and transformed together: two cache lines of each row.
const STRIP: usize = 8;

struct Dimension {
    len: usize,
    /// The distance between neighbours along it.
    stride: usize,
    forward: Arc<dyn Fft<f64>>,
    inverse: Arc<dyn Fft<f64>>,
}

/// The transforms of a row-major tile.
pub struct Fourier {
    dimensions: Vec<Dimension>,
    len: usize,
    scratch_len: usize,
}

impl Fourier {
    /// At least one extent must be above 1.
    pub fn new(extents: &[usize]) -> Self {
        let mut planner = FftPlanner::new();
        let dimension = |axis: usize| Dimension {
            len: extents[axis],
            stride: extents[axis + 1..].iter().product(),
            forward: planner.plan_fft_forward(extents[axis]),
            inverse: planner.plan_fft_inverse(extents[axis]),
        };
        let dimensions: Vec<_> = (0..extents.len()).filter(|&axis| extents[axis] > 1).map(dimension).collect();
        let room = |along: &Dimension| {
            along.strip_len() + along.forward.get_inplace_scratch_len().max(along.inverse.get_inplace_scratch_len())
        };
        Self { scratch_len: dimensions.iter().map(room).max().unwrap_or(0), dimensions, len: extents.iter().product() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn scratch_len(&self) -> usize {
        self.scratch_len
    }

    /// What [`Self::correlate`] needs to know of a kernel, which is spoilt.
    pub fn spectrum(&self, kernel: &mut [Complex64], scratch: &mut [Complex64]) -> Vec<Complex64> {
        let mut spectrum = Vec::with_capacity(self.len);
        self.forward(kernel, scratch, |lines, _| spectrum.extend(lines.iter().map(|z| z.conj() / self.len as f64)));
        spectrum
    }

    /// Sets `tile[i]` to the sum of `kernel[p] * tile[i + p]`, with indices that wrap around.
    pub fn correlate(&self, tile: &mut [Complex64], mut spectrum: &[Complex64], scratch: &mut [Complex64]) {
        self.forward(tile, scratch, |lines, scratch| {
            lines.iter_mut().zip(spectrum).for_each(|(entry, factor)| *entry *= factor);
            spectrum = &spectrum[lines.len()..];
            self.dimensions[0].inverse.process_with_scratch(lines, scratch);
        });
        for along in &self.dimensions[1..] {
            along.for_each_strip(tile, scratch, |lines, scratch| along.inverse.process_with_scratch(lines, scratch));
        }
    }

    /// Transforms a tile, and lets `then` work on each strip of the result while it is in the cache.
    fn forward(
        &self,
        tile: &mut [Complex64],
        scratch: &mut [Complex64],
        mut then: impl FnMut(&mut [Complex64], &mut [Complex64]),
    ) {
        for (number, along) in self.dimensions.iter().enumerate().rev() {
            along.for_each_strip(tile, scratch, |lines, scratch| {
                along.forward.process_with_scratch(lines, scratch);
                if number == 0 {
                    then(lines, scratch);
                }
            });
        }
    }
}

impl Dimension {
    fn strip_len(&self) -> usize {
        if self.stride == 1 { 0 } else { STRIP * self.len }
    }

    /// Lets `work` change every line along this dimension, a few contiguous lines at a time.
    fn for_each_strip(
        &self,
        tile: &mut [Complex64],
        scratch: &mut [Complex64],
        mut work: impl FnMut(&mut [Complex64], &mut [Complex64]),
    ) {
        let &Self { len, stride, .. } = self;
        if stride == 1 {
            return work(tile, scratch);
        }
        let (strip, scratch) = scratch.split_at_mut(self.strip_len());
        for slab in tile.chunks_exact_mut(len * stride) {
            for first in (0..stride).step_by(STRIP) {
                let width = STRIP.min(stride - first);
                let lines = &mut strip[..width * len];
                for (position, row) in slab.chunks_exact(stride).enumerate() {
                    for (line, &entry) in row[first..first + width].iter().enumerate() {
                        lines[line * len + position] = entry;
                    }
                }
                work(lines, scratch);
                for (position, row) in slab.chunks_exact_mut(stride).enumerate() {
                    for (line, entry) in row[first..first + width].iter_mut().enumerate() {
                        *entry = lines[line * len + position];
                    }
                }
            }
        }
    }
}
