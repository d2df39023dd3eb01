//! ConjugateGradients gradients within a face of the box, after Friedlander and Martínez (1989), turned to minimise.
//!
//! The *inner* gradient is that of the variables between their bounds. The *chopped* gradient is that of the variables
//! on a bound which would gain by leaving it. A step along the chopped gradient gains at least `|chopped|^2 / 2 L`,
//! and a convex objective can gain at most `|inner| D` within the face, where `D` is the distance to the face's best
//! point. When the first is more, the method leaves the face, and never needs to return.

use super::line_search::LineSearch;
use super::stepper::{Setting, Stepper};
use crate::backend::{Backend, Coordinate, Direction, Pass, State, Vector};
use crate::error::Result;
use crate::linalg::HessianProduct;
use crate::options::Method;
use crate::program::Value;

/// The least cosine between a direction and the inner gradient: the paper's theta 1.
const LEAST_COSINE: f64 = 1e-3;
/// Stands for the width between absent bounds, and can be squared and summed in f32.
const WIDE: f64 = 1e14;

/// Squared norms at a point, with the gradient in units of `unit`.
#[derive(Clone, Copy)]
struct Norms {
    unit: f64,
    inner: f64,
    chopped: f64,
    diameter: f64,
    /// The weight of the last direction in the next.
    beta: f64,
}

pub struct Face {
    hessian: HessianProduct,
    direction: Vector,
    norms: Option<Norms>,
    /// The curvature along the latest direction, and the greatest along any, which stands for `L`.
    curvature: f64,
    lipschitz: f64,
    measure: Pass,
    update_direction: Pass,
    measure_curvature: Pass,
}

fn inner_and_chopped(coordinate: Coordinate<'_>) -> [Value<'_>; 2] {
    let is_chopped = coordinate.is_on_bound() & coordinate.room(-coordinate.gradient).above(0.0);
    [!coordinate.is_on_bound(), is_chopped].map(|is_member| is_member.select(coordinate.gradient, 0.0))
}

impl Face {
    pub fn new(backend: &mut dyn Backend, setting: Setting) -> Result<Self> {
        let measure = Pass::new(backend, |kernel, coordinate| {
            let [old_gradient] = kernel.vectors();
            let [unit] = kernel.scalars();
            let [inner, chopped] = inner_and_chopped(coordinate).map(|gradient| gradient / unit);
            let width = coordinate.is_on_bound().select(0.0, (coordinate.upper - coordinate.lower).min(WIDE));
            [inner, chopped, width].into_iter().for_each(|entry| kernel.sum(entry * entry));
            kernel.sum(coordinate.is_on_bound().select(0.0, inner * (old_gradient / unit)));
        })?;
        let update_direction = Pass::new(backend, |kernel, coordinate| {
            let [direction] = kernel.vectors();
            let [unit, beta, leaves] = kernel.scalars();
            let [inner, chopped] = inner_and_chopped(coordinate);
            let kept = (beta.above(0.0) & !coordinate.is_on_bound()).select(beta * direction, 0.0);
            kernel.set(direction, kept - leaves.select(chopped, inner) / unit);
        })?;
        let measure_curvature = Pass::new(backend, |kernel, coordinate| {
            let [direction, product] = kernel.vectors();
            for other in [coordinate.gradient, product, direction] {
                kernel.sum(direction.equals(0.0).select(0.0, direction * other));
            }
        })?;
        let hessian = HessianProduct::new(backend, setting.derivatives.hessian_product())?;
        let direction = backend.vector()?;
        Ok(Self {
            hessian,
            direction,
            norms: None,
            curvature: 0.0,
            lipschitz: 0.0,
            measure,
            update_direction,
            measure_curvature,
        })
    }

    /// `last` has the norms at the trial point, if a step within the face has just come from there.
    fn norms(&self, backend: &mut dyn Backend, state: &State, last: Option<Norms>) -> Result<Norms> {
        let unit = if state.measures.gradient_norm > 0.0 { state.measures.gradient_norm } else { 1.0 };
        let [inner, chopped, diameter, overlap] =
            self.measure.run(backend, state.current, &[state.trial.gradient], &[unit])?;
        // Fletcher and Reeves's weight, unless Polak and Ribière's is less. On a quadratic the two agree.
        let beta = last.map_or(0.0, |last| (inner - overlap.max(0.0)).max(0.0) / last.inner * (unit / last.unit));
        Ok(Norms { unit, inner, chopped, diameter, beta })
    }

    /// The paper takes the face's diameter for `D`, which may be infinite. The latest curvature gives an estimate.
    fn should_leave(&self, Norms { unit, inner, chopped, diameter, .. }: Norms) -> bool {
        if self.curvature <= 0.0 {
            return chopped > inner;
        }
        let distance = (diameter.sqrt() / unit).min(inner.sqrt() / (2.0 * self.curvature));
        chopped / (2.0 * self.lipschitz) > inner.sqrt() * distance
    }

    fn try_step(&mut self, backend: &mut dyn Backend, state: &mut State, norms: Norms, leaves: bool) -> Result<bool> {
        let beta = if leaves { 0.0 } else { norms.beta };
        let [] = self.update_direction.run(
            backend,
            state.current,
            &[self.direction],
            &[norms.unit, beta, f64::from(u8::from(leaves))],
        )?;
        let product = self.hessian.times(backend, state, self.direction)?;
        let [slope, second_derivative, square] =
            self.measure_curvature.run(backend, state.current, &[self.direction, product], &[])?;
        let least_slope = if beta > 0.0 { LEAST_COSINE * norms.unit * (norms.inner * square).sqrt() } else { 0.0 };
        if slope >= -least_slope || slope.is_nan() {
            return Ok(false);
        }
        self.curvature = if second_derivative.is_finite() { second_derivative / square } else { 0.0 };
        self.lipschitz = self.lipschitz.max(self.curvature);
        // The least point of the parabola along the direction. The projection lets one step meet many bounds.
        let length =
            Some(-slope / second_derivative.abs()).filter(|length| length.is_normal()).unwrap_or(1.0 / square.sqrt());
        let mut search =
            LineSearch { length, ..LineSearch::new(backend, state, Direction::Stored(self.direction), 0.0) };
        let Some(trial) = search.run_twice(backend, state)? else { return Ok(false) };
        state.accept(&trial);
        self.norms = Some(self.norms(backend, state, (!leaves).then_some(norms))?);
        Ok(true)
    }
}

impl Stepper for Face {
    fn method(&self) -> Method {
        Method::Face
    }

    fn step(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        let norms = self.norms.take().map_or_else(|| self.norms(backend, state, None), Ok)?;
        let leaves = self.should_leave(norms);
        let afresh = Norms { beta: 0.0, ..norms };
        Ok(self.try_step(backend, state, norms, leaves)?
            || (norms.beta > 0.0 && !leaves && self.try_step(backend, state, afresh, false)?)
            || self.try_step(backend, state, afresh, !leaves)?)
    }
}
