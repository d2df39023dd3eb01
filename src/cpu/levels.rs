//! The levels of a multigrid in the host's memory, with formulas in vector lanes.

use std::ops::{Add, Div, Mul, Range, Sub};

use pulp::{Arch, Simd, WithSimd};

use super::buffer::Buffer;
use crate::backend::{At, Cell, Field, Formula, Level, LevelPass, Number, Shape, Slices};
use crate::error::Result;
use crate::linalg::{narrow_scaled, widen_scaled};
use crate::workers::{Shared, Workers};

/// The cells that repay a thread.
const CHUNK_CELLS: usize = 1 << 15;

pub struct Levels {
    levels: Vec<Level>,
    fields: Vec<Buffer<f32>>,
}

/// The cells of a level that differ only in their first coordinate.
#[derive(Clone, Copy)]
struct Row {
    /// The position of the first in its level.
    start: usize,
    coordinates: Shape,
}

impl Row {
    fn new(level: Level, y: usize, z: usize) -> Self {
        Self { start: (z * level.shape[1] + y) * level.shape[0], coordinates: [0, y, z] }
    }

    /// The first of its cells that lies in `slices`, and the distance from each to the next.
    fn within(self, Slices { axis, period, phase }: Slices) -> Option<(usize, usize)> {
        if axis == 0 { Some((phase, period)) } else { (self.coordinates[axis] % period == phase).then_some((0, 1)) }
    }
}

impl Levels {
    pub fn new(shape: Shape) -> Result<Self> {
        let levels = Level::hierarchy(shape);
        let len = levels[levels.len() - 1].end();
        Ok(Self { levels, fields: (0..Field::COUNT).map(|_| Buffer::zeros(len)).collect::<Result<_>>()? })
    }

    pub fn run(&mut self, pass: LevelPass, vectors: &mut [Buffer<f64>], arch: Arch, workers: Workers) {
        let finest = self.levels[0];
        let width = finest.shape[0];
        match pass {
            LevelPass::Map { depth, to, formula } => self.map(self.levels[depth], to, formula, arch, workers),
            LevelPass::Restrict { depth, to, slices } => self.restrict(depth, to, slices, workers),
            LevelPass::Prolong { depth } => self.prolong(depth, workers),
            LevelPass::Import { from, to, factor, slices } => {
                let vector = &vectors[from.0];
                by_rows(&mut self.fields[to.number()][finest.first..], finest, workers, |row, cells| {
                    let values = &vector[row.start..][..width];
                    match row.within(slices) {
                        Some((_, 1)) => narrow_scaled(cells, factor, values),
                        Some((first, step)) => {
                            (first..width).step_by(step).for_each(|x| cells[x] = (factor * values[x]) as f32);
                        }
                        None => {}
                    }
                });
            }
            LevelPass::Export { from, to, factor } => {
                let cells = &self.fields[from.number()][finest.first..];
                by_rows(&mut vectors[to.0], finest, workers, |row, values| {
                    widen_scaled(values, factor, &cells[row.start..]);
                });
            }
            LevelPass::Mark { to, slices } => by_rows(&mut vectors[to.0], finest, workers, |row, values| {
                values.fill(0.0);
                if let Some((first, step)) = row.within(slices) {
                    values[first..].iter_mut().step_by(step).for_each(|value| *value = 1.0);
                }
            }),
        }
    }

    fn map(&mut self, level: Level, to: Field, formula: Formula, arch: Arch, workers: Workers) {
        let fields = std::array::from_fn(|number| Shared::writable(&mut self.fields[number]));
        let end = level.first + level.len();
        let mut chunks: Vec<_> = (level.first..end).step_by(CHUNK_CELLS).collect();
        workers.for_each(&mut chunks, |_, &mut start| {
            arch.dispatch(Map { fields, level, to, formula, cells: start..end.min(start + CHUNK_CELLS) });
        });
    }

    fn restrict(&mut self, depth: usize, to: Field, slices: Slices, workers: Workers) {
        let [fine, coarse] = [self.levels[depth], self.levels[depth + 1]];
        let [shares, sums] = self.fields.get_disjoint_mut([Field::Scratch.number(), to.number()]).expect("two fields");
        let shares = &shares[fine.first..];
        by_rows(&mut sums[coarse.first..], coarse, workers, |Row { coordinates, .. }, sums| {
            sums.fill(0.0);
            let joined = |axis: usize| 2 * coordinates[axis]..fine.shape[axis].min(2 * coordinates[axis] + 2);
            for row in joined(2).flat_map(|z| joined(1).map(move |y| Row::new(fine, y, z))) {
                let shares = &shares[row.start..][..fine.shape[0]];
                match row.within(slices) {
                    Some((_, 1)) => {
                        let (twos, last) = shares.as_chunks();
                        sums.iter_mut().zip(twos).for_each(|(sum, [left, right])| *sum += left + right);
                        last.iter().for_each(|last| sums[twos.len()] += last);
                    }
                    Some((first, step)) => (first..shares.len()).step_by(step).for_each(|x| sums[x / 2] += shares[x]),
                    None => {}
                }
            }
        });
    }

    fn prolong(&mut self, depth: usize, workers: Workers) {
        let [fine, coarse] = [self.levels[depth], self.levels[depth + 1]];
        let fields = [Field::Inverse, Field::Solution].map(Field::number);
        let [inverses, solution] = self.fields.get_disjoint_mut(fields).expect("two fields");
        let inverses = &inverses[fine.first..];
        let (solution, corrections) = solution.split_at_mut(coarse.first);
        by_rows(&mut solution[fine.first..], fine, workers, |Row { start, coordinates: [_, y, z] }, cells| {
            let corrections = &corrections[Row::new(coarse, y / 2, z / 2).start..];
            let add =
                |own: &mut f32, inverse: f32, correction: f32| *own += if inverse > 0.0 { correction } else { 0.0 };
            let (twos, last) = cells.as_chunks_mut();
            let inverses = &inverses[start..];
            last.iter_mut().for_each(|last| add(last, inverses[2 * twos.len()], corrections[twos.len()]));
            for (([left, right], inverses), &correction) in
                twos.iter_mut().zip(inverses.as_chunks::<2>().0).zip(corrections)
            {
                add(left, inverses[0], correction);
                add(right, inverses[1], correction);
            }
        });
    }
}

/// Calls `work` with each row of a level and its part of `entries`, which start with the level's first cell.
fn by_rows<T: Send>(entries: &mut [T], level: Level, workers: Workers, work: impl Fn(Row, &mut [T]) + Sync) {
    let [width, height, _] = level.shape;
    let rows = CHUNK_CELLS.div_ceil(width);
    let mut chunks: Vec<_> = entries[..level.len()].chunks_mut(rows * width).collect();
    workers.for_each(&mut chunks, |number, chunk| {
        for (entries, row) in chunk.chunks_exact_mut(width).zip(number * rows..) {
            work(Row::new(level, row % height, row / height), entries);
        }
    });
}

/// A formula over some cells of a level.
struct Map {
    fields: [Shared<f32>; Field::COUNT],
    level: Level,
    to: Field,
    formula: Formula,
    cells: Range<usize>,
}

impl WithSimd for Map {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        // Those of a cycle each get a loop of their own.
        match self.formula {
            Formula::Presmooth => self.run(simd, Formula::Presmooth),
            Formula::Sweep(number, from) => self.run(simd, Formula::Sweep(number, from)),
            Formula::Residual => self.run(simd, Formula::Residual),
            other => self.run(simd, other),
        }
    }
}

impl Map {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S, formula: Formula) {
        let Self { fields, level, to, cells, .. } = self;
        let to = fields[to.number()];
        let mut lanes = CellLanes { simd, fields, strides: level.strides(), axis_count: level.axis_count, first: 0 };
        for first in cells.clone().step_by(S::F32_LANES) {
            lanes.first = first;
            let Lanes(_, value) = formula.evaluate(&lanes);
            // SAFETY: chunks do not overlap, and a formula reads the field that it sets only at its own cells.
            unsafe {
                match cells.end - first {
                    rest if rest < S::F32_LANES => simd.partial_store_f32s(to.part(first, rest), value),
                    _ => to.start.add(first).cast::<S::f32s>().write_unaligned(value),
                }
            }
        }
    }
}

/// Consecutive cells, one in each lane.
struct CellLanes<S> {
    simd: S,
    fields: [Shared<f32>; Field::COUNT],
    strides: Shape,
    axis_count: usize,
    first: usize,
}

impl<S: Simd> Cell for CellLanes<S> {
    type Number = Lanes<S>;

    #[inline(always)]
    fn axis_count(&self) -> usize {
        self.axis_count
    }

    #[inline(always)]
    fn constant(&self, value: f32) -> Lanes<S> {
        Lanes(self.simd, self.simd.splat_f32s(value))
    }

    #[inline(always)]
    fn read(&self, field: Field, at: At) -> Lanes<S> {
        let first = match at {
            At::Here => self.first,
            At::Before(axis) => self.first.wrapping_sub(self.strides[axis]),
            At::After(axis) => self.first.wrapping_add(self.strides[axis]),
        };
        // SAFETY: a level's margins are as wide as its longest stride and a vector.
        Lanes(self.simd, unsafe { self.fields[field.number()].start.add(first).cast::<S::f32s>().read_unaligned() })
    }
}

struct Lanes<S: Simd>(S, S::f32s);

impl<S: Simd> Number for Lanes<S> {
    #[inline(always)]
    fn if_above(self, other: Self, then: Self, otherwise: Self) -> Self {
        Self(self.0, self.0.select_f32s(self.0.greater_than_f32s(self.1, other.1), then.1, otherwise.1))
    }
}

macro_rules! operators {
    ($($name:ident $method:ident $instruction:ident),*) => {$(
        impl<S: Simd> $name for Lanes<S> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(self.0, self.0.$instruction(self.1, other.1))
            }
        }
    )*};
}

operators!(Add add add_f32s, Sub sub sub_f32s, Mul mul mul_f32s, Div div div_f32s);
