//! The solver for a problem with bounds alone.
//!
//! A [`descent`] runs a method on one device until its gradient is small. The CPU then checks the point in f64, the
//! [`examination`] measures what it could still gain, and the [`fallback`] decides whether and where the solve goes on.
//! A GPU's descent has a [`supervisor`], which takes it on to f64 by [`refinement`]. Under the device `auto`, a
//! [`contest`] finds the faster device. The [`solver`] keeps all that they have compiled.

mod contest;
mod covariance;
mod descent;
mod examination;
mod fallback;
mod gpu_products;
mod large;
mod local;
mod refinement;
mod resident;
mod solver;
mod supervisor;

#[cfg(test)]
pub use contest::{Clock, OWN_CLOCKS};
pub use fallback::Placement;
pub use solver::{BoxSolver, NotFinite, Outcome, Start, Wgsl};
