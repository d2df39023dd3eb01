//! Bound-constrained minimisation.

mod backend;
mod cpu;
mod data;
mod error;
mod files;
mod gpu;
mod model;
mod program;

pub use data::Data;
pub use error::{Error, ErrorKind, Result};
pub use gpu::{Adapter, adapters};
pub use model::{Array, Builder, Expression, Model, Operand, Relation};
