//! Every rule that ends a solve. `docs/stopping.md` states them, with their reasons.
//!
//! A box solve stops in [`Checker::decide`], and one with general constraints when a [`KktPoint`] passes.

mod check;
mod gradient;
mod infeasible;
mod kkt;
mod status;
mod terms;
mod unbounded;

pub use check::{Checker, Decision, OFF_SINGULARITY, Pause};
pub use gradient::Rule;
pub use infeasible::farkas_ratio;
pub use kkt::{KktCheck, KktPoint};
pub use status::{Status, Termination};
pub use terms::perturbed;
pub use unbounded::{RUNAWAY_GROWTH, RUNAWAY_VALUE, diverges, is_unbounded_ray};
