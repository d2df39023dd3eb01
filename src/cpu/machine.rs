//! Executes the instructions of a tape on one block of points.
//!
//! A value is a pointer and a step: into a register, or straight into an array, and with step 0 if it is uniform.
//! Blocks are rounded up to the widest vector. The spare lanes hold any number, and are never stored or summed.

use std::ops::Range;

use pulp::Simd;

use super::tape::{Instruction, Operation, Tape};
use crate::program::{Affine, MAX_AXES, Reducer};
use crate::simd::{Elementwise, Lanes, MAX_WIDTH, map_binary, map_unary};
use crate::workers::Shared;

#[derive(Clone, Copy)]
pub struct Operand {
    start: *const f64,
    /// 1, or 0 for a uniform value.
    step: usize,
}

impl Operand {
    pub const UNSET: Self = Self { start: std::ptr::null(), step: 0 };

    #[inline(always)]
    pub fn of(lanes: &[f64]) -> Self {
        Self { start: lanes.as_ptr(), step: 1 }
    }

    /// # Safety
    /// The instruction that set it must have run for this block, and `lane` must lie in the block.
    #[inline(always)]
    pub unsafe fn lane(self, lane: usize) -> f64 {
        unsafe { *self.start.add(lane.wrapping_mul(self.step)) }
    }
}

pub struct Machine<'a, S> {
    pub simd: S,
    pub tape: &'a Tape,
    pub memory: &'a [Shared<f64>],
    /// `tape.register_len` entries.
    pub registers: *mut f64,
    /// One for each instruction.
    pub values: &'a mut [Operand],
    /// The block's first point, and its number of points, which is at most `tape.block_len`.
    pub point: [usize; MAX_AXES],
    pub len: usize,
}

/// Sets a register to a formula of vectors from the operands. A macro, since a closure might not be inlined.
macro_rules! fill {
    ($simd:ident, $to:ident, $len:ident, |$($name:ident),*| $formula:expr) => {{
        $(let mut $name = $name;)*
        let end = $to.add($len);
        let mut to = $to;
        while to < end {
            for part in 0..MAX_WIDTH / Lanes::<S>::WIDTH {
                let value = {
                    $(let $name = Lanes::read($simd, $name.start.add(part * Lanes::<S>::WIDTH));)*
                    $formula
                };
                value.write(to.add(part * Lanes::<S>::WIDTH));
            }
            $($name.start = $name.start.wrapping_add($name.step << MAX_WIDTH.ilog2());)*
            to = to.add(MAX_WIDTH);
        }
    }};
}

impl<S: Simd> Machine<'_, S> {
    /// # Safety
    /// Earlier levels must have run for this point, and no other thread may use the entries that the block writes.
    #[inline(always)]
    pub unsafe fn execute(&mut self, numbers: Range<usize>) {
        let simd = self.simd;
        for number in numbers {
            let Instruction { ref operation, operands, register, uniform } = self.tape.instructions[number];
            let a = self.values[operands[0]];
            let b = self.values[operands[1]];
            let c = self.values[operands[2]];
            let len = if uniform { MAX_WIDTH } else { self.len.next_multiple_of(MAX_WIDTH) };
            // SAFETY: a register holds `len` lanes, and so does each operand, or one vector if it is uniform.
            unsafe {
                let to = self.registers.add(register);
                let mut value = Operand { start: to, step: usize::from(!uniform) };
                match *operation {
                    Operation::Constant(constant) => splat(constant, to),
                    Operation::Index(ref at) => {
                        let (first, stride) = self.along(at);
                        (0..len).for_each(|lane| *to.add(lane) = (first + lane as i64 * stride) as f64);
                    }
                    Operation::Load { array, ref at, copy } => value.start = self.load(array, at, copy, to, len),
                    Operation::Gather { array, table, ref at } => self.gather(array, table, at, to, len),
                    Operation::Unary(operation) => map_unary(
                        operation,
                        self.tape.rounding,
                        Block { simd, a, b: a, to, len, point_count: self.len },
                    ),
                    Operation::Binary(operation) => {
                        map_binary(operation, self.tape.rounding, Block { simd, a, b, to, len, point_count: self.len })
                    }
                    Operation::MultiplyAdd => fill!(simd, to, len, |a, b, c| a.mul_add(b, c)),
                    Operation::MultiplySubtract => fill!(simd, to, len, |a, b, c| a.mul_add(b, -c)),
                    Operation::SubtractProduct => fill!(simd, to, len, |a, b, c| (-a).mul_add(b, c)),
                    Operation::Select => fill!(simd, to, len, |a, b, c| a.equals(0.0).select(c, b)),
                    Operation::Guard { ref at, limit, in_place } => {
                        let on = inside(self.along(at), limit as usize, self.len);
                        if on.len() == self.len {
                            value = a;
                        } else if on.is_empty() {
                            splat(0.0, to);
                            value.step = 0;
                        } else {
                            if in_place && a.step == 1 {
                                value = a;
                            } else {
                                fill!(simd, to, len, |a| a);
                            }
                            let lanes = value.start.cast_mut();
                            (0..on.start).chain(on.end..self.len).for_each(|lane| *lanes.add(lane) = 0.0);
                        }
                    }
                    Operation::Store { array, ref at, add } => self.store(a, array, at, add),
                    Operation::Accumulate => fill!(simd, to, len, |value, a| value + a),
                    Operation::AccumulateProduct => fill!(simd, to, len, |value, a, b| a.mul_add(b, value)),
                    Operation::Reduce(Reducer::Max) => self.greatest(a, to),
                    Operation::Reduce(Reducer::Sum) => self.dot(a, Operand { start: ONES.as_ptr(), step: 0 }, to),
                    Operation::ReduceProduct => self.dot(a, b, to),
                }
                self.values[number] = value;
            }
        }
    }

    /// Steps through the inner axes. False after the last point, with all of them back at 0.
    #[inline(always)]
    pub fn next_inner_point(&mut self) -> bool {
        self.tape.inner_axes.iter().rev().any(|&axis| {
            let next = self.point[axis] + 1;
            self.point[axis] = if next < self.tape.extents[axis] { next } else { 0 };
            self.point[axis] > 0
        })
    }

    /// The map's value at the first lane, and its step from lane to lane.
    #[inline(always)]
    pub fn along(&self, at: &Affine) -> (i64, i64) {
        (at.at(&self.point), at.strides[self.tape.lane_axis].into())
    }

    #[inline(always)]
    unsafe fn load(&self, array: usize, at: &Affine, copy: bool, to: *mut f64, len: usize) -> *const f64 {
        let array = &self.memory[array];
        let (first, stride) = self.along(at);
        let valid = inside((first, stride), array.len, self.len);
        // SAFETY: only lanes inside the array are read.
        unsafe {
            if stride == 0 {
                let value = if valid.is_empty() { 0.0 } else { *array.start.wrapping_add(first as usize) };
                splat(value, to);
            } else if stride == 1 && !copy && first >= 0 && first as usize + len <= array.len {
                return array.start.wrapping_add(first as usize);
            } else {
                // Old contents could be subnormal, or send a function down its slow path.
                (0..valid.start).chain(valid.end..len).for_each(|lane| *to.add(lane) = 1.0);
                let from = array.start.wrapping_offset(first as isize);
                if stride == 1 {
                    valid.for_each(|lane| *to.add(lane) = *from.wrapping_add(lane));
                } else {
                    valid.for_each(|lane| *to.add(lane) = *from.wrapping_offset(lane as isize * stride as isize));
                }
            }
        }
        to
    }

    #[inline(always)]
    unsafe fn gather(&self, array: usize, table: usize, at: &Affine, to: *mut f64, len: usize) {
        let array = &self.memory[array];
        let table = &self.tape.tables[table];
        let (first, stride) = self.along(at);
        let Some(last) = array.len.checked_sub(1) else { return };
        let valid = inside((first, stride), table.len(), if stride == 0 { len } else { self.len });
        // SAFETY: entries are clamped to the array, and lanes lie in the register.
        unsafe {
            (0..valid.start).chain(valid.end..len).for_each(|lane| *to.add(lane) = 1.0);
            for lane in valid {
                let entry = *table.as_ptr().offset((first + lane as i64 * stride) as isize);
                *to.add(lane) = *array.start.add((entry as usize).min(last));
            }
        }
    }

    /// # Safety
    /// As for [`Self::execute`].
    #[inline(always)]
    pub unsafe fn store(&self, value: Operand, array: usize, at: &Affine, add: bool) {
        let array = &self.memory[array];
        let (first, stride) = self.along(at);
        assert_eq!(inside((first, stride), array.len, self.len).len(), self.len, "a stage writes outside its array");
        // SAFETY: every lane has just been found inside the array.
        unsafe {
            let simd = self.simd;
            let to = array.start.wrapping_add(first as usize);
            let whole = if stride == 1 { self.len - self.len % MAX_WIDTH } else { 0 };
            let old = Operand { start: to, step: 1 };
            match add {
                true => fill!(simd, to, whole, |value, old| old + value),
                false => fill!(simd, to, whole, |value| value),
            }
            for lane in whole..self.len {
                let entry = to.offset(lane as isize * stride as isize);
                *entry = if add { *entry + value.lane(lane) } else { value.lane(lane) };
            }
        }
    }

    /// Four sums side by side hide the latency of an addition.
    #[inline(always)]
    unsafe fn dot(&self, a: Operand, b: Operand, to: *mut f64) {
        let simd = self.simd;
        let width = Lanes::<S>::WIDTH;
        let mut sums = [Lanes::splat(simd, 0.0); 4];
        let mut lane = 0;
        // SAFETY: as in `execute`.
        unsafe {
            while lane + 4 * width <= self.len {
                for sum in &mut sums {
                    *sum = self.vector(a, lane).mul_add(self.vector(b, lane), *sum);
                    lane += width;
                }
            }
            while lane < self.len {
                sums[0] = sums[0] + self.in_block(self.vector(a, lane) * self.vector(b, lane), lane);
                lane += width;
            }
            (Lanes::read(simd, to) + ((sums[0] + sums[1]) + (sums[2] + sums[3]))).write(to);
        }
    }

    #[inline(always)]
    unsafe fn greatest(&self, a: Operand, to: *mut f64) {
        // SAFETY: as in `execute`.
        unsafe {
            let mut greatest = Lanes::read(self.simd, to);
            for lane in (0..self.len).step_by(Lanes::<S>::WIDTH) {
                greatest = greatest.max(self.in_block(self.vector(a, lane), lane));
            }
            greatest.write(to);
        }
    }

    #[inline(always)]
    unsafe fn vector(&self, operand: Operand, lane: usize) -> Lanes<S> {
        unsafe { Lanes::read(self.simd, operand.start.add(lane.wrapping_mul(operand.step))) }
    }

    /// The vector that starts at `lane`, with 0 past the block's end.
    #[inline(always)]
    fn in_block(&self, vector: Lanes<S>, lane: usize) -> Lanes<S> {
        Lanes::load(self.simd, &LANE_NUMBERS).below((self.len - lane) as f64).select(vector, 0.0)
    }
}

/// The operands and the register of one instruction. Only [`Machine::execute`] makes one, under its conditions.
struct Block<S> {
    simd: S,
    a: Operand,
    b: Operand,
    to: *mut f64,
    /// The lanes of the register, and the points of the block, which may be fewer.
    len: usize,
    point_count: usize,
}

impl<S: Simd> Elementwise<S> for Block<S> {
    #[inline(always)]
    fn by_vector(self, formula: impl Fn(Lanes<S>, Lanes<S>) -> Lanes<S>) {
        let Self { simd, a, b, to, len, .. } = self;
        // SAFETY: as in `execute`.
        unsafe { fill!(simd, to, len, |a, b| formula(a, b)) }
    }

    #[inline(never)]
    fn by_lane(self, formula: &dyn Fn(f64, f64) -> f64) {
        let Self { a, b, to, len, point_count, .. } = self;
        let distinct = if a.step + b.step == 0 { 1 } else { point_count };
        // SAFETY: as in `execute`.
        unsafe {
            (0..distinct).for_each(|lane| *to.add(lane) = formula(a.lane(lane), b.lane(lane)));
            (distinct..len).for_each(|lane| *to.add(lane) = *to);
        }
    }
}

#[inline(always)]
unsafe fn splat(value: f64, to: *mut f64) {
    unsafe { *to.cast() = [value; MAX_WIDTH] }
}

static ONES: [f64; MAX_WIDTH] = [1.0; MAX_WIDTH];
const LANE_NUMBERS: [f64; MAX_WIDTH] = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0];

/// The lanes, of `len`, for which `0 <= first + lane * stride < limit`.
#[inline(always)]
pub fn inside((first, stride): (i64, i64), limit: usize, len: usize) -> Range<usize> {
    let limit = limit as i64;
    let last = first + (len as i64 - 1) * stride;
    if first.min(last) >= 0 && first.max(last) < limit {
        return 0..len;
    }
    // A falling map is a rising one when seen from the other end of the range.
    let (first, stride) = if stride < 0 { (limit - 1 - first, -stride) } else { (first, stride) };
    let lanes_below = |bound: i64| match stride {
        0 => 0,
        1 => (bound - first).clamp(0, len as i64) as usize,
        _ => ((bound - first).max(0) as u64).div_ceil(stride as u64).min(len as u64) as usize,
    };
    lanes_below(0)..lanes_below(limit)
}
