//! Projected Levenberg-Marquardt, for a sum of any number of squares in a few variables.
//!
//! The steps are written once over SIMD lanes. A single problem takes one lane, and a batch all of them.

mod levenberg_marquardt;
pub mod shader;
mod stepper;

pub use levenberg_marquardt::{FIRST_DAMPING, LevenbergMarquardt};
pub use stepper::Lm;
