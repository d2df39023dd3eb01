//! The text of a table: its separator, its header, and the places of its faults.

use std::fmt::Display;
use std::path::Path;

use super::numbers::{Numbers, is_digits, parse_cell};
use super::records::{Record, Records, declared_separator, likeliest_separator};
use super::words::{is_missing, is_not_measured, is_unit, resembles_value};
use crate::error::{Error, Result};
use crate::files::source::{file_error, line_error, listed, quoted, suggestion};

/// How many rows from the top are searched for a heading.
pub(super) const MAX_HEADER_ROWS: usize = 1000;

/// What a table is read as. In a batch, a missing value is NaN, which makes its own instance invalid.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::files) enum Reading {
    Whole,
    InstancePerRow,
    InstancePerColumn,
}

#[derive(Clone, Copy)]
pub(in crate::files) struct Table<'a> {
    pub(super) path: &'a Path,
    pub(super) text: &'a str,
    /// Where the first row starts: after the `sep=` line, if there is one.
    pub(super) start: usize,
    pub(super) separator: u8,
    pub(super) reading: Reading,
}

impl<'a> Table<'a> {
    pub(in crate::files) fn new(path: &'a Path, text: &'a str) -> Self {
        let (separator, start) = declared_separator(text).unwrap_or_else(|| (likeliest_separator(text), 0));
        Self { path, text, start, separator, reading: Reading::Whole }
    }

    pub(in crate::files) fn read_as(self, reading: Reading) -> Self {
        Self { reading, ..self }
    }

    /// Decides whether lines like `1,5` are two whole numbers or one with a decimal comma. There are three signs of the
    /// latter: a header of one cell, that cell being the wanted `name`, and spellings such as `1,05`. With none they
    /// are two numbers, with one the table is refused as ambiguous, and with more they are one number.
    pub(super) fn with_commas_resolved(self, name: Option<&str>) -> Result<Self> {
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
            0 => self.warn(offset, format!("{example} is read as two numbers; {advice}")),
            1 => return Err(self.error(offset, format!("{example} could be one number or two; {advice}"))),
            _ => return Ok(Self { separator: b';', ..self }),
        }
        Ok(self)
    }

    /// Whether a row right under the header is skipped, as one of units is. `cell` is the one that is wanted of it.
    pub(super) fn is_skipped_as_units(self, record: &Record, cell: Option<&str>) -> bool {
        let cell = cell.unwrap_or_default();
        let is_missing_reading = cell.is_empty() && self.reading == Reading::InstancePerRow;
        let has_number = cell.split_whitespace().any(|word| parse_cell(word).is_some()) && !is_unit(cell);
        let is_skipped = is_words(record) && !is_not_measured(cell) && !is_missing_reading && !has_number;
        if is_skipped && !is_unit(cell) {
            let word = quoted(if cell.is_empty() { record.filled_cells().next().unwrap_or(cell) } else { cell });
            self.warn(record.offset, format!("the row with {word} is left out as units, and not read as values"));
        }
        is_skipped
    }

    /// The row that has the heading `name`. Of several above the values, such as a title and a header, the last.
    pub(super) fn header(self, name: &str) -> Result<Record> {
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
                    hint = format!("; the headings start {}", listed(words.filled_cells()));
                }
                self.error(words.offset, format!("no column is named {}{hint}", quoted(name)))
            }
            None => file_error(self.path, format!("there is no header to name a column {}", quoted(name))),
        })
    }

    pub(super) fn only_column(self, header: &Record, name: &str) -> Result<usize> {
        let column = column_of(header, name);
        let column =
            column.filter(|&column| header.cells().filter(|&cell| Some(cell) == header.cell(column)).count() == 1);
        column.ok_or_else(|| self.error(header.offset, format!("expected just one column named {}", quoted(name))))
    }

    pub(super) fn number(self, numbers: &mut Numbers, record: &Record, column: usize, cell: &str) -> Result<f64> {
        let place = |cause| self.error(record.offset, format!("column {}: {cause}", column + 1));
        let missing =
            |cause| if self.reading != Reading::Whole && is_missing(cell) { Ok(f64::NAN) } else { Err(cause) };
        numbers.parse(cell, record.offset).or_else(missing).map_err(place)
    }

    pub(super) fn check_quotes(self, record: &Record) -> Result<()> {
        if record.has_open_quote { Err(self.error(record.offset, "a quotation mark is never closed")) } else { Ok(()) }
    }

    pub(super) fn records(self) -> Records<'a> {
        Records::new(self.text, self.start, self.separator)
    }

    pub(super) fn find(self, mut wanted: impl FnMut(&Record) -> bool) -> Option<Record> {
        let mut records = self.records();
        while let Some(record) = records.next() {
            if !record.is_comment && wanted(record) {
                return Some(record.clone());
            }
        }
        None
    }

    pub(super) fn line(self, offset: usize) -> usize {
        self.text[..offset].matches('\n').count() + 1
    }

    pub(super) fn warn(self, offset: usize, cause: impl Display) {
        log::warn!("{}", self.error(offset, cause));
    }

    pub(super) fn error(self, offset: usize, cause: impl Display) -> Error {
        line_error(self.path, self.line(offset), cause)
    }
}

/// Whether the row has text, and nothing that could be a value.
pub(super) fn is_words(record: &Record) -> bool {
    !record.filled_range().is_empty() && !record.filled_cells().any(resembles_value)
}

/// The cell that is `name`, or failing that the only one that differs from it in case alone.
pub(super) fn column_of(header: &Record, name: &str) -> Option<usize> {
    let mut alike = header.cells().enumerate().filter(|(_, cell)| !cell.is_empty() && cell.eq_ignore_ascii_case(name));
    let (first, _) = alike.next()?;
    if alike.next().is_none() { Some(first) } else { header.cells().position(|cell| cell == name) }
}
