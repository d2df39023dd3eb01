//! Reads numbers from delimited text: the whole table, or the columns under given headings.
//!
//! Titles and headings may stand above the numbers. A row is skipped only if it cannot be a row of values.

mod numbers;
mod records;
#[cfg(test)]
mod tests;

use std::fmt::Display;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use self::numbers::{Numbers, is_digits, parse_cell, resembles_value};
use self::records::{Record, Records, declared_separator, likeliest_separator};
use super::source::{file_error, line_error, quoted, suggestion};
use super::text::pieces_of;
use crate::data::Data;
use crate::error::{Error, Result};
use crate::workers::Workers;

/// How many rows from the top are searched for a heading.
const MAX_HEADER_ROWS: usize = 1000;

/// How many headings a message lists.
const MAX_SHOWN_HEADINGS: usize = 12;

#[derive(Clone, Copy)]
pub(super) struct Table<'a> {
    path: &'a Path,
    text: &'a str,
    /// Where the first row starts: after the `sep=` line, if there is one.
    start: usize,
    separator: u8,
}

impl<'a> Table<'a> {
    pub(super) fn new(path: &'a Path, text: &'a str) -> Self {
        let (separator, start) = declared_separator(text).unwrap_or_else(|| (likeliest_separator(text), 0));
        Self { path, text, start, separator }
    }

    /// All the numbers, as a vector if they form one row or one column.
    pub(super) fn array(self, workers: Workers) -> Result<Data> {
        let data = self.rows(workers)?;
        Ok(if data.shape[0] == 1 { Data { shape: vec![data.values.len()], ..data } } else { data })
    }

    /// All the numbers, with shape `[rows, columns]`, or `[rows]` for one column.
    pub(super) fn rows(self, workers: Workers) -> Result<Data> {
        let table = self.with_commas_resolved(None)?;
        let first = table.first_row_of_numbers()?;
        let filled_range = first.filled_range();
        let (values, numbers) = match table.rows_in_pieces(&first, workers) {
            Some(parsed) => parsed,
            None => table.rows_in(first.offset..table.text.len(), &first)?,
        };
        numbers.finish().map_err(|(offset, cause)| table.error(offset, cause))?;
        let shape = [values.len() / filled_range.len(), filled_range.len()];
        if shape[0] > 1
            && filled_range.len() > 2
            && first.filled_cells().zip(0..).all(|(cell, i)| cell == i.to_string())
        {
            log::warn!(
                "{}",
                table.error(first.offset, "`0, 1, 2, ...` is read as values; remove it if it is a header")
            );
        }
        Data::dense(if filled_range.len() == 1 { &shape[..1] } else { &shape }, values)
    }

    /// `None` if the rows have to be read in order: to find the first fault, or as a quoted cell may span lines.
    fn rows_in_pieces(self, first: &Record, workers: Workers) -> Option<(Vec<f64>, Numbers)> {
        if self.text[first.offset..].contains('"') {
            return None;
        }
        // An error counts the lines above it, which for every piece would take quadratic time.
        let has_fault = AtomicBool::new(false);
        let pieces = workers.map(pieces_of(self.text, first.offset), |piece| {
            let parsed = (!has_fault.load(Ordering::Relaxed)).then(|| self.rows_in(piece, first))?;
            parsed.inspect_err(|_| has_fault.store(true, Ordering::Relaxed)).ok()
        });
        let mut values = Vec::with_capacity(pieces.iter().flatten().map(|(values, _)| values.len()).sum());
        let mut numbers = Numbers::new(self.separator);
        for piece in pieces {
            let (own_values, own_numbers) = piece?;
            values.extend(own_values);
            numbers = numbers.followed_by(own_numbers)?;
        }
        Some((values, numbers))
    }

    /// The values of the rows in a piece of the text, which must fill the same columns as the `first` of the table.
    fn rows_in(self, piece: Range<usize>, first: &Record) -> Result<(Vec<f64>, Numbers)> {
        let filled_range = first.filled_range();
        let mut values = Vec::new();
        let mut numbers = Numbers::new(self.separator);
        let mut records = Records::new(&self.text[..piece.end], piece.start, self.separator);
        while let Some(record) = records.next() {
            if record.is_comment {
                continue;
            }
            for (column, cell) in record.cells().enumerate().take(filled_range.end).skip(filled_range.start) {
                values.push(self.number(&mut numbers, record, column, cell)?);
            }
            if record.filled_range() != filled_range {
                let found = record.filled_cells().count();
                let expected = filled_range.len();
                let line = self.line(first.offset);
                let cause = format!("the row has {found} value(s), but line {line} has {expected}");
                return Err(self.error(record.offset, cause));
            }
        }
        Ok((values, numbers))
    }

    /// The numbers under a heading. The other columns may hold anything.
    pub(super) fn column(self, name: &str) -> Result<Vec<f64>> {
        let mut values = Vec::new();
        self.with_commas_resolved(Some(name))?.visit_column(name, None, |_, value| {
            values.push(value);
            Ok(())
        })?;
        Ok(values)
    }

    /// Whether one row has both headings.
    pub(super) fn has_headings(self, first: &str, second: &str) -> bool {
        self.header(first).is_ok_and(|header| column_of(&header, second).is_some())
    }

    /// Gives `visit` each number under the heading `name`, with the same row's text under the heading `key`.
    pub(super) fn visit_column(
        self,
        name: &str,
        key: Option<&str>,
        mut visit: impl FnMut(&str, f64) -> Result<(), String>,
    ) -> Result<()> {
        let header = self.header(name)?;
        let column = self.only_column(&header, name)?;
        let key_column = key.map(|key| self.only_column(&header, key)).transpose()?;
        let width = header.filled_range().end;
        let mut numbers = Numbers::new(self.separator);
        let mut started = false;
        let mut commented_row = None;
        let mut records = Records::new(self.text, header.offset, self.separator);
        records.next();
        while let Some(record) = records.next() {
            if record.is_comment
                && record.filled_range().end == width
                && record.cell(column).and_then(parse_cell).is_some()
            {
                commented_row.get_or_insert(record.offset);
            }
            // A row of units may follow the headings.
            if record.is_comment || (!started && is_words(record)) {
                continue;
            }
            started = true;
            self.check_quotes(record)?;
            // With a cell too many or too few, the others may have moved to the wrong column.
            if record.filled_range().end > width || record.cell(width - 1).is_none() {
                let found = record.cells().count();
                let line = self.line(header.offset);
                let cause = format!("the row has {found} cell(s), but the header on line {line} has {width}");
                return Err(self.error(record.offset, cause));
            }
            let value = self.number(&mut numbers, record, column, record.cell(column).unwrap_or_default())?;
            let key = key_column.and_then(|column| record.cell(column)).unwrap_or_default();
            visit(key, value).map_err(|cause| self.error(record.offset, cause))?;
        }
        if let Some(offset) = commented_row {
            let cause = "rows like this one are left out as comments; quote the first cell if they are data";
            log::warn!("{}", self.error(offset, cause));
        }
        if !started {
            return Err(self.error(header.offset, format!("there are no numbers under {}", quoted(name))));
        }
        numbers.finish().map_err(|(offset, cause)| self.error(offset, cause))
    }

    /// Decides whether lines like `1,5` are two whole numbers or one with a decimal comma. There are three signs of the
    /// latter: a header of one cell, that cell being the wanted `name`, and spellings such as `1,05`. With none they
    /// are two numbers, with one the table is refused as ambiguous, and with more they are one number.
    fn with_commas_resolved(self, name: Option<&str>) -> Result<Self> {
        if self.separator != b',' || self.start > 0 {
            return Ok(self);
        }
        let mut heading = None;
        let mut example = None;
        let mut started = false;
        let mut spelled_as_decimal = false;
        let mut records = self.records();
        while let Some(record) = records.next() {
            let is_whole = |cell: &str| is_digits(cell.trim_start_matches(['-', '+', '\u{2212}']));
            let is_fraction = |cell: &str| is_digits(cell.split(['e', 'E']).next().unwrap_or(cell));
            match (record.cell(0), record.cell(1), record.cell(2)) {
                _ if record.is_comment => continue,
                _ if !started && is_words(record) => {
                    heading = Some(record.clone());
                    continue;
                }
                (Some(whole), None, _) if is_whole(whole) => spelled_as_decimal = true,
                (Some(whole), Some(fraction), None) if is_whole(whole) && is_fraction(fraction) => {
                    if !self.text[record.offset..].trim_start().starts_with(&format!("{whole},{fraction}")) {
                        return Ok(self);
                    }
                    spelled_as_decimal |=
                        whole == "-0" || (fraction.len() > 1 && fraction.starts_with('0')) || !is_digits(fraction);
                    example.get_or_insert_with(|| (record.offset, quoted(&format!("{whole},{fraction}"))));
                }
                _ => return Ok(self),
            }
            started = true;
        }
        let Some((offset, example)) = example else { return Ok(self) };
        if heading.as_ref().is_some_and(|heading| heading.cell(1).is_some()) {
            return Ok(self);
        }
        let named = heading.as_ref().zip(name).is_some_and(|(heading, name)| column_of(heading, name).is_some());
        let advice = "add a first line `sep=,` for two columns, or `sep=;` for decimal commas";
        match [heading.is_some(), named, spelled_as_decimal].into_iter().filter(|&sign| sign).count() {
            0 => log::warn!("{}", self.error(offset, format!("{example} is read as two numbers; {advice}"))),
            1 => return Err(self.error(offset, format!("{example} could be one number or two; {advice}"))),
            _ => return Ok(Self { separator: b';', ..self }),
        }
        Ok(self)
    }

    /// The first row with nothing but numbers, once it is clear that no row above it holds values.
    fn first_row_of_numbers(self) -> Result<Record> {
        let first = self.find(|record| record.filled_cells().all(|cell| parse_cell(cell).is_some()));
        if let Some(empty) = first.as_ref().filter(|first| first.filled_range().is_empty()) {
            self.number(&mut Numbers::new(self.separator), empty, 0, "")?;
        }
        let end = first.as_ref().map_or(usize::MAX, |first| first.offset);
        let width = first.as_ref().map_or(0, |first| first.filled_range().len());
        let mut heading = None;
        let mut records = self.records();
        while let Some(record) = records.next().filter(|record| record.offset < end) {
            self.check_quotes(record)?;
            if record.is_comment {
                continue;
            }
            // `Run 3` above five columns is a title, but above two it could be a row with a mistake.
            let fits = first.is_none() || record.filled_cells().count() == width;
            let opens_with_number = record.filled_cells().next().and_then(parse_cell).is_some();
            if !is_words(record) && (fits || opens_with_number) {
                let word = quoted(record.filled_cells().find(|cell| parse_cell(cell).is_none()).unwrap_or_default());
                let advice = "pick a column by name, or start the line with `#` if it is a title or a header";
                return Err(self.error(record.offset, format!("{word} is not a number; {advice}")));
            }
            let mut words = record.filled_cells().flat_map(str::split_whitespace);
            if width == 1 && words.any(|word| parse_cell(word).is_some()) {
                log::warn!("{}", self.error(record.offset, "this line is taken for a title, though it has a number"));
            }
            heading = Some((record.offset, record.filled_range()));
        }
        let first = first.ok_or_else(|| file_error(self.path, "the file holds no numbers"))?;
        match heading {
            Some((offset, filled_range)) if filled_range == (1..width) && first.filled_range().start == 0 => {
                let cause = "the first column has no heading, so it may only number the rows; name it or remove it";
                Err(self.error(offset, cause))
            }
            _ => Ok(first),
        }
    }

    /// The row that has the heading `name`. Of several above the values, such as a title and a header, the last.
    fn header(self, name: &str) -> Result<Record> {
        let mut header = None;
        let mut last_words = None;
        let mut in_values = false;
        let mut records = self.records();
        for _ in 0..MAX_HEADER_ROWS {
            let Some(record) = records.next() else { break };
            let is_words = record.is_comment || is_words(record);
            if header.is_some() && !is_words {
                break;
            }
            if column_of(record, name).is_some() && (header.is_none() || !record.is_comment) {
                header = Some(record.clone());
            } else if is_words && !in_values {
                last_words = Some(record.clone());
            }
            in_values |= !is_words && last_words.is_some();
            if header.is_none() && !is_words && record.filled_cells().all(|cell| parse_cell(cell).is_some()) {
                break;
            }
        }
        header.ok_or_else(|| match last_words {
            Some(words) => {
                let mut hint = suggestion(name, words.filled_cells());
                if hint.is_empty() {
                    let headings: Vec<String> = words.filled_cells().take(MAX_SHOWN_HEADINGS).map(quoted).collect();
                    hint = format!("; the headings start {}", headings.join(", "));
                }
                self.error(words.offset, format!("no column is named {}{hint}", quoted(name)))
            }
            None => file_error(self.path, format!("there is no header to name a column {}", quoted(name))),
        })
    }

    fn only_column(self, header: &Record, name: &str) -> Result<usize> {
        let column = column_of(header, name);
        let column =
            column.filter(|&column| header.cells().filter(|&cell| Some(cell) == header.cell(column)).count() == 1);
        column.ok_or_else(|| self.error(header.offset, format!("expected just one column named {}", quoted(name))))
    }

    fn number(self, numbers: &mut Numbers, record: &Record, column: usize, cell: &str) -> Result<f64> {
        let place = |cause| self.error(record.offset, format!("column {}: {cause}", column + 1));
        numbers.parse(cell, record.offset).map_err(place)
    }

    fn check_quotes(self, record: &Record) -> Result<()> {
        if record.has_open_quote { Err(self.error(record.offset, "a quotation mark is never closed")) } else { Ok(()) }
    }

    fn records(self) -> Records<'a> {
        Records::new(self.text, self.start, self.separator)
    }

    fn find(self, wanted: impl Fn(&Record) -> bool) -> Option<Record> {
        let mut records = self.records();
        while let Some(record) = records.next() {
            if !record.is_comment && wanted(record) {
                return Some(record.clone());
            }
        }
        None
    }

    fn line(self, offset: usize) -> usize {
        self.text[..offset].matches('\n').count() + 1
    }

    fn error(self, offset: usize, cause: impl Display) -> Error {
        line_error(self.path, self.line(offset), cause)
    }
}

/// Whether the row has text, and nothing that could be a value.
fn is_words(record: &Record) -> bool {
    !record.filled_range().is_empty() && !record.filled_cells().any(resembles_value)
}

/// The cell that is `name`, or failing that the only one that differs from it in case alone.
fn column_of(header: &Record, name: &str) -> Option<usize> {
    let mut alike = header.cells().enumerate().filter(|(_, cell)| !cell.is_empty() && cell.eq_ignore_ascii_case(name));
    let (first, _) = alike.next()?;
    if alike.next().is_none() { Some(first) } else { header.cells().position(|cell| cell == name) }
}
