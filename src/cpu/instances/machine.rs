//! Runs a tape, for one instance in each SIMD lane.

use pulp::Simd;

use super::tape::{BLOCK, InstanceTape, Instruction, MAX_PARTNERS, Operand, Operation};
use crate::program::Binary;
use crate::simd::{Elementwise, Lanes, Rounding, map_binary, map_unary};

pub struct InstanceMachine<'a, S: Simd> {
    tape: &'a InstanceTape,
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

impl<'a, S: Simd> InstanceMachine<'a, S> {
    #[inline(always)]
    pub fn new(simd: S, tape: &'a InstanceTape) -> Self {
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
                    unsafe {
                        if section.row_count > 1 || !execute_arithmetic(instruction, memory) {
                            execute(instruction, memory, first, BLOCK.min(section.row_count - first));
                        }
                    }
                }
            }
        }
    }
}

/// Most instructions on a single row are one of these, and would spend their time in setting up a loop. False for any
/// other.
///
/// # Safety
/// As for [`execute`].
#[inline(always)]
unsafe fn execute_arithmetic<S: Simd>(instruction: &Instruction, memory: *mut Lanes<S>) -> bool {
    let Instruction { operation: Operation::Binary(operation), operands: [a, b, _], to } = instruction else {
        return false;
    };
    unsafe {
        let (a, b) = (*memory.add(a.start), *memory.add(b.start));
        *memory.add(to.start) = match operation {
            Binary::Multiply => a * b,
            Binary::Add => a + b,
            _ => return false,
        };
    }
    true
}

/// # Safety
/// `memory` must hold every cell that the instruction reaches in the `len` rows from `first`.
#[inline(always)]
unsafe fn execute<S: Simd>(instruction: &Instruction, memory: *mut Lanes<S>, first: usize, len: usize) {
    let &Instruction { ref operation, operands: [a, b, c], to } = instruction;
    let mut a = Column::new(memory, a, first);
    let mut b = Column::new(memory, b, first);
    let mut c = Column::new(memory, c, first);
    unsafe {
        let to = memory.add(to.start + first * to.advance);
        match *operation {
            Operation::Unary(operation) => map_unary(operation, Rounding::Fast, Block { a, b: a, to, len }),
            Operation::Binary(operation) => map_binary(operation, Rounding::Fast, Block { a, b, to, len }),
            Operation::MultiplyAdd => fill!(to, len, |a, b, c| a.mul_add(b, c)),
            Operation::Select => fill!(to, len, |a, b, c| a.equals(0.0).select(c, b)),
            Operation::TableProduct(ref cells) => {
                for (row, &[a, b]) in cells[first..first + len].iter().enumerate() {
                    *to.add(row) = *memory.add(a) * *memory.add(b);
                }
            }
            Operation::Dots(ref partners) => match partners.len() {
                1 => dots::<S, 1, 4>(memory, a.next, partners, first, len),
                2 => dots::<S, 2, 4>(memory, a.next, partners, first, len),
                3 => dots::<S, 3, 3>(memory, a.next, partners, first, len),
                4 => dots::<S, 4, 2>(memory, a.next, partners, first, len),
                5 => dots::<S, 5, 2>(memory, a.next, partners, first, len),
                _ => dots::<S, MAX_PARTNERS, 2>(memory, a.next, partners, first, len),
            },
        }
    }
}

/// The operands and the register of one instruction. Only [`execute`] makes one, under its conditions.
struct Block<S: Simd> {
    a: Column<S>,
    b: Column<S>,
    to: *mut Lanes<S>,
    len: usize,
}

impl<S: Simd> Elementwise<S> for Block<S> {
    #[inline(always)]
    fn by_vector(self, formula: impl Fn(Lanes<S>, Lanes<S>) -> Lanes<S>) {
        let Self { mut a, mut b, to, len } = self;
        // SAFETY: as in `execute`.
        unsafe { fill!(to, len, |a, b| formula(a, b)) }
    }

    #[inline(always)]
    fn by_lane(self, formula: &dyn Fn(f64, f64) -> f64) {
        let Self { mut a, mut b, to, len } = self;
        // SAFETY: as in `execute`.
        unsafe { fill!(to, len, |a, b| a.zip(b, formula)) }
    }
}

/// Each of `COUNT` products has `CHAINS` sums side by side, which hide the latency of an addition.
///
/// # Safety
/// As for [`execute`], with `own` at the first row of the block.
#[inline(always)]
#[allow(clippy::needless_range_loop)]
unsafe fn dots<S: Simd, const COUNT: usize, const CHAINS: usize>(
    memory: *mut Lanes<S>,
    own: *const Lanes<S>,
    partners: &[(Operand, usize)],
    first: usize,
    len: usize,
) {
    let partners = &partners[..COUNT];
    let mut columns = [own; COUNT];
    for k in 0..COUNT {
        columns[k] = Column::new(memory, partners[k].0, first).next;
    }
    unsafe {
        let mut sums = [[(*own).constant(0.0); CHAINS]; COUNT];
        let mut row = 0;
        while row + CHAINS <= len {
            for chain in 0..CHAINS {
                for k in 0..COUNT {
                    sums[k][chain] = (*own.add(row + chain)).mul_add(*columns[k].add(row + chain), sums[k][chain]);
                }
            }
            row += CHAINS;
        }
        for row in row..len {
            for k in 0..COUNT {
                sums[k][0] = (*own.add(row)).mul_add(*columns[k].add(row), sums[k][0]);
            }
        }
        for k in 0..COUNT {
            let mut total = *memory.add(partners[k].1);
            for chain in 0..CHAINS {
                total = total + sums[k][chain];
            }
            *memory.add(partners[k].1) = total;
        }
    }
}
