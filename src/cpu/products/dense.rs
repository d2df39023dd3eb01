//! Runs part of a dense product: with a vector by [`super::matvec`], with a short side by [`super::thin`], and otherwise
//! by faer.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};
use pulp::{Arch, Simd, WithSimd};

use super::matvec::{Matrix, Strided, add_transposed, multiply};
use super::thin::{MAX_THIN_SIDE, TILED_ROWS, ThinProduct};
use crate::program::{DenseAxis, DenseProduct};
use crate::workers::Shared;

/// The least rows that repay what faer spends on the other operand.
const MIN_MATRIX_ROWS: usize = 32;

pub struct DenseKernel {
    product: DenseProduct,
    /// Where the left operand, the right operand and the output are in memory.
    places: [usize; 3],
    /// The axis of which a call takes a part.
    split: usize,
}

impl DenseKernel {
    pub fn new(product: DenseProduct, places: [usize; 3], split: usize) -> Self {
        Self { product, places, split }
    }

    fn is_thin(&self) -> bool {
        self.product.axes[..DenseProduct::MATRIX_AXES].iter().any(|axis| axis.extent <= MAX_THIN_SIDE)
    }

    /// What the length of a part should be a multiple of, unless any will do that suits a map.
    pub fn least_part(&self) -> Option<usize> {
        if self.split >= DenseProduct::MATRIX_AXES {
            return Some(1);
        }
        let has_columns = self.product.axes[DenseProduct::COLUMNS].extent > 1;
        has_columns.then(|| if self.is_thin() { TILED_ROWS } else { MIN_MATRIX_ROWS })
    }

    /// Sets the outputs in `part` of the split axis. If that is summed, adds to all outputs.
    ///
    /// # Safety
    /// `memory` must hold what the part reads and writes, and nothing else may use those outputs meanwhile.
    pub unsafe fn run(&self, memory: &[Shared<f64>], part: Range<usize>, arch: Arch) {
        let axis = |axis: usize| {
            let whole = self.product.axes[axis];
            DenseAxis { extent: if axis == self.split { part.len() } else { whole.extent }, ..whole }
        };
        let split = self.product.axes[self.split];
        let offsets = [self.product.operands[0].offset, self.product.operands[1].offset, 0];
        let first = std::array::from_fn(|which| {
            let start = memory[self.places[which]].start.wrapping_add(offsets[which]);
            start.wrapping_offset(part.start as isize * split.strides[which])
        });
        let loops = || (DenseProduct::MATRIX_AXES..self.product.axes.len()).map(axis);
        let [rows, columns, inner] = [DenseProduct::ROWS, DenseProduct::COLUMNS, DenseProduct::INNER].map(axis);
        for mut number in 0..loops().map(|axis| axis.extent).product() {
            let mut block = Block { starts: first, rows, columns, inner, add: split.strides[2] == 0 };
            for DenseAxis { extent, strides } in loops().rev() {
                let index = (number % extent) as isize;
                number /= extent;
                block.add |= strides[2] == 0 && index > 0;
                block.starts = std::array::from_fn(|which| block.starts[which].wrapping_offset(index * strides[which]));
            }
            unsafe { block.run(self.is_thin(), arch) };
        }
    }
}

/// One product of matrices.
#[derive(Clone, Copy)]
struct Block {
    starts: [*mut f64; 3],
    rows: DenseAxis,
    columns: DenseAxis,
    inner: DenseAxis,
    add: bool,
}

impl Block {
    fn has_contiguous_rows(self) -> bool {
        self.inner.strides[..2] == [1, 1]
    }

    fn has_contiguous_columns(self) -> bool {
        self.rows.strides[0] == 1 && self.rows.strides[2] == 1
    }

    unsafe fn run(self, is_thin: bool, arch: Arch) {
        let Self { starts: [left, right, output], rows, columns, inner, add } = self;
        if columns.extent == 1 && (self.has_contiguous_rows() || self.has_contiguous_columns()) {
            return arch.dispatch(self);
        }
        if is_thin && let Some(product) = unsafe { ThinProduct::new(self.starts, [rows, columns, inner], add) } {
            return arch.dispatch(product);
        }
        let [m, n, k] = [rows, columns, inner].map(|axis| axis.extent);
        unsafe {
            matmul(
                MatMut::from_raw_parts_mut(output, m, n, rows.strides[2], columns.strides[2]),
                if add { Accum::Add } else { Accum::Replace },
                MatRef::from_raw_parts(left, m, k, rows.strides[0], inner.strides[0]),
                MatRef::from_raw_parts(right, k, n, inner.strides[1], columns.strides[1]),
                1.0,
                Par::Seq,
            );
        }
    }
}

impl WithSimd for Block {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { starts: [start, x, y], rows, inner, add, .. } = self;
        // SAFETY: only `Block::run` dispatches one, and it has the conditions of `DenseKernel::run`.
        unsafe {
            if self.has_contiguous_rows() {
                let matrix = Matrix { start, row_stride: rows.strides[0], row_count: rows.extent, width: inner.extent };
                return multiply(simd, matrix, x, Strided(y, rows.strides[2]), add);
            }
            if !add {
                y.write_bytes(0, rows.extent);
            }
            let matrix = Matrix { start, row_stride: inner.strides[0], row_count: inner.extent, width: rows.extent };
            add_transposed(simd, matrix, Strided(x, inner.strides[1]), y);
        }
    }
}
