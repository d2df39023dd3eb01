//! The prepared [`Problem`], and the choice of a solver for it.
//!
//! [`strategy`] maps a problem's structure to its device and methods. [`starts`] solves from several starts, and a
//! [`pool`] lends prepared problems to threads. A model with convex kinks is solved as a [`smooth`] one.

#[cfg(test)]
mod gpu_tests;
mod inside;
mod messages;
mod pool;
mod prepared;
mod problem;
mod smooth;
mod solvers;
pub mod starts;
pub mod strategy;
#[cfg(test)]
mod tests;

pub use pool::Pool;
pub use problem::Problem;
