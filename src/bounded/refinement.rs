//! Mixed-precision refinement: the *rounds* in which a GPU works in f32 on offsets from a centre (`gpu/offsets.rs`).
//!
//! Each round ends with one f64 gradient from the CPU, at the next centre. Its true gain, beside the one that the GPU
//! has summed, sets the length of the next, as the ratio of a trust region does.

use super::descent::VISIBLE_FALL;
use crate::backend::State;
use crate::options::Method;

/// The steps in the first round, and the most in any.
const FIRST_LEN: u64 = 64;
const MAX_LEN: u64 = 1024;
/// A Newton step goes as far as many others.
const NEWTON_WEIGHT: u64 = 16;
/// A round ends once the gradient has fallen to this share of its peak, before the rounding of the offsets shows.
const REDUCTION: f64 = 1e-3;
/// A round doubles after a gain within this share of the prediction, and falls to a quarter after one outside the next.
const GOOD_ERROR: f64 = 0.1;
const POOR_ERROR: f64 = 0.5;
/// A change of the value within so many rounding errors tells nothing of the prediction.
const NOISE: f64 = 256.0;
/// A round whose gain is hidden by rounding is of use if it takes the gradient to this share of its least.
const FLATTENING: f64 = 0.7;
/// After so many useless rounds in a row, f32 can do no more.
const PATIENCE: u32 = 3;

pub struct Rounds {
    len: u64,
    steps: u64,
    /// The greatest norm of the gradient in this round, and the least at any centre.
    peak: f64,
    least: f64,
    /// The value at this round's centre.
    value: f64,
    useless: u32,
}

impl Rounds {
    pub fn new(centre: &State) -> Self {
        let norm = centre.measures.gradient_norm;
        Self { len: FIRST_LEN, steps: 0, peak: norm, least: norm, value: centre.value, useless: 0 }
    }

    /// Counts a step, and tells whether it ends the round.
    pub fn is_over(&mut self, state: &State, method: Method) -> bool {
        self.steps += if method == Method::Newton { NEWTON_WEIGHT } else { 1 };
        self.peak = self.peak.max(state.measures.gradient_norm);
        self.steps >= self.len || state.measures.gradient_norm <= REDUCTION * self.peak
    }

    /// Begins the next round, given the value that the GPU `predicted` for its centre. False if none is worth taking.
    pub fn advance(&mut self, predicted: f64, centre: &State) -> bool {
        let rounding = f64::EPSILON * self.value.abs();
        let [promised, gained] = [predicted, centre.value].map(|value| self.value - value);
        let is_within = |share: f64| (promised - gained).abs() <= share * promised + NOISE * rounding;
        let norm = centre.measures.gradient_norm;
        let is_useful = (gained > VISIBLE_FALL * rounding && is_within(POOR_ERROR)) || norm < FLATTENING * self.least;
        log::debug!(
            "a round of {} steps gained {gained:.2e} for {promised:.2e}, with a gradient of {norm:.1e}",
            self.steps
        );
        if !is_within(POOR_ERROR) {
            self.len = (self.len.min(self.steps) / 4).max(1);
        } else if is_within(GOOD_ERROR) && self.steps >= self.len {
            self.len = (2 * self.len).min(MAX_LEN);
        }
        self.useless = if is_useful { 0 } else { self.useless + 1 };
        *self = Self { len: self.len, least: self.least.min(norm), useless: self.useless, ..Self::new(centre) };
        self.useless < PATIENCE
    }

    /// Whether the latest round was of no use, so that a stall in this one is the method's and not the centre's.
    pub fn is_stuck(&self) -> bool {
        self.useless > 0
    }
}
