//! The front end, which compiles model text, matrix files or a builder's expressions, with their data, to a program.
//!
//! `syntax` reads text into a tree, which `builder` and `matrix` also make. `lower` turns the tree into a program.
//! `arrays` does that for the operations of a traced function, and `nl` for the files of modelling tools.

// Only the Python package writes this form.
#[cfg_attr(not(feature = "python"), allow(dead_code, unused_imports))]
pub(crate) mod arrays;
mod binding;
mod builder;
mod compiled;
mod definition;
mod fault;
mod form;
mod lower;
mod matrix;
mod names;
mod nl;
mod set;
mod syntax;
#[cfg(test)]
mod tests;

pub use self::builder::{Array, Builder, Expression, Operand, Relation};
pub(crate) use self::compiled::Compiled;
pub use self::definition::Model;
pub(crate) use self::lower::{Grid, IndexMap, write_rows};
pub(crate) use self::names::Names;
pub(crate) use self::nl::{Answer, read_nl, write_sol};
