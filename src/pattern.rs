//! Where a sparse matrix has entries, and how a list of entries in any order becomes such a matrix.

use std::sync::Arc;

use crate::indices::{Indices, Order, Runs};

/// Row by row, and in a row by rising columns. Both count from 0, and no position comes twice.
#[derive(Debug, PartialEq)]
pub struct Pattern {
    pub rows: Arc<Runs>,
    pub columns: Arc<Vec<u32>>,
}

impl Pattern {
    pub fn len(&self) -> usize {
        self.columns.len()
    }

    /// The row of each entry for axis 0, and its column for axis 1.
    pub fn along(&self, axis: usize) -> Indices {
        if axis == 0 { Indices::Runs(self.rows.clone()) } else { self.columns.clone().into() }
    }

    pub fn positions(&self) -> impl Iterator<Item = [usize; 2]> {
        self.rows.each().zip(self.columns.iter()).map(|(row, &column)| [row as usize, column as usize])
    }
}

/// Entries in any order, in which a position may come again. There are fewer than 2^32.
#[derive(Default)]
pub struct Triplets {
    pub rows: Vec<u32>,
    pub columns: Vec<u32>,
    pub values: Vec<f64>,
}

impl Triplets {
    #[inline]
    pub fn push(&mut self, [row, column]: [u32; 2], value: f64) {
        self.rows.push(row);
        self.columns.push(column);
        self.values.push(value);
    }

    pub fn append(&mut self, other: &Self) {
        self.rows.extend_from_slice(&other.rows);
        self.columns.extend_from_slice(&other.columns);
        self.values.extend_from_slice(&other.values);
    }

    /// The pattern and its values. Those at one position are summed. Entries that are in order stay where they are.
    pub fn assemble(self, row_count: usize) -> (Pattern, Vec<f64>) {
        let (rows, mut columns, mut values) = self.grouped_by_row(row_count);
        let mut len = 0;
        let mut entries = Vec::new();
        let merge = |(row, run): (u32, std::ops::Range<usize>)| {
            let first = len;
            if first == run.start && columns[run.clone()].is_sorted_by(|a, b| a < b) {
                len = run.end;
                return (row, run.len());
            }
            entries.clear();
            entries.extend(run.map(|entry| (columns[entry], values[entry])));
            entries.sort_by_key(|&(column, _)| column);
            for same in entries.chunk_by(|a, b| a.0 == b.0) {
                columns[len] = same[0].0;
                values[len] = same.iter().map(|(_, value)| value).sum();
                len += 1;
            }
            (row, len - first)
        };
        let rows = Arc::new(rows.iter().map(merge).collect());
        columns.truncate(len);
        values.truncate(len);
        (Pattern { rows, columns: columns.into() }, values)
    }

    /// By a counting sort, unless the counts would take more memory than the entries.
    fn grouped_by_row(self, row_count: usize) -> (Runs, Vec<u32>, Vec<f64>) {
        let Self { rows, columns, values } = self;
        if rows.is_sorted() {
            return (Runs::of(&rows), columns, values);
        }
        if row_count <= rows.len() {
            let order = Order::new(rows.into(), 0..row_count);
            return (Runs::between(&order.starts), order.apply(columns), order.apply(values));
        }
        let mut entries: Vec<_> = rows.into_iter().zip(columns.into_iter().zip(values)).collect();
        entries.sort_by_key(|&(row, _)| row);
        let (rows, (columns, values)): (Vec<_>, _) = entries.into_iter().unzip();
        (Runs::of(&rows), columns, values)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn entries_in_any_order_are_sorted_and_summed() {
        let mut random = fastrand::Rng::with_seed(1);
        for (row_count, is_by_rows) in [(9, true), (9, false), (u32::MAX, false)] {
            let mut entries: Vec<_> =
                (0..60).map(|k| ([random.u32(..9) * (row_count / 9), random.u32(..12)], f64::from(k))).collect();
            entries.sort_by_key(|([row, _], _)| is_by_rows.then_some(*row));
            let mut expected = BTreeMap::new();
            let mut triplets = Triplets::default();
            for (position, value) in entries {
                *expected.entry(position.map(|index| index as usize)).or_insert(0.0) += value;
                triplets.push(position, value);
            }
            let (pattern, values) = triplets.assemble(row_count as usize);
            assert!(pattern.positions().zip(values).eq(expected));
        }
    }
}
