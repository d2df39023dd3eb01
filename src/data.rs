//! Arrays that a user binds to a model's parameters.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::pattern::{Pattern, Triplets};
use crate::values::SharedValues;

/// The values of a parameter: a dense array or a sparse matrix.
#[derive(Clone, Debug, PartialEq)]
pub struct Data {
    pub(crate) shape: Vec<usize>,
    /// Row-major if dense; in the order of the pattern if sparse.
    pub(crate) values: SharedValues,
    /// `None` if dense.
    pub(crate) pattern: Option<Arc<Pattern>>,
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
        Ok(Self { shape: shape.to_vec(), values, pattern: None })
    }

    /// A sparse matrix from `(row, column, value)` entries, counted from 0. Repeated positions are summed.
    ///
    /// # Errors
    /// If an entry lies outside the matrix.
    pub fn sparse(rows: usize, columns: usize, entries: impl IntoIterator<Item = (usize, usize, f64)>) -> Result<Self> {
        let mut triplets = Triplets::default();
        for (row, column, value) in entries {
            let cause = match [row, column, triplets.values.len() + 1].map(u32::try_from) {
                _ if row >= rows || column >= columns => format!("lies outside a {rows} x {columns} matrix"),
                [Ok(row), Ok(column), Ok(_)] => {
                    triplets.push([row, column], value);
                    continue;
                }
                _ => "is beyond the limit of 2^32 rows, columns and entries".to_owned(),
            };
            return Err(Error::data(format!("entry ({row}, {column}) {cause}")));
        }
        Ok(Self::from_triplets([rows, columns], triplets))
    }

    /// [`Self::sparse`], for entries that are known to lie inside the matrix.
    pub(crate) fn from_triplets(shape: [usize; 2], triplets: Triplets) -> Self {
        let (pattern, values) = triplets.assemble(shape[0]);
        Self { shape: shape.to_vec(), values: values.into(), pattern: Some(pattern.into()) }
    }

    /// Takes the values of the entries of a parameter of some `shape`. A sparse matrix keeps the set that it implies.
    pub(crate) fn replace_values(&mut self, shape: &[usize], values: SharedValues) {
        if self.values.len() != values.len() {
            self.shape = shape.to_vec();
            self.pattern = None;
        }
        self.values = values;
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
        Self { shape: Vec::new(), values: vec![value].into(), pattern: None }
    }
}

impl From<Vec<f64>> for Data {
    fn from(values: Vec<f64>) -> Self {
        Self { shape: vec![values.len()], values: values.into(), pattern: None }
    }
}
