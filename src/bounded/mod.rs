//! The solver for a problem with bounds alone.
//!
//! A [`descent`] runs a method on one device until its gradient is small. The CPU then checks the point in f64, the
//! [`examination`] measures what it could still gain, and the [`fallback`] decides whether and where the solve goes on. The [`solver`] keeps all that they have compiled.

mod covariance;
mod descent;
mod examination;
mod fallback;
mod large;
mod local;
mod resident;
mod solver;

pub use solver::{BoxSolver, NotFinite, Outcome, Start, Wgsl};
