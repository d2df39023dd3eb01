//! Every rule that ends a solve. `docs/stopping.md` states them, with their reasons.
//!
//! A box solve stops in [`Checker::decide`], and one with general constraints when a [`KktPoint`] passes.

mod check;
mod comparison;
mod gain;
mod gradient;
mod infeasible;
mod kkt;
mod terms;
mod unbounded;

pub use check::{Checker, Decision, Examiner, OFF_SINGULARITY, Occasion, Pause};
pub use comparison::{Comparison, Termination};
pub use gain::{Baseline, Finding, GainScales, Patience};
pub use gradient::Rule;
pub use infeasible::farkas_ratio;
pub use kkt::{KktCheck, KktPoint, allowed_violation};

pub use crate::status::Status;
pub use terms::perturbed;
pub use unbounded::{RUNAWAY_GROWTH, RUNAWAY_VALUE, diverges, is_unbounded_ray};
