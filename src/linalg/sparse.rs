//! Sparse matrices, compressed by rows.

/// A matrix by rows: row `r` has `columns[starts[r]..starts[r + 1]]`, in rising order.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub starts: &'a [usize],
    pub columns: &'a [u32],
    pub values: &'a [f64],
}

impl<'a> Rows<'a> {
    pub fn count(self) -> usize {
        self.starts.len() - 1
    }

    /// The columns and values of a row.
    pub fn row(self, row: usize) -> impl Iterator<Item = (usize, f64)> + Clone + 'a {
        let entries = self.starts[row]..self.starts[row + 1];
        self.columns[entries.clone()].iter().map(|&column| column as usize).zip(self.values[entries].iter().copied())
    }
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
