//! Minimises `f(x)` over `l <= x <= u`, for one problem with millions of variables or a million small ones.
//!
//! Write the objective once, as algebra. It is differentiated and solved in compute shaders or on the CPU's vector
//! units, and the CPU checks the result in f64.
//!
//! ```
//! use boxmin::{Model, Options, Problem, Status};
//!
//! let mut model = Model::parse(
//!     "param n; param y {1..n};
//!      var x {1..n} >= 0, <= 1;
//!      minimize misfit: sum {i in 1..n} (x[i] - y[i])^2 + sum {i in 2..n} (x[i] - x[i-1])^2;",
//! )?;
//! model.set("y", vec![-2.0, 0.5, 3.0])?;
//! let solution = Problem::new(&model)?.solve(&Options::default())?;
//! assert_eq!(solution.status, Status::Converged);
//! assert!((solution.x[1] - 0.5).abs() < 1e-9);
//! # Ok::<(), boxmin::Error>(())
//! ```
//!
//! | The objective is | Start from | Runs on |
//! | --- | --- | --- |
//! | model text, or an MPS or QPS file | [`Model::parse`], [`Model::open`] | either device |
//! | a Rust expression | [`Builder`] | either device |
//! | a closure with its gradient | [`Problem::from_fn`] | the CPU |
//! | your own WGSL function | [`Problem::from_wgsl`] | a GPU |
//!
//! The library prints nothing. Warnings, such as a fall back from a GPU to the CPU, go to the `log` crate.

#![warn(missing_docs)]

mod backend;
mod batch;
mod bounded;
mod bounds;
mod choice;
mod command;
mod constrained;
mod cpu;
mod data;
mod derivatives;
mod error;
mod files;
mod gpu;
mod indices;
mod linalg;
mod memory;
mod method;
mod model;
mod options;
mod pattern;
mod program;
mod progress;
#[cfg(feature = "python")]
mod python;
mod reformulation;
mod simd;
mod solution;
mod solve;
mod sqp;
mod status;
mod termination;
mod usage;
mod values;
mod workers;

pub use batch::{Batch, BatchSolution, Instances};
#[doc(hidden)]
pub use command::run_command;
pub use data::Data;
pub use error::{Error, ErrorKind, Result};
pub use gpu::{Adapter, adapters};
pub use model::{Array, Builder, Expression, Model, Operand, Relation};
pub use options::{Device, Identification, Method, Options, Precision, Secant, Verify};
pub use progress::Progress;
pub use solution::Solution;
pub use solve::Problem;
pub use status::Status;
pub use usage::{GpuUsage, Seconds};
