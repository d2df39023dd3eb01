//! Reads all the numbers of a table.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use super::column::Headings;
use super::layout::Layout;
use super::records::Records;
use super::rows::Rows;
use super::sheet::{Reading, Table};
use super::words::is_axis_heading;
use crate::data::Data;
use crate::error::Result;
use crate::files::source::quoted;
use crate::files::text::pieces_of;
use crate::workers::Workers;

impl Table<'_> {
    /// All the numbers, as a vector if they form one row or one column.
    pub(in crate::files) fn array(self, workers: Workers) -> Result<Data> {
        let data = self.rows(workers)?;
        Ok(if data.shape[0] == 1 { Data { shape: vec![data.values.len()], ..data } } else { data })
    }

    /// All the numbers, with shape `[rows, columns]`, or `[rows]` for one column.
    pub(in crate::files) fn rows(self, workers: Workers) -> Result<Data> {
        let table = self.with_commas_resolved(None)?;
        let layout = table.layout()?;
        let values = table.values(&layout, workers)?;
        let heading = layout.header.as_ref().and_then(|header| header.cell(layout.columns.start));
        if let Some(heading) = heading.filter(|&heading| is_axis_heading(heading))
            && self.reading == Reading::InstancePerColumn
        {
            let cause = format!("the column {} is fitted as a curve; one that --data takes is not", quoted(heading));
            table.warn(layout.first.offset, cause);
        }
        let shape = [values.len() / layout.columns.len(), layout.columns.len()];
        Data::dense(if shape[1] == 1 { &shape[..1] } else { &shape }, values)
    }

    /// The numbers of all the columns but the named ones, which are at least one, with shape `[rows, columns]`.
    pub(in crate::files) fn other_columns(self, names: &[&str], workers: Workers) -> Result<Data> {
        let Headings { header, shift } = self.headings(names[0])?;
        let named = names.iter().map(|name| Ok(self.only_column(&header, name)? + shift));
        let named = named.collect::<Result<Vec<_>>>()?;
        let layout = self.layout_under(header, shift)?;
        let values = self.values(&layout, workers)?;
        let row_count = values.len() / layout.columns.len();
        let others = values.into_iter().zip(layout.columns.cycle()).filter(|(_, column)| !named.contains(column));
        let others: Vec<_> = others.map(|(value, _)| value).collect();
        Data::dense(&[row_count, others.len() / row_count], others)
    }

    fn values(self, layout: &Layout, workers: Workers) -> Result<Vec<f64>> {
        let summary = self.summary_below(layout.first.offset);
        let end = summary.as_ref().map_or(self.text.len(), |summary| summary[0].offset);
        let above = Self { text: &self.text[..end], ..self };
        let mut rows = match above.rows_in_pieces(layout, workers) {
            Some(rows) => rows,
            None => self.rows_in(layout.first.offset..end, layout, Rows::new(self.separator))?,
        };
        if summary.is_some_and(|summary| !self.is_left_out(&summary, &layout.columns, &rows.values)) {
            rows = self.rows_in(end..self.text.len(), layout, rows)?;
        }
        self.warn_of_empty_row_above(layout.header.as_ref(), &layout.first);
        self.finish(rows, layout.columns.len())
    }

    /// `None` if the rows have to be read in order: to find the first fault, or as a quoted cell may span lines.
    fn rows_in_pieces(self, layout: &Layout, workers: Workers) -> Option<Rows> {
        if self.text[layout.first.offset..].contains('"') {
            return None;
        }
        // An error counts the lines above it, which for every piece would take quadratic time.
        let has_fault = AtomicBool::new(false);
        let pieces = workers.map(pieces_of(self.text, layout.first.offset), |piece| {
            let read = || self.rows_in(piece, layout, Rows::new(self.separator));
            let parsed = (!has_fault.load(Ordering::Relaxed)).then(read)?;
            parsed.inspect_err(|_| has_fault.store(true, Ordering::Relaxed)).ok()
        });
        let mut rows = Rows::new(self.separator);
        rows.values.reserve_exact(pieces.iter().flatten().map(|piece| piece.values.len()).sum());
        pieces.into_iter().try_fold(rows, |rows, piece| rows.followed_by(piece?))
    }

    /// Adds the rows in a piece of the text, which must fill the columns of the layout and no others.
    fn rows_in(self, piece: Range<usize>, layout: &Layout, mut rows: Rows) -> Result<Rows> {
        let columns = &layout.columns;
        let mut records = Records::new(&self.text[..piece.end], piece.start, self.separator);
        while let Some(record) = records.next_line() {
            if record.is_comment || rows.note_if_empty(record, layout.first.len()) {
                continue;
            }
            for (column, cell) in record.cells().enumerate().take(columns.end).skip(columns.start) {
                rows.values.push(self.number(&mut rows.numbers, record, column, cell)?);
            }
            let filled = record.filled_range();
            let starts_early = !layout.has_row_names && !filled.is_empty() && filled.start < columns.start;
            if record.len() < columns.end || filled.end > columns.end || starts_early {
                let names = if layout.has_row_names { columns.start } else { 0 };
                let found = record.cells().skip(names).filter(|cell| !cell.is_empty()).count();
                let line = self.line(layout.first.offset);
                let cause = format!("the row has {found} value(s), but line {line} has {}", columns.len());
                return Err(self.error(record.offset, cause));
            }
        }
        Ok(rows)
    }
}
