//! Bound-constrained minimisation.

mod backend;
mod data;
mod error;
mod files;
mod gpu;
mod program;

pub use data::Data;
pub use error::{Error, ErrorKind, Result};
