//! Limited-memory BFGS with active-set identification.
//!
//! Variables near a bound that the gradient presses on go to it, and the others take `-H g`. The stored `y` is zero
//! where a variable stayed on its bound, which makes `H` approximate the inverse of the free Hessian with no reduced
//! matrix. Each coordinate is decided by itself, so nothing is serial.

use super::inverse_hessian::InverseHessian;
use super::line_search::LineSearch;
use super::scaling::Scaling;
use super::stepper::Stepper;
use crate::backend::State;
use crate::backend::{Backend, Direction, Vector};
use crate::error::Result;
use crate::options::Method;

/// A variable is active if this share of a scaled gradient step would take it to its bound.
const ACTIVE_THRESHOLD: f64 = 1e-3;

pub struct Lbfgs {
    history: InverseHessian,
    /// The threshold with which the products of the current gradient were taken. `None` before the first step.
    threshold: Option<f64>,
    units: Option<Vector>,
    /// That of the latest step, if it became a pair.
    pub s_dot_y: Option<f64>,
}

impl Lbfgs {
    pub fn new(backend: &mut dyn Backend, pairs: usize) -> Result<Self> {
        Ok(Self { history: InverseHessian::new(backend, pairs)?, threshold: None, units: None, s_dot_y: None })
    }

    /// Starts again, in other units of the variables.
    pub fn rescale(&mut self, Scaling { units, curvature }: Scaling) {
        self.units = Some(units);
        self.history.clear();
        self.history.gamma = 1.0 / curvature;
        self.threshold = Some(0.0);
    }

    /// The curvature along the latest step.
    pub fn curvature(&self) -> f64 {
        1.0 / self.history.gamma
    }

    #[cfg(feature = "python")]
    pub fn history(&mut self) -> &mut InverseHessian {
        &mut self.history
    }

    /// Starts again from a gradient step of about unit length.
    fn restart(&mut self, state: &State) {
        let norm =
            state.measures.gradient_sum.max(state.measures.gradient_norm).sqrt() * state.measures.gradient_norm.sqrt();
        self.history.clear();
        self.history.gamma = (1.0 / norm).min(f64::MAX);
        self.threshold = Some(0.0);
    }

    fn try_step(&mut self, backend: &mut dyn Backend, state: &mut State, is_retry: bool) -> Result<bool> {
        let gamma = self.history.gamma;
        let (pairs, record) = self.history.plan(state.measures.gradient_norm);
        let direction = Direction::Combination {
            threshold: self.threshold.unwrap_or(0.0),
            gradient: -gamma,
            pairs,
            units: self.units,
        };
        let mut search =
            LineSearch { record: Some(record), ..LineSearch::new(backend, state, direction, ACTIVE_THRESHOLD * gamma) };
        if is_retry {
            search.distrust_values(backend, state);
        }
        let Some(trial) = search.run(backend, state)? else { return Ok(false) };
        let LineSearch { length, left_domain, .. } = search;
        state.accept(&trial);
        self.threshold = Some(ACTIVE_THRESHOLD * gamma);
        self.s_dot_y = None;
        if left_domain && length < 0.1 {
            // The pairs lead out of the objective's domain, and would go on pressing against its edge.
            self.history.clear();
            self.history.gamma = gamma * length;
        } else if self.history.admit(&trial) {
            self.s_dot_y = Some(trial.slope_after - trial.slope_before).filter(|&s_dot_y| s_dot_y > 0.0);
        } else {
            // With no curvature to learn from, the search's own length is the best guess for the next step.
            self.history.gamma = (gamma * length).min(f64::MAX);
        }
        Ok(true)
    }
}

impl Stepper for Lbfgs {
    fn method(&self) -> Method {
        Method::Lbfgs
    }

    fn step(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        if self.threshold.is_none() {
            self.restart(state);
        }
        if self.try_step(backend, state, false)? {
            return Ok(true);
        }
        self.history.clear();
        self.threshold = Some(0.0);
        self.try_step(backend, state, true)
    }
}
