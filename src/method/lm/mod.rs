//! Projected Levenberg-Marquardt, for a sum of squares or a Poisson likelihood in a few variables.
//!
//! The steps are written once over SIMD lanes. A single problem takes one lane, and a batch all of them.

mod levenberg_marquardt;
pub mod shader;
mod stepper;

pub use levenberg_marquardt::{ERROR_SHARE, FINISHING_DAMPING, FIRST_DAMPING, LevenbergMarquardt, error_decrement};
pub use stepper::Lm;
