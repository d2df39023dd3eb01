//! Where a solve stands on a device.

use std::time::Instant;

use crate::backend::{Backend, Measures, Point, Step, Trial};
use crate::error::Result;

const MAX_TRIALS: usize = 60;

/// The current point, and a spare one for trials. The spare one keeps nothing between steps.
pub struct Walk {
    pub here: Point,
    pub spare: Point,
    pub value: f64,
    pub measures: Measures,
    pub evaluations: u64,
    /// The greatest magnitude that the objective has had, which bounds the terms that may cancel in it.
    pub magnitude: f64,
    /// The residual at which the solve expects to stop. An inner iteration need not aim much lower.
    pub goal: f64,
    /// When a long inner iteration has to give up.
    pub deadline: Option<Instant>,
    /// The most lengths that one line search tries.
    pub max_trials: usize,
}

impl Walk {
    /// A walk whose point has yet to be written and evaluated.
    pub fn new(backend: &mut dyn Backend, deadline: Option<Instant>) -> Result<Self> {
        let here = backend.point()?;
        let spare = backend.point()?;
        let measures = Measures::default();
        Ok(Self {
            here,
            spare,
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
        let trial = backend.evaluate(self.here, 0.0)?;
        self.note(&trial);
        Ok(trial.is_finite())
    }

    pub fn try_step(&mut self, backend: &mut dyn Backend, step: Step) -> Result<Trial> {
        self.evaluations += 1;
        backend.try_step(step)
    }

    /// Moves to the spare point, where `trial` was measured.
    pub fn accept(&mut self, trial: &Trial) {
        std::mem::swap(&mut self.here, &mut self.spare);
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
