//! Reads an array in the format that its extension names: whole for a parameter, or by instances for a batch.

use std::ops::Range;
use std::path::Path;

use super::image::read_image;
use super::market::parse_market;
use super::npy::NpyFile;
use super::source::{extension, file_error, quoted, value_count};
use super::table::Table;
use super::text::with_text;
use crate::data::Data;
use crate::error::Result;
use crate::workers::Workers;

/// Reads an array, or the named column of a table. A table of one row or one column is one-dimensional.
pub(crate) fn read_data(path: &Path, column: Option<&str>, workers: Workers) -> Result<Data> {
    match (Format::of(path)?, column) {
        (Format::Table, Some(name)) => with_text(path, |text| Table::new(path, text).column(name)).map(Data::from),
        (_, Some(name)) => Err(file_error(path, format!("only a table has named columns, such as {}", quoted(name)))),
        (Format::Table, None) => with_text(path, |text| Table::new(path, text).array(workers)),
        (format, None) => format.read(path, workers),
    }
}

#[derive(Clone, Copy)]
enum Format {
    Npy,
    Table,
    Market,
    Image,
}

impl Format {
    fn of(path: &Path) -> Result<Self> {
        match extension(path).as_str() {
            "npy" => Ok(Self::Npy),
            "csv" | "tsv" | "txt" => Ok(Self::Table),
            "mtx" => Ok(Self::Market),
            "png" => Ok(Self::Image),
            _ => Err(file_error(path, "an array is read from a file ending in .npy, .csv, .tsv, .txt, .mtx or .png")),
        }
    }

    /// The array with the file's rows as its leading axis, even if there is just one.
    fn read(self, path: &Path, workers: Workers) -> Result<Data> {
        match self {
            Self::Npy => NpyFile::open(path)?.into_data(),
            Self::Table => with_text(path, |text| Table::new(path, text).rows(workers)),
            Self::Market => with_text(path, |text| parse_market(path, text, workers)),
            Self::Image => Ok(read_image(path)?.levels),
        }
    }
}

/// The instances of a batch: an array cut along its leading axis.
pub(crate) struct InstanceArray {
    count: usize,
    instance_shape: Vec<usize>,
    instance_len: usize,
    storage: Storage,
}

enum Storage {
    Disk(NpyFile),
    Memory(Data),
}

impl InstanceArray {
    /// A row-major NPY file stays on disk. Anything else is loaded whole.
    pub(crate) fn open(path: &Path, workers: Workers) -> Result<Self> {
        let storage = match Format::of(path)? {
            Format::Npy => match NpyFile::open(path)? {
                file if file.is_row_major() => Storage::Disk(file),
                file => Storage::Memory(file.into_data()?),
            },
            format => Storage::Memory(format.read(path, workers)?),
        };
        Self::new(path, storage)
    }

    /// A number for each instance, from the named column of a table.
    pub(crate) fn of_column(path: &Path, column: &str) -> Result<Self> {
        Self::new(path, Storage::Memory(read_data(path, Some(column), Workers::ONE)?))
    }

    fn new(path: &Path, storage: Storage) -> Result<Self> {
        let shape = match &storage {
            Storage::Disk(file) => file.shape(),
            Storage::Memory(data) => data.shape(),
        };
        let Some((&count @ 1.., instance_shape)) = shape.split_first().filter(|_| !shape.contains(&0)) else {
            return Err(file_error(path, format!("a batch needs a row for each instance, but the shape is {shape:?}")));
        };
        let instance_len = value_count(path, instance_shape)?;
        Ok(Self { count, instance_shape: instance_shape.to_vec(), instance_len, storage })
    }

    pub(crate) fn count(&self) -> usize {
        self.count
    }

    pub(crate) fn instance_shape(&self) -> &[usize] {
        &self.instance_shape
    }

    /// Replaces the contents of `into` with the values of `instances`, one instance after another.
    pub(crate) fn read(&mut self, instances: Range<usize>, into: &mut Vec<f64>) -> Result<()> {
        assert!(instances.end <= self.count, "instances {instances:?} of {}", self.count);
        let elements = instances.start * self.instance_len..instances.end * self.instance_len;
        into.clear();
        match &mut self.storage {
            Storage::Disk(file) => file.read(elements, into)?,
            Storage::Memory(Data { values, positions: None, .. }) => into.extend_from_slice(&values[elements]),
            Storage::Memory(Data { values, positions: Some(positions), .. }) => {
                into.resize(elements.len(), 0.0);
                let first_of = |instance| positions.partition_point(|&[row, _]| (row as usize) < instance);
                for entry in first_of(instances.start)..first_of(instances.end) {
                    let [row, column] = positions[entry].map(|index| index as usize);
                    into[(row - instances.start) * self.instance_len + column] = values[entry];
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::testing::{Sample, assert_refused, gzip, npy};

    #[test]
    fn every_format_gives_the_same_instances() {
        for sample in [
            Sample::new("a.npy", npy("'|u1'", false, "(3, 2)", &[1, 2, 3, 0, 5, 6])),
            Sample::new("a.NPY", npy("'|u1'", true, "(3, 2)", &[1, 3, 5, 2, 0, 6])),
            Sample::new("a.csv.gz", gzip(b"a,b\n1,2\n3,0\n5,6\n")),
            Sample::new("a.mtx", "%%MatrixMarket matrix coordinate real general\n3 2 4\n1 1 1\n2 1 3\n3 1 5\n3 2 6"),
        ] {
            let mut rows = InstanceArray::open(&sample, Workers::ONE).unwrap();
            let mut values = vec![9.0];
            assert_eq!((rows.count(), rows.instance_shape()), (3, &[2][..]));
            rows.read(1..3, &mut values).unwrap();
            assert_eq!(values, [3.0, 0.0, 5.0, 6.0]);
        }
    }

    #[test]
    fn one_row_is_a_vector_or_one_instance_and_one_column_is_a_vector_or_many() {
        for (text, count, instance_shape) in [("1 2 3", 1, &[3][..]), ("1\n2\n3", 3, &[])] {
            let sample = Sample::new("a.txt", text);
            assert_eq!(read_data(&sample, None, Workers::ONE).unwrap(), Data::from(vec![1.0, 2.0, 3.0]));
            let rows = InstanceArray::open(&sample, Workers::ONE).unwrap();
            assert_eq!((rows.count(), rows.instance_shape()), (count, instance_shape));
        }
    }

    #[test]
    fn requests_that_a_file_cannot_meet_are_refused() {
        let scalar = Sample::new("a.npy", npy("'|u1'", false, "()", &[1]));
        assert_refused(InstanceArray::open(&scalar, Workers::ONE), "a row for each instance");
        assert_refused(read_data(&scalar, Some("y"), Workers::ONE), "only a table has named columns");
        assert_refused(read_data(&scalar.with_extension("xlsx"), None, Workers::ONE), "ending in .npy, .csv");
        assert_refused(read_data(&scalar.with_extension("csv"), None, Workers::ONE), "cannot read");
    }
}
