//! The main loop: a method steps on one device until there is a reason to look at its point.

use crate::backend::{Backend, State};
use crate::error::Result;
use crate::method::Stepper;
use crate::progress::{IterationSummary, Monitor};
use crate::termination::{Pause, Rule, Status};

/// A step is progress if the objective falls by so many rounding errors, or the gradient to this share of its least.
pub const VISIBLE_FALL: f64 = 8.0;
const VISIBLE_FLATTENING: f64 = 0.9;
/// f32 gets so many times less patience than f64, which may follow it.
const F32_IMPATIENCE: u64 = 5;

/// Is asked after each step whether a checkpoint is due.
pub type Schedule<'a> = dyn FnMut(&State, &dyn Stepper) -> bool + 'a;

pub struct Descent<'a> {
    stepper: Box<dyn Stepper + 'a>,
    /// The value and the gradient's norm when either last fell by more than rounding.
    best_value: f64,
    best_gradient_norm: f64,
    /// The steps before and since then, on the present course.
    useful_steps: u64,
    idle_steps: u64,
    /// Whether the stepper has changed course since then.
    changed_in_vain: bool,
    /// The iteration at which to pause for a review, if any. It doubles each time.
    pub review: Option<u64>,
    /// Whether a stall first has the stepper change course.
    pub changes_course: bool,
}

impl<'a> Descent<'a> {
    pub fn new(stepper: Box<dyn Stepper + 'a>) -> Self {
        let best_value = f64::INFINITY;
        let best_gradient_norm = f64::INFINITY;
        Self {
            stepper,
            best_value,
            best_gradient_norm,
            useful_steps: 0,
            idle_steps: 0,
            changed_in_vain: false,
            review: None,
            changes_course: true,
        }
    }

    /// Steps until the next pause. But for a checkpoint, the state is then at the best point that it has visited.
    pub fn run(
        &mut self,
        backend: &mut dyn Backend,
        state: &mut State,
        rule: &Rule,
        monitor: &mut Monitor,
        schedule: &mut Schedule,
    ) -> Result<Pause> {
        let mut is_due = false;
        let pause = loop {
            let wants_digits = rule.tol.is_none() && self.stepper.is_inaccurate();
            let pause = if rule.measure(&state.measures) <= state.goal && !wants_digits {
                Pause::AtGoal
            } else if rule.is_unbounded(state, false) {
                Pause::Ended(Status::Unbounded)
            } else if let Some(status) = monitor.exhausted() {
                Pause::Ended(status)
            } else if is_due {
                break Pause::Checkpoint;
            } else if self.review.is_some_and(|review| monitor.iterations >= review) {
                Pause::Review
            } else if self.step(backend, state, monitor)? {
                is_due = schedule(state, &*self.stepper);
                continue;
            } else {
                Pause::Ended(monitor.exhausted().unwrap_or(Status::Stalled))
            };
            let goes_on = self.stepper.settle(backend, state)?
                || (pause == Pause::Ended(Status::Stalled) && self.change_course(backend, state)?);
            if !goes_on {
                break pause;
            }
        };
        if pause == Pause::Review {
            self.review = Some(2 * monitor.iterations);
        }
        monitor.evaluations += std::mem::take(&mut state.evaluations);
        if monitor.methods.is_empty() {
            monitor.note_method(self.stepper.method());
        }
        Ok(pause)
    }

    /// Whether the stepper cannot go on unless it is on the CPU.
    pub fn needs_cpu(&self) -> bool {
        self.stepper.needs_cpu()
    }

    /// Returns the state to the best point that it has visited.
    pub fn settle(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<()> {
        self.stepper.settle(backend, state).map(drop)
    }

    /// Forgets the steps that made no progress, once the arithmetic has more digits.
    pub fn renew_patience(&mut self) {
        self.best_value = f64::INFINITY;
        self.best_gradient_norm = f64::INFINITY;
        self.idle_steps = 0;
        self.changed_in_vain = false;
    }

    /// Takes a step and reports it. False if the stepper has stalled.
    fn step(&mut self, backend: &mut dyn Backend, state: &mut State, monitor: &mut Monitor) -> Result<bool> {
        if self.is_idling(backend.epsilon()) || !self.stepper.step(backend, state)? {
            return Ok(false);
        }
        monitor.evaluations += std::mem::take(&mut state.evaluations);
        self.note_progress(state, backend.epsilon());
        let method = self.stepper.method();
        let value = state.value;
        let optimality = state.measures.optimality;
        monitor.report(IterationSummary { method, value, optimality, infeasibility: 0.0 }, &mut || {
            let mut x = vec![0.0; backend.len()];
            backend.read_point(state.current.x, &mut x).map(|()| x)
        });
        Ok(true)
    }

    fn change_course(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        let hands_over = self.needs_cpu() && !backend.is_host();
        let changes = self.changes_course
            && !hands_over
            && !self.changed_in_vain
            && self.stepper.change_course(backend, state)?;
        if changes {
            self.useful_steps = 0;
            self.idle_steps = 0;
            self.changed_in_vain = true;
        }
        Ok(changes)
    }

    fn note_progress(&mut self, state: &State, epsilon: f64) {
        let fell = state.value < self.best_value - VISIBLE_FALL * epsilon * state.value.abs();
        let flattened = state.measures.gradient_norm < VISIBLE_FLATTENING * self.best_gradient_norm;
        self.idle_steps += 1;
        if fell {
            self.best_value = state.value;
        }
        if flattened {
            self.best_gradient_norm = state.measures.gradient_norm;
        }
        if fell || flattened {
            self.useful_steps += std::mem::take(&mut self.idle_steps);
            self.changed_in_vain = false;
        }
    }

    /// Steps that are judged by slopes can wander in rounding noise for ever. A slow solve earns more patience.
    fn is_idling(&self, epsilon: f64) -> bool {
        let patience = self.stepper.patience(self.useful_steps);
        self.idle_steps > if epsilon > f64::EPSILON { patience / F32_IMPATIENCE } else { patience }
    }
}
