//! Runs a tape over its whole domain: chunks across threads, and blocks within a chunk.

use std::cell::RefCell;
use std::ops::Range;

use pulp::{Arch, Simd, WithSimd};

use super::buffer::Buffer;
use super::machine::{Machine, Operand};
use super::tape::{Sink, Tape, Traversal};
use crate::program::{MAX_AXES, Reducer, narrow};
use crate::simd::{Lanes, MAX_WIDTH};
use crate::workers::{Shared, Workers};

/// The work in a chunk, in additions: some tens of microseconds, which repays handing it to a thread.
const CHUNK_WORK: usize = 200_000;
/// Enough to balance a large machine. Each chunk keeps its own partial reductions.
const MAX_CHUNKS: usize = 512;

thread_local! {
    /// Registers and operands, grown to the largest tape that the thread has run.
    static SCRATCH: RefCell<(Buffer<f64>, Vec<Operand>)> = RefCell::default();
}

/// A stage, ready to run.
pub struct Sweep {
    tape: Tape,
    chunks: Vec<Chunk>,
}

struct Chunk {
    /// A unit of work is a block of rows, or one row if the lanes run along the fold.
    units: Range<usize>,
    /// The chunk's part of each full reduction.
    partials: Vec<f64>,
}

impl Sweep {
    pub fn new(tape: Tape) -> Self {
        let points: usize = tape.extents.iter().product();
        let rows: usize = tape.outer_axes.iter().map(|&axis| tape.extents[axis]).product();
        let units = match &tape.traversal {
            Traversal::Rows => rows * tape.extents[tape.lane_axis].div_ceil(tape.block_len),
            Traversal::AlongFold => rows,
            Traversal::Segments(starts) => starts.len() - 1,
        };
        let count = (points.saturating_mul(tape.cost) / CHUNK_WORK).clamp(1, MAX_CHUNKS.min(units.max(1)));
        let first_unit = |chunk: usize| match &tape.traversal {
            Traversal::Segments(starts) if chunk < count => {
                starts.partition_point(|&at| (at as usize) < points * chunk / count)
            }
            _ => units * chunk / count,
        };
        let chunk =
            |i: usize| Chunk { units: first_unit(i)..first_unit(i + 1), partials: vec![0.0; tape.reductions.len()] };
        Self { chunks: (0..count).map(chunk).collect(), tape }
    }

    /// # Safety
    /// `memory` must be live, writable where the stage writes, and used by nothing else meanwhile.
    pub unsafe fn run(&mut self, memory: &[Shared<f64>], arch: Arch, workers: Workers) {
        let tape = &self.tape;
        let lanes = 0..tape.extents[tape.lane_axis];
        workers.for_each(&mut self.chunks, |_, Chunk { units, partials }| {
            partials.fill(0.0);
            unsafe { run_units(tape, memory, [units.clone(), lanes.clone()], partials, arch) };
        });
        unsafe { deliver_reductions(tape, memory, self.chunks.iter().map(|chunk| chunk.partials.as_slice())) };
    }
}

/// Runs the points whose first coordinate is in `rows`, and takes their full reductions into `partials`.
///
/// # Safety
/// As for [`Sweep::run`], in those rows. The tape must not fold its first axis, or sum segments.
pub unsafe fn run_rows(tape: &Tape, memory: &[Shared<f64>], rows: Range<usize>, partials: &mut [f64], arch: Arch) {
    let lanes = if tape.lane_axis == 0 { rows.clone() } else { 0..tape.extents[tape.lane_axis] };
    let blocks = if matches!(tape.traversal, Traversal::Rows) { lanes.len().div_ceil(tape.block_len) } else { 1 };
    let count =
        blocks * tape.outer_axes.iter().filter(|&&axis| axis > 0).map(|&axis| tape.extents[axis]).product::<usize>();
    let units = if tape.lane_axis == 0 { 0..count } else { rows.start * count..rows.end * count };
    unsafe { run_units(tape, memory, [units, lanes], partials, arch) }
}

unsafe fn run_units(
    tape: &Tape,
    memory: &[Shared<f64>],
    [units, lanes]: [Range<usize>; 2],
    partials: &mut [f64],
    arch: Arch,
) {
    SCRATCH.with_borrow_mut(|(registers, values)| {
        if registers.len() < tape.register_len {
            *registers = Buffer::on_heap(tape.register_len);
        }
        values.resize(values.len().max(tape.instructions.len()), Operand::UNSET);
        arch.dispatch(Task { tape, memory, units, lanes, partials, registers, values });
    });
}

/// Combines the chunks' parts of each full reduction, in order, and writes it.
///
/// # Safety
/// As for [`Sweep::run`].
pub unsafe fn deliver_reductions<'a>(
    tape: &Tape,
    memory: &[Shared<f64>],
    partials: impl Iterator<Item = &'a [f64]> + Clone,
) {
    for (number, (reducer, sink)) in tape.reductions.iter().enumerate() {
        let parts = partials.clone().map(|partials| partials[number]);
        let value = if *reducer == Reducer::Sum { parts.sum() } else { parts.fold(0.0, f64::max) };
        unsafe { deliver(memory, sink, &[0; MAX_AXES], value) };
    }
}

#[inline(always)]
unsafe fn deliver(memory: &[Shared<f64>], sink: &Sink, point: &[usize; MAX_AXES], value: f64) {
    let entry = unsafe { &mut memory[sink.array].part(sink.at.at(point) as usize, 1)[0] };
    *entry = if sink.add { *entry + value } else { value };
}

struct Task<'a> {
    tape: &'a Tape,
    memory: &'a [Shared<f64>],
    units: Range<usize>,
    /// The part of the lane axis that the units cover.
    lanes: Range<usize>,
    partials: &'a mut [f64],
    registers: &'a mut [f64],
    values: &'a mut [Operand],
}

impl WithSimd for Task<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { tape, memory, units, lanes, partials, registers, values } = self;
        let registers = registers.as_mut_ptr();
        let mut machine = Machine { simd, tape, memory, registers, values, point: [0; MAX_AXES], len: 1 };
        // SAFETY: levels run outermost first, and distinct units write distinct entries by the rule for stages.
        unsafe {
            machine.run(0..tape.levels[0]);
            for (_, sink) in &tape.reductions {
                machine.register(sink, MAX_WIDTH).fill(0.0);
            }
            match &tape.traversal {
                Traversal::Rows => machine.traverse_rows(units, lanes),
                Traversal::AlongFold => machine.traverse_along_fold(units),
                Traversal::Segments(starts) => machine.traverse_segments(starts, units),
            }
            for (partial, (reducer, sink)) in partials.iter_mut().zip(&tape.reductions) {
                let lanes = Lanes::load(simd, machine.register(sink, MAX_WIDTH));
                *partial =
                    if *reducer == Reducer::Sum { *partial + lanes.sum() } else { partial.max(lanes.greatest()) };
            }
        }
    }
}

/// [`Machine::execute`] as a function of its own, so that it is compiled once for each instruction set.
struct Execute<'m, 'a, S>(&'m mut Machine<'a, S>, Range<usize>);

impl<S: Simd> WithSimd for Execute<'_, '_, S> {
    type Output = ();

    #[inline(always)]
    fn with_simd<Same: Simd>(self, _: Same) {
        // SAFETY: only `Machine::run` makes one, and it has the same conditions.
        unsafe { self.0.execute(self.1) }
    }
}

impl<S: Simd> Machine<'_, S> {
    #[inline(never)]
    unsafe fn run(&mut self, numbers: Range<usize>) {
        if !numbers.is_empty() {
            self.simd.vectorize(Execute(self, numbers));
        }
    }

    #[inline(always)]
    unsafe fn register<'r>(&self, sink: &Sink, len: usize) -> &'r mut [f64] {
        unsafe { std::slice::from_raw_parts_mut(self.registers.add(self.tape.instructions[sink.value].register), len) }
    }

    #[inline(always)]
    fn go_to_row(&mut self, mut row: usize) {
        for &axis in self.tape.outer_axes.iter().rev() {
            self.point[axis] = row % self.tape.extents[axis];
            row /= self.tape.extents[axis];
        }
    }

    #[inline(always)]
    fn go_to_block(&mut self, first: usize, end: usize) {
        self.point[self.tape.lane_axis] = first;
        self.len = self.tape.block_len.min(end - first);
    }

    #[inline(always)]
    unsafe fn traverse_rows(&mut self, units: Range<usize>, lanes: Range<usize>) {
        let tape = self.tape;
        let blocks = lanes.len().div_ceil(tape.block_len);
        for unit in units {
            self.go_to_row(unit / blocks);
            self.go_to_block(lanes.start + unit % blocks * tape.block_len, lanes.end);
            unsafe {
                self.run(tape.levels[0]..tape.levels[1]);
                for sink in &tape.sinks {
                    self.register(sink, tape.block_len).fill(0.0);
                }
                if let (Some(stencil), [sink]) = (&tape.stencil, &tape.sinks[..]) {
                    let sums = self.register(sink, tape.block_len);
                    self.add_stencil(stencil, sums);
                    self.store(Operand::of(sums), sink.array, &sink.at, sink.add);
                    continue;
                }
                while {
                    self.run(tape.levels[1]..tape.instructions.len());
                    self.next_inner_point()
                } {}
                for sink in &tape.sinks {
                    self.store(self.values[sink.value], sink.array, &sink.at, sink.add);
                }
            }
        }
    }

    #[inline(always)]
    unsafe fn traverse_along_fold(&mut self, rows: Range<usize>) {
        let tape = self.tape;
        for row in rows {
            self.go_to_row(row);
            self.point[tape.lane_axis] = 0;
            let mut lanes = 0..tape.extents[tape.lane_axis] as i64;
            for at in &tape.inequalities {
                let (offset, stride) = self.along(at);
                narrow(&mut lanes, offset, stride);
            }
            unsafe {
                self.run(tape.levels[0]..tape.levels[1]);
                for sink in &tape.sinks {
                    self.register(sink, MAX_WIDTH).fill(0.0);
                }
                while {
                    for first in lanes.clone().step_by(tape.block_len) {
                        self.go_to_block(first as usize, lanes.end as usize);
                        self.run(tape.levels[1]..tape.instructions.len());
                    }
                    self.next_inner_point()
                } {}
                for sink in &tape.sinks {
                    let sum = Lanes::load(self.simd, self.register(sink, MAX_WIDTH)).sum();
                    deliver(self.memory, sink, &self.point, sum);
                }
            }
        }
    }

    /// A segment may straddle blocks, so each row's entry is set first and then added to.
    #[inline(always)]
    unsafe fn traverse_segments(&mut self, starts: &[u32], rows: Range<usize>) {
        let tape = self.tape;
        let end = starts[rows.end] as usize;
        let memory = self.memory;
        let entry = |sink: &Sink, row: usize| {
            let index = sink.at.offset + row as i64 * i64::from(sink.at.strides[0]);
            unsafe { &mut memory[sink.array].part(index as usize, 1)[0] }
        };
        for sink in tape.sinks.iter().filter(|sink| !sink.add) {
            rows.clone().for_each(|row| *entry(sink, row) = 0.0);
        }
        let mut first_row = rows.start;
        for first in (starts[rows.start] as usize..end).step_by(tape.block_len) {
            self.go_to_block(first, end);
            unsafe { self.run(tape.levels[0]..tape.instructions.len()) };
            let mut row = first_row;
            for sink in &tape.sinks {
                let value = self.values[sink.value];
                let mut lane = 0;
                row = first_row;
                loop {
                    let segment_end = (starts[row + 1] as usize - first).min(self.len);
                    *entry(sink, row) += (lane..segment_end).map(|at| unsafe { value.lane(at) }).sum::<f64>();
                    if segment_end == self.len {
                        break;
                    }
                    lane = segment_end;
                    row += 1;
                }
            }
            first_row = row;
        }
    }
}
