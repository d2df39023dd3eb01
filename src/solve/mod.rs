//! The prepared [`Problem`], and the choice of a solver for it.
//!
//! [`strategy`] maps a problem's structure to its device and methods. [`starts`] solves from several starts, and a
//! [`pool`] lends prepared problems to threads.

mod pool;
mod prepared;
mod problem;
pub mod starts;
pub mod strategy;
#[cfg(test)]
mod tests;

pub use pool::Pool;
pub use problem::Problem;
