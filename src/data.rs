//! Arrays that a user binds to a model's parameters.

use crate::error::{Error, Result};

/// The values of a parameter: a dense array or a sparse matrix.
#[derive(Clone, Debug, PartialEq)]
pub struct Data {
    pub(crate) shape: Vec<usize>,
    /// Row-major if dense; in the order of `positions` if sparse.
    pub(crate) values: Vec<f64>,
    /// The row and column of each value, from 0, sorted and distinct. `None` if dense.
    pub(crate) positions: Option<Vec<[usize; 2]>>,
}

impl Data {
    /// A dense array in row-major order.
    ///
    /// # Errors
    /// If `values` does not have the number of entries that `shape` calls for.
    pub fn dense(shape: &[usize], values: Vec<f64>) -> Result<Self> {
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
        let mut entries: Vec<_> = entries.into_iter().collect();
        if let Some((row, column, _)) = entries.iter().find(|entry| entry.0 >= rows || entry.1 >= columns) {
            return Err(Error::data(format!("entry ({row}, {column}) lies outside a {rows} x {columns} matrix")));
        }
        entries.sort_by_key(|&(row, column, _)| (row, column));
        let (positions, values) = entries
            .chunk_by(|a, b| (a.0, a.1) == (b.0, b.1))
            .map(|run| ([run[0].0, run[0].1], run.iter().map(|entry| entry.2).sum::<f64>()))
            .unzip();
        Ok(Self { shape: vec![rows, columns], values, positions: Some(positions) })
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

impl From<f64> for Data {
    fn from(value: f64) -> Self {
        Self { shape: Vec::new(), values: vec![value], positions: None }
    }
}

impl From<Vec<f64>> for Data {
    fn from(values: Vec<f64>) -> Self {
        Self { shape: vec![values.len()], values, positions: None }
    }
}
