//! The main loop: a method steps on one device until there is a reason to look at its point.

use std::time::Instant;

use super::Status;
use super::monitor::{Iterate, Monitor};
use super::stopping::Rule;
use crate::backend::Backend;
use crate::error::Result;
use crate::method::{Stepper, Walk};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    /// The device's measure has reached the walk's goal.
    AtGoal,
    /// It is time to save the point.
    Checkpoint,
    Ended(Status),
}

pub struct Descent<'a> {
    stepper: Box<dyn Stepper + 'a>,
    /// The value and the residual when either last fell by more than rounding, and the steps before and since.
    best_value: f64,
    best_residual: f64,
    useful_steps: u64,
    idle_steps: u64,
}

impl<'a> Descent<'a> {
    pub fn new(stepper: Box<dyn Stepper + 'a>) -> Self {
        Self { stepper, best_value: f64::INFINITY, best_residual: f64::INFINITY, useful_steps: 0, idle_steps: 0 }
    }

    pub fn run(
        &mut self,
        (backend, walk): (&mut dyn Backend, &mut Walk),
        rule: &Rule,
        monitor: &mut Monitor,
        checkpoint: Option<Instant>,
    ) -> Result<Pause> {
        let pause = loop {
            if rule.measure(&walk.measures) <= walk.goal {
                break Pause::AtGoal;
            }
            if rule.is_unbounded(walk) {
                break Pause::Ended(Status::Unbounded);
            }
            if let Some(status) = monitor.exhausted() {
                break Pause::Ended(status);
            }
            if checkpoint.is_some_and(|time| Instant::now() >= time) {
                break Pause::Checkpoint;
            }
            let moved = !self.is_idling(backend.epsilon()) && self.stepper.step(backend, walk)?;
            monitor.evaluations += std::mem::take(&mut walk.evaluations);
            if !moved {
                break Pause::Ended(monitor.exhausted().unwrap_or(Status::Stalled));
            }
            self.note_progress(walk, backend.epsilon());
            let (method, value, optimality) = (self.stepper.method(), walk.value, walk.measures.optimality);
            monitor.report(Iterate { method, value, optimality, infeasibility: 0.0 }, &mut || {
                let mut x = vec![0.0; backend.len()];
                backend.read_point(walk.here.x, &mut x).map(|()| x)
            });
        };
        monitor.note_method(self.stepper.method());
        Ok(pause)
    }

    fn note_progress(&mut self, walk: &Walk, epsilon: f64) {
        let fell = walk.value < self.best_value - 8.0 * epsilon * walk.value.abs();
        let flattened = walk.measures.residual < 0.9 * self.best_residual;
        self.idle_steps += 1;
        if fell {
            self.best_value = walk.value;
        }
        if flattened {
            self.best_residual = walk.measures.residual;
        }
        if fell || flattened {
            self.useful_steps += std::mem::take(&mut self.idle_steps);
        }
    }

    /// Steps that are judged by slopes can wander in rounding noise for ever. A slow solve earns more patience, and
    /// f32 gets little, since f64 may follow it.
    fn is_idling(&self, epsilon: f64) -> bool {
        let patience = 50 + self.useful_steps / 2;
        self.idle_steps > if epsilon > f64::EPSILON { patience / 5 } else { patience }
    }
}
