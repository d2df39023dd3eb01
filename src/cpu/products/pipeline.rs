//! Runs a [`Group`]: chunks of rows across threads, and within a chunk every member on one block after another.

use std::cell::RefCell;
use std::ops::Range;

use pulp::Arch;

use super::dense::DenseKernel;
use super::fusion::{Group, Member, Reach};
use super::partials::{add_up, chunk_count};
use super::sparse::SparseKernel;
use crate::cpu::buffer::Buffer;
use crate::cpu::sweep::{deliver_reductions, run_rows};
use crate::cpu::tape::Tape;
use crate::program::{ArrayId, Graph, Product, Step};
use crate::simd::{MAX_WIDTH, Rounding};
use crate::workers::{Shared, Workers};

/// The entries of a block, in all its arrays: half of a small L2 cache.
const BLOCK_LEN: usize = 1 << 15;
/// A block has whole vectors of rows.
const MIN_ROWS: usize = MAX_WIDTH;

thread_local! {
    /// The current block of each private array.
    static PRIVATE: RefCell<Buffer<f64>> = RefCell::default();
}

enum Kernel {
    Dense(DenseKernel),
    Sparse(SparseKernel),
    /// With the position of its first full reduction among a chunk's.
    Map(Box<Tape>, usize),
}

impl Kernel {
    fn as_sparse(&self) -> Option<&SparseKernel> {
        if let Self::Sparse(kernel) = self { Some(kernel) } else { None }
    }
}

/// An array that is written a row at a time.
struct RowArray {
    place: usize,
    row_len: usize,
    /// Where its block starts in the thread's memory, if it is private.
    private: Option<usize>,
}

struct Chunk {
    rows: Range<usize>,
    /// The chunk's part of each summed array, from the first run on, and of each full reduction.
    sums: Vec<Buffer<f64>>,
    reductions: Vec<f64>,
    memory: Vec<Shared<f64>>,
}

pub struct Pipeline {
    kernels: Vec<Kernel>,
    row_arrays: Vec<RowArray>,
    /// The place of each array that all rows add to.
    summed: Vec<usize>,
    block_rows: usize,
    private_len: usize,
    chunks: Vec<Chunk>,
}

impl Pipeline {
    pub fn new(graph: &Graph, group: &Group, place: &mut dyn FnMut(ArrayId) -> usize) -> Self {
        let mut kernels = Vec::new();
        let mut work = 0;
        let mut least_rows = MIN_ROWS;
        let mut reduction_count = 0;
        let mut sparse_len = 0;
        for Member { step, axis, .. } in &group.members {
            let tape = match step {
                Step::Product(Product::Dense(product), output) => {
                    work += product.multiplications();
                    let places = [product.operands[0].array, product.operands[1].array, *output].map(&mut *place);
                    let kernel = DenseKernel::new(product.clone(), places, *axis);
                    least_rows = kernel.least_part().unwrap_or(least_rows);
                    kernels.push(Kernel::Dense(kernel));
                    continue;
                }
                Step::Product(Product::Sparse(product), output) => {
                    let places =
                        (product.values.map(|start| place(start.array)), place(product.vector), place(*output));
                    let kernel = SparseKernel::new(product, places, kernels.iter().filter_map(Kernel::as_sparse));
                    work += kernel.work();
                    sparse_len = sparse_len.max(product.columns.len());
                    kernels.push(Kernel::Sparse(kernel));
                    continue;
                }
                Step::Map(stage) => Tape::new(graph, stage, Rounding::Fast, place),
                Step::Pairs(pairs) => Tape::of_pairs(graph, pairs, place),
                _ => unreachable!("only maps, pairs and products of matrices run by rows"),
            };
            work += tape.cost * tape.extents.iter().product::<usize>();
            let first = reduction_count;
            reduction_count += tape.reductions.len();
            kernels.push(Kernel::Map(Box::new(tape), first));
        }

        let mut by_rows = Vec::new();
        let mut summed = Vec::new();
        for used in group.uses() {
            match used.reach {
                Reach::Row(row_len) if !by_rows.contains(&(used.array, row_len)) => by_rows.push((used.array, row_len)),
                Reach::Sum if !summed.contains(&used.array) => summed.push(used.array),
                _ => {}
            }
        }
        let row_count = group.row_count;
        let count = chunk_count(work, summed.iter().map(|&array| graph.len(array)).sum(), row_count / least_rows);
        let row_len = by_rows.iter().map(|(_, row_len)| row_len).sum::<usize>() + sparse_len / row_count;
        let block_rows = match kernels.len() {
            1 => row_count,
            _ => (BLOCK_LEN / row_len.max(1) / least_rows).max(1) * least_rows,
        };
        let block_rows = block_rows.min(row_count.div_ceil(count));

        let mut private_len = 0;
        let mut row_arrays = Vec::new();
        for (array, row_len) in by_rows {
            if group.writes_by_rows(array) {
                let private = group.private.contains(&array).then_some(private_len);
                private_len += private.map_or(0, |_| (block_rows * row_len).next_multiple_of(MAX_WIDTH));
                row_arrays.push(RowArray { place: place(array), row_len, private });
            }
        }
        let sparse = kernels.iter().find_map(Kernel::as_sparse);
        let first_row = |number| sparse.map_or(row_count * number / count, |sparse| sparse.first_row(number, count));
        let chunk = |number: usize| Chunk {
            rows: first_row(number)..first_row(number + 1),
            sums: Vec::new(),
            reductions: vec![0.0; reduction_count],
            memory: Vec::new(),
        };
        let chunks = (0..count).map(chunk).collect();
        Self { kernels, row_arrays, summed: summed.into_iter().map(place).collect(), block_rows, private_len, chunks }
    }

    /// # Safety
    /// `memory` must be live, writable where the members write, and used by nothing else meanwhile.
    pub unsafe fn run(&mut self, memory: &[Shared<f64>], arch: Arch, workers: Workers) {
        let mut chunks = std::mem::take(&mut self.chunks);
        workers.for_each(&mut chunks, |_, chunk| {
            PRIVATE.with_borrow_mut(|private| {
                if private.len() < self.private_len {
                    *private = Buffer::on_heap(self.private_len);
                }
                unsafe { self.run_chunk(chunk, memory, private, arch) };
            });
        });
        for (number, &place) in self.summed.iter().enumerate() {
            add_up(&chunks, |chunk| &chunk.sums[number], unsafe { memory[place].part(0, memory[place].len) }, workers);
        }
        for kernel in &self.kernels {
            if let Kernel::Map(tape, first) = kernel {
                unsafe { deliver_reductions(tape, memory, chunks.iter().map(|chunk| &chunk.reductions[*first..])) };
            }
        }
        self.chunks = chunks;
    }

    unsafe fn run_chunk(&self, chunk: &mut Chunk, whole: &[Shared<f64>], private: &mut [f64], arch: Arch) {
        let Chunk { rows, sums, reductions, memory } = chunk;
        memory.clear();
        memory.extend_from_slice(whole);
        reductions.fill(0.0);
        sums.extend(self.summed[sums.len()..].iter().map(|&place| Buffer::on_heap(whole[place].len)));
        for (sums, &place) in sums.iter_mut().zip(&self.summed) {
            sums.fill(0.0);
            memory[place] = Shared::writable(sums);
        }
        let private = private.as_mut_ptr();
        for first in rows.clone().step_by(self.block_rows) {
            let block = first..rows.end.min(first + self.block_rows);
            for array in &self.row_arrays {
                // The array ends with the block, so that no spare lane reads a row that another thread writes.
                memory[array.place].len = whole[array.place].len.min(block.end * array.row_len);
                if let Some(start) = array.private {
                    memory[array.place].start = private.wrapping_add(start).wrapping_sub(first * array.row_len);
                }
            }
            for kernel in &self.kernels {
                // SAFETY: members keep to the block's rows in all that the group writes, but for the chunk's own sums.
                match kernel {
                    Kernel::Dense(dense) => unsafe { dense.run(memory, block.clone(), arch) },
                    Kernel::Sparse(sparse) => unsafe { sparse.run(memory, block.clone()) },
                    Kernel::Map(tape, at) => unsafe {
                        run_rows(tape, memory, block.clone(), &mut reductions[*at..], arch)
                    },
                }
            }
        }
    }
}
