//! Finds where the numbers of a table lie: below its titles and headings, and beside the names of its rows.

use std::ops::Range;

use super::numbers::parse_cell;
use super::records::Record;
use super::sheet::{MAX_HEADER_ROWS, Reading, Table, is_words};
use super::words::{
    is_date, is_index_heading, is_missing, is_name_heading, is_not_measured, is_summary, is_unit, is_unnamed,
    resembles_value,
};
use crate::error::Result;
use crate::files::source::{file_error, quoted};

pub(super) struct Layout {
    /// The first row of values.
    pub(super) first: Record,
    pub(super) header: Option<Record>,
    pub(super) columns: Range<usize>,
    /// Whether the cells before the columns name the rows. If not, they are empty.
    pub(super) has_row_names: bool,
}

impl Table<'_> {
    pub(super) fn layout(self) -> Result<Layout> {
        if let Some(layout) = self.layout_with_row_names()? {
            return Ok(layout);
        }
        let (header, first) = self.first_row_of_numbers()?;
        let layout =
            Layout { columns: self.filled_columns(header.as_ref(), &first, 0), first, header, has_row_names: false };
        self.warn_of_numbered_columns(&layout);
        self.warn_of_doubtful_edges(&layout);
        Ok(layout)
    }

    /// The layout under a header that is known, whose cells stand `shift` columns to the left of their values.
    pub(super) fn layout_under(self, header: Record, shift: usize) -> Result<Layout> {
        let below = Self { start: header.end, ..self };
        let first = below.find(|record| !self.is_skipped_as_units(record, record.filled_cells().last()));
        let first = first.ok_or_else(|| self.error(header.offset, "there are no numbers under the header"))?;
        let start = shift + header.cells().take_while(|heading| is_unnamed(heading)).count();
        let columns = self.filled_columns(Some(&header), &first, start);
        let layout = Layout { columns, first, header: Some(header).filter(|_| shift == 0), has_row_names: true };
        self.warn_of_doubtful_edges(&layout);
        Ok(layout)
    }

    /// The columns that have values, from `start` on. In a batch, the first row may lack some, and an instance
    /// that is a column may lack all.
    fn filled_columns(self, header: Option<&Record>, first: &Record, start: usize) -> Range<usize> {
        let header = header.filter(|header| self.reading == Reading::InstancePerColumn && header.len() == first.len());
        let mut columns = header.unwrap_or(first).filled_range();
        if self.reading != Reading::Whole && columns != (0..first.len()) {
            self.for_each_row_from(first, |record| {
                let own = record.filled_range();
                let start = if columns.is_empty() { own.start } else { own.start.min(columns.start) };
                columns = if own.is_empty() { columns.clone() } else { start..own.end.max(columns.end) };
            });
        }
        let start = columns.start.max(start);
        start..columns.end.max(start + 1)
    }

    fn for_each_row_from(self, first: &Record, mut visit: impl FnMut(&Record)) {
        Self { start: first.offset, ..self }.find(|record| {
            visit(record);
            false
        });
    }

    /// The layout of a table whose first cells name or number its rows, as pandas and R write by default.
    fn layout_with_row_names(self) -> Result<Option<Layout>> {
        let Some((above, first)) = self.rows_down_to_values() else { return Ok(None) };
        let Some((header, titles)) = above.split_last() else { return Ok(None) };
        let width = header.filled_range().end.max(first.filled_range().end);
        let is_full = |record: &Record| record.filled_range() == (0..width);
        let unnamed = header.cells().take_while(|heading| is_unnamed(heading)).count();
        let has_names = unnamed > 0 && first.cell(unnamed - 1).is_some_and(|name| !name.is_empty());
        let is_header = is_words(header) || header.cell(0).is_some_and(is_name_heading);
        // Under a full header, a row that starts with an empty cell holds units or values.
        let count = if has_names && unnamed < width && !titles.iter().any(is_full) && header.len() >= width {
            self.check_nameless_column(header, &first, unnamed - 1)?;
            unnamed
        } else if self.lacks_heading_of_row_names(header, &first)
            || (is_full(header) && is_header && self.names_are_words(&first))
        {
            self.warn_of_second_header(titles.last().filter(|title| is_full(title)), header)?;
            1
        } else {
            return Ok(None);
        };
        let header = Some(header.clone()).filter(|header| header.len() >= width);
        let layout =
            Layout { columns: self.filled_columns(header.as_ref(), &first, count), first, header, has_row_names: true };
        self.warn_of_doubtful_edges(&layout);
        Ok(Some(layout))
    }

    /// The first row that has only values after its first cell and cannot be a header, and the rows above it.
    fn rows_down_to_values(self) -> Option<(Vec<Record>, Record)> {
        let mut above = Vec::<Record>::new();
        let first = self.find(|record| {
            let has_values = record.len() > 1
                && record.cells().skip(1).all(|cell| parse_cell(cell).is_some() || is_missing(cell))
                && (record.filled_cells().any(|cell| parse_cell(cell).is_some()) || above.len() == 1)
                && (record.filled_range().end > 1 || record.cell(0).and_then(parse_cell).is_some());
            let is_heading = |cell: &str| is_unnamed(cell) || is_name_heading(cell);
            let follows_nameless = above.last().is_some_and(|last| last.cell(0).is_some_and(is_unnamed));
            let is_first = has_values && (follows_nameless || !record.cell(0).is_some_and(is_heading));
            if !is_first {
                above.push(record.clone());
            }
            is_first || above.len() > MAX_HEADER_ROWS
        })?;
        Some((above, first))
    }

    /// A first column with no heading is left out. That is certain if it counts the rows, or is text.
    fn check_nameless_column(self, header: &Record, first: &Record, column: usize) -> Result<()> {
        if self.counts_rows(first, column) || first.cell(column).and_then(parse_cell).is_none() {
            return Ok(());
        }
        if header.filled_cells().all(|cell| parse_cell(cell).is_some()) && !counts_from_zero(header) {
            let advice = "start the line with `#` if it is a header, or write `nan` for a missing value";
            return Err(self.error(header.offset, format!("column 1: the cell is empty; {advice}")));
        }
        self.warn(header.offset, "the first column has no heading, so it is left out as the names of the rows");
        Ok(())
    }

    /// R's `write.table` quotes the name of each row, and gives that column no cell in the header.
    pub(super) fn lacks_heading_of_row_names(self, header: &Record, first: &Record) -> bool {
        let line = |record: &Record| self.text[record.offset..record.end].trim();
        header.len() + 1 == first.len()
            && [header, first].iter().all(|record| line(record).starts_with('"'))
            && line(header).matches('"').count() == 2 * header.len()
            && !line(first).split(char::from(self.separator)).all(|cell| cell.starts_with('"'))
    }

    fn names_are_words(self, first: &Record) -> bool {
        let is_name = |cell: &str| is_date(cell) || (!resembles_value(cell) && !is_missing(cell));
        Self { start: first.offset, ..self }.find(|record| !record.cell(0).is_some_and(is_name)).is_none()
    }

    /// Whether a column is 0, 1, 2, ... or 1, 2, 3, ...
    fn counts_rows(self, first: &Record, column: usize) -> bool {
        let number = |record: &Record| record.cell(column)?.parse::<usize>().ok();
        let Some(start @ (0 | 1)) = number(first) else { return false };
        let mut expected = start..;
        Self { start: first.offset, ..self }.find(|record| number(record) != expected.next()).is_none()
    }

    /// The header, and the first row with nothing but values, once it is clear that no row above it holds any.
    fn first_row_of_numbers(self) -> Result<(Option<Record>, Record)> {
        let is_value = |cell: &str| parse_cell(cell).is_some() || (self.reading != Reading::Whole && is_missing(cell));
        let first = self.find(|record| record.filled_cells().all(is_value));
        let end = first.as_ref().map_or(usize::MAX, |first| first.offset);
        let width = first.as_ref().map_or(0, |first| first.filled_range().len());
        let mut header: Option<Record> = None;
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
                let word = quoted(record.filled_cells().find(|cell| !is_value(cell)).unwrap_or_default());
                let advice = "pick a column by name, or start the line with `#` if it is a title or a header";
                return Err(self.error(record.offset, format!("{word} is not a number; {advice}")));
            }
            let mut words = record.filled_cells().flat_map(str::split_whitespace);
            if width == 1 && words.any(|word| parse_cell(word).is_some()) {
                self.warn(record.offset, "this line is taken for a title, though it has a number");
            }
            let full_header = header.as_ref().filter(|header| header.filled_cells().count() >= width);
            let is_second = full_header.is_some_and(|header| header.end == record.offset);
            if fits {
                self.warn_of_second_header(full_header, record)?;
            }
            if !(is_second && record.filled_cells().all(is_unit)) {
                header = Some(record.clone());
            }
        }
        Ok((header, first.ok_or_else(|| file_error(self.path, "the file holds no numbers"))?))
    }

    /// A row of words right under a header holds units, or else it may be a first row of readings that failed.
    fn warn_of_second_header(self, above: Option<&Record>, record: &Record) -> Result<()> {
        let is_second = above.is_some_and(|above| above.end == record.offset);
        let word = record.filled_cells().last().unwrap_or_default();
        let has_failed = record.filled_cells().all(is_not_measured);
        if is_second && has_failed {
            return Err(self.error(record.offset, format!("{} is not a number", quoted(word))));
        }
        if has_failed || (is_second && !is_unit(word)) {
            self.warn(record.offset, format!("{} is taken for a heading, and not for a first reading", quoted(word)));
        }
        Ok(())
    }

    /// pandas heads unnamed columns with 0, 1, 2, ..., which nothing tells for certain from a row of values.
    fn warn_of_numbered_columns(self, Layout { first, header, columns, .. }: &Layout) {
        if header.is_some() || !counts_from_zero(first) {
            return;
        }
        let mut row_count = 0;
        let mut with_point = 0;
        let mut whole = Vec::new();
        self.for_each_row_from(first, |record| {
            row_count += 1;
            match record.cell(0).map(str::parse::<i64>) {
                Some(Ok(number)) => whole.push(number),
                _ => with_point += 1,
            }
        });
        // A lone column that starts at 0 is usually an axis. pandas would write all its other cells in one style.
        let is_even = whole.windows(3).all(|three| three[1].checked_sub(three[0]) == three[2].checked_sub(three[1]));
        let is_axis = columns.len() == 1 && if with_point == 0 { is_even } else { whole.len() > 1 };
        if row_count > 1 && !is_axis {
            let cells = quoted(&first.filled_cells().collect::<Vec<_>>().join(", "));
            let advice = "start the line with `#` if it is pandas' header, or write `0.0` if it is not";
            self.warn(first.offset, format!("{cells} is read as a row of values; {advice}"));
        }
    }

    /// Warns of a column that may only number the rows, a last one of totals, and a heading with no values.
    fn warn_of_doubtful_edges(self, Layout { first, header, columns, .. }: &Layout) {
        let headings = header.as_ref().map_or(0..0, Record::filled_range);
        let heading = |column: usize| header.as_ref().and_then(|header| header.cell(column)).unwrap_or_default();
        let offset = header.as_ref().unwrap_or(first).offset;
        let is_short =
            header.as_ref().is_some_and(|header| header.end == first.offset && header.len() + 1 == first.len());
        let may_count = is_short || is_index_heading(heading(columns.start)) || self.reading == Reading::InstancePerRow;
        let has_rows_below = || Self { start: first.end, ..self }.find(|_| true).is_some();
        let counts = || self.counts_rows(first, columns.start) && has_rows_below();
        if (is_short && columns.start == 0 && columns.len() > 2) || (may_count && columns.len() > 1 && counts()) {
            let cause = format!("column {} is read as values, though it may only name the rows", columns.start + 1);
            self.warn(offset, format!("{cause}; if so, give it an empty heading"));
        }
        // A title that a spreadsheet has padded leaves more than one column without a heading.
        let unnamed: Vec<_> = columns.clone().filter(|&column| is_unnamed(heading(column))).collect();
        if let [column] = unnamed[..]
            && columns.len() > 2
            && header.as_ref().is_some_and(|header| header.len() >= columns.end)
        {
            self.warn(offset, format!("column {} has no heading, and is read as values", column + 1));
        }
        let last = heading(columns.end - 1);
        if is_summary(last) && columns.len() > 2 && !is_summary(heading(columns.end - 2)) {
            self.warn(offset, format!("the column {} is read as values; remove it if it is a summary", quoted(last)));
        }
        let is_empty = |column: &usize| !columns.contains(column) && first.cell(*column) == Some("");
        if let Some(column) = headings.into_iter().find(is_empty) {
            self.warn(offset, format!("the column {} is empty, and is left out", quoted(heading(column))));
        }
    }
}

/// Whether the filled cells are 0, 1, 2, ...
fn counts_from_zero(record: &Record) -> bool {
    let mut cells = record.filled_cells().filter(|cell| !is_unnamed(cell)).peekable();
    cells.peek().is_some() && cells.zip(0..).all(|(cell, number)| cell == number.to_string())
}
