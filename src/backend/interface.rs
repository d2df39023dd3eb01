//! What a method may ask of a device. Vectors stay on the device, and only a few numbers cross to the host.
//!
//! Most per-coordinate work is a [`Routine`], written once. The exception is [`Backend::try_step`], where nearly all
//! the time of a large solve goes: each back end fuses it by hand.

use super::level::{LevelPass, Shape};
use super::vector::{Point, Vector};
use crate::error::Result;
use crate::program::Routine;
use crate::workers::Workers;

/// A routine that a back end has compiled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Loaded(pub usize);

/// How far a point is from stationary.
///
/// With `a` the *threshold*, a variable is *active* at its lower bound if `g > 0` and `x <= l + a g`, and at its upper if
/// `g < 0` and `x >= u + a g`. One with `l = u` is always active, and its gradient counts as 0 whatever it is. The
/// others are *free*, and the *free gradient* is `g` on them and 0 elsewhere.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Measures {
    /// `max |clamp(-g, l - x, u - x)|`.
    pub optimality: f64,
    /// `max |g|` over the variables that are free at threshold 0.
    pub gradient_norm: f64,
    /// The sum of the magnitudes of the free gradient. It is not finite if any of them is not.
    pub gradient_sum: f64,
    /// `max |x|`.
    pub largest: f64,
}

/// Where a step heads.
#[derive(Clone, Copy, Debug)]
pub enum Direction<'a> {
    Stored(Vector),
    /// Active variables head for their bound. Free ones take `gradient * g` plus the weighted stored pairs, or 0 if that
    /// points out of the box from a bound.
    Combination {
        threshold: f64,
        gradient: f64,
        pairs: &'a [Weights],
        /// With these, the thresholds, the weights and the history are those of the variables `x / units`.
        units: Option<Vector>,
    },
}

/// The weights of the two vectors in a slot of the history, as they are stored.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weights {
    pub slot: usize,
    pub s: f64,
    pub y: f64,
}

/// The dot products of a stored pair with the newly stored `y`, and with `y_scale` times the new free gradient.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Products {
    pub slot: usize,
    pub s_dot_y: f64,
    pub y_dot_y: f64,
    pub s_dot_gradient: f64,
    pub y_dot_gradient: f64,
}

/// Stores a step in the history, as f32: `s = s_scale * (new x - x)` and `y = y_scale * (new g - g)`, with `y = 0`
/// where a variable stayed on a bound. The scales keep both, and their products, in the range of f32.
#[derive(Debug)]
pub struct Record<'a> {
    /// Not a slot that the step's direction reads.
    pub slot: usize,
    pub s_scale: f64,
    pub y_scale: f64,
    /// Filled in, for the slots that it names, from the stored values. The last is `slot` itself.
    pub products: &'a mut [Products],
}

/// The step to `P(x + length * direction)`. At length 1 or more, an active variable lands exactly on its bound.
#[derive(Debug)]
pub struct Step<'a> {
    pub from: Point,
    pub to: Point,
    pub direction: Direction<'a>,
    pub length: f64,
    /// The threshold for the measures and the free gradient at the new point.
    pub threshold: f64,
    pub record: Option<Record<'a>>,
}

/// What a step found. If `value` is not finite, the rest means nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Trial {
    pub value: f64,
    /// `g . s` with the old gradient, over the variables that moved; `s` is the step after projection.
    pub slope_before: f64,
    /// The same with the new gradient.
    pub slope_after: f64,
    pub measures: Measures,
}

impl Trial {
    /// Whether a solve can go on from the point: its value is finite, and so is every slope but those on a bound.
    pub fn is_finite(&self) -> bool {
        self.value.is_finite() && self.measures.gradient_sum.is_finite() && self.measures.gradient_norm.is_finite()
    }
}

/// A device that holds an objective and its bounds.
pub trait Backend: Send {
    /// The number of variables, which is at least 1.
    fn len(&self) -> usize;

    /// The relative rounding error of the objective's values.
    fn epsilon(&self) -> f64;

    /// Whether this is the CPU, where reading a vector costs no wait.
    fn is_host(&self) -> bool;

    /// The threads for work on the host.
    fn workers(&self) -> Workers {
        Workers::ONE
    }

    /// Whether a [`Direction::Combination`] may have units.
    fn takes_units(&self) -> bool {
        true
    }

    /// A new vector of zeros.
    fn vector(&mut self) -> Result<Vector> {
        self.vector_of_len(self.len())
    }

    /// One of any length, such as the registers of a [`Kernel`](crate::program::Kernel).
    fn vector_of_len(&mut self, len: usize) -> Result<Vector>;

    fn write(&mut self, vector: Vector, values: &[f64]) -> Result<()>;

    fn read(&mut self, vector: Vector, values: &mut [f64]) -> Result<()>;

    /// Writes a point of the box. A variable on a bound stays on it, and none leaves the box, whatever the rounding.
    fn write_point(&mut self, x: Vector, values: &[f64]) -> Result<()> {
        self.write(x, values)
    }

    /// The inverse of [`Self::write_point`], with the same guarantees for the exact bounds.
    fn read_point(&mut self, x: Vector, values: &mut [f64]) -> Result<()> {
        self.read(x, values)
    }

    /// The vector that a model's routine takes for the point `x`, until the next call. A back end may hold its points
    /// as offsets from another.
    fn position(&mut self, x: Vector) -> Result<Vector> {
        Ok(x)
    }

    fn load(&mut self, routine: &Routine) -> Result<Loaded>;

    /// Runs a routine. `scalars` may be shorter than the routine's array. A call with no results need not wait.
    fn run(&mut self, routine: Loaded, vectors: &[Vector], scalars: &[f64], results: &mut [f64]) -> Result<()>;

    /// Sets the gradient at a point, and returns the objective and the measures there. The slopes are 0.
    fn evaluate(&mut self, point: Point, threshold: f64) -> Result<Trial>;

    /// Makes room for at least so many pairs.
    fn reserve_history(&mut self, slots: usize) -> Result<()>;

    /// Gives up the pairs, and their memory if the device can.
    fn release_history(&mut self) {}

    /// Makes room for the levels of a multigrid. False if the device cannot hold so large a grid.
    fn reserve_levels(&mut self, shape: Shape) -> Result<bool>;

    /// Gives up the levels, and their memory if the device can.
    fn release_levels(&mut self) {}

    /// Runs a pass over a level. It need not wait.
    fn level_pass(&mut self, pass: LevelPass) -> Result<()>;

    /// Projects a step onto the box, evaluates there, and measures the result.
    fn try_step(&mut self, step: Step) -> Result<Trial>;

    /// Overwrites the gradient with the bound multipliers: `g` for a variable that is active at threshold 0, else 0.
    fn multipliers(&mut self, point: Point) -> Result<()>;
}

impl dyn Backend + '_ {
    pub fn point(&mut self) -> Result<Point> {
        Ok(Point { x: self.vector()?, gradient: self.vector()? })
    }

    /// [`Backend::run`], with the results as an array.
    pub fn call<const N: usize>(&mut self, routine: Loaded, vectors: &[Vector], scalars: &[f64]) -> Result<[f64; N]> {
        let mut results = [0.0; N];
        self.run(routine, vectors, scalars, &mut results)?;
        Ok(results)
    }
}
