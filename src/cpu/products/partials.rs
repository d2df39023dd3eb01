//! Sums to which every row contributes. Each chunk of rows keeps its own, and those are added in order.

use crate::workers::Workers;

/// The work in a chunk, in multiplications that run at the speed of a kernel.
pub const CHUNK_WORK: usize = 100_000;
const MAX_CHUNKS: usize = 128;
/// A chunk does at least so much work for each of its partial sums, which have to be cleared, stored and added.
const WORK_PER_PARTIAL: usize = 256;
/// So many sums are added on one thread.
const PIECE_LEN: usize = 2048;

/// The number of chunks for some work, at most `most`. A power of two divides evenly among the usual numbers of threads.
pub fn chunk_count(work: usize, partial_len: usize, most: usize) -> usize {
    let count = (work / CHUNK_WORK.max(WORK_PER_PARTIAL * partial_len)).min(most).clamp(1, MAX_CHUNKS);
    1 << count.ilog2()
}

/// Sets `sums` to the sum of the slices that `partial` gives for each chunk.
pub fn add_up<C: Sync>(chunks: &[C], partial: impl Fn(&C) -> &[f64] + Sync, sums: &mut [f64], workers: Workers) {
    let mut pieces: Vec<_> = sums.chunks_mut(PIECE_LEN).collect();
    workers.for_each(&mut pieces, |number, piece| {
        piece.fill(0.0);
        for chunk in chunks {
            piece.iter_mut().zip(&partial(chunk)[number * PIECE_LEN..]).for_each(|(sum, part)| *sum += part);
        }
    });
}
