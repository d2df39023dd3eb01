//! Small operations on vectors, and a sparse matrix that owns its values.

use crate::cpu::Rows;

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// The largest magnitude, or infinity if any value is NaN.
pub fn largest<T: std::borrow::Borrow<f64>>(values: impl IntoIterator<Item = T>) -> f64 {
    let magnitude = |value: f64| if value.is_nan() { f64::INFINITY } else { value.abs() };
    values.into_iter().map(|value| magnitude(*value.borrow())).fold(0.0, f64::max)
}

/// `from + length * direction`.
pub fn moved(from: &[f64], length: f64, direction: &[f64]) -> Vec<f64> {
    from.iter().zip(direction).map(|(from, direction)| from + length * direction).collect()
}

#[derive(Clone, Debug)]
pub struct Matrix {
    starts: Vec<usize>,
    columns: Vec<u32>,
    values: Vec<f64>,
}

impl Matrix {
    pub fn empty(row_count: usize) -> Self {
        Self { starts: vec![0; row_count + 1], columns: Vec::new(), values: Vec::new() }
    }

    /// Becomes the entries of `rows` that `entry(row, column, value)` keeps, with the values that it gives them.
    pub fn assign(&mut self, rows: Rows, entry: impl Fn(usize, usize, f64) -> Option<f64>) {
        self.columns.clear();
        self.values.clear();
        for row in 0..rows.count() {
            for (column, value) in rows.row(row) {
                if let Some(value) = entry(row, column, value) {
                    self.columns.push(column as u32);
                    self.values.push(value);
                }
            }
            self.starts[row + 1] = self.values.len();
        }
    }

    pub fn row_count(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn row(&self, row: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
        Rows { starts: &self.starts, columns: &self.columns, values: &self.values }.row(row)
    }

    /// Row, column and value.
    pub fn entries(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        (0..self.row_count()).flat_map(|row| self.row(row).map(move |(column, value)| (row, column, value)))
    }

    /// Adds the product of the transpose with `y` to `sum`.
    pub fn add_transposed(&self, y: &[f64], sum: &mut [f64]) {
        for (row, &y) in y.iter().enumerate().filter(|(_, y)| **y != 0.0) {
            self.row(row).for_each(|(column, value)| sum[column] += value * y);
        }
    }
}
