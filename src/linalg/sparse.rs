//! Sparse matrices, compressed by rows.

use crate::indices::Order;
use crate::workers::Workers;

/// The rows that repay a thread, and the most that one sums before they join the matrix, which would else be held twice.
const CHUNK_ROWS: [usize; 2] = [256, 8192];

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
    /// For each column, 1 more than its position in `entries`, or 0.
    places: Vec<u32>,
    entries: Vec<(u32, f64)>,
}

impl RowSums {
    #[inline]
    pub fn add(&mut self, column: usize, value: f64) {
        match self.places[column] {
            0 => {
                self.entries.push((column as u32, value));
                self.places[column] = self.entries.len() as u32;
            }
            place => self.entries[place as usize - 1].1 += value,
        }
    }

    fn add_row(&mut self, matrix: &Matrix<impl Stored>, row: usize, factor: f64) {
        matrix.row(row).for_each(|(column, value)| self.add(column, factor * value));
    }

    /// Becomes its product with a matrix.
    fn multiply(&mut self, right: &Matrix<impl Stored>) {
        let factors = self.entries.split_off(0);
        factors.iter().for_each(|&(column, _)| self.places[column as usize] = 0);
        factors.into_iter().for_each(|(row, factor)| self.add_row(right, row as usize, factor));
    }
}

/// What a matrix stores its values as. Arithmetic on them is in f64.
pub trait Stored: Copy + Default + Into<f64> + Send + Sync {
    fn nearest(value: f64) -> Self;
}

impl Stored for f64 {
    fn nearest(value: f64) -> Self {
        value
    }
}

impl Stored for f32 {
    fn nearest(value: f64) -> Self {
        value as f32
    }
}

#[derive(Clone, Debug)]
pub struct Matrix<T = f64> {
    starts: Vec<usize>,
    columns: Vec<u32>,
    values: Vec<T>,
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

impl<T: Stored> Matrix<T> {
    pub fn row_count(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn entry_count(&self) -> usize {
        self.values.len()
    }

    pub fn row(&self, row: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
        self.stored_row(row).map(|(column, value)| (column, value.into()))
    }

    #[inline]
    pub fn stored_row(&self, row: usize) -> impl ExactSizeIterator<Item = (usize, T)> + Clone {
        let entries = self.starts[row]..self.starts[row + 1];
        self.columns[entries.clone()]
            .iter()
            .zip(&self.values[entries])
            .map(|(&column, &value)| (column as usize, value))
    }

    /// The matrix whose rows are the sums of what `fill` adds for each, as in Gustavson's product.
    pub fn summed(row_count: usize, width: usize, workers: Workers, fill: impl Fn(usize, &mut RowSums) + Sync) -> Self {
        let mut matrix = Self { starts: Vec::with_capacity(row_count + 1), columns: Vec::new(), values: Vec::new() };
        matrix.starts.push(0);
        let count = (row_count / CHUNK_ROWS[0]).clamp(1, workers.count());
        let part = |_| {
            (RowSums { places: vec![0; width], entries: Vec::new() }, Self { starts: Vec::new(), ..matrix.clone() })
        };
        let mut parts: Vec<_> = (0..count).map(part).collect();
        let chunk_rows = row_count.div_ceil(count).clamp(1, CHUNK_ROWS[1]);
        for first in (0..row_count).step_by(count * chunk_rows) {
            workers.for_each(&mut parts, |number, (sums, chunk)| {
                for row in (first + number * chunk_rows..row_count).take(chunk_rows) {
                    fill(row, sums);
                    sums.entries.sort_unstable_by_key(|&(column, _)| column);
                    for (column, value) in sums.entries.drain(..) {
                        sums.places[column as usize] = 0;
                        chunk.columns.push(column);
                        chunk.values.push(T::nearest(value));
                    }
                    chunk.starts.push(chunk.values.len());
                }
            });
            for (_, chunk) in &mut parts {
                matrix.starts.extend(chunk.starts.drain(..).map(|start| matrix.values.len() + start));
                matrix.columns.append(&mut chunk.columns);
                matrix.values.append(&mut chunk.values);
            }
        }
        matrix
    }

    /// The product `self * middle * right`, of which no part is stored. Neither has more columns than `middle` has rows.
    pub fn triple_product(&self, middle: &Matrix<impl Stored>, right: &Self, workers: Workers) -> Matrix {
        Matrix::summed(self.row_count(), middle.row_count(), workers, |row, sums| {
            self.row(row).for_each(|(inner, factor)| sums.add_row(middle, inner, factor));
            sums.multiply(right);
        })
    }

    /// The transpose of a matrix of so many columns.
    pub fn transposed(&self, width: usize) -> Self {
        let order = Order::new(self.columns.clone().into(), 0..width);
        let rows =
            (0..).zip(self.starts.windows(2)).flat_map(|(row, ends)| std::iter::repeat_n(row, ends[1] - ends[0]));
        let starts = order.starts.iter().map(|&start| start as usize).collect();
        Self { starts, columns: order.apply(rows), values: order.apply(self.values.iter().copied()) }
    }

    pub fn narrowed(self) -> Matrix<f32> {
        let values = self.values.into_iter().map(|value| value.into() as f32).collect();
        Matrix { starts: self.starts, columns: self.columns, values }
    }
}
