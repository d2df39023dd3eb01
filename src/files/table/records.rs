//! Splits a table's text into rows of cells, and finds the separator that suits it.

use csv::{ReaderBuilder, StringRecord};

use super::numbers::parse_cell;

/// How many rows decide the separator.
const SAMPLE_ROWS: usize = 500;

/// The reader of quoted rows fills its buffer anew for each row, so the buffer is about as long as one.
const QUOTED_BUFFER_BYTES: usize = 256;

/// Stands for any run of spaces and tabs.
const BLANKS: u8 = b' ';

/// One row.
#[derive(Clone, Default)]
pub(super) struct Record {
    /// Where the row starts in the text, in bytes, and where the next does.
    pub(super) offset: usize,
    pub(super) end: usize,
    /// The line has nothing but separators and blanks.
    pub(super) is_empty: bool,
    /// The line starts with `#` or `%`, which the first cell leaves out.
    pub(super) is_comment: bool,
    /// A quotation mark opens a cell and is never closed, so the cell holds the lines below.
    pub(super) has_open_quote: bool,
    cells: StringRecord,
}

impl Record {
    pub(super) fn len(&self) -> usize {
        self.cells.len()
    }

    pub(super) fn cells(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(str::trim)
    }

    pub(super) fn cell(&self, column: usize) -> Option<&str> {
        self.cells.get(column).map(str::trim)
    }

    pub(super) fn filled_cells(&self) -> impl Iterator<Item = &str> {
        self.cells().filter(|cell| !cell.is_empty())
    }

    /// From the first cell that is not empty to the last.
    pub(super) fn filled_range(&self) -> std::ops::Range<usize> {
        let is_filled = |&column: &usize| self.cell(column) != Some("");
        let end = (0..self.cells.len()).rfind(is_filled).map_or(0, |last| last + 1);
        (0..end).find(is_filled).unwrap_or(0)..end
    }
}

/// Reads rows one at a time into the same buffer.
pub(super) struct Records<'a> {
    text: &'a str,
    separator: u8,
    /// Where the next row starts.
    offset: usize,
    /// Reused for every row with quotation marks, as building one is slow.
    quoted_reader: csv::Reader<std::io::Cursor<&'a str>>,
    record: Record,
}

impl<'a> Records<'a> {
    pub(super) fn new(text: &'a str, offset: usize, separator: u8) -> Self {
        let quoted_reader = ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .buffer_capacity(QUOTED_BUFFER_BYTES)
            .delimiter(separator)
            .from_reader(std::io::Cursor::new(text));
        Self { text, separator, offset, quoted_reader, record: Record::default() }
    }

    /// The next row that is not empty.
    pub(super) fn next(&mut self) -> Option<&Record> {
        while self.next_line()?.is_empty {}
        Some(&self.record)
    }

    pub(super) fn next_line(&mut self) -> Option<&Record> {
        let line = self.text[self.offset..].split_inclusive('\n').next()?;
        let comment = comment_text(line);
        self.record.offset = self.offset;
        self.record.is_comment = comment.is_some();
        self.record.has_open_quote = false;
        self.record.cells.clear();
        self.offset += line.len();
        let line = comment.unwrap_or(line);
        if self.separator == BLANKS {
            self.record.cells.extend(split_at_blanks(line));
        } else if comment.is_none() && line.contains('"') {
            self.read_quoted();
        } else {
            self.record.cells.extend(line.split(char::from(self.separator)));
        }
        self.record.end = self.offset;
        // A lone `""` is how a missing value is written in a table of one column.
        let is_filled = self.record.filled_cells().next().is_some();
        self.record.is_empty = !is_filled && line.trim() != "\"\"";
        Some(&self.record)
    }

    fn read_quoted(&mut self) {
        let mut position = csv::Position::new();
        position.set_byte(self.record.offset as u64);
        let read =
            self.quoted_reader.seek(position).and_then(|()| self.quoted_reader.read_record(&mut self.record.cells));
        read.expect("UTF-8 in memory, split at ASCII, is always readable");
        self.offset = self.quoted_reader.position().byte() as usize;
        let raw = self.text[self.record.offset..self.offset].trim_end();
        self.record.has_open_quote = raw.contains('\n') && raw.matches('"').count() % 2 == 1;
    }
}

/// A cell in quotation marks may hold blanks.
fn split_at_blanks(line: &str) -> impl Iterator<Item = &str> {
    let mut rest = line;
    std::iter::from_fn(move || {
        rest = Some(rest.trim_ascii_start()).filter(|rest| !rest.is_empty())?;
        let closed = rest.strip_prefix('"').and_then(|inside| inside.find('"')).unwrap_or(0);
        let len = rest.bytes().skip(closed).position(|byte| byte.is_ascii_whitespace());
        let (cell, after) = rest.split_at(len.map_or(rest.len(), |len| closed + len));
        rest = after;
        Some(cell.trim_matches('"'))
    })
}

/// What follows the mark, if the line is a comment. A spreadsheet's `#N/A`, `#DIV/0!` or `####` is a cell.
fn comment_text(line: &str) -> Option<&str> {
    const ERRORS: [&str; 3] = ["#N/A", "#NV", "#N/D"];
    let line = line.trim_start();
    let rest = line.strip_prefix(['#', '%'])?;
    let word = line.split([',', ';', '\t', ' ', '\n']).next().unwrap_or(line);
    let is_error = ERRORS.contains(&word) || (word.ends_with(['!', '?']) && !word.contains(char::is_lowercase));
    (!is_error).then_some(rest)
}

/// The separator that Excel's `sep=;` names on the first line, and where the next line starts.
pub(super) fn declared_separator(text: &str) -> Option<(u8, usize)> {
    let line = text.split_inclusive('\n').next()?;
    match line.trim_start_matches('"').as_bytes() {
        [b's', b'e', b'p', b'=', separator @ (b',' | b';' | b'\t' | b' ' | b'|'), ..] => Some((*separator, line.len())),
        _ => None,
    }
}

/// The separator under which the first rows are most nearly all numbers. Of equals, the one least likely to be part of
/// a cell wins: `1,5;2,5` has two numbers.
pub(super) fn likeliest_separator(text: &str) -> u8 {
    let score = |separator: u8| {
        let mut records = Records::new(text, 0, separator);
        let mut total = 0.0;
        let mut row_count = 0;
        while let Some(record) = records.next().filter(|_| row_count < SAMPLE_ROWS) {
            let filled_count = record.filled_cells().count();
            if !record.is_comment && filled_count > 1 {
                total += record.filled_cells().filter_map(parse_cell).count() as f64 / filled_count as f64;
            }
            row_count += usize::from(!record.is_comment);
        }
        total
    };
    let candidates = [b'\t', b';', b',', b'|', BLANKS].into_iter().filter(|&byte| text.as_bytes().contains(&byte));
    // With one column, the separator only has to keep a heading whole and drop the empty cells beside the numbers.
    let lone = [b';', b','].into_iter().find(|&byte| text.trim_end().as_bytes().ends_with(&[byte])).unwrap_or(b',');
    let mut best = lone;
    let mut best_score = 0.0;
    for separator in candidates {
        let score = score(separator);
        if score > best_score {
            best = separator;
            best_score = score;
        }
    }
    best
}
