//! Conjugate gradients within a face of the box, after Friedlander and Martínez (1989), turned to minimise.
//!
//! The *inner* gradient is that of the variables between their bounds. The *chopped* gradient is that of the variables
//! on a bound which would gain by leaving it. A step along the chopped gradient gains at least `|chopped|^2 / 2 L`,
//! and a convex objective can gain at most `|inner| D` within the face, where `D` is the distance to the face's best
//! point. When the first is more, the method leaves the face, and never needs to return.

use super::hessian::Hessian;
use super::search::Search;
use super::{Method, Setting, Stepper};
use crate::backend::State;
use crate::backend::{Backend, Direction, Vector};
use crate::backend::{Coordinate, Pass};
use crate::error::Result;
use crate::program::Value;

/// The least cosine between a direction and the inner gradient: the paper's theta 1.
const LEAST_COSINE: f64 = 1e-3;
/// Stands for the width between absent bounds, and can be squared and summed in f32.
const WIDE: f64 = 1e14;

/// Squared norms at a point, with the gradient in units of `unit`.
#[derive(Clone, Copy)]
struct Survey {
    unit: f64,
    inner: f64,
    chopped: f64,
    diameter: f64,
    /// The weight of the last direction in the next.
    beta: f64,
}

pub struct Face {
    hessian: Hessian,
    direction: Vector,
    survey: Option<Survey>,
    /// The curvature along the latest direction, and the greatest along any, which stands for `L`.
    curvature: f64,
    lipschitz: f64,
    measure: Pass,
    turn: Pass,
    bend: Pass,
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
        let turn = Pass::new(backend, |kernel, coordinate| {
            let [direction] = kernel.vectors();
            let [unit, beta, leaves] = kernel.scalars();
            let [inner, chopped] = inner_and_chopped(coordinate);
            let kept = (beta.above(0.0) & !coordinate.is_on_bound()).select(beta * direction, 0.0);
            kernel.set(direction, kept - leaves.select(chopped, inner) / unit);
        })?;
        let bend = Pass::new(backend, |kernel, coordinate| {
            let [direction, product] = kernel.vectors();
            for other in [coordinate.gradient, product, direction] {
                kernel.sum(direction.equals(0.0).select(0.0, direction * other));
            }
        })?;
        let hessian = Hessian::new(backend, setting.program)?;
        let direction = backend.vector()?;
        Ok(Self { hessian, direction, survey: None, curvature: 0.0, lipschitz: 0.0, measure, turn, bend })
    }

    /// `last` is the survey of the trial point, if a step within the face has just come from there.
    fn survey(&self, backend: &mut dyn Backend, state: &State, last: Option<Survey>) -> Result<Survey> {
        let unit = if state.measures.gradient_norm > 0.0 { state.measures.gradient_norm } else { 1.0 };
        let [inner, chopped, diameter, overlap] =
            self.measure.run(backend, state.current, &[state.trial.gradient], &[unit])?;
        // Fletcher and Reeves's weight, unless Polak and Ribière's is less. On a quadratic the two agree.
        let beta = last.map_or(0.0, |last| (inner - overlap.max(0.0)).max(0.0) / last.inner * (unit / last.unit));
        Ok(Survey { unit, inner, chopped, diameter, beta })
    }

    /// The paper takes the face's diameter for `D`, which may be infinite. The latest curvature gives an estimate.
    fn should_leave(&self, Survey { unit, inner, chopped, diameter, .. }: Survey) -> bool {
        if self.curvature <= 0.0 {
            return chopped > inner;
        }
        let distance = (diameter.sqrt() / unit).min(inner.sqrt() / (2.0 * self.curvature));
        chopped / (2.0 * self.lipschitz) > inner.sqrt() * distance
    }

    fn try_step(&mut self, backend: &mut dyn Backend, state: &mut State, survey: Survey, leaves: bool) -> Result<bool> {
        let beta = if leaves { 0.0 } else { survey.beta };
        let [] = self.turn.run(
            backend,
            state.current,
            &[self.direction],
            &[survey.unit, beta, f64::from(u8::from(leaves))],
        )?;
        let product = self.hessian.times(backend, state, self.direction)?;
        let [slope, bend, square] = self.bend.run(backend, state.current, &[self.direction, product], &[])?;
        let least_slope = if beta > 0.0 { LEAST_COSINE * survey.unit * (survey.inner * square).sqrt() } else { 0.0 };
        if slope >= -least_slope || slope.is_nan() {
            return Ok(false);
        }
        self.curvature = if bend.is_finite() { bend / square } else { 0.0 };
        self.lipschitz = self.lipschitz.max(self.curvature);
        // The least point of the parabola along the direction. The projection lets one step meet many bounds.
        let length = Some(-slope / bend.abs()).filter(|length| length.is_normal()).unwrap_or(1.0 / square.sqrt());
        let mut search = Search { length, ..Search::new(backend, state, Direction::Stored(self.direction), 0.0) };
        let Some(trial) = search.run_twice(backend, state)? else { return Ok(false) };
        state.accept(&trial);
        self.survey = Some(self.survey(backend, state, (!leaves).then_some(survey))?);
        Ok(true)
    }
}

impl Stepper for Face {
    fn method(&self) -> Method {
        Method::Face
    }

    fn step(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        let survey = self.survey.take().map_or_else(|| self.survey(backend, state, None), Ok)?;
        let leaves = self.should_leave(survey);
        let afresh = Survey { beta: 0.0, ..survey };
        Ok(self.try_step(backend, state, survey, leaves)?
            || (survey.beta > 0.0 && !leaves && self.try_step(backend, state, afresh, false)?)
            || self.try_step(backend, state, afresh, !leaves)?)
    }
}
