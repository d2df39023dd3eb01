//! The test of a box problem's gradient. With a tolerance it is the stopping rule, and without one it tells when the
//! gain is worth measuring.

use super::comparison::Measure;
use super::unbounded::has_run_away;
use crate::backend::{Measures, State};

/// The default rule wants the free gradient this far below its size at the start.
const REDUCTION: f64 = 1e-6;
/// No entry may be more than this share of its own sensitivity.
const OWN_SHARE: f64 = 1e-4;
/// The share of the largest sensitivity that is accepted once no step makes progress.
const STALLED_SHARE: f64 = 1e-8;

#[derive(Clone, Copy, Debug, Default)]
pub struct Rule {
    /// The user's bound on the optimality. `None` selects the default rule.
    pub tol: Option<f64>,
    pub start_value: f64,
    pub start: Measures,
    /// The largest magnitude of the free gradient at the start, or at the model's own start if that is greater.
    pub start_gradient_norm: f64,
}

impl Rule {
    /// The measure that a device watches, and the value at which it first asks for a check.
    pub fn measure(&self, measures: &Measures) -> f64 {
        if self.tol.is_some() { measures.optimality } else { measures.gradient_norm }
    }

    pub fn first_goal(&self) -> f64 {
        self.tol.unwrap_or(REDUCTION * self.start_gradient_norm)
    }

    /// The most that the default rule allows an entry of the free gradient, among `len` variables.
    ///
    /// An entry's *sensitivity* is its change for each unit of relative change in the variables: about the size of
    /// the terms that have to cancel in it. `largest` is the greatest of them.
    pub fn allowance(&self, len: usize, sensitivity: f64, largest: f64, stalled: bool) -> f64 {
        if stalled {
            return (OWN_SHARE * sensitivity).min(STALLED_SHARE * largest).max(16.0 * f64::EPSILON * largest);
        }
        // Digits cost little in a small problem, and the rounding of a large one hides them sooner.
        let share = (1e-13 * len as f64).clamp(1e-12, 1e-7);
        // In a narrow valley the one slope that leads on is tiny beside the others, and shows only against its own terms.
        let own = (1e-14 * (len as f64).powi(2)).clamp(1e-12, OWN_SHARE) * sensitivity;
        own.min(share * largest).min(REDUCTION * self.start_gradient_norm)
    }

    pub fn is_unbounded(&self, state: &State, stalled: bool) -> bool {
        has_run_away(self.start_value, &self.start, state, stalled)
    }

    pub fn measure_name(&self) -> Measure {
        Measure::Named(if self.tol.is_some() { "the projected gradient" } else { "the largest scaled gradient entry" })
    }
}
