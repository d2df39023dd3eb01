//! A convolution by direct sums over tiles: a pass for each factor of a separable kernel, or one with all taps.
//!
//! A tap reads at a fixed distance ahead in the row-major tile. So a pass treats the tile as one line, and works in place.

use std::cell::RefCell;

use pulp::{Arch, Simd, WithSimd};

use super::tiling::{Point, Tiling};
use crate::program::{Affine, Convolution, for_each_point};
use crate::simd::{Lanes, MAX_WIDTH};
use crate::workers::{Shared, Workers};

/// The vectors of sums that are worked on together: enough to hide the latency of two multiply-add units.
const GROUP: usize = 8;
/// The entries of a tile, unless the kernel needs more. Such a tile stays in L2, and the rows under a kernel in L1.
const TILE_LEN: usize = 1 << 14;
/// Starting to copy a row, before the processor fetches ahead, costs about as much as so many more entries in it.
const ROW_OVERHEAD: usize = 128;
/// The entries of a group with AVX2. Costs count with this on any processor, so that the way does not depend on it.
const GROUP_LEN: usize = 32;
/// What copying an entry into a tile and out of it costs, in terms of a sum.
const COPY_COST: usize = 8;
/// A pass whose taps span more entries than this finds none of them in L1, and takes about twice as long.
const NEAR_SPAN: usize = 1 << 14;

thread_local! {
    static TILE: RefCell<Vec<f64>> = RefCell::default();
}

struct Pass {
    /// Along this axis and those before it, only the places of outputs are needed afterwards.
    axis: usize,
    /// Where each tap reads, in rising order, and its weight.
    taps: Vec<(usize, f64)>,
}

pub struct Passes {
    tiling: Tiling,
    /// The axes with more than one tap.
    convolved: Vec<usize>,
    passes: Vec<Pass>,
}

/// Halves the outputs of a tile until it is small, each time along the axis where that adds the least work.
fn best_sides(convolution: &Convolution) -> Vec<usize> {
    let overlaps: Vec<_> = convolution.axes.iter().map(|axis| axis.kernel_len - 1).collect();
    let mut sides: Vec<_> = convolution.axes.iter().map(|axis| axis.output_len + axis.kernel_len - 1).collect();
    while sides.iter().product::<usize>() > TILE_LEN {
        let outputs = |axis: usize| sides[axis] - overlaps[axis];
        let added = |axis: usize| {
            let stride: usize = sides[axis + 1..].iter().product();
            (overlaps[axis] * stride + ROW_OVERHEAD) as f64 / (outputs(axis) * stride) as f64
        };
        // The overlap stays at most a third of a side.
        let divisible = (0..sides.len()).filter(|&axis| outputs(axis) >= (4 * overlaps[axis]).max(2));
        let Some(axis) = divisible.min_by(|&a, &b| added(a).total_cmp(&added(b))) else { break };
        sides[axis] = outputs(axis).div_ceil(2) + overlaps[axis];
    }
    // With rows of whole vectors, only a pass along them reads across cache lines.
    if let Some(width) = sides.last_mut().filter(|width| **width > GROUP_LEN) {
        *width = width.next_multiple_of(MAX_WIDTH);
    }
    sides
}

impl Passes {
    pub fn new(convolution: Convolution) -> Self {
        let convolved = (0..convolution.axes.len()).filter(|&axis| convolution.axes[axis].kernel_len > 1).collect();
        let sides = best_sides(&convolution);
        Self { tiling: Tiling::new(convolution, sides), convolved, passes: Vec::new() }
    }

    fn stride(&self, axis: usize) -> usize {
        self.tiling.sides[axis + 1..].iter().product()
    }

    fn last_axis(&self) -> usize {
        self.convolved[self.convolved.len() - 1]
    }

    /// The time of a run with the whole kernel, in terms of a sum.
    pub fn whole_cost(&self) -> f64 {
        self.cost([(self.last_axis(), self.tiling.convolution.tap_count())])
    }

    /// The same with its factors.
    pub fn separated_cost(&self) -> f64 {
        let pass = |&axis: &usize| {
            let tap_count = self.tiling.convolution.axes[axis].kernel_len;
            (axis, if tap_count * self.stride(axis) > NEAR_SPAN { 2 * tap_count } else { tap_count })
        };
        self.cost(self.convolved.iter().map(pass))
    }

    /// Each pass is given as its axis and what it costs for one entry.
    fn cost(&self, passes: impl IntoIterator<Item = (usize, usize)>) -> f64 {
        let outputs = self.tiling.output_extents(&Point::default());
        let of_pass = |(axis, entry_cost): (usize, usize)| {
            let run = (outputs[axis] * self.stride(axis)).next_multiple_of(GROUP_LEN);
            let run = run.min(self.tiling.sides[axis] * self.stride(axis));
            (outputs[..axis].iter().product::<usize>() * run) as f64 * entry_cost as f64
        };
        let copies = (COPY_COST * self.tiling.tile_len()) as f64;
        self.tiling.tiles.len() as f64 * (copies + passes.into_iter().map(of_pass).sum::<f64>())
    }

    pub fn set_kernel(&mut self, taps: Vec<f64>) {
        let taps = self.tiling.tap_offsets().into_iter().zip(taps).collect();
        self.passes = vec![Pass { axis: self.last_axis(), taps }];
    }

    /// There is a factor for each convolved axis.
    pub fn set_factors(&mut self, factors: Vec<Vec<f64>>) {
        let pass = |(&axis, factor): (&usize, Vec<f64>)| Pass {
            axis,
            taps: (0..).step_by(self.stride(axis)).zip(factor).collect(),
        };
        self.passes = self.convolved.iter().zip(factors).map(pass).collect();
    }

    /// # Safety
    /// The output must be writable, and used by nothing else meanwhile.
    pub unsafe fn run(&self, signal: &[f64], output: &Shared<f64>, arch: Arch, workers: Workers) {
        let mut tiles: Vec<_> = self.tiling.tiles.iter().collect();
        workers.for_each(&mut tiles, |_, first| {
            TILE.with_borrow_mut(|memory| {
                // There is room to align the tile, and for a group that runs past its end.
                memory.resize(memory.len().max(self.tiling.tile_len() + (GROUP + 1) * MAX_WIDTH), 0.0);
                let skipped = memory.as_ptr().align_offset(size_of::<[f64; MAX_WIDTH]>()).min(MAX_WIDTH);
                let tile = &mut memory[skipped..];
                self.load(signal, first, tile);
                let outputs = self.tiling.output_extents(first);
                for Pass { axis, taps } in &self.passes {
                    let in_tile = Affine::row_major(&self.tiling.sides);
                    let mut starts = Vec::with_capacity(outputs[..*axis].iter().product());
                    for_each_point(&outputs[..*axis], |point| starts.push(in_tile.at(point) as usize));
                    arch.dispatch(Runs { tile, taps, starts: &starts, len: outputs[*axis] * self.stride(*axis) });
                }
                // SAFETY: tiles have distinct outputs.
                unsafe { self.store(tile, first, output) };
            });
        });
    }

    fn load(&self, signal: &[f64], first: &Point, tile: &mut [f64]) {
        let rows = self.tiling.signal_rows(first);
        if rows.len() < self.tiling.tile_len() {
            tile[..self.tiling.tile_len()].fill(0.0);
        }
        rows.for_each(|to, from| {
            let row = &mut tile[to..][..rows.width];
            match rows.stride {
                1 => row.copy_from_slice(&signal[from..][..rows.width]),
                _ => row.iter_mut().enumerate().for_each(|(column, entry)| *entry = signal[rows.entry(from, column)]),
            }
        });
    }

    unsafe fn store(&self, tile: &[f64], first: &Point, output: &Shared<f64>) {
        let rows = self.tiling.output_rows(first);
        rows.for_each(|from, to| {
            let row = &tile[from..][..rows.width];
            match rows.stride {
                1 => unsafe { output.part(to, rows.width) }.copy_from_slice(row),
                _ => (0..rows.width).for_each(|at| unsafe { output.part(rows.entry(to, at), 1)[0] = row[at] }),
            }
        });
    }
}

/// Replaces the `len` entries from each of the rising `starts` by their sums, and spoils some between them.
struct Runs<'a> {
    tile: &'a mut [f64],
    taps: &'a [(usize, f64)],
    starts: &'a [usize],
    len: usize,
}

impl WithSimd for Runs<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { tile, taps, starts, len } = self;
        let width = Lanes::<S>::WIDTH;
        let reach = taps[taps.len() - 1].0 + GROUP * width;
        let mut at = 0;
        for &start in starts {
            // A group that ran past the end of the last run has done the beginning of this one.
            at = at.max(start);
            while at < start + len {
                let entries = &mut tile[at..at + reach];
                let mut sums = [Lanes::splat(simd, 0.0); GROUP];
                for &(offset, weight) in taps {
                    for (member, sum) in sums.iter_mut().enumerate() {
                        // SAFETY: no tap reads further than the last, and the entries have been cut to its reach.
                        let read = unsafe { Lanes::read(simd, entries.as_ptr().add(offset).add(member * width)) };
                        *sum = read.mul_add(weight, *sum);
                    }
                }
                for (member, sum) in sums.iter().enumerate() {
                    sum.store(&mut entries[member * width..]);
                }
                at += GROUP * width;
            }
        }
    }
}
