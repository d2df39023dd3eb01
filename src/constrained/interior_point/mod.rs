//! A primal-dual interior-point method with sparse factorisations, on the CPU.
//!
//! [`mehrotra`] solves linear and convex quadratic programs, and [`nonlinear`] all others. Both regularise the Newton
//! equations as a proximal method of multipliers does, and both let [`polish`] end exactly on the active bounds.

mod iterate;
mod line_search;
pub mod mehrotra;
pub mod nonlinear;
mod polish;
mod preset;
mod ray;
mod subproblem;

pub use preset::Preset;
