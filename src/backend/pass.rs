//! Per-coordinate work at a point of the box: a formula in, a routine on any device out.

use super::interface::{Backend, Loaded};
use super::vector::{Point, Vector};
use crate::error::Result;
use crate::program::{Kernel, Value};

/// A step to a bound is stretched by this, so that its projection lands on the bound whatever the rounding.
const OVERSHOOT: f64 = 1.0 + 1e-6;

/// One variable of a point. The gradient of a fixed one reads as 0.
#[derive(Clone, Copy)]
pub struct Coordinate<'k> {
    pub x: Value<'k>,
    pub gradient: Value<'k>,
    pub lower: Value<'k>,
    pub upper: Value<'k>,
}

impl<'k> Coordinate<'k> {
    pub fn is_fixed(self) -> Value<'k> {
        self.lower.equals(self.upper)
    }

    pub fn is_on_bound(self) -> Value<'k> {
        self.x.equals(self.lower) | self.x.equals(self.upper)
    }

    /// The distance to the bound that `direction` points at.
    pub fn room(self, direction: Value<'k>) -> Value<'k> {
        direction.below(0.0).select(self.x - self.lower, self.upper - self.x)
    }

    /// The estimate of Facchinei, Júdice and Soares (1998): a gradient step of length `threshold` would meet a bound.
    pub fn is_active(self, threshold: Value<'k>) -> Value<'k> {
        let room = self.room(-self.gradient);
        let slope = self.gradient.abs();
        self.is_fixed() | (slope.above(0.0) & (room.equals(0.0) | room.at_most(threshold * slope)))
    }

    /// The step to the bound that the gradient presses on.
    pub fn to_bound(self) -> Value<'k> {
        (self.gradient.above(0.0).select(self.lower, self.upper) - self.x) * OVERSHOOT
    }

    /// `step`, cut short at the bounds.
    pub fn confine(self, step: Value<'k>) -> Value<'k> {
        step.clamp((self.lower - self.x) * OVERSHOOT, (self.upper - self.x) * OVERSHOOT)
    }
}

/// A loaded kernel whose first arguments are a point and the bounds.
#[derive(Clone, Copy)]
pub struct Pass(Loaded);

impl Pass {
    pub fn new(backend: &mut dyn Backend, formula: impl for<'k> FnOnce(&'k Kernel, Coordinate<'k>)) -> Result<Self> {
        let kernel = Kernel::new(backend.len());
        let [x, gradient, lower, upper] = kernel.vectors();
        formula(&kernel, Coordinate { x, gradient: lower.equals(upper).select(0.0, gradient), lower, upper });
        backend.load(&kernel.finish()).map(Self)
    }

    /// `vectors` and `scalars` are those that the formula asked its kernel for.
    pub fn run<const N: usize>(
        self,
        backend: &mut dyn Backend,
        point: Point,
        vectors: &[Vector],
        scalars: &[f64],
    ) -> Result<[f64; N]> {
        let vectors = [&[point.x, point.gradient, Vector::LOWER, Vector::UPPER], vectors].concat();
        backend.call(self.0, &vectors, scalars)
    }
}

/// New vectors of zeros.
pub fn vectors<const N: usize>(backend: &mut dyn Backend) -> Result<[Vector; N]> {
    let mut vectors = [Vector::LOWER; N];
    for vector in &mut vectors {
        *vector = backend.vector()?;
    }
    Ok(vectors)
}
