//! The comparison that ended a solve, and the words for it.

use crate::status::Status;

const STALL_ADVICE: &str =
    "centre and scale the data, smooth any jump, check a gradient that you wrote, or set a looser tol";

/// A measure beside the most that a rule allows it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Comparison {
    pub measured: f64,
    pub allowed: f64,
}

impl Comparison {
    pub fn passes(self) -> bool {
        self.measured <= self.allowed
    }

    /// At most 1 if it passes, and never NaN.
    pub fn ratio(self) -> f64 {
        match self.measured / self.allowed {
            _ if self.measured == 0.0 => 0.0,
            ratio if ratio.is_nan() => f64::INFINITY,
            ratio => ratio.abs(),
        }
    }

    /// The next goal for a device whose `measured` value failed this comparison. Allowances move with the point, so it
    /// falls by three digits at most.
    pub fn tightened(self, measured: f64) -> f64 {
        measured * (0.7 * self.allowed / self.measured).clamp(1e-3, 0.5)
    }

    /// The one that is furthest from passing.
    pub fn worst(comparisons: impl IntoIterator<Item = Self>) -> Self {
        comparisons.into_iter().max_by(|a, b| a.ratio().total_cmp(&b.ratio())).unwrap_or_default()
    }
}

/// What a comparison measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    Gain,
    Named(&'static str),
}

#[derive(Clone, Copy, Debug)]
pub struct Termination {
    pub status: Status,
    pub comparison: Comparison,
    pub measure: Measure,
}

impl Termination {
    pub fn describe(&self) -> String {
        let Comparison { measured, allowed } = self.comparison;
        let side = if self.comparison.passes() { "within" } else { "above" };
        let comparison = match self.measure {
            Measure::Gain if !measured.is_finite() => "the objective can still improve".into(),
            Measure::Gain => format!("the gain that remains is {measured:.2e}, {side} {allowed:.2e}"),
            Measure::Named(name) => format!("{name} is {measured:.2e}, {side} {allowed:.2e}"),
        };
        match self.status {
            Status::IterationLimit => {
                format!("{comparison} at the iteration limit; raise it, or start again from here")
            }
            Status::TimeLimit => format!("{comparison} at the time limit; raise it, or start again from here"),
            Status::Stalled => format!("{comparison}, but no step improves the point; {STALL_ADVICE}"),
            Status::Unbounded => "the objective improves without limit; a bound may be missing".into(),
            Status::Interrupted => format!("stopped on request; {comparison}"),
            _ => comparison,
        }
    }
}
