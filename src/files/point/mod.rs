//! Files that hold a solution. Any of them can be read back as a start point.

mod read;
#[cfg(test)]
pub(super) mod tests;
mod write;

use std::borrow::Cow;
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};

pub(crate) use self::read::read_point;
pub(super) use self::read::{check_format, check_layout};
pub(crate) use self::write::write_point;
use super::source::unwritable;
use crate::error::Result;

/// The `"format"` of a JSON point. It rises only if an older reader would misread a newer file.
pub(super) const JSON_FORMAT: u64 = 1;

/// A solution, with one entry per variable in each slice.
pub(crate) struct Point<'a> {
    pub(crate) x: &'a [f64],
    pub(crate) lower: &'a [f64],
    pub(crate) upper: &'a [f64],
    pub(crate) multipliers: &'a [f64],
}

/// The user's names for the entries of a point.
pub(crate) trait Labels {
    fn len(&self) -> usize;
    /// A name like `x[1,2]`.
    fn label(&self, index: usize) -> String;
    /// One block per declared variable.
    fn blocks(&self) -> Vec<Block>;
}

/// Where a declared variable lies in the point, row-major.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Block {
    pub(crate) name: String,
    pub(crate) offset: usize,
    pub(crate) shape: Vec<usize>,
}

impl Block {
    pub(crate) fn entries(&self) -> Range<usize> {
        self.offset..self.offset + self.shape.iter().product::<usize>()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PointFormat {
    Npy,
    Csv,
    Json,
    Png,
}

impl PointFormat {
    /// The format that the extension asks for, if it can hold these variables.
    pub(crate) fn of(path: &Path, labels: &dyn Labels) -> Result<Self> {
        match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
            Some("npy") => Ok(Self::Npy),
            Some("csv") => Ok(Self::Csv),
            Some("json") => Ok(Self::Json),
            Some("png") => image_block(labels).map(|_| Self::Png).map_err(|cause| unwritable(path, cause)),
            _ => Err(unwritable(path, "the name must end in .npy, .csv, .json or .png")),
        }
    }
}

/// The variable that an image shows.
fn image_block(labels: &dyn Labels) -> Result<Block, String> {
    let planes = labels.blocks().into_iter().filter(|block| block.shape.len() == 2 && !block.entries().is_empty());
    match <[Block; 1]>::try_from(planes.collect::<Vec<_>>()) {
        Ok([block]) => Ok(block),
        Err(planes) => {
            Err(format!("an image needs exactly one two-dimensional variable, and the model has {}", planes.len()))
        }
    }
}

/// A name as the content of a CSV cell, which a `csv::Writer` then quotes. A leading apostrophe keeps a spreadsheet
/// from running it as a formula.
pub(crate) fn csv_text(name: &str) -> Cow<'_, str> {
    // A name's own apostrophe is doubled, so that no two names give the same cell.
    let is_formula = name.starts_with(|c: char| c.is_whitespace() || "=+-@'".contains(c));
    if is_formula { Cow::Owned(format!("'{name}")) } else { Cow::Borrowed(name) }
}
