//! Runs a tape, for one instance in each SIMD lane.

use pulp::Simd;

use super::tape::{BLOCK, Instruction, Operand, Operation, Tape};
use crate::cpu::Lanes;
use crate::program::{Binary, Unary};

pub struct Machine<'a, S: Simd> {
    tape: &'a Tape,
    memory: Vec<Lanes<S>>,
}

/// A cursor on the rows of an operand in one block.
#[derive(Clone, Copy)]
struct Column<S: Simd> {
    next: *const Lanes<S>,
    step: usize,
}

impl<S: Simd> Column<S> {
    #[inline(always)]
    fn new(memory: *const Lanes<S>, operand: Operand, first: usize) -> Self {
        Self { next: memory.wrapping_add(operand.start + first * operand.advance), step: operand.step }
    }

    #[inline(always)]
    unsafe fn take(&mut self) -> Lanes<S> {
        let value = unsafe { *self.next };
        self.next = self.next.wrapping_add(self.step);
        value
    }
}

/// Sets each row of a register to a formula of the operands. A macro, since a closure might not be inlined.
macro_rules! fill {
    ($to:ident, $len:ident, |$($name:ident),*| $formula:expr) => {
        for row in 0..$len {
            $(let $name = $name.take();)*
            *$to.add(row) = $formula;
        }
    };
}

impl<'a, S: Simd> Machine<'a, S> {
    #[inline(always)]
    pub fn new(simd: S, tape: &'a Tape) -> Self {
        let mut memory = Vec::with_capacity(tape.image.len());
        for &value in &tape.image {
            memory.push(Lanes::splat(simd, value));
        }
        Self { tape, memory }
    }

    /// The arguments, end to end, followed by cells that are not the caller's.
    #[inline(always)]
    pub fn arguments(&mut self) -> &mut [Lanes<S>] {
        &mut self.memory
    }

    #[inline(always)]
    pub fn output(&self, number: usize) -> Lanes<S> {
        self.memory[self.tape.outputs[number]]
    }

    #[inline(always)]
    pub fn run(&mut self) {
        for sum in &mut self.memory[self.tape.sums.clone()] {
            *sum = sum.constant(0.0);
        }
        let memory = self.memory.as_mut_ptr();
        for section in &self.tape.sections {
            for first in (0..section.row_count).step_by(BLOCK) {
                for instruction in &section.instructions {
                    // SAFETY: the memory is as long as the tape's image.
                    unsafe { execute(instruction, memory, first, BLOCK.min(section.row_count - first)) };
                }
            }
        }
    }
}

/// # Safety
/// `memory` must hold every cell that the instruction reaches in the `len` rows from `first`.
#[inline(always)]
unsafe fn execute<S: Simd>(instruction: &Instruction, memory: *mut Lanes<S>, first: usize, len: usize) {
    let &Instruction { operation, operands: [a, b, c], to } = instruction;
    let mut a = Column::new(memory, a, first);
    let mut b = Column::new(memory, b, first);
    let mut c = Column::new(memory, c, first);
    unsafe {
        let to = memory.add(to);
        match operation {
            Operation::Unary(Unary::Negate) => fill!(to, len, |a| -a),
            Operation::Unary(Unary::Square) => fill!(to, len, |a| a * a),
            Operation::Unary(Unary::Abs) => fill!(to, len, |a| a.abs()),
            Operation::Unary(Unary::Sqrt) => fill!(to, len, |a| a.sqrt()),
            Operation::Unary(Unary::Exp) => fill!(to, len, |a| a.exp()),
            Operation::Unary(Unary::Log) => fill!(to, len, |a| a.ln()),
            Operation::Unary(Unary::Sin) => fill!(to, len, |a| a.sin()),
            Operation::Unary(Unary::Cos) => fill!(to, len, |a| a.cos()),
            Operation::Unary(operation) => fill!(to, len, |a| a.map(|a| unary(operation, a))),
            Operation::Binary(Binary::Add) => fill!(to, len, |a, b| a + b),
            Operation::Binary(Binary::Subtract) => fill!(to, len, |a, b| a - b),
            Operation::Binary(Binary::Multiply) => fill!(to, len, |a, b| a * b),
            Operation::Binary(Binary::Divide) => fill!(to, len, |a, b| a / b),
            Operation::Binary(Binary::Power) => fill!(to, len, |a, b| a.powf(b)),
            Operation::Binary(Binary::Min) => fill!(to, len, |a, b| b.equals(b).select(a.min(b), b)),
            Operation::Binary(Binary::Max) => fill!(to, len, |a, b| b.equals(b).select(a.max(b), b)),
            Operation::Binary(Binary::Less) => fill!(to, len, |a, b| a.below(b).select(1.0, 0.0)),
            Operation::Binary(Binary::LessOrEqual) => fill!(to, len, |a, b| a.at_most(b).select(1.0, 0.0)),
            Operation::Binary(Binary::Equal) => fill!(to, len, |a, b| a.equals(b).select(1.0, 0.0)),
            Operation::Binary(Binary::Atan2) => fill!(to, len, |a, b| a.zip(b, f64::atan2)),
            Operation::MultiplyAdd => fill!(to, len, |a, b, c| a.mul_add(b, c)),
            Operation::Select => fill!(to, len, |a, b, c| a.equals(0.0).select(c, b)),
            Operation::Dot => *to = dot(a, b, len, *to),
        }
    }
}

#[inline(never)]
fn unary(operation: Unary, a: f64) -> f64 {
    operation.apply(a)
}

/// Four sums side by side hide the latency of an addition.
#[inline(always)]
unsafe fn dot<S: Simd>(mut a: Column<S>, mut b: Column<S>, len: usize, so_far: Lanes<S>) -> Lanes<S> {
    let mut sums = [so_far.constant(0.0); 4];
    unsafe {
        for _ in 0..len / 4 {
            for sum in &mut sums {
                *sum = a.take().mul_add(b.take(), *sum);
            }
        }
        for _ in 0..len % 4 {
            sums[0] = a.take().mul_add(b.take(), sums[0]);
        }
    }
    so_far + ((sums[0] + sums[1]) + (sums[2] + sums[3]))
}
