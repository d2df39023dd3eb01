//! `A x` and `A' x`, as the gradient of a quadratic form needs them.
//!
//! If the matrix is symmetric they are the same, and come from half of it: one triangle, or the rows whose entry of
//! `x` is not 0 if those are fewer. Otherwise both come from one pass over it.

use std::sync::atomic::{AtomicBool, Ordering};

use pulp::{Arch, Simd, WithSimd};

use super::fusion::Group;
use super::matvec::{Matrix, Strided, add_symmetric, add_transposed};
use super::partials::{add_up, chunk_count};
use super::pipeline::Pipeline;
use crate::cpu::buffer::Buffer;
use crate::program::{ArrayId, DenseProduct, Graph, Product, Step};
use crate::workers::{Shared, Workers};

/// The side of the squares in which a matrix is compared with its transpose.
const TILE: usize = 32;

pub struct QuadraticKernel {
    /// The place and the offset of the matrix, and of the vector.
    operands: [(usize, usize); 2],
    outputs: [usize; 2],
    len: usize,
    row_stride: usize,
    is_symmetric: bool,
    /// Each chunk's part of the symmetric product.
    partials: Vec<Buffer<f64>>,
    general: Pipeline,
}

impl QuadraticKernel {
    pub fn new(
        graph: &Graph,
        product: &DenseProduct,
        outputs: [ArrayId; 2],
        place: &mut dyn FnMut(ArrayId) -> usize,
    ) -> Self {
        let rows = product.axes[DenseProduct::ROWS];
        let len = rows.extent;
        let step = |product, output| Step::Product(Product::Dense(product), output);
        let transposed = step(product.transposed().expect("the matrix is square"), outputs[1]);
        let mut group = Group::of(graph, step(product.clone(), outputs[0]), DenseProduct::ROWS, len);
        group.push(graph, transposed, DenseProduct::INNER);
        Self {
            operands: product.operands.map(|start| (place(start.array), start.offset)),
            outputs: outputs.map(&mut *place),
            len,
            row_stride: rows.strides[0] as usize,
            is_symmetric: false,
            partials: (0..chunk_count(len * len, len, len)).map(|_| Buffer::on_heap(len)).collect(),
            general: Pipeline::new(graph, &group, place),
        }
    }

    /// # Safety
    /// As for [`Pipeline::run`].
    pub unsafe fn run(&mut self, memory: &[Shared<f64>], changed: &[bool], arch: Arch, workers: Workers) {
        let &mut Self { len, row_stride, operands: [(matrix_place, matrix_offset), (place, offset)], .. } = self;
        let entries = unsafe { memory[matrix_place].slice(matrix_offset, (len - 1) * row_stride + len) };
        if changed[matrix_place] {
            self.is_symmetric = is_symmetric(entries, len, row_stride, workers);
        }
        if !self.is_symmetric {
            return unsafe { self.general.run(memory, arch, workers) };
        }
        let x = unsafe { memory[place].slice(offset, len) };
        let is_sparse = 2 * x.iter().filter(|&&entry| entry != 0.0).count() < len;
        let count = self.partials.len();
        // The rows of a triangle are cut into equal areas.
        let first_row = |number: usize| match is_sparse {
            true => len * number / count,
            false => (len * len * number / count).isqrt(),
        };
        workers.for_each(&mut self.partials, |number, y| {
            y.fill(0.0);
            arch.dispatch(Part {
                entries,
                row_stride,
                rows: first_row(number)..first_row(number + 1),
                is_sparse,
                x,
                y,
            });
        });
        let [product, copy] = self.outputs.map(|place| unsafe { memory[place].part(0, len) });
        add_up(&self.partials, |partial| partial, product, workers);
        copy.copy_from_slice(product);
    }
}

/// Whether a matrix is finite and equals its transpose.
fn is_symmetric(entries: &[f64], len: usize, row_stride: usize, workers: Workers) -> bool {
    let holds = AtomicBool::new(true);
    workers.for_each(&mut vec![(); len.div_ceil(TILE)], |band, ()| {
        let rows = band * TILE..len.min((band + 1) * TILE);
        let mirrors = |column: usize| {
            let above = &entries[column * row_stride..][rows.clone()];
            rows.clone()
                .zip(above)
                .fold(true, |all, (row, above)| all & (entries[row * row_stride + column] - above == 0.0))
        };
        if holds.load(Ordering::Relaxed) && !(0..rows.end).all(mirrors) {
            holds.store(false, Ordering::Relaxed);
        }
    });
    holds.into_inner()
}

struct Part<'a> {
    entries: &'a [f64],
    row_stride: usize,
    rows: std::ops::Range<usize>,
    is_sparse: bool,
    x: &'a [f64],
    y: &'a mut [f64],
}

impl WithSimd for Part<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { entries, row_stride, rows, is_sparse, x, y } = self;
        let len = x.len();
        let matrix = Matrix { start: entries.as_ptr(), row_stride: row_stride as isize, row_count: len, width: len };
        // SAFETY: the matrix is square, and both vectors are as long as its side.
        unsafe {
            if is_sparse {
                let part = Matrix { start: matrix.row(rows.start), row_count: rows.len(), ..matrix };
                add_transposed(simd, part, Strided(x[rows].as_ptr().cast_mut(), 1), y.as_mut_ptr());
            } else {
                add_symmetric(simd, matrix, rows, x.as_ptr(), y.as_mut_ptr());
            }
        }
    }
}
