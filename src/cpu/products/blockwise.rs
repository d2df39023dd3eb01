//! A sparse matrix with dense ones: its product with one, and the product of two at its entries.

// An iterator adapter that the compiler leaves as a call would be compiled without the vector instructions.
#![allow(clippy::needless_range_loop)]

use std::ops::Range;

use pulp::{Arch, Scalar, Simd, WithSimd};

use super::partials::chunk_count;
use crate::indices::Order;
use crate::program::{ArrayId, SampledProduct, SparseByDense};
use crate::simd::Lanes;
use crate::workers::{Shared, Workers};

/// What finding an entry's rows costs, in multiplications of a dense product.
const ENTRY_WORK: usize = 16;

fn chunks_for(entry_count: usize, row_len: usize) -> usize {
    chunk_count(entry_count * (ENTRY_WORK + row_len), 0, entry_count)
}

/// Some consecutive columns of a row.
///
/// # Safety
/// They must be readable.
#[inline(always)]
unsafe fn columns<S: Simd>(simd: S, first: *const f64, stride: usize) -> Lanes<S> {
    unsafe {
        if stride == 1 { Lanes::read(simd, first) } else { Lanes::from_fn(simd, |lane| *first.add(lane * stride)) }
    }
}

pub struct SampledKernel {
    product: SampledProduct,
    /// Where the two operands and the output are in memory.
    places: [usize; 3],
    chunks: Vec<Range<usize>>,
}

impl SampledKernel {
    pub fn new(product: &SampledProduct, output: ArrayId, place: &mut dyn FnMut(ArrayId) -> usize) -> Self {
        let len = product.entry_count();
        let count = chunks_for(len, product.row_len);
        Self {
            product: product.clone(),
            places: [product.operands[0].array, product.operands[1].array, output].map(place),
            chunks: (0..count).map(|chunk| len * chunk / count..len * (chunk + 1) / count).collect(),
        }
    }

    /// # Safety
    /// `memory` must be live, with the arrays' lengths in the graph, and the output used by nothing else meanwhile.
    pub unsafe fn run(&mut self, memory: &[Shared<f64>], arch: Arch, workers: Workers) {
        let [left, right, output] = self.places.map(|place| memory[place]);
        workers.for_each(&mut self.chunks, |_, entries| {
            // SAFETY: chunks have distinct entries.
            let output = unsafe { output.part(entries.start, entries.len()) };
            arch.dispatch(InnerProducts {
                product: &self.product,
                arrays: [left, right],
                first: entries.start,
                output,
            });
        });
    }
}

/// The entries of a sampled product from `first` on.
struct InnerProducts<'a> {
    product: &'a SampledProduct,
    arrays: [Shared<f64>; 2],
    first: usize,
    output: &'a mut [f64],
}

impl WithSimd for InnerProducts<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let SampledProduct { operands: [left, right], row_len } = self.product;
        let firsts = [&left.firsts[self.first..], &right.firsts[self.first..]];
        let whole = row_len - row_len % Lanes::<S>::WIDTH;
        for entry in 0..self.output.len() {
            // SAFETY: the rows lie inside their arrays.
            unsafe {
                let own = self.arrays[0].start.add(firsts[0][entry] as usize);
                let other = self.arrays[1].start.add(firsts[1][entry] as usize);
                let mut sums = Lanes::splat(simd, 0.0);
                let mut column = 0;
                while column < whole {
                    let factors = columns(simd, own.add(column * left.stride), left.stride);
                    sums = columns(simd, other.add(column * right.stride), right.stride).mul_add(factors, sums);
                    column += Lanes::<S>::WIDTH;
                }
                let mut sum = sums.sum();
                for column in whole..*row_len {
                    sum += *own.add(column * left.stride) * *other.add(column * right.stride);
                }
                self.output[entry] = sum;
            }
        }
    }
}

pub struct SparseByDenseKernel {
    product: SparseByDense,
    values: Option<usize>,
    matrix: usize,
    output: usize,
    /// In the order of their targets, each entry's number and the first of its row.
    entries: Vec<[u32; 2]>,
    /// The rows of the output that each chunk sums, each with its first and its part of `entries`.
    chunks: Vec<Vec<(usize, Range<usize>)>>,
}

impl SparseByDenseKernel {
    pub fn new(product: &SparseByDense, output: ArrayId, place: &mut dyn FnMut(ArrayId) -> usize) -> Self {
        let order = Order::new(product.targets.clone().into(), 0..product.output_len);
        let entries = order.apply((0..).zip(product.rows.firsts.iter()).map(|(entry, &first)| [entry, first]));
        let count = chunks_for(entries.len(), product.row_len);
        let mut chunks = vec![Vec::new(); count];
        for (target, ends) in order.starts.windows(2).enumerate().filter(|(_, ends)| ends[0] < ends[1]) {
            let own = ends[0] as usize..ends[1] as usize;
            chunks[own.start * count / entries.len()].push((target, own));
        }
        let values = product.values.map(|start| place(start.array));
        Self {
            product: product.clone(),
            values,
            matrix: place(product.rows.array),
            output: place(output),
            entries,
            chunks,
        }
    }

    /// # Safety
    /// As for [`SampledKernel::run`].
    pub unsafe fn run(&mut self, memory: &[Shared<f64>], arch: Arch, workers: Workers) {
        let Self { product, entries, .. } = &*self;
        let [matrix, output] = [self.matrix, self.output].map(|place| memory[place]);
        let values = self.values.zip(product.values);
        let values = values.map(|(place, start)| unsafe { memory[place].slice(start.offset, entries.len()) });
        unsafe { output.part(0, product.output_len) }.fill(0.0);
        let sums = |targets| RowSums { product, entries, values, matrix, output, targets };
        workers.map(&self.chunks, |targets| arch.dispatch(sums(targets)));
    }
}

/// Some rows of the product of a sparse matrix with a dense one.
struct RowSums<'a> {
    product: &'a SparseByDense,
    entries: &'a [[u32; 2]],
    values: Option<&'a [f64]>,
    matrix: Shared<f64>,
    output: Shared<f64>,
    targets: &'a [(usize, Range<usize>)],
}

impl WithSimd for RowSums<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        if self.product.row_len < Lanes::<S>::WIDTH { self.sum(Scalar) } else { self.sum(simd) }
    }
}

impl RowSums<'_> {
    #[inline(always)]
    fn sum<S: Simd>(&self, simd: S) {
        for (target, own) in self.targets {
            let entries = &self.entries[own.clone()];
            let mut first = 0;
            while first < self.product.row_len {
                first += match (self.product.row_len - first).div_ceil(Lanes::<S>::WIDTH) {
                    1 => self.sum_vectors::<S, 1>(simd, *target, entries, first),
                    2 => self.sum_vectors::<S, 2>(simd, *target, entries, first),
                    3 => self.sum_vectors::<S, 3>(simd, *target, entries, first),
                    _ => self.sum_vectors::<S, 4>(simd, *target, entries, first),
                };
            }
        }
    }

    /// Sums `N` vectors of one row from the column `first` on, and returns their length. A vector that would pass the
    /// row's end starts earlier, and finds some sums again.
    #[inline(always)]
    fn sum_vectors<S: Simd, const N: usize>(
        &self,
        simd: S,
        target: usize,
        entries: &[[u32; 2]],
        first: usize,
    ) -> usize {
        let width = Lanes::<S>::WIDTH;
        let SparseByDense { ref rows, row_len, target_stride, .. } = *self.product;
        let start = |vector: usize| (first + vector * width).min(row_len - width);
        let mut sums = [Lanes::splat(simd, 0.0); N];
        // SAFETY: the rows lie inside their arrays, and those of the output have no entry in common.
        unsafe {
            for &[entry, row] in entries {
                let weight = if let Some(values) = self.values { values[entry as usize] } else { 1.0 };
                for vector in 0..N {
                    let first = self.matrix.start.add(row as usize + start(vector) * rows.stride);
                    sums[vector] = columns(simd, first, rows.stride).mul_add(weight, sums[vector]);
                }
            }
            for vector in 0..N {
                let sums = sums[vector].to_array();
                for lane in 0..width {
                    *self.output.start.add(target + (start(vector) + lane) * target_stride) = sums[lane];
                }
            }
        }
        N * width
    }
}
