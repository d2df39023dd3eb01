//! How a solve ended, and the words for it.

use serde::Serialize;

use crate::choice::names;

/// How a solve ended. With any status, the solution holds the best point found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(into = "String")]
#[non_exhaustive]
pub enum Status {
    /// The stopping rule holds at the returned point, as evaluated in f64 on the CPU.
    Converged,
    /// [`Options::max_iter`](crate::Options::max_iter) was reached.
    IterationLimit,
    /// [`Options::time_limit`](crate::Options::time_limit) was reached.
    TimeLimit,
    /// No further progress was possible, and the stopping rule does not hold.
    Stalled,
    /// The objective improves without limit.
    Unbounded,
    /// No point was found that satisfies the constraints.
    Infeasible,
    /// The callback asked to stop.
    Interrupted,
    /// An instance of a batch has bad data.
    Invalid,
}

names!(Status, "status": Converged "converged", IterationLimit "iteration_limit", TimeLimit "time_limit",
    Stalled "stalled", Unbounded "unbounded", Infeasible "infeasible", Interrupted "interrupted", Invalid "invalid");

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

#[derive(Clone, Copy, Debug)]
pub struct Termination {
    pub status: Status,
    pub comparison: Comparison,
    /// Whether the comparison is by the rule for a point that no step improves.
    pub stalled: bool,
}

impl Termination {
    /// The message, given what the comparison measures.
    pub fn describe(&self, measure: &str) -> String {
        let Comparison { measured, allowed } = self.comparison;
        let comparison = match self.comparison.passes() {
            true => format!("{measure} is {measured:.2e}, within {allowed:.2e}"),
            false => format!("{measure} is {measured:.2e}, above {allowed:.2e}"),
        };
        match self.status {
            Status::Converged if self.stalled => format!("{comparison}, and rounding allows no better point"),
            Status::IterationLimit => {
                format!("{comparison} at the iteration limit; raise it, or start again from here")
            }
            Status::TimeLimit => format!("{comparison} at the time limit; raise it, or start again from here"),
            Status::Stalled => format!("{comparison}, but no step improves the point"),
            Status::Unbounded => "the objective improves without limit; a bound may be missing".into(),
            Status::Interrupted => format!("stopped on request; {comparison}"),
            _ => comparison,
        }
    }
}
