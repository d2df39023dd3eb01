//! Readers and writers of users' files: text, arrays, points, results of batches, and linear and quadratic programs.
//!
//! Every reader takes time and memory linear in its input, and checks what a header promises against the file before
//! it allocates. Every writer goes through an [`AtomicFile`], so a failed write leaves the old file whole.

mod arrays;
mod atomic;
mod cursor;
mod element;
mod image;
mod instances;
mod market;
mod mps;
mod npy;
mod npz;
mod point;
mod results;
mod source;
mod table;
mod text;
mod tiff;

#[cfg(test)]
mod fuzz;
#[cfg(test)]
mod testing;

pub(crate) use arrays::{is_array_file, read_data};
pub(crate) use atomic::{AtomicFile, remove_drafts};
pub(crate) use instances::{AxisName, Cut, InstanceArray};
pub(crate) use mps::{Mps, read_mps};
pub(crate) use point::{Block, Labels, Point, PointFormat, csv_text, read_point, write_point};
pub(crate) use results::{InstanceResult, ResultsFile, Starts};
pub(crate) use source::{extension, quoted, suggestion};
pub(crate) use text::{decode_text, read_text, read_unpacked};
