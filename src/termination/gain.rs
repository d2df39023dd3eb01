//! The default rule: what the objective could still gain is negligible beside its size and its decrease.

use super::comparison::Comparison;

/// The share of the objective, or of its decrease if that is less, that may be left to gain.
const SHARE: f64 = 1e-7;
/// Once Newton steps have to be taken at all, they go on to this share. It costs a step, and gives `x` its digits.
const AIMED_SHARE: f64 = 1e-13;
/// The rounding errors that a value or a variable is taken to have.
const ROUNDING: f64 = 4.0 * f64::EPSILON;
/// An objective that falls to 0 has no size of its own. Where steps cannot follow it down to rounding, this share of
/// its decrease or of its terms stands in.
const VANISHED: f64 = 1e-14;
/// So many steps in a row that neither halve the gain nor lower the objective beyond the allowance are a stall.
const IDLE_STEPS: usize = 3;
/// A variable that ends near 0 takes this share of its start as its size.
const START_SHARE: f64 = 1e-3;

/// Where a solve began. For a warm start it is the problem's own start, or each solve would ask for more digits.
#[derive(Clone, Copy)]
pub struct Baseline<'a> {
    pub x: &'a [f64],
    /// Infinite if the start is not feasible.
    pub value: f64,
}

impl Baseline<'_> {
    /// The size of variable `i`, which is now at `x`. It may be far too large, if the variable has rightly shrunk.
    pub fn size(&self, i: usize, x: f64) -> f64 {
        x.abs().max(START_SHARE * self.x[i].abs())
    }
}

/// The sizes that a gain is compared with. All have the objective's units, and none depends on the variables'.
#[derive(Clone, Copy, Debug)]
pub struct GainScales {
    pub value: f64,
    /// Since the baseline.
    pub decrease: f64,
    /// The sum of `|g_i x_i|` over the free variables, and the like for the constraints with their multipliers.
    pub linear_terms: f64,
    /// Half the sum of `|H_ii| x_i^2` over the free variables.
    pub quadratic_terms: f64,
    /// The same with [`Baseline::size`] for `x`, which is all the scale there is where `x` and the objective fall to 0.
    pub start_terms: f64,
}

impl GainScales {
    /// The gain that the rounding of the objective and of the variables accounts for.
    fn rounding(&self) -> f64 {
        let terms = self.quadratic_terms.max(self.start_terms.min(self.decrease));
        ROUNDING * (self.value.abs() + self.linear_terms + ROUNDING * terms) + f64::MIN_POSITIVE
    }

    fn size(&self) -> f64 {
        self.value.abs().min(self.decrease.max(0.0))
    }

    pub fn allowed(&self) -> f64 {
        SHARE * self.size() + self.rounding()
    }

    pub fn aim(&self) -> f64 {
        AIMED_SHARE * self.size() + self.rounding()
    }

    /// The allowance where Newton steps are too dear, or gain no more. `noise` is that measured in the objective.
    pub fn allowed_at_last(&self, noise: f64) -> f64 {
        self.allowed() + VANISHED * self.quadratic_terms.min(self.decrease.max(0.0)) + noise
    }
}

/// How a measure of the gain has ended. The point may have moved.
#[derive(Clone, Copy, Debug)]
pub enum Finding {
    /// No further step is needed, or none helps.
    Settled(Comparison),
    /// A step would still help.
    Unfinished(Comparison),
}

impl Finding {
    pub fn comparison(self) -> Comparison {
        let (Self::Settled(comparison) | Self::Unfinished(comparison)) = self;
        comparison
    }
}

/// Tells Newton steps that make progress from those that wander in rounding.
#[derive(Default)]
pub struct Patience {
    least_gain: Option<f64>,
    idle_steps: usize,
}

impl Patience {
    /// Notes a step that predicted `gain` and lowered the objective by `fall`. False if that makes a stall.
    pub fn allows(&mut self, gain: f64, fall: f64, scales: &GainScales) -> bool {
        let least = self.least_gain.unwrap_or(f64::INFINITY);
        self.idle_steps = if gain < 0.5 * least || fall > scales.allowed() { 0 } else { self.idle_steps + 1 };
        self.least_gain = Some(least.min(gain));
        self.idle_steps < IDLE_STEPS
    }
}
