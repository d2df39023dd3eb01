//! The values of a table's rows, and what becomes of the rows that may be none: empty ones, and totals at the end.

use std::ops::Range;

use super::numbers::{Numbers, parse_cell};
use super::records::{Record, Records};
use super::sheet::{Reading, Table};
use super::words::is_summary;
use crate::error::Result;
use crate::files::source::{quoted, value_count};

/// How many lines from the end are searched for totals.
const MAX_SUMMARY_LINES: usize = 100;

/// A total is printed with few digits, and is perhaps the sum of unrounded values.
const SUMMARY_TOLERANCE: f64 = 0.01;

/// A last row with no such name is taken for a possible total only if it is this near the sum of so many rows.
const UNNAMED_TOTAL_TOLERANCE: f64 = 1e-6;
const LEAST_SUMMED_ROWS: usize = 3;

pub(super) struct Rows {
    /// Row-major.
    pub(super) values: Vec<f64>,
    pub(super) numbers: Numbers,
    empty: Vec<EmptyRow>,
    /// Where the last row of values starts.
    last_offset: usize,
}

struct EmptyRow {
    /// How many values come before it.
    position: usize,
    offset: usize,
    has_separators: bool,
}

impl Rows {
    pub(super) fn new(separator: u8) -> Self {
        Self { values: Vec::new(), numbers: Numbers::new(separator), empty: Vec::new(), last_offset: 0 }
    }

    /// Whether a row is empty. One that could be a row of missing values, in a table of so many columns, is noted.
    pub(super) fn note_if_empty(&mut self, record: &Record, column_count: usize) -> bool {
        if record.is_empty && record.len().max(1) >= column_count {
            let has_separators = record.len() > 1;
            self.empty.push(EmptyRow { position: self.values.len(), offset: record.offset, has_separators });
        } else if !record.is_empty {
            self.last_offset = record.offset;
        }
        record.is_empty
    }

    /// `None` if the two mix points and commas.
    pub(super) fn followed_by(mut self, later: Self) -> Option<Self> {
        let shifted = |row: EmptyRow| EmptyRow { position: self.values.len() + row.position, ..row };
        self.empty.extend(later.empty.into_iter().map(shifted));
        self.values.extend(later.values);
        Some(Self {
            numbers: self.numbers.followed_by(later.numbers)?,
            last_offset: self.last_offset.max(later.last_offset),
            ..self
        })
    }
}

impl Table<'_> {
    /// The values. An instance whose cells are all empty keeps its place between others.
    pub(super) fn finish(self, Rows { values, numbers, empty, last_offset }: Rows, width: usize) -> Result<Vec<f64>> {
        numbers.finish().map_err(|(offset, cause)| self.error(offset, cause))?;
        if ends_in_sums(&values, width) {
            self.warn(
                last_offset,
                "the last row is the sum of those above, and is read as values; remove it if it is a total",
            );
        }
        let is_between = |row: &EmptyRow| (1..values.len()).contains(&row.position);
        let may_be_instance = |row: &EmptyRow| row.has_separators && self.reading == Reading::InstancePerRow;
        let (kept, left_out): (Vec<_>, Vec<_>) = empty.iter().partition(|row| is_between(row) && may_be_instance(row));
        if let Some(row) = left_out.iter().find(|row| is_between(row) || may_be_instance(row)) {
            self.warn_of_empty_row(row.offset);
        }
        let Some(first) = kept.first() else { return Ok(values) };
        self.warn(first.offset, "the row is empty, so it is an instance with no data; remove it if it is none");
        let mut all = Vec::with_capacity(value_count(self.path, &[values.len() / width + kept.len(), width])?);
        let mut copied = 0;
        for row in kept {
            all.extend(&values[std::mem::replace(&mut copied, row.position)..row.position]);
            all.resize(all.len() + width, f64::NAN);
        }
        all.extend(&values[copied..]);
        Ok(all)
    }

    /// A row of empty cells between the header and the values may be the first instance.
    pub(super) fn warn_of_empty_row_above(self, header: Option<&Record>, first: &Record) {
        let Some(header) = header.filter(|_| self.reading == Reading::InstancePerRow) else { return };
        let mut records = Records::new(&self.text[..first.offset], header.end, self.separator);
        if let Some(record) = records.next_line().filter(|record| record.is_empty && record.len() > 1) {
            self.warn_of_empty_row(record.offset);
        }
    }

    fn warn_of_empty_row(self, offset: usize) {
        self.warn(offset, "the row is empty, and is left out; write `nan` if its values are missing");
    }

    /// The last rows, if each has a name such as `Total` and they lie below the row at `offset`.
    pub(super) fn summary_below(self, offset: usize) -> Option<Vec<Record>> {
        let line_ends = self.text[offset..].rmatch_indices('\n').take(MAX_SUMMARY_LINES);
        let mut records = Records::new(self.text, offset + line_ends.last()?.0 + 1, self.separator);
        let mut summary = Vec::new();
        while let Some(record) = records.next() {
            match record.is_comment {
                false if record.filled_cells().any(is_summary) => summary.push(record.clone()),
                false => summary.clear(),
                true => {}
            }
        }
        Some(summary).filter(|summary| !summary.is_empty())
    }

    /// Whether those rows are left out: if they have no number in the `columns`, or have the sum or the mean of the
    /// `values` above. Either way there is a warning.
    pub(super) fn is_left_out(self, summary: &[Record], columns: &Range<usize>, values: &[f64]) -> bool {
        let row_count = values.len() / columns.len();
        let sums = column_sums(values, columns.len());
        let sums_up = |record: &Record| {
            let cells = record.cells().skip(columns.start).zip(&sums);
            cells.filter_map(|(cell, &sum)| Some((parse_cell(cell)?, sum))).all(|(value, sum)| {
                let is_near = |expected: f64| (value - expected).abs() <= SUMMARY_TOLERANCE * expected.abs();
                is_near(sum) || is_near(sum / row_count as f64)
            })
        };
        let is_left_out = row_count > 1 && summary.iter().any(sums_up);
        let name = quoted(summary[0].filled_cells().find(|cell| is_summary(cell)).unwrap_or_default());
        let cause = match is_left_out {
            true => format!("the rows from {name} on are left out, as a summary of those above"),
            false => format!("the row {name} is read as values; start it with `#` if it is a summary"),
        };
        self.warn(summary[0].offset, cause);
        is_left_out
    }
}

/// Without the missing values.
fn column_sums(values: &[f64], width: usize) -> Vec<f64> {
    let mut sums = vec![0.0; width];
    for row in values.chunks_exact(width) {
        sums.iter_mut().zip(row).filter(|(_, value)| !value.is_nan()).for_each(|(sum, value)| *sum += value);
    }
    sums
}

fn ends_in_sums(values: &[f64], width: usize) -> bool {
    let (above, last) = values.split_at(values.len().saturating_sub(width));
    let is_sum = |(value, sum): (&f64, f64)| (value - sum).abs() < UNNAMED_TOTAL_TOLERANCE * sum.abs();
    // The axis 0, 1, 2, 3 ends in its sum too.
    above.len() >= LEAST_SUMMED_ROWS * width
        && above[0] != 0.0
        && last.iter().zip(column_sums(above, width)).all(is_sum)
}
