//! Bound-constrained minimisation.

mod data;
mod error;
mod files;

pub use data::Data;
pub use error::{Error, ErrorKind, Result};
