//! Opens an array in the format that its extension names.

use std::ops::Range;
use std::path::Path;

use super::image::read_image;
use super::market::read_market;
use super::npy::NpyFile;
use super::npz::open_npz;
use super::source::{extension, file_error, quoted};
use super::table::Table;
use super::text::with_text;
use super::tiff::TiffFile;
use crate::data::Data;
use crate::error::Result;
use crate::workers::Workers;

/// Reads an array whole. `part` names a column of a table or an array of an archive.
pub(crate) fn read_data(path: &Path, part: Option<&str>, workers: Workers) -> Result<Data> {
    match Format::of(path, part)?.open(path, part, workers)? {
        Array::Npy(file) => file.into_data(),
        Array::Tiff(file) => file.into_data(),
        Array::Memory(data) => Ok(data),
    }
}

pub(crate) fn is_array_file(path: &Path) -> bool {
    // AMPL's data statements are often kept in `.txt` files.
    extension(path) != "txt" && Format::of(path, None).is_ok()
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Format {
    Npy,
    Npz,
    Table,
    Market,
    Png,
    Tiff,
}

impl Format {
    pub(super) fn of(path: &Path, part: Option<&str>) -> Result<Self> {
        let format = match extension(path).as_str() {
            "npy" => Self::Npy,
            "npz" => Self::Npz,
            "csv" | "tsv" | "txt" => Self::Table,
            "mtx" => Self::Market,
            "png" => Self::Png,
            "tif" | "tiff" | "btf" | "tf8" => Self::Tiff,
            _ => {
                let endings = ".npy, .npz, .csv, .tsv, .txt, .mtx, .png or .tif";
                return Err(file_error(path, format!("an array is read from a file ending in {endings}")));
            }
        };
        match part.filter(|_| !matches!(format, Self::Table | Self::Npz)).map(quoted) {
            Some(part) => {
                Err(file_error(path, format!("only a table or an NPZ archive has named parts, such as {part}")))
            }
            None => Ok(format),
        }
    }

    /// A table of one row or one column is one-dimensional.
    pub(super) fn open(self, path: &Path, part: Option<&str>, workers: Workers) -> Result<Array> {
        let npy = |file: NpyFile| match file.is_row_major() {
            true => Ok(Array::Npy(file)),
            false => file.into_data().map(Array::Memory),
        };
        let data = match (self, part) {
            (Self::Npy, _) => return npy(NpyFile::open(path)?),
            (Self::Npz, _) => return npy(open_npz(path, part)?),
            (Self::Tiff, _) => return Ok(Array::Tiff(Box::new(TiffFile::open(path)?))),
            (Self::Table, Some(name)) => with_text(path, |text| Table::new(path, text).column(name))?.into(),
            (Self::Table, None) => with_text(path, |text| Table::new(path, text).array(workers))?,
            (Self::Market, _) => read_market(path, workers)?,
            (Self::Png, _) => read_image(path)?.levels,
        };
        Ok(Array::Memory(data))
    }
}

/// An array, which stays on disk if its format allows that.
pub(super) enum Array {
    /// In row-major order.
    Npy(NpyFile),
    Tiff(Box<TiffFile>),
    Memory(Data),
}

impl Array {
    pub(super) fn shape(&self) -> &[usize] {
        match self {
            Self::Npy(file) => file.shape(),
            Self::Tiff(file) => file.shape(),
            Self::Memory(data) => data.shape(),
        }
    }

    /// A letter for each axis, or nothing if the format names none.
    pub(super) fn letters(&self) -> &str {
        if let Self::Tiff(file) = self { file.letters() } else { "" }
    }

    /// Appends a range of the elements in row-major order.
    pub(super) fn read(&mut self, elements: Range<usize>, into: &mut Vec<f64>) -> Result<()> {
        match self {
            Self::Npy(file) => file.read(elements, into)?,
            Self::Tiff(file) => file.read(elements, into)?,
            Self::Memory(Data { values, pattern: None, .. }) => into.extend_from_slice(&values[elements]),
            Self::Memory(Data { values, pattern: Some(pattern), shape }) => {
                let start = into.len();
                into.resize(start + elements.len(), 0.0);
                let width = shape[1].max(1);
                for row in elements.start / width..elements.end.div_ceil(width) {
                    for entry in pattern.rows.positions(row) {
                        let element = row * width + pattern.columns[entry] as usize;
                        if elements.contains(&element) {
                            into[start + element - elements.start] = values[entry];
                        }
                    }
                }
            }
        }
        Ok(())
    }
}
