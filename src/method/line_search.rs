//! The line search along the projected path `P(x + t d)`.

use crate::backend::State;
use crate::backend::{Backend, Direction, Record, Step, Trial};
use crate::error::Result;

/// A step must gain this share of what the old gradient promises for it.
const SUFFICIENT: f64 = 1e-4;
const SUFFICIENT_IF_HALVING: f64 = 0.1;
/// A step is lengthened while the slope at its end keeps this share of that at its start.
const STEEP: f64 = 0.9;
const MAX_EXTENSIONS: usize = 24;

pub struct LineSearch<'a> {
    pub direction: Direction<'a>,
    /// The first length to try, and in the end the one that was taken.
    pub length: f64,
    /// The threshold at the new point.
    pub threshold: f64,
    /// How far above the current value a step is measured from. Positive in a nonmonotone search.
    pub slack: f64,
    /// A change of the objective below this is rounding, and the slopes judge the step instead.
    pub noise: f64,
    pub record: Option<Record<'a>>,
    /// Whether a trial point had a value or a slope that is not finite.
    pub left_domain: bool,
    /// Whether to search as Armijo did: halve a failed step, and never lengthen one.
    pub halves: bool,
}

/// The change of the objective that rounding may hide.
pub fn noise(backend: &dyn Backend, state: &State) -> f64 {
    256.0 * backend.epsilon() * state.value.abs()
}

impl<'a> LineSearch<'a> {
    /// A monotone search from length 1.
    pub fn new(backend: &dyn Backend, state: &State, direction: Direction<'a>, threshold: f64) -> Self {
        let noise = noise(backend, state);
        Self { direction, length: 1.0, threshold, slack: 0.0, noise, record: None, left_domain: false, halves: false }
    }

    /// The search of the papers behind `pas-lbfgs` and `qnas`.
    pub fn halving(self) -> Self {
        Self { halves: true, ..self }
    }

    /// Allows for an objective that is a small difference of large terms. For a second try, after a failure.
    pub fn distrust_values(&mut self, backend: &dyn Backend, state: &State) {
        let epsilon = backend.epsilon();
        self.noise = self.noise.max(0.1 * epsilon.sqrt() * state.value.abs() + 4.0 * epsilon * state.magnitude);
    }

    /// [`Self::run`], and after a failure the same again with less trust in values.
    pub fn run_twice(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<Option<Trial>> {
        let length = self.length;
        if let Some(trial) = self.run(backend, state)? {
            return Ok(Some(trial));
        }
        self.length = length;
        self.distrust_values(backend, state);
        self.run(backend, state)
    }

    /// Leaves an acceptable point in the state's trial point, and returns what was found there.
    pub fn run(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<Option<Trial>> {
        let mut shortened = false;
        for _ in 0..state.max_trials {
            let trial = self.try_length(backend, state)?;
            if self.is_acceptable(state, &trial) {
                return Ok(Some(if shortened || self.halves { trial } else { self.extend(backend, state, trial)? }));
            }
            let stood_still = trial.value == state.value && trial.slope_before == 0.0 && trial.slope_after == 0.0;
            if (stood_still && (shortened || self.length > 1e6)) || state.is_out_of_time() {
                break;
            }
            shortened |= !stood_still;
            self.left_domain |= !trial.is_finite();
            self.length *= if stood_still { 16.0 } else { self.shortening(state, &trial) };
        }
        Ok(None)
    }

    fn extend(&mut self, backend: &mut dyn Backend, state: &mut State, mut best: Trial) -> Result<Trial> {
        for _ in 0..MAX_EXTENSIONS.min(state.max_trials - 1) {
            if best.slope_after >= STEEP * best.slope_before || state.is_out_of_time() {
                break;
            }
            self.length *= 4.0;
            let trial = self.try_length(backend, state)?;
            let change = self.change(state, &trial);
            let best_change = self.change(state, &best);
            if !self.is_acceptable(state, &trial) || change > best_change {
                // Evaluating the better point again costs less than keeping a third one in memory.
                self.length /= 4.0;
                return self.try_length(backend, state).and_then(|again| match again.is_finite() {
                    true => Ok(again),
                    false => Err(crate::error::Error::data("the objective gave two different results at one point")),
                });
            }
            best = trial;
            if change == best_change {
                break;
            }
        }
        Ok(best)
    }

    fn try_length(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<Trial> {
        let record = self.record.as_mut().map(|record| Record { products: record.products, ..*record });
        let direction = self.direction;
        let length = self.length;
        let threshold = self.threshold;
        state.try_step(backend, Step { from: state.current, to: state.trial, direction, length, threshold, record })
    }

    /// The change of the objective. Where rounding hides it, the trapezoid rule on the two slopes stands in, as in
    /// the approximate Wolfe conditions of Hager and Zhang.
    fn change(&self, state: &State, trial: &Trial) -> f64 {
        let change = trial.value - state.value;
        if change.abs() <= self.noise { 0.5 * (trial.slope_before + trial.slope_after) } else { change }
    }

    fn is_acceptable(&self, state: &State, trial: &Trial) -> bool {
        let promised = trial.slope_before;
        let share = if self.halves { SUFFICIENT_IF_HALVING } else { SUFFICIENT };
        trial.is_finite() && promised < 0.0 && self.change(state, trial) <= self.slack + share * promised
    }

    /// The share of a failed step at which the cubic through both values and slopes is least, kept well inside.
    fn shortening(&self, state: &State, trial: &Trial) -> f64 {
        if self.halves {
            return 0.5;
        }
        let before = trial.slope_before;
        let after = trial.slope_after;
        let change = self.change(state, trial);
        if !(trial.is_finite() && before < 0.0 && after.is_finite()) {
            return 0.2;
        }
        // In units of the first slope, so that no square overflows.
        let after = after / -before;
        let change = change / -before;
        let mixed = after - 1.0 - 3.0 * change;
        let root = (mixed * mixed + after).sqrt();
        let cubic = 1.0 - (after + root - mixed) / (after + 1.0 + 2.0 * root);
        let quadratic = 0.5 / (change + 1.0);
        // A cubic fits a steep wall badly, and lies too far out. Moré and Thuente meet the quadratic half way.
        let share = if cubic < quadratic { cubic } else { 0.5 * (cubic + quadratic) };
        if share.is_nan() { 0.1 } else { share.clamp(if change > 1e3 { 0.01 } else { 0.1 }, 0.7) }
    }
}
