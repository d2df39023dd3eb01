//! Reads the numbers under one heading. The other columns may hold anything.

use super::numbers::{Numbers, parse_cell};
use super::records::{Record, Records};
use super::rows::Rows;
use super::sheet::{Table, column_of};
use crate::error::Result;
use crate::files::source::quoted;

/// A header, and where its headings stand in the rows below.
pub(super) struct Headings {
    pub(super) header: Record,
    /// 1 if the rows start with a name that has no cell in the header.
    pub(super) shift: usize,
}

impl Table<'_> {
    pub(in crate::files) fn column(self, name: &str) -> Result<Vec<f64>> {
        let table = self.with_commas_resolved(Some(name))?;
        let headings = table.headings(name)?;
        let column = table.only_column(&headings.header, name)? + headings.shift;
        let summary = table.summary_below(headings.header.offset);
        let mut rows = Rows::new(table.separator);
        let mut has_ended = false;
        table.visit_rows(&headings, name, |record| {
            if let Some(summary) = summary.as_ref().filter(|summary| summary[0].offset == record.offset) {
                has_ended = table.is_left_out(summary, &(column..column + 1), &rows.values);
            }
            if !has_ended && !rows.note_if_empty(record, headings.header.len()) {
                rows.values.push(table.cell_under(&headings, column, record, &mut rows.numbers)?);
            }
            Ok(())
        })?;
        table.finish(rows, 1)
    }

    /// Whether one row has both headings.
    pub(in crate::files) fn has_headings(self, first: &str, second: &str) -> bool {
        self.header(first).is_ok_and(|header| column_of(&header, second).is_some())
    }

    /// Gives `visit` each number under the heading `name`, with the same row's text under the heading `key`.
    pub(in crate::files) fn visit_column(
        self,
        name: &str,
        key: &str,
        mut visit: impl FnMut(&str, f64) -> Result<(), String>,
    ) -> Result<()> {
        let headings = self.headings(name)?;
        let column = self.only_column(&headings.header, name)? + headings.shift;
        let key_column = self.only_column(&headings.header, key)? + headings.shift;
        let mut numbers = Numbers::new(self.separator);
        self.visit_rows(&headings, name, |record| {
            if record.is_empty {
                return Ok(());
            }
            let value = self.cell_under(&headings, column, record, &mut numbers)?;
            visit(record.cell(key_column).unwrap_or_default(), value).map_err(|cause| self.error(record.offset, cause))
        })?;
        numbers.finish().map_err(|(offset, cause)| self.error(offset, cause))
    }

    pub(super) fn headings(self, name: &str) -> Result<Headings> {
        let header = self.header(name)?;
        let first = Self { start: header.end, ..self }.find(|_| true);
        let shift = first.is_some_and(|first| self.lacks_heading_of_row_names(&header, &first)).into();
        Ok(Headings { header, shift })
    }

    /// Visits the rows under a header, empty ones too, but neither comments nor units.
    fn visit_rows(self, headings: &Headings, name: &str, mut visit: impl FnMut(&Record) -> Result<()>) -> Result<()> {
        let Headings { header, shift } = headings;
        let column = self.only_column(header, name)? + shift;
        let mut started = false;
        let mut commented_row = None;
        let mut records = Records::new(self.text, header.end, self.separator);
        while let Some(record) = records.next_line() {
            let is_like_row = || record.filled_range().end == header.filled_range().end;
            if record.is_comment && is_like_row() && record.cell(column).and_then(parse_cell).is_some() {
                commented_row.get_or_insert(record.offset);
            }
            if !record.is_comment && (started || !self.is_skipped_as_units(record, record.cell(column))) {
                started |= !record.is_empty;
                visit(record)?;
            }
        }
        if let Some(offset) = commented_row {
            self.warn(offset, "rows like this one are left out as comments; quote the first cell if they are data");
        }
        match started {
            true => Ok(()),
            false => Err(self.error(header.offset, format!("there are no numbers under {}", quoted(name)))),
        }
    }

    fn cell_under(self, headings: &Headings, column: usize, record: &Record, numbers: &mut Numbers) -> Result<f64> {
        let width = headings.header.filled_range().end + headings.shift;
        self.check_quotes(record)?;
        // With a cell too many or too few, the others may have moved to the wrong column.
        if record.filled_range().end > width || record.len() < width {
            let line = self.line(headings.header.offset);
            let cause = format!("the row has {} cell(s), but the header on line {line} has {width}", record.len());
            return Err(self.error(record.offset, cause));
        }
        self.number(numbers, record, column, record.cell(column).unwrap_or_default())
    }
}
