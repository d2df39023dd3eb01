//! Sparse matrices, compressed by rows.

use crate::indices::sort_by_target;
use crate::workers::Workers;

/// The rows that repay a thread, and the most chunks of them. Each chunk has an array as long as a row.
const CHUNK_ROWS: usize = 256;
const CHUNKS_PER_THREAD: usize = 2;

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

/// The entries of a row that is being summed.
pub struct RowSums {
    values: Vec<Option<f64>>,
    columns: Vec<u32>,
}

impl RowSums {
    #[inline]
    pub fn add(&mut self, column: usize, value: f64) {
        *self.values[column].get_or_insert_with(|| {
            self.columns.push(column as u32);
            0.0
        }) += value;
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

    pub fn rows(&self) -> Rows<'_> {
        Rows { starts: &self.starts, columns: &self.columns, values: &self.values }
    }

    pub fn row(&self, row: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
        self.rows().row(row)
    }

    /// The matrix whose rows are the sums of what `fill` adds for each, as in Gustavson's product.
    pub fn summed(row_count: usize, width: usize, workers: Workers, fill: impl Fn(usize, &mut RowSums) + Sync) -> Self {
        let count = (row_count / CHUNK_ROWS).clamp(1, CHUNKS_PER_THREAD * workers.count());
        let chunks = workers.map(0..count, |number| {
            let mut sums = RowSums { values: vec![None; width], columns: Vec::new() };
            let mut chunk = Self::empty(0);
            for row in row_count * number / count..row_count * (number + 1) / count {
                fill(row, &mut sums);
                sums.columns.sort_unstable();
                chunk.values.extend(sums.columns.iter().map(|&at| sums.values[at as usize].take().unwrap_or(0.0)));
                chunk.columns.append(&mut sums.columns);
                chunk.starts.push(chunk.values.len());
            }
            chunk
        });
        let joined = chunks.into_iter().reduce(|mut whole, chunk| {
            whole.starts.extend(chunk.starts[1..].iter().map(|start| whole.values.len() + start));
            whole.columns.extend(chunk.columns);
            whole.values.extend(chunk.values);
            whole
        });
        joined.expect("there is a chunk")
    }

    /// The product with a matrix of so many columns.
    pub fn times(&self, right: &Self, width: usize, workers: Workers) -> Self {
        Self::summed(self.row_count(), width, workers, |row, sums| {
            for (inner, factor) in self.row(row) {
                right.row(inner).for_each(|(column, value)| sums.add(column, factor * value));
            }
        })
    }

    /// The transpose of a matrix of so many columns.
    pub fn transposed(&self, width: usize) -> Self {
        let (starts, order) = sort_by_target(&self.columns, width);
        let rows: Vec<_> = self.entries().map(|(row, ..)| row as u32).collect();
        let (columns, values) = order.iter().map(|&entry| (rows[entry as usize], self.values[entry as usize])).unzip();
        Self { starts: starts.into_iter().map(|start| start as usize).collect(), columns, values }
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
