//! The array builder: a model as [`operation`]s on whole arrays, which is what tracing a NumPy function gives.
//!
//! An array is lowered to one expression over its domain, and so takes no memory until [`reuse`] finds that storing it
//! pays. A slice, a transpose or a broadcast only changes that expression's index maps. A matrix product or a
//! convolution is a sum of a product of two such views, which the search for structures then gives its kernel.

mod explain;
mod gather;
mod lowering;
mod model;
mod operation;
mod program;
mod reshape;
mod reuse;
mod sums;
mod triangle;

pub use self::explain::explain;
pub use self::model::{ArrayModel, Bounded, Variable};
pub use self::operation::{Coordinate, Kind, Operation};
pub use self::program::{evaluate, lower};
