//! A sparse matrix times a vector, row by row, in chunks of equally many entries.

use std::ops::Range;
use std::sync::Arc;

use super::partials::chunk_count;
use crate::program::{ArrayId, Graph, SparseProduct};
use crate::workers::{Shared, Workers};

/// What an entry costs, in multiplications of a dense product.
const ENTRY_WORK: usize = 4;

/// The product moves little but its entries, so columns take 16 bits where they fit.
enum Columns {
    Narrow(Vec<u16>),
    Wide(Arc<Vec<u32>>),
}

pub struct SparseKernel {
    starts: Arc<Vec<u32>>,
    columns: Columns,
    /// The place and the offset of the values.
    values: Option<(usize, usize)>,
    vector: usize,
    output: usize,
    chunks: Vec<Range<usize>>,
}

impl SparseKernel {
    pub fn new(
        graph: &Graph,
        product: &SparseProduct,
        output: ArrayId,
        place: &mut dyn FnMut(ArrayId) -> usize,
    ) -> Self {
        let SparseProduct { starts, columns, values, vector } = product;
        let row_count = starts.len() - 1;
        let count = chunk_count(ENTRY_WORK * (columns.len() + row_count), 0, row_count);
        let first_row = |chunk: usize| match chunk < count {
            true => starts.partition_point(|&start| (start as usize) < columns.len() * chunk / count),
            false => row_count,
        };
        Self {
            starts: starts.clone(),
            columns: match graph.len(*vector) <= 1 << u16::BITS {
                true => Columns::Narrow(columns.iter().map(|&column| column as u16).collect()),
                false => Columns::Wide(columns.clone()),
            },
            values: values.map(|start| (place(start.array), start.offset)),
            vector: place(*vector),
            output: place(output),
            chunks: (0..count).map(|chunk| first_row(chunk)..first_row(chunk + 1)).collect(),
        }
    }

    /// # Safety
    /// `memory` must be live, with the arrays' lengths in the graph, and the output used by nothing else meanwhile.
    pub unsafe fn run(&mut self, memory: &[Shared<f64>], workers: Workers) {
        let count = self.starts[self.starts.len() - 1] as usize;
        let values = self.values.map(|(place, offset)| unsafe { memory[place].slice(offset, count) });
        let x = unsafe { memory[self.vector].slice(0, memory[self.vector].len) };
        workers.for_each(&mut self.chunks, |_, rows| {
            let starts = &self.starts[rows.start..=rows.end];
            // SAFETY: chunks have distinct rows, and every column lies inside the vector.
            unsafe {
                let y = memory[self.output].part(rows.start, rows.len());
                match &self.columns {
                    Columns::Narrow(columns) => multiply(starts, columns, values, x, y),
                    Columns::Wide(columns) => multiply(starts, columns, values, x, y),
                }
            }
        });
    }
}

/// # Safety
/// Every column must lie inside `x`.
unsafe fn multiply<C: Copy + Into<u32>>(
    starts: &[u32],
    columns: &[C],
    values: Option<&[f64]>,
    x: &[f64],
    y: &mut [f64],
) {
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
