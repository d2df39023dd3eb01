//! Limited-memory BFGS with active-set identification.
//!
//! Variables near a bound that the gradient presses on go to it, and the others take `-H g`. The stored `y` is zero
//! where a variable stayed on its bound, which makes `H` approximate the inverse of the free Hessian with no reduced
//! matrix. Each coordinate is decided by itself, so nothing is serial.

use super::history::History;
use super::search::Search;
use super::{Method, Stepper, Walk};
use crate::backend::{Backend, Direction};
use crate::error::Result;

/// A variable is held if this share of a scaled gradient step would take it to its bound.
const REACH: f64 = 1e-3;

pub struct Lbfgs {
    history: History,
    /// The reach with which the products of the current gradient were taken. `None` before the first step.
    reach: Option<f64>,
}

impl Lbfgs {
    pub fn new(backend: &mut dyn Backend, pairs: usize) -> Result<Self> {
        Ok(Self { history: History::new(backend, pairs)?, reach: None })
    }

    #[cfg(feature = "python")]
    pub fn history(&mut self) -> &mut History {
        &mut self.history
    }

    /// Starts again from a gradient step of about unit length.
    fn restart(&mut self, walk: &Walk) {
        let norm = walk.measures.free_sum.max(walk.measures.residual).sqrt() * walk.measures.residual.sqrt();
        self.history.clear();
        self.history.gamma = (1.0 / norm).min(f64::MAX);
        self.reach = Some(0.0);
    }

    fn try_step(&mut self, backend: &mut dyn Backend, walk: &mut Walk, is_retry: bool) -> Result<bool> {
        let gamma = self.history.gamma;
        let (pairs, record) = self.history.plan(walk.measures.residual);
        let direction = Direction::Combination { reach: self.reach.unwrap_or(0.0), gradient: -gamma, pairs };
        let mut search = Search { record: Some(record), ..Search::new(backend, walk, direction, REACH * gamma) };
        if is_retry {
            search.distrust_values(backend, walk);
        }
        let Some(trial) = search.run(backend, walk)? else { return Ok(false) };
        let Search { length, left_domain, .. } = search;
        walk.accept(&trial);
        self.reach = Some(REACH * gamma);
        if left_domain && length < 0.1 {
            // The pairs lead out of the objective's domain, and would go on pressing against its edge.
            self.history.clear();
            self.history.gamma = gamma * length;
        } else if !self.history.admit(&trial) {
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

    fn step(&mut self, backend: &mut dyn Backend, walk: &mut Walk) -> Result<bool> {
        if self.reach.is_none() {
            self.restart(walk);
        }
        if self.try_step(backend, walk, false)? {
            return Ok(true);
        }
        self.history.clear();
        self.reach = Some(0.0);
        self.try_step(backend, walk, true)
    }
}
