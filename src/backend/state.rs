//! Where a solve stands on a device.

use std::time::Instant;

use super::interface::{Backend, Measures, Step, Trial};
use super::vector::Point;
use crate::error::Result;

const MAX_TRIALS: usize = 60;

/// The current point, and a trial point, which keeps nothing between steps.
pub struct State {
    pub current: Point,
    pub trial: Point,
    pub value: f64,
    pub measures: Measures,
    pub evaluations: u64,
    /// The greatest magnitude that the objective has had, which bounds the terms that may cancel in it.
    pub magnitude: f64,
    /// The measure at which the solve expects to stop. An inner iteration need not aim much lower.
    pub goal: f64,
    /// When a long inner iteration has to give up.
    pub deadline: Option<Instant>,
    /// The most lengths that one line search tries.
    pub max_trials: usize,
}

impl State {
    /// The current and the trial point, each with its gradient.
    pub const VECTOR_COUNT: usize = 4;

    /// A state whose point has yet to be written and evaluated.
    pub fn new(backend: &mut dyn Backend, deadline: Option<Instant>) -> Result<Self> {
        let current = backend.point()?;
        let trial = backend.point()?;
        let measures = Measures::default();
        Ok(Self {
            current,
            trial,
            value: f64::NAN,
            measures,
            evaluations: 0,
            magnitude: 0.0,
            goal: 0.0,
            deadline,
            max_trials: MAX_TRIALS,
        })
    }

    /// Evaluates the current point afresh. False if the objective or the free gradient is not finite there.
    pub fn evaluate(&mut self, backend: &mut dyn Backend) -> Result<bool> {
        self.evaluations += 1;
        let trial = backend.evaluate(self.current, 0.0)?;
        self.note(&trial);
        Ok(trial.is_finite())
    }

    pub fn try_step(&mut self, backend: &mut dyn Backend, step: Step) -> Result<Trial> {
        self.evaluations += 1;
        backend.try_step(step)
    }

    /// Moves to the trial point, where `trial` was measured.
    pub fn accept(&mut self, trial: &Trial) {
        std::mem::swap(&mut self.current, &mut self.trial);
        self.note(trial);
    }

    fn note(&mut self, trial: &Trial) {
        self.value = trial.value;
        self.measures = trial.measures;
        if trial.value.is_finite() {
            self.magnitude = self.magnitude.max(trial.value.abs());
        }
    }

    pub fn is_out_of_time(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }
}
