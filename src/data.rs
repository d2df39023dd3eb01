//! Arrays that a user binds to a model's parameters.

use crate::error::{Error, Result};
use crate::values::SharedValues;

/// The values of a parameter: a dense array or a sparse matrix.
#[derive(Clone, Debug, PartialEq)]
pub struct Data {
    pub(crate) shape: Vec<usize>,
    /// Row-major if dense; in the order of `positions` if sparse.
    pub(crate) values: SharedValues,
    /// The row and column of each value, from 0, sorted and distinct. `None` if dense.
    pub(crate) positions: Option<Vec<[u32; 2]>>,
}

impl Data {
    /// A dense array in row-major order.
    ///
    /// # Errors
    /// If `values` does not have the number of entries that `shape` calls for.
    pub fn dense(shape: &[usize], values: Vec<f64>) -> Result<Self> {
        Self::shared(shape, values.into())
    }

    pub(crate) fn shared(shape: &[usize], values: SharedValues) -> Result<Self> {
        let expected = shape.iter().try_fold(1_usize, |count, &extent| count.checked_mul(extent));
        if expected != Some(values.len()) {
            return Err(Error::data(format!("{} values do not fill an array of shape {shape:?}", values.len())));
        }
        Ok(Self { shape: shape.to_vec(), values, positions: None })
    }

    /// A sparse matrix from `(row, column, value)` entries, counted from 0. Repeated positions are summed.
    ///
    /// # Errors
    /// If an entry lies outside the matrix.
    pub fn sparse(rows: usize, columns: usize, entries: impl IntoIterator<Item = (usize, usize, f64)>) -> Result<Self> {
        let checked = |(row, column, value): (usize, usize, f64)| match [row, column].map(u32::try_from) {
            _ if row >= rows || column >= columns => {
                Err(Error::data(format!("entry ({row}, {column}) lies outside a {rows} x {columns} matrix")))
            }
            [Ok(row), Ok(column)] => Ok(([row, column], value)),
            _ => Err(Error::data(format!("entry ({row}, {column}) is beyond the limit of 2^32 rows and columns"))),
        };
        let (positions, values) = entries.into_iter().map(checked).collect::<Result<_>>()?;
        Ok(Self::from_entries([rows, columns], positions, values))
    }

    /// [`Self::sparse`], for positions that are known to lie inside the matrix.
    pub(crate) fn from_entries(shape: [usize; 2], mut positions: Vec<[u32; 2]>, mut values: Vec<f64>) -> Self {
        if !positions.is_sorted_by(|a, b| a < b) {
            let mut entries = grouped_by_row(shape[0], positions, values);
            // Entries that were listed column by column are in order by now, which the sort sees in one pass.
            entries.sort_by_key(|&(position, _)| position);
            let runs = entries.chunk_by(|a, b| a.0 == b.0);
            (positions, values) = runs.map(|run| (run[0].0, run.iter().map(|entry| entry.1).sum::<f64>())).unzip();
        }
        Self { shape: shape.to_vec(), values: values.into(), positions: Some(positions) }
    }

    /// The extent of each axis. A scalar has none.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The stored values: all of them in row-major order, or a sparse matrix's entries row by row.
    pub fn values(&self) -> &[f64] {
        &self.values
    }
}

/// A counting sort by rows, unless the counts would take more memory than the entries.
fn grouped_by_row(row_count: usize, positions: Vec<[u32; 2]>, values: Vec<f64>) -> Vec<([u32; 2], f64)> {
    if row_count > positions.len() {
        return positions.into_iter().zip(values).collect();
    }
    let mut next = vec![0; row_count + 1];
    positions.iter().for_each(|&[row, _]| next[row as usize + 1] += 1);
    (0..row_count).for_each(|row| next[row + 1] += next[row]);
    let mut entries = vec![([0; 2], 0.0); positions.len()];
    for entry @ ([row, _], _) in positions.into_iter().zip(values) {
        entries[next[row as usize]] = entry;
        next[row as usize] += 1;
    }
    entries
}

impl From<f64> for Data {
    fn from(value: f64) -> Self {
        Self { shape: Vec::new(), values: vec![value].into(), positions: None }
    }
}

impl From<Vec<f64>> for Data {
    fn from(values: Vec<f64>) -> Self {
        Self { shape: vec![values.len()], values: values.into(), positions: None }
    }
}
