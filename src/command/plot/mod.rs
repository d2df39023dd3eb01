//! The pictures of `--plot`: a solve's convergence, its two-dimensional variables, and the maps of a batch.

mod field;
mod figure;
mod history;
mod maps;

pub use self::field::FieldPicture;
pub use self::history::Plot;
pub use self::maps::MapsPicture;
