//! A [`Problem`] and [`Options`] in, a checked [`Solution`] out.
//!
//! [`descent`] runs a method on one device until its measure is small. The [`referee`] then judges the point in f64
//! on the CPU, by the rules in [`stopping`], and the [`ladder`] decides whether and where the solve goes on.

mod constrained;
mod descent;
mod ladder;
mod monitor;
mod options;
mod problem;
mod referee;
mod solution;
mod stopping;
#[cfg(test)]
mod tests;

pub(crate) use ladder::choose_gpu;
pub use monitor::Progress;
pub use options::{Device, Options, Precision};
pub use problem::Problem;
pub use solution::{GpuUsage, Seconds, Solution, Status};
