//! The levels of a multigrid, and what is computed at each cell, written once for every back end.
//!
//! The matrix is a graph Laplacian, with a *weight* between each cell and the next along each axis, plus a diagonal.
//! A coarser level joins the cells in twos. Levels are in f32, since a cycle need not be exact. The CPU evaluates a
//! [`Formula`] in vector lanes, and a GPU prints it as WGSL.

use std::ops::{Add, Div, Mul, Sub};

use super::vector::Vector;

/// The lengths of two Jacobi sweeps that together damp rough errors most: from the roots of a Chebyshev polynomial.
pub const SWEEPS: [f32; 2] = [0.56, 1.39];

/// In units of the largest entry. It gives a cell with no curvature an inverse.
const LEAST_DIAGONAL: f32 = 1e-12;
/// A row sum below this share of the row's weights is rounding.
const LEAST_ROW_SUM: f32 = 4.0 * f32::EPSILON;
/// How far past a level's last cell the widest vector reads.
const OVERREAD: usize = 16;

/// The extents of a grid, innermost first. A plane has 1 for the last.
pub type Shape = [usize; 3];

/// An array with a number for each cell of each level.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Field {
    /// To the next cell along an axis.
    Weight(usize),
    /// The Hessian's row sums, on the finest level.
    RowSum,
    /// What is added to the Laplacian.
    Diagonal,
    /// The weights to variables that are left out, where no cell stands for those.
    Boundary,
    /// The inverse of the whole diagonal, or 0 for a cell that is left out.
    Inverse,
    Rhs,
    Solution,
    Scratch,
}

impl Field {
    pub const COUNT: usize = 10;

    #[inline(always)]
    pub fn number(self) -> usize {
        match self {
            Self::Weight(axis) => axis,
            Self::RowSum => 3,
            Self::Diagonal => 4,
            Self::Boundary => 5,
            Self::Inverse => 6,
            Self::Rhs => 7,
            Self::Solution => 8,
            Self::Scratch => 9,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Level {
    pub shape: Shape,
    /// That of the finest level.
    pub axis_count: usize,
    /// Where its cells start in each field. Zeros lie before and after them, so that every cell has neighbours to read.
    pub first: usize,
}

impl Level {
    /// From the grid itself down to one cell.
    pub fn hierarchy(shape: Shape) -> Vec<Self> {
        let mut finest = Self { shape, axis_count: if shape[2] > 1 { 3 } else { 2 }, first: 0 };
        finest.first = finest.margin();
        let halved =
            |fine: &Self| Self { shape: fine.shape.map(|extent| extent.div_ceil(2)), first: fine.end(), ..*fine };
        std::iter::successors(Some(finest), |fine| (fine.len() > 1).then(|| halved(fine))).collect()
    }

    pub fn len(self) -> usize {
        self.shape.iter().product()
    }

    /// The distance to the next cell along each axis.
    pub fn strides(self) -> Shape {
        [1, self.shape[0], self.shape[0] * self.shape[1]]
    }

    /// The end of the zeros that follow the cells.
    pub fn end(self) -> usize {
        self.first + self.len() + self.margin()
    }

    fn margin(self) -> usize {
        (self.strides()[self.axis_count - 1] + OVERREAD).next_multiple_of(OVERREAD)
    }
}

/// The cells whose coordinate along `axis` is `phase`, modulo `period`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Slices {
    pub axis: usize,
    pub period: usize,
    pub phase: usize,
}

impl Slices {
    pub const ALL: Self = Self { axis: 0, period: 1, phase: 0 };
}

/// One pass over a level, whose `depth` is 0 for the finest. A vector has an entry for each cell of that.
#[derive(Clone, Copy, Debug)]
pub enum LevelPass {
    /// Sets a field from the others.
    Map { depth: usize, to: Field, formula: Formula },
    /// Sets a field of the next level to the sums of `Scratch` over the cells that are joined, and lie in `slices`.
    Restrict { depth: usize, to: Field, slices: Slices },
    /// Adds the next level's `Solution` to that of the cells which are not left out.
    Prolong { depth: usize },
    /// Sets a field to a multiple of a vector, in `slices`.
    Import { from: Vector, to: Field, factor: f64, slices: Slices },
    /// Sets a vector to a multiple of a field.
    Export { from: Field, to: Vector, factor: f64 },
    /// Sets a vector to 1 in `slices`, and to 0 elsewhere.
    Mark { to: Vector, slices: Slices },
}

/// A cell, or its neighbour along an axis.
#[derive(Clone, Copy)]
pub enum At {
    Here,
    Before(usize),
    After(usize),
}

pub trait Number: Sized + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> + Div<Output = Self> {
    /// `then` where this is above `other`, and `otherwise` where it is not or either is NaN.
    fn if_above(self, other: Self, then: Self, otherwise: Self) -> Self;
}

/// What a formula sees of a level.
pub trait Cell {
    type Number: Number;

    fn axis_count(&self) -> usize;
    fn constant(&self, value: f32) -> Self::Number;
    fn read(&self, field: Field, at: At) -> Self::Number;
}

/// Only those that say so read the field that they set, and then only at their own cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Formula {
    /// The field where it is positive and finite, else 0. It may set that field.
    Positive(Field),
    /// `RowSum`, without rounding and the negative curvature that a Laplacian cannot hold. It may set that field.
    RowSum,
    /// The Hessian's diagonal, as the finest level has it.
    Scale,
    /// `RowSum` plus `Scratch`.
    ShiftedRowSum,
    /// `Inverse` of the finest level, where `Rhs` is negative for a cell that is left out.
    FinestInverse,
    Inverse,
    /// A cell's part in the next level. Diagonals add up. Weights add up and are halved, since the cells that they
    /// join are twice as far apart.
    DiagonalShare,
    BoundaryShare,
    WeightShare(usize),
    /// Both of [`SWEEPS`], from 0.
    Presmooth,
    /// One of [`SWEEPS`], from a field.
    Sweep(usize, Field),
    /// That of `Solution`.
    Residual,
    /// The solution on a level of one cell.
    Solve,
}

/// What a sweep starts from.
#[derive(Clone, Copy)]
enum Guess {
    Stored(Field),
    /// The first sweep from 0, which costs less to compute again than to store.
    FirstSweep,
}

impl Formula {
    #[inline(always)]
    pub fn evaluate<C: Cell>(self, cell: &C) -> C::Number {
        let terms = Terms(cell);
        match self {
            Self::Positive(field) => terms.finite_above(field, terms.zero()),
            Self::RowSum => terms.finite_above(Field::RowSum, cell.constant(LEAST_ROW_SUM) * terms.weight_sum()),
            Self::Scale => terms.diagonal_with(Field::RowSum),
            Self::ShiftedRowSum => terms.own(Field::RowSum) + terms.own(Field::Scratch),
            Self::FinestInverse => {
                let inverse = cell.constant(1.0) / terms.diagonal_with(Field::Diagonal);
                terms.zero().if_above(terms.own(Field::Rhs), terms.zero(), inverse)
            }
            Self::Inverse => {
                let inverse = cell.constant(1.0) / terms.coarse_diagonal();
                terms.coarse_diagonal().if_above(cell.constant(f32::MIN_POSITIVE), inverse, terms.zero())
            }
            Self::DiagonalShare => terms.if_free(At::Here, terms.own(Field::Diagonal)),
            Self::BoundaryShare => {
                let mut sum = terms.own(Field::Boundary);
                for axis in 0..cell.axis_count() {
                    sum = sum
                        + terms.unless_free(At::Before(axis), cell.read(Field::Weight(axis), At::Before(axis)))
                        + terms.unless_free(At::After(axis), terms.own(Field::Weight(axis)));
                }
                terms.if_free(At::Here, cell.constant(0.5) * sum)
            }
            Self::WeightShare(axis) => {
                let half = cell.constant(0.5) * terms.own(Field::Weight(axis));
                terms.if_free(At::Here, terms.if_free(At::After(axis), half))
            }
            Self::Presmooth => terms.sweep(Guess::FirstSweep, SWEEPS[1]),
            Self::Sweep(number, from) => terms.sweep(Guess::Stored(from), SWEEPS[number]),
            Self::Residual => {
                let own = terms.own(Field::Solution) / terms.own(Field::Inverse);
                terms.if_free(At::Here, terms.pull(Guess::Stored(Field::Solution)) - own)
            }
            Self::Solve => terms.own(Field::Inverse) * terms.own(Field::Rhs),
        }
    }
}

/// The parts that formulas share. They use no closure, which the CPU would compile without its vector instructions.
struct Terms<'a, C>(&'a C);

impl<C: Cell> Terms<'_, C> {
    #[inline(always)]
    fn zero(&self) -> C::Number {
        self.0.constant(0.0)
    }

    #[inline(always)]
    fn own(&self, field: Field) -> C::Number {
        self.0.read(field, At::Here)
    }

    #[inline(always)]
    fn if_free(&self, at: At, value: C::Number) -> C::Number {
        self.0.read(Field::Inverse, at).if_above(self.zero(), value, self.zero())
    }

    #[inline(always)]
    fn unless_free(&self, at: At, value: C::Number) -> C::Number {
        self.0.read(Field::Inverse, at).if_above(self.zero(), self.zero(), value)
    }

    #[inline(always)]
    fn finite_above(&self, field: Field, least: C::Number) -> C::Number {
        let finite = self.0.constant(f32::MAX).if_above(self.own(field), self.own(field), self.zero());
        self.own(field).if_above(least, finite, self.zero())
    }

    #[inline(always)]
    fn weight_sum(&self) -> C::Number {
        let mut sum = self.zero();
        for axis in 0..self.0.axis_count() {
            sum = sum + (self.own(Field::Weight(axis)) + self.0.read(Field::Weight(axis), At::Before(axis)));
        }
        sum
    }

    /// The weights plus a field, and at least [`LEAST_DIAGONAL`].
    #[inline(always)]
    fn diagonal_with(&self, field: Field) -> C::Number {
        let sum = self.own(field) + self.weight_sum();
        let least = self.0.constant(LEAST_DIAGONAL);
        (self.own(field) + self.weight_sum()).if_above(self.0.constant(LEAST_DIAGONAL), sum, least)
    }

    #[inline(always)]
    fn coarse_diagonal(&self) -> C::Number {
        self.own(Field::Diagonal) + self.own(Field::Boundary) + self.weight_sum()
    }

    #[inline(always)]
    fn guess(&self, guess: Guess, at: At) -> C::Number {
        match guess {
            Guess::Stored(field) => self.0.read(field, at),
            Guess::FirstSweep => {
                self.0.constant(SWEEPS[0]) * self.0.read(Field::Inverse, at) * self.0.read(Field::Rhs, at)
            }
        }
    }

    /// The right-hand side plus the weighted sum of the neighbours.
    #[inline(always)]
    fn pull(&self, guess: Guess) -> C::Number {
        let mut sum = self.own(Field::Rhs);
        for axis in 0..self.0.axis_count() {
            let ahead = self.own(Field::Weight(axis)) * self.guess(guess, At::After(axis));
            let behind = self.0.read(Field::Weight(axis), At::Before(axis)) * self.guess(guess, At::Before(axis));
            sum = sum + (ahead + behind);
        }
        sum
    }

    #[inline(always)]
    fn sweep(&self, guess: Guess, length: f32) -> C::Number {
        let step = self.own(Field::Inverse) * self.pull(guess) - self.guess(guess, At::Here);
        self.guess(guess, At::Here) + self.0.constant(length) * step
    }
}
