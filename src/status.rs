//! How a solve ended.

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
