//! Single outputs of a convolution by their definition, for those that a transform leaves in doubt.

use pulp::{Arch, Simd, WithSimd};

use super::matvec::dots;
use crate::program::{Affine, for_each_point};

pub struct DirectSums {
    tile: Vec<f64>,
    /// Whether the window that starts at each entry has any that is not 0.
    is_occupied: Vec<bool>,
    /// Where each row of a window starts, from its first entry, and the length of those rows.
    rows: Vec<usize>,
    width: usize,
}

impl DirectSums {
    /// The tile and the kernel are row-major.
    pub fn new(tile: Vec<f64>, sides: &[usize], kernel_extents: &[usize]) -> Self {
        let in_tile = Affine::row_major(sides);
        let mut is_occupied: Vec<_> = tile.iter().map(|&entry| entry != 0.0).collect();
        // Along each axis in turn, the stretch that an entry stands for doubles until it is as long as the kernel.
        for (&len, stride) in kernel_extents.iter().zip(in_tile.strides) {
            let mut covered = 1;
            while covered < len {
                let step = covered.min(len - covered);
                let ahead = is_occupied[step * stride as usize..].to_vec();
                is_occupied.iter_mut().zip(ahead).for_each(|(here, ahead)| *here |= ahead);
                covered += step;
            }
        }
        let (&width, row_extents) = kernel_extents.split_last().expect("a kernel has an axis");
        let mut rows = Vec::new();
        for_each_point(row_extents, |row| rows.push(in_tile.at(row) as usize));
        Self { tile, is_occupied, rows, width }
    }

    /// The sum over the window that starts at `position`.
    pub fn at(&self, position: usize, taps: &[f64], arch: Arch) -> f64 {
        if self.is_occupied[position] { arch.dispatch(Window { sums: self, position, taps }) } else { 0.0 }
    }
}

struct Window<'a> {
    sums: &'a DirectSums,
    position: usize,
    taps: &'a [f64],
}

impl WithSimd for Window<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let DirectSums { tile, rows, width, .. } = self.sums;
        let mut sum = 0.0;
        for (row, taps) in rows.iter().zip(self.taps.chunks_exact(*width)) {
            let entries = &tile[self.position + row..][..*width];
            // SAFETY: both have been cut to that length.
            sum += unsafe { dots(simd, [entries.as_ptr()], taps.as_ptr(), *width) }[0];
        }
        sum
    }
}
