//! Cuts an array into the instances of a batch, which are read a few at a time.

use std::ops::Range;
use std::path::Path;

use super::arrays::{Array, Format};
use super::source::{file_error, value_count};
use super::table::{Reading, Table};
use super::text::with_text;
use crate::data::Data;
use crate::error::Result;
use crate::workers::Workers;

/// An axis of an array, as a user names it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum AxisName {
    /// From 0, or from the end if it is negative.
    Number(isize),
    /// Of a TIFF stack, such as `T`.
    Letter(char),
}

/// What decides which axes of an array are those of an instance.
#[derive(Clone, Copy)]
pub(crate) struct Cut<'a> {
    /// The number of subscripts of the parameter.
    pub(crate) rank: usize,
    /// The first axis of an instance.
    pub(crate) axis: Option<AxisName>,
    /// The columns of a table that all the instances share. Each other column is then an instance.
    pub(crate) shared_columns: &'a [&'a str],
}

impl Cut<'_> {
    /// The first axis counts the instances, and the others are those of one.
    pub(crate) const ROWS: Self = Self { rank: usize::MAX, axis: None, shared_columns: &[] };

    /// The axes of an instance.
    fn axes(&self, array: &Array) -> Result<Range<usize>, String> {
        let shape = array.shape();
        let letters = array.letters();
        let axes = || match letters {
            "" => format!("the shape is {shape:?}"),
            _ => format!("the axes are {letters}, with the shape {shape:?}"),
        };
        let first = match self.axis.filter(|_| self.rank > 0) {
            Some(AxisName::Number(number)) if number < 0 => shape.len().checked_add_signed(number),
            Some(AxisName::Number(number)) => Some(number as usize),
            Some(AxisName::Letter(letter)) => letters.find(letter),
            None if self.rank == 1 && letters.len() > 2 => Some(
                axis_of_points(letters)
                    .ok_or_else(|| format!("{}; name that of each pixel's curve with --batch-axis", axes()))?,
            ),
            // Axes of extent 1 are no part of an instance's rank.
            None if shape.iter().skip(1).filter(|&&len| len != 1).count() <= self.rank => {
                return Ok(1.min(shape.len())..shape.len());
            }
            None => Some(shape.len() - self.rank),
        };
        let axes_of_instance = first.map(|first| first..first + self.rank).filter(|axes| axes.end <= shape.len());
        axes_of_instance.ok_or_else(|| format!("--batch-axis does not fit the array: {}", axes()))
    }
}

/// The only axis of a stack beside those of its images, or else that of lifetimes or of time.
fn axis_of_points(letters: &str) -> Option<usize> {
    match letters.match_indices(|letter| !"YX".contains(letter)).collect::<Vec<_>>()[..] {
        [(only, _)] => Some(only),
        _ => letters.find('H').or_else(|| letters.find('T')),
    }
}

pub(crate) struct InstanceArray {
    array: Array,
    /// The axes that count the instances, in row-major order.
    grid: Vec<usize>,
    instance_shape: Vec<usize>,
    instance_len: usize,
    /// The distance in the array from one value of an instance to its next. So many instances are interleaved.
    stride: usize,
}

impl InstanceArray {
    /// `part` names a column of a table, which has a number for each instance, or an array of an archive.
    pub(crate) fn open(path: &Path, part: Option<&str>, mut cut: Cut, workers: Workers) -> Result<Self> {
        let array = match Format::of(path, part)? {
            Format::Table => Array::Memory(with_text(path, |text| read_table(path, text, part, &mut cut, workers))?),
            format => format.open(path, part, workers)?,
        };
        let shape = array.shape();
        if shape.is_empty() || shape.contains(&0) {
            return Err(file_error(path, format!("a batch needs a row for each instance, but the shape is {shape:?}")));
        }
        let axes = cut.axes(&array).map_err(|cause| file_error(path, cause))?;
        let grid = [&shape[..axes.start], &shape[axes.end..]].concat();
        let stride = shape[axes.end..].iter().product();
        let instance_shape = shape[axes].to_vec();
        Ok(Self { instance_len: value_count(path, &instance_shape)?, array, grid, instance_shape, stride })
    }

    pub(crate) fn count(&self) -> usize {
        self.grid.iter().product()
    }

    pub(crate) fn grid(&self) -> &[usize] {
        &self.grid
    }

    pub(crate) fn instance_shape(&self) -> &[usize] {
        &self.instance_shape
    }

    /// Replaces the contents of `into` with the values of `instances`, one instance after another.
    pub(crate) fn read(&mut self, instances: Range<usize>, into: &mut Vec<f64>) -> Result<()> {
        assert!(instances.end <= self.count(), "instances {instances:?} of {}", self.count());
        let Self { instance_len: len, stride, .. } = *self;
        into.clear();
        if stride == 1 {
            return self.array.read(instances.start * len..instances.end * len, into);
        }
        let mut by_point = Vec::new();
        for block in instances.start / stride..instances.end.div_ceil(stride) {
            let own = instances.start.saturating_sub(block * stride)..stride.min(instances.end - block * stride);
            by_point.clear();
            for point in 0..len {
                let first = (block * len + point) * stride;
                self.array.read(first + own.start..first + own.end, &mut by_point)?;
            }
            (0..own.len()).for_each(|instance| into.extend(by_point[instance..].iter().step_by(own.len())));
        }
        Ok(())
    }
}

fn read_table(path: &Path, text: &str, column: Option<&str>, cut: &mut Cut, workers: Workers) -> Result<Data> {
    let table = Table::new(path, text);
    if cut.rank == 1 && !cut.shared_columns.is_empty() {
        cut.axis.get_or_insert(AxisName::Number(0));
    }
    let by_column = cut.rank == 1 && matches!(cut.axis, Some(AxisName::Number(0 | -2)));
    let table = table.read_as(if by_column { Reading::InstancePerColumn } else { Reading::InstancePerRow });
    match column {
        Some(name) => table.column(name).map(Data::from),
        None if by_column && !cut.shared_columns.is_empty() => table.other_columns(cut.shared_columns, workers),
        None => table.rows(workers),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::read_data;
    use crate::files::testing::{Sample, assert_refused, gzip, npy};

    fn open(sample: &Sample, rank: usize, axis: Option<isize>) -> Result<InstanceArray> {
        InstanceArray::open(sample, None, Cut { rank, axis: axis.map(AxisName::Number), ..Cut::ROWS }, Workers::ONE)
    }

    fn read(array: &mut InstanceArray, instances: Range<usize>) -> Vec<f64> {
        let mut values = vec![9.0];
        array.read(instances, &mut values).unwrap();
        values
    }

    #[test]
    fn every_format_gives_the_same_instances() {
        for sample in [
            Sample::new("a.npy", npy("'|u1'", false, "(3, 2)", &[1, 2, 3, 0, 5, 6])),
            Sample::new("a.NPY", npy("'|u1'", true, "(3, 2)", &[1, 3, 5, 2, 0, 6])),
            Sample::new("a.csv.gz", gzip(b"a,b\n1,2\n3,0\n5,6\n")),
            Sample::new(
                "a.mtx",
                "%%MatrixMarket matrix coordinate real general\n3 2 5\n1 1 1\n1 2 2\n2 1 3\n3 1 5\n3 2 6",
            ),
        ] {
            let mut rows = open(&sample, 1, None).unwrap();
            assert_eq!((rows.count(), rows.instance_shape()), (3, &[2][..]));
            assert_eq!(read(&mut rows, 1..3), [3.0, 0.0, 5.0, 6.0]);
            assert_eq!(read(&mut open(&sample, 1, Some(0)).unwrap(), 1..2), [2.0, 0.0, 6.0]);
        }
    }

    #[test]
    fn any_axis_may_be_that_of_the_points() {
        let sample = Sample::new("a.npy", npy("'|u1'", false, "(2, 3, 4)", &Vec::from_iter(0..24)));
        for (rank, axis, grid, third_and_fourth) in [
            (1, None, &[2, 3][..], vec![12, 13, 14, 15, 16, 17, 18, 19]),
            (1, Some(0), &[3, 4], vec![3, 15, 4, 16]),
            (1, Some(-2), &[2, 4], vec![3, 7, 11, 12, 16, 20]),
            (0, Some(0), &[2, 3, 4], vec![3, 4]),
        ] {
            let mut array = open(&sample, rank, axis).unwrap();
            assert_eq!(array.grid(), grid);
            assert_eq!(read(&mut array, 3..5), third_and_fourth.into_iter().map(f64::from).collect::<Vec<_>>());
        }
        assert_eq!(open(&sample, 2, None).unwrap().grid(), [2]);
        assert_refused(open(&sample, 1, Some(3)), "--batch-axis does not fit");
        let columns = Sample::new("a.npy", npy("'|u1'", false, "(2, 3, 1)", &[0; 6]));
        assert_eq!(open(&columns, 1, None).unwrap().grid(), [2]);
    }

    #[test]
    fn one_row_is_a_vector_or_one_instance_and_one_column_is_a_vector_or_many() {
        for (text, count, instance_shape) in [("1 2 3", 1, &[3][..]), ("1\n2\n3", 3, &[])] {
            let sample = Sample::new("a.txt", text);
            assert_eq!(read_data(&sample, None, Workers::ONE).unwrap(), Data::from(vec![1.0, 2.0, 3.0]));
            let rows = open(&sample, 1, None).unwrap();
            assert_eq!((rows.count(), rows.instance_shape()), (count, instance_shape));
        }
    }

    #[test]
    fn requests_that_a_file_cannot_meet_are_refused() {
        let scalar = Sample::new("a.npy", npy("'|u1'", false, "()", &[1]));
        assert_refused(open(&scalar, 0, None), "a row for each instance");
        assert_refused(read_data(&scalar, Some("y"), Workers::ONE), "only a table or an NPZ archive has named parts");
        assert_refused(read_data(&scalar.with_extension("xlsx"), None, Workers::ONE), "ending in .npy, .npz");
        assert_refused(read_data(&scalar.with_extension("csv"), None, Workers::ONE), "cannot read");
    }
}
