//! Parses cells as numbers, and checks that the whole table agrees on what a point and a comma mean.

use crate::files::source::quoted;
use crate::files::text::parse_number;

/// A number with a decimal point or a decimal comma.
pub(super) fn parse_cell(cell: &str) -> Option<f64> {
    parse_number(cell).or_else(|| {
        let (whole, fraction) = cell.split_once(',').filter(|(_, fraction)| starts_with_digit(fraction))?;
        parse_number(&format!("{whole}.{fraction}"))
    })
}

fn starts_with_digit(text: &str) -> bool {
    text.starts_with(char::is_numeric)
}

pub(super) fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// A value with a point or a comma in it.
struct MarkedCell {
    mark: char,
    /// Where its row starts in the text.
    offset: usize,
    cell: String,
}

/// Parses the values of one table.
pub(super) struct Numbers {
    /// The mark that would group thousands among those who use this table's separator.
    grouping_mark: char,
    first: Option<MarkedCell>,
    /// Some value shows that the mark is a decimal one.
    is_decimal: bool,
}

impl Numbers {
    pub(super) fn new(separator: u8) -> Self {
        Self { grouping_mark: if separator == b';' { '.' } else { ',' }, first: None, is_decimal: false }
    }

    pub(super) fn parse(&mut self, cell: &str, offset: usize) -> Result<f64, String> {
        let value = parse_cell(cell).ok_or_else(|| match cell {
            "" => "the cell is empty; write `nan` for a missing value".to_owned(),
            _ => format!("{} is not a number", quoted(cell)),
        })?;
        if let Some(at) = cell.bytes().position(|byte| byte == b'.' || byte == b',') {
            let mark = char::from(cell.as_bytes()[at]);
            let first = self.first.get_or_insert_with(|| MarkedCell { mark, offset, cell: cell.to_owned() });
            if mark != first.mark {
                let this = quoted(cell);
                let first = quoted(&first.cell);
                return Err(format!("{this} and the earlier {first} mix points and commas; use one decimal mark"));
            }
            self.is_decimal =
                self.is_decimal || mark != self.grouping_mark || !could_be_thousands(&cell[..at], &cell[at + 1..]);
        }
        Ok(value)
    }

    /// What parsing on through a later part of the table would have given. `None` if the two mix points and commas.
    pub(super) fn followed_by(self, later: Self) -> Option<Self> {
        let agree = self.first.as_ref().zip(later.first.as_ref()).is_none_or(|(own, other)| own.mark == other.mark);
        agree.then(|| Self {
            first: self.first.or(later.first),
            is_decimal: self.is_decimal || later.is_decimal,
            ..self
        })
    }

    /// Fails, with a row's offset, if every mark seen could as well have grouped thousands.
    pub(super) fn finish(self) -> Result<(), (usize, String)> {
        let Some(MarkedCell { mark, offset, cell }) = self.first.filter(|_| !self.is_decimal) else { return Ok(()) };
        let whole = cell.replace(mark, "");
        Err((offset, format!("`{cell}` could be a fraction or {whole}; write `{cell}0`, or drop the thousands marks")))
    }
}

fn could_be_thousands(before: &str, after: &str) -> bool {
    let before = before.trim_start_matches(['+', '-', '\u{2212}']);
    is_digits(before) && before.len() <= 3 && !before.starts_with('0') && is_digits(after) && after.len() == 3
}
