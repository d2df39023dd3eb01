//! Products of matrices of which one side is short, as in a factorisation of low rank.
//!
//! A general kernel first copies its operands into tiles, which pays only where each tile is used many times. These
//! read them where they lie, and keep a tile of the output in registers.

// An iterator adapter that the compiler leaves as a call would be compiled without the vector instructions.
#![allow(clippy::needless_range_loop)]

use pulp::{Scalar, Simd, WithSimd};

use crate::program::DenseAxis;
use crate::simd::{Lanes, MAX_WIDTH};

/// With a longer shortest side, the copies of a general kernel are repaid.
pub const MAX_THIN_SIDE: usize = 48;
/// So many rows fill whole tiles of both kernels, and whole vectors.
pub const TILED_ROWS: usize = 24;
/// So many terms are summed at a time along rows, for which a strip of the right operand stays in the L1 cache.
const STRIP_TERMS: usize = 128;
/// A side is long if what is left over from whole vectors, or a sum across one, costs little beside it.
const LONG_SIDE: usize = 8 * MAX_WIDTH;
/// Rows that lie a multiple of this apart compete for a few sets of the L1 cache, which only a copy cures.
const CONFLICTING_STRIDE: isize = 256;

/// `output = left * right`, or `+=`.
#[derive(Clone, Copy)]
pub struct ThinProduct {
    starts: [*mut f64; 3],
    rows: DenseAxis,
    columns: DenseAxis,
    inner: DenseAxis,
    add: bool,
}

impl ThinProduct {
    /// `None` unless vectors can run along the output, or along the sum.
    ///
    /// # Safety
    /// The operands must be readable and the output writable, until the product has run.
    pub unsafe fn new(starts: [*mut f64; 3], [rows, columns, inner]: [DenseAxis; 3], add: bool) -> Option<Self> {
        let product = Self { starts, rows, columns, inner, add };
        let by_rows = [product, product.transposed()].into_iter().find(|product| product.runs_along_rows());
        by_rows.or_else(|| (inner.strides[..2] == [1, 1] && inner.extent >= LONG_SIDE).then_some(product))
    }

    fn transposed(self) -> Self {
        let swapped = |DenseAxis { extent, strides: [a, b, c] }| DenseAxis { extent, strides: [b, a, c] };
        let [left, right, output] = self.starts;
        let [rows, columns, inner] = [self.columns, self.rows, self.inner].map(swapped);
        Self { starts: [right, left, output], rows, columns, inner, ..self }
    }

    fn runs_along_rows(self) -> bool {
        let DenseAxis { extent, strides } = self.columns;
        strides[1..] == [1, 1]
            && self.inner.strides[1] % CONFLICTING_STRIDE != 0
            && (extent >= LONG_SIDE || extent.is_multiple_of(MAX_WIDTH))
    }

    /// An entry of the left operand, the right operand or the output.
    #[inline(always)]
    fn entry(&self, which: usize, row: usize, column: usize, term: usize) -> *mut f64 {
        let [across, along, within] =
            [self.rows.strides[which], self.columns.strides[which], self.inner.strides[which]];
        self.starts[which].wrapping_offset(row as isize * across + column as isize * along + term as isize * within)
    }

    /// Sums outer products, in strips of `VECTORS` vectors from `column` on. Returns the first column that is left.
    #[inline(always)]
    unsafe fn strips<S: Simd, const VECTORS: usize>(&self, simd: S, mut column: usize, terms: [usize; 2]) -> usize {
        while column + VECTORS * Lanes::<S>::WIDTH <= self.columns.extent {
            let mut row = 0;
            unsafe {
                while row + 6 <= self.rows.extent {
                    self.outer_tile::<S, 6, VECTORS>(simd, row, column, terms);
                    row += 6;
                }
                if row + 4 <= self.rows.extent {
                    self.outer_tile::<S, 4, VECTORS>(simd, row, column, terms);
                    row += 4;
                }
                for row in row..self.rows.extent {
                    self.outer_tile::<S, 1, VECTORS>(simd, row, column, terms);
                }
            }
            column += VECTORS * Lanes::<S>::WIDTH;
        }
        column
    }

    #[inline(always)]
    unsafe fn outer_tile<S: Simd, const ROWS: usize, const VECTORS: usize>(
        &self,
        simd: S,
        row: usize,
        column: usize,
        [first, end]: [usize; 2],
    ) {
        let width = Lanes::<S>::WIDTH;
        let zero = Lanes::splat(simd, 0.0);
        let mut sums = [[zero; VECTORS]; ROWS];
        let mut left = self.entry(0, row, 0, first);
        let mut right = self.entry(1, 0, column, first);
        unsafe {
            for _ in first..end {
                let mut factors = [zero; VECTORS];
                for vector in 0..VECTORS {
                    factors[vector] = Lanes::read(simd, right.add(vector * width));
                }
                for own in 0..ROWS {
                    let entry = Lanes::splat(simd, *left.offset(own as isize * self.rows.strides[0]));
                    for vector in 0..VECTORS {
                        sums[own][vector] = factors[vector].mul_add(entry, sums[own][vector]);
                    }
                }
                left = left.wrapping_offset(self.inner.strides[0]);
                right = right.wrapping_offset(self.inner.strides[1]);
            }
            for own in 0..ROWS {
                for vector in 0..VECTORS {
                    let output = self.entry(2, row + own, column, 0).add(vector * width);
                    let sum = sums[own][vector];
                    (if self.add || first > 0 { sum + Lanes::read(simd, output) } else { sum }).write(output);
                }
            }
        }
    }

    /// The inner products of `ROWS` rows with all columns.
    #[inline(always)]
    unsafe fn dot_rows<S: Simd, const ROWS: usize>(&self, simd: S, row: usize) {
        let mut column = 0;
        unsafe {
            while column + 4 <= self.columns.extent {
                self.dot_tile::<S, ROWS, 4>(simd, row, column);
                column += 4;
            }
            for column in column..self.columns.extent {
                self.dot_tile::<S, ROWS, 1>(simd, row, column);
            }
        }
    }

    #[inline(always)]
    unsafe fn dot_tile<S: Simd, const ROWS: usize, const COLUMNS: usize>(&self, simd: S, row: usize, column: usize) {
        let zero = Lanes::splat(simd, 0.0);
        let mut sums = [[zero; COLUMNS]; ROWS];
        let mut at = 0;
        unsafe {
            while at + Lanes::<S>::WIDTH <= self.inner.extent {
                let mut left = [zero; ROWS];
                for own in 0..ROWS {
                    left[own] = Lanes::read(simd, self.entry(0, row + own, 0, 0).add(at));
                }
                for other in 0..COLUMNS {
                    let right = Lanes::read(simd, self.entry(1, 0, column + other, 0).add(at));
                    for own in 0..ROWS {
                        sums[own][other] = left[own].mul_add(right, sums[own][other]);
                    }
                }
                at += Lanes::<S>::WIDTH;
            }
            let mut totals = [[0.0; COLUMNS]; ROWS];
            for own in 0..ROWS {
                for other in 0..COLUMNS {
                    totals[own][other] = sums[own][other].sum();
                }
            }
            for own in 0..ROWS {
                for other in 0..COLUMNS {
                    let mut sum = totals[own][other];
                    for term in at..self.inner.extent {
                        sum += *self.entry(0, row + own, 0, term) * *self.entry(1, 0, column + other, term);
                    }
                    let output = self.entry(2, row + own, column + other, 0);
                    *output = if self.add { *output + sum } else { sum };
                }
            }
        }
    }
}

impl WithSimd for ThinProduct {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        // SAFETY: `new` has the conditions.
        unsafe {
            if self.runs_along_rows() {
                let mut first = 0;
                while first < self.inner.extent {
                    let terms = [first, self.inner.extent.min(first + STRIP_TERMS)];
                    let column = self.strips::<S, 2>(simd, 0, terms);
                    let column = self.strips::<S, 1>(simd, column, terms);
                    self.strips::<Scalar, 1>(Scalar, column, terms);
                    first = terms[1];
                }
                return;
            }
            let mut row = 0;
            while row + 3 <= self.rows.extent {
                self.dot_rows::<S, 3>(simd, row);
                row += 3;
            }
            for row in row..self.rows.extent {
                self.dot_rows::<S, 1>(simd, row);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_that_conflict_in_the_cache_are_left_to_the_general_kernel() {
        for (width, is_taken) in [(1000, true), (1024, false)] {
            let axes = [(24, [16, 0, width]), (width as usize, [0, 1, 1]), (16, [1, width, 0])];
            let axes = axes.map(|(extent, strides)| DenseAxis { extent, strides });
            // SAFETY: it does not run.
            assert_eq!(unsafe { ThinProduct::new([std::ptr::null_mut(); 3], axes, false) }.is_some(), is_taken);
        }
    }
}
