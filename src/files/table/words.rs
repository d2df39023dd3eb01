//! The words that people and programs put in a table: for a missing value, a unit, a row's number or a total.

use super::numbers::{is_digits, parse_cell};

/// What stands in place of a value, in any case.
const MISSING: [&str; 10] = ["na", "n/a", "n.a.", "null", "none", "missing", "-", "--", ".", "?"];

/// What an instrument gives for a reading outside its range. The case counts, since `Nd` is an element.
const NOT_MEASURED: [&str; 12] =
    ["ND", "nd", "N.D.", "n.d.", "N/D", "BDL", "BLQ", "BQL", "<LOD", "<LOQ", "OVRFLW", "OVER"];

/// Units that may follow an SI prefix, and then those that stand alone.
const SI_UNITS: &str = "m s g l L A V W J N K M Pa Hz eV mol ohm Ω F T bar rad Bq Gy Da";
const SI_PREFIXES: [char; 10] = ['f', 'p', 'n', 'u', 'µ', 'μ', 'm', 'c', 'k', 'M'];
const OTHER_UNITS: &str = "% sec min h hr d deg C °C ° dB ppm ppb a.u. au AU OD RFU counts cps px rpm";

/// The headings that pandas and R give to the numbers of the rows, on saving a table or on reading one back.
const INDEX_HEADINGS: [&str; 5] = ["index", "level_0", "X", "...1", "id"];

/// The usual headings of a column of names. The headings beside one may be numbers, such as times.
const NAME_HEADINGS: [&str; 8] = ["name", "id", "sample", "well", "label", "subject", "curve", "roi"];

const SUMMARIES: &str = "total totals sum subtotal all mean average avg median std sd stdev sem count min max \
                         summe gesamt mittelwert moyenne somme";

/// Whether a cell says that there is no value, as an empty one does, or a spreadsheet's `#N/A`.
pub(super) fn is_missing(cell: &str) -> bool {
    cell.is_empty()
        || (cell.len() > 1 && cell.starts_with('#'))
        || MISSING.iter().any(|word| cell.eq_ignore_ascii_case(word))
        || is_not_measured(cell)
}

pub(super) fn is_not_measured(cell: &str) -> bool {
    NOT_MEASURED.contains(&cell)
}

/// Whether a cell was meant as a value, even a mistyped or missing one, rather than as a heading.
pub(super) fn resembles_value(cell: &str) -> bool {
    cell.trim_start_matches(|c: char| !c.is_alphanumeric() && c != '[').starts_with(char::is_numeric)
        || parse_cell(cell).is_some()
        || (is_missing(cell) && !is_not_measured(cell))
        || ["true", "false"].iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// Whether a cell is in brackets, or is made of usual units, as `mg/l` is.
pub(super) fn is_unit(cell: &str) -> bool {
    let is_among = |list: &str, unit: &str| list.split(' ').any(|known| known == unit);
    let is_simple = |unit: &str| {
        let unit = unit.trim_end_matches(|c: char| c.is_numeric() || c == '^' || c == '-');
        is_among(OTHER_UNITS, unit)
            || is_among(SI_UNITS, unit)
            || unit.strip_prefix(SI_PREFIXES).is_some_and(|base| is_among(SI_UNITS, base))
    };
    (cell.starts_with(['(', '[']) && cell.ends_with([')', ']'])) || cell.split(['/', '*', ' ']).all(is_simple)
}

/// Whether a heading is empty, or is what pandas makes of an empty one.
pub(super) fn is_unnamed(heading: &str) -> bool {
    heading.is_empty() || heading.strip_prefix("Unnamed: ").is_some_and(|rest| rest.split('.').all(is_digits))
}

pub(super) fn is_index_heading(heading: &str) -> bool {
    INDEX_HEADINGS.contains(&heading)
}

pub(super) fn is_name_heading(heading: &str) -> bool {
    NAME_HEADINGS.iter().any(|known| heading.eq_ignore_ascii_case(known))
}

/// Whether a cell starts as `2024-01-31` does.
pub(super) fn is_date(cell: &str) -> bool {
    cell.get(..10).is_some_and(|date| date.split('-').filter(|part| is_digits(part)).map(str::len).eq([4, 2, 2]))
}

/// Whether a heading is that of the axis along which curves are measured.
pub(super) fn is_axis_heading(heading: &str) -> bool {
    let word = heading.split(|c: char| !c.is_alphabetic()).next().unwrap_or(heading);
    ["t", "x", "time", "wavelength"].iter().any(|axis| word.eq_ignore_ascii_case(axis))
}

/// Whether a cell is the name of a row that sums up the others.
pub(super) fn is_summary(cell: &str) -> bool {
    let name = cell.trim_end_matches([':', '.']).to_lowercase();
    SUMMARIES.split(' ').any(|word| word == name.trim_start_matches("grand "))
}
