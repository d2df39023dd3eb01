//! Users' files in and out: paths go in, and text, arrays, start points or linear and quadratic programs come out.
//!
//! Every reader takes time and memory linear in its input, and checks what a header promises against the file before
//! it allocates. Every writer goes through a [`Draft`], so a failed write leaves the old file whole.

mod arrays;
mod draft;
mod fits;
mod image;
mod market;
mod mps;
mod npy;
mod point;
mod source;
mod table;
mod text;

#[cfg(test)]
mod fuzz;
#[cfg(test)]
mod testing;

pub(crate) use arrays::{Rows, read_data};
pub(crate) use draft::Draft;
pub(crate) use fits::{Fit, FitsFile, Starts};
pub(crate) use mps::{Mps, read_mps};
pub(crate) use npy::NpyRows;
pub(crate) use point::{Block, Labels, Point, PointFormat, csv_text, read_point, write_point};
pub(crate) use source::{extension, quoted, suggestion};
pub(crate) use text::read_text;
