//! Runs some rows of a sparse matrix times a vector, from either side.

use std::ops::Range;
use std::sync::Arc;

use crate::program::SparseProduct;
use crate::workers::Shared;

/// What an entry costs, in multiplications of a dense product: when it is read into a row's sum, and when it is added
/// to a column's.
const GATHER_WORK: usize = 8;
const SCATTER_WORK: usize = 24;

/// The product moves little but its entries, so columns take 16 bits where they fit.
#[derive(Clone)]
enum Columns {
    Narrow(Arc<[u16]>),
    Wide(Arc<Vec<u32>>),
}

pub struct SparseKernel {
    product: SparseProduct,
    columns: Columns,
    /// Where the values, the vector and the output are in memory.
    values: Option<usize>,
    vector: usize,
    output: usize,
}

impl SparseKernel {
    /// Shares its columns with one of the `earlier` kernels if it can, so that they are in the cache.
    pub fn new<'a>(
        product: &SparseProduct,
        (values, vector, output): (Option<usize>, usize, usize),
        mut earlier: impl Iterator<Item = &'a Self>,
    ) -> Self {
        let columns = match earlier.find(|kernel| Arc::ptr_eq(&kernel.product.columns, &product.columns)) {
            Some(kernel) => kernel.columns.clone(),
            None if product.first_column + product.width <= 1 << u16::BITS => {
                Columns::Narrow(product.columns.iter().map(|&column| column as u16).collect())
            }
            None => Columns::Wide(product.columns.clone()),
        };
        Self { product: product.clone(), columns, values, vector, output }
    }

    pub fn work(&self) -> usize {
        let entry_work = if self.product.is_transposed { SCATTER_WORK } else { GATHER_WORK };
        entry_work * (self.product.columns.len() + self.product.row_count())
    }

    /// The first row of a chunk, among `count` with equally many entries.
    pub fn first_row(&self, chunk: usize, count: usize) -> usize {
        let SparseProduct { starts, columns, .. } = &self.product;
        match chunk < count {
            true => starts.partition_point(|&start| (start as usize) < columns.len() * chunk / count),
            false => self.product.row_count(),
        }
    }

    /// Sets the outputs of some rows. With the transpose, adds the share of those rows to all outputs.
    ///
    /// # Safety
    /// `memory` must hold what the rows read and write, and nothing else may use those outputs meanwhile.
    pub unsafe fn run(&self, memory: &[Shared<f64>], rows: Range<usize>) {
        // SAFETY: the caller answers for the memory.
        unsafe {
            match &self.columns {
                Columns::Narrow(columns) => self.run_with(columns, memory, rows),
                Columns::Wide(columns) => self.run_with(columns, memory, rows),
            }
        }
    }

    unsafe fn run_with<C: Copy + Into<u32>>(&self, columns: &[C], memory: &[Shared<f64>], rows: Range<usize>) {
        let SparseProduct { starts, first_column, width, values, is_transposed, .. } = &self.product;
        let starts = &starts[rows.start..=rows.end];
        let [vector, output] = [self.vector, self.output].map(|place| memory[place]);
        // SAFETY: every column lies within the width.
        unsafe {
            let values =
                self.values.zip(*values).map(|(place, start)| memory[place].slice(start.offset, columns.len()));
            match is_transposed {
                true => scatter(
                    starts,
                    (columns, *first_column),
                    values,
                    vector.slice(rows.start, rows.len()),
                    output.part(0, *width),
                ),
                false => gather(starts, columns, values, vector.slice(0, *width), output.part(rows.start, rows.len())),
            }
        }
    }
}

/// `y = A x`.
///
/// # Safety
/// Every column must lie inside `x`.
unsafe fn gather<C: Copy + Into<u32>>(starts: &[u32], columns: &[C], values: Option<&[f64]>, x: &[f64], y: &mut [f64]) {
    let entry = |column: C| unsafe { *x.get_unchecked(column.into() as usize) };
    for (y, ends) in y.iter_mut().zip(starts.windows(2)) {
        let row = ends[0] as usize..ends[1] as usize;
        let (columns, last_columns) = columns[row.clone()].as_chunks::<4>();
        // Four sums side by side hide the latency of an addition.
        let mut sums = [0.0; 4];
        if let Some(values) = values {
            let (values, last_values) = values[row].as_chunks::<4>();
            for (columns, values) in columns.iter().zip(values) {
                (0..4).for_each(|lane| sums[lane] += values[lane] * entry(columns[lane]));
            }
            last_columns.iter().zip(last_values).for_each(|(&column, value)| sums[0] += value * entry(column));
        } else {
            for columns in columns {
                (0..4).for_each(|lane| sums[lane] += entry(columns[lane]));
            }
            last_columns.iter().for_each(|&column| sums[0] += entry(column));
        }
        *y = (sums[0] + sums[2]) + (sums[1] + sums[3]);
    }
}

/// `y += A' x`. A row whose factor is 0 is not read.
///
/// # Safety
/// Every column must lie inside `y`, which starts at the column `first`.
unsafe fn scatter<C: Copy + Into<u32>>(
    starts: &[u32],
    (columns, first): (&[C], usize),
    values: Option<&[f64]>,
    x: &[f64],
    y: &mut [f64],
) {
    let mut add = |column: C, term: f64| unsafe { *y.get_unchecked_mut(column.into() as usize - first) += term };
    for (&factor, ends) in x.iter().zip(starts.windows(2)).filter(|(factor, _)| **factor != 0.0) {
        let row = ends[0] as usize..ends[1] as usize;
        let Some(values) = values else {
            columns[row].iter().for_each(|&column| add(column, factor));
            continue;
        };
        let (columns, last_columns) = columns[row.clone()].as_chunks::<4>();
        let (values, last_values) = values[row].as_chunks::<4>();
        for (&columns, values) in columns.iter().zip(values) {
            let terms = values.map(|value| factor * value);
            (0..4).for_each(|lane| add(columns[lane], terms[lane]));
        }
        last_columns.iter().zip(last_values).for_each(|(&column, value)| add(column, factor * value));
    }
}
