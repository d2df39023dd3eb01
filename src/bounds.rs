//! Lower and upper bounds, on variables or on constraints, and the test of whether one is active.

use std::borrow::Cow;
use std::sync::Arc;

use pulp::{Scalar, Simd};

use crate::program::{ArrayId, Graph, Program};
use crate::simd::{Lanes, Mask};
use crate::values::SharedValues;

#[derive(Clone, Debug, Default)]
pub struct Bounds {
    pub lower: Arc<Vec<f64>>,
    pub upper: Arc<Vec<f64>>,
}

impl Bounds {
    pub fn unbounded(len: usize) -> Self {
        Self { lower: vec![f64::NEG_INFINITY; len].into(), upper: vec![f64::INFINITY; len].into() }
    }

    pub fn of_variables(program: &Program) -> Self {
        Self::in_graph(&program.graph, program.lower, program.upper)
    }

    pub fn of_constraints(program: &Program) -> Self {
        program.constraints.map(|rows| Self::in_graph(&program.graph, rows.lower, rows.upper)).unwrap_or_default()
    }

    fn in_graph(graph: &Graph, lower: ArrayId, upper: ArrayId) -> Self {
        let [lower, upper] =
            [lower, upper].map(|array| graph.values(array).map(SharedValues::on_heap).unwrap_or_default());
        Self { lower, upper }
    }

    pub fn len(&self) -> usize {
        self.lower.len()
    }

    /// Whether both are clones of one value, which tells at no cost that they are equal.
    pub fn is_shared_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.lower, &other.lower) && Arc::ptr_eq(&self.upper, &other.upper)
    }

    pub fn nearest(&self, i: usize, value: f64) -> f64 {
        value.max(self.lower[i]).min(self.upper[i])
    }

    pub fn project(&self, values: &[f64]) -> Vec<f64> {
        values.iter().enumerate().map(|(i, &value)| self.nearest(i, value)).collect()
    }

    /// The projection, which is a copy only if it differs.
    pub fn within<'a>(&self, values: &'a [f64]) -> Cow<'a, [f64]> {
        let is_inside = values.iter().enumerate().all(|(i, &value)| self.nearest(i, value) == value);
        if is_inside { values.into() } else { self.project(values).into() }
    }

    /// Positive above the upper bound, negative below the lower, and 0 between them.
    pub fn excess(&self, i: usize, value: f64) -> f64 {
        value - self.nearest(i, value)
    }

    pub fn is_fixed(&self, i: usize) -> bool {
        self.lower[i] == self.upper[i]
    }

    /// The bound that a move with the sign of `direction` meets.
    pub fn ahead(&self, i: usize, direction: f64) -> f64 {
        if direction > 0.0 { self.upper[i] } else { self.lower[i] }
    }

    /// `|slope| / distance` to the bound that the slope presses on: the curvature that stops a Newton step short of it
    /// (Coleman and Li 1996). It is infinite on that bound.
    pub fn barrier_curvature(&self, i: usize, x: f64, slope: f64) -> f64 {
        if slope == 0.0 { 0.0 } else { (slope / (self.ahead(i, -slope) - x)).abs() }
    }

    /// `x + shift`, or `x - shift` if that would leave the box, or else a bound.
    pub fn shifted(&self, i: usize, x: f64, shift: f64) -> f64 {
        let fits = self.nearest(i, x + shift) == x + shift;
        let moved = self.nearest(i, if fits { x + shift } else { x - shift });
        if moved.is_finite() { moved } else { x }
    }

    /// [`is_active`] for variable `i`.
    #[inline]
    pub fn is_active(&self, i: usize, x: f64, gradient: f64, threshold: f64) -> bool {
        let lane = |value| Lanes::splat(Scalar, value);
        is_active(lane(x), lane(gradient), [lane(self.lower[i]), lane(self.upper[i])], threshold).any()
    }
}

/// Whether a variable is fixed, or a gradient step of length `threshold` would take it to a bound (Facchinei, Júdice
/// and Soares 1998). One whose gradient is 0 or NaN is free, even on a bound.
///
/// `Coordinate::is_active` and `shaders/classify.wgsl` say the same in a routine and in WGSL.
#[inline(always)]
pub fn is_active<S: Simd>(x: Lanes<S>, gradient: Lanes<S>, [lower, upper]: [Lanes<S>; 2], threshold: f64) -> Mask<S> {
    // An infinite gradient times 0 would be NaN.
    let step = if threshold == 0.0 { gradient.constant(0.0) } else { gradient * threshold };
    let at_lower = gradient.above(0.0) & (x - lower).at_most(step);
    let at_upper = gradient.below(0.0) & (x - upper).at_least(step);
    at_lower | at_upper | lower.equals(upper)
}
