//! Parses an MPS file, section by section.

use std::collections::HashMap;

use super::fields::{Form, Section};
use super::problem::Mps;
use crate::files::source::{quoted, suggestion};
use crate::files::text::parse_number;

/// Writers have no common word for infinity, and put 1e20 or 1e30 instead.
const INFINITE_BOUND: f64 = 1e20;

const CONTINUOUS_ONLY: &str = "boxmin solves for continuous variables only";

/// An error or a warning.
pub(super) struct Diagnostic {
    pub(super) line: usize,
    pub(super) text: String,
}

/// Why a line was refused.
enum LineError {
    /// The fields are not those of the section.
    Fields,
    Other(String),
}

impl From<String> for LineError {
    fn from(text: String) -> Self {
        Self::Other(text)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum RowType {
    /// The objective, or a row that constrains nothing.
    Free,
    AtMost,
    AtLeast,
    Equal,
}

struct Row {
    row_type: RowType,
    right_side: Option<f64>,
    range: Option<f64>,
}

impl Row {
    fn bounds(&self) -> (f64, f64) {
        let side = as_bound(self.right_side.unwrap_or(0.0));
        let width = if self.row_type == RowType::Equal { 0.0 } else { f64::INFINITY };
        let range = self.range.map_or(width, as_bound);
        let extends_down = self.row_type == RowType::AtMost || (self.row_type == RowType::Equal && range < 0.0);
        match (extends_down, range.is_finite()) {
            (true, true) => (side - range.abs(), side),
            (true, false) => (f64::NEG_INFINITY, side),
            (false, true) => (side, side + range.abs()),
            (false, false) => (side, f64::INFINITY),
        }
    }
}

/// The bounds that the file gives a column.
#[derive(Clone, Copy, Default)]
struct ColumnBounds {
    lower: Option<f64>,
    upper: Option<f64>,
}

impl ColumnBounds {
    /// By custom, a negative upper bound alone removes the default lower bound of 0 rather than crossing it.
    fn drops_default_lower(&self) -> bool {
        self.lower.is_none() && self.upper.is_some_and(|upper| upper < 0.0)
    }
}

struct Entry {
    row: usize,
    column: usize,
    value: f64,
    line: usize,
}

impl Entry {
    fn position(&self) -> [usize; 2] {
        [self.row, self.column]
    }
}

/// Names in the order of their first mention.
#[derive(Default)]
struct NameTable<'a> {
    list: Vec<&'a str>,
    indices: HashMap<&'a str, usize>,
}

impl<'a> NameTable<'a> {
    fn add(&mut self, name: &'a str) -> usize {
        *self.indices.entry(name).or_insert_with(|| {
            self.list.push(name);
            self.list.len() - 1
        })
    }

    fn find(&self, name: &str, section: &str) -> Result<usize, String> {
        let unknown = || format!("{} is not listed in {section}{}", quoted(name), suggestion(name, &self.list));
        self.indices.get(name).copied().ok_or_else(unknown)
    }
}

#[derive(Default)]
pub(super) struct Parser<'a> {
    line: usize,
    maximize: Option<bool>,
    /// The column of the line above, which a blank name repeats.
    last_column: Option<&'a str>,
    objective_name: Option<&'a str>,
    objective: Option<usize>,
    row_names: NameTable<'a>,
    rows: Vec<Row>,
    column_names: NameTable<'a>,
    bounds: Vec<ColumnBounds>,
    entries: Vec<Entry>,
    /// Entries of Q, both triangles.
    hessian: Vec<Entry>,
    /// The set that counts in each section that can hold several.
    sets: Vec<(Section, &'a str)>,
    warnings: Vec<Diagnostic>,
}

impl<'a> Parser<'a> {
    pub(super) fn parse(text: &'a str, form: Form) -> Result<(Mps, Vec<Diagnostic>), Diagnostic> {
        let mut parser = Self::default();
        let mut section = Section::Name;
        let mut fields = Vec::new();
        let is_statement = |(_, line): &(usize, &str)| !line.starts_with('*') && !line.trim().is_empty();
        let mut lines = (1..).zip(text.lines()).filter(is_statement);
        while let Some((number, line)) = lines.next() {
            parser.line = number;
            parser.read_line(line, form, &mut section, &mut fields).map_err(|error| match error {
                LineError::Fields => {
                    parser.diagnostic(format!("expected {}, found {}", section.expected(), quoted(line.trim())))
                }
                LineError::Other(text) => parser.diagnostic(text),
            })?;
            if section == Section::End {
                parser.warn_of_unread_section(lines);
                parser.warn_of_sense_in_comment(text);
                return parser.finish();
            }
        }
        Err(parser.diagnostic("the file ends without ENDATA, so it may be cut short".to_owned()))
    }

    fn warn_of_unread_section(&mut self, mut rest: impl Iterator<Item = (usize, &'a str)>) {
        let opens_section =
            |line| !matches!(Section::opened_by(line), Ok(None | Some((Section::Name | Section::End, _))));
        if let Some((line, section)) = rest.find(|&(_, line)| opens_section(line)) {
            let text =
                format!("{} comes after ENDATA, and is not read; move it up if it counts", quoted(section.trim()));
            self.warnings.push(Diagnostic { line, text });
        }
    }

    /// PuLP and other writers record a maximisation only in a comment.
    fn warn_of_sense_in_comment(&mut self, text: &str) {
        let says_maximize = |comment: &str| {
            let comment = comment.to_ascii_lowercase();
            comment.contains("maximi") || (comment.contains("max") && comment.contains("sense"))
        };
        let mut lines = (1..).zip(text.lines()).filter(|_| self.maximize.is_none());
        if let Some((line, comment)) = lines.find(|(_, line)| line.starts_with('*') && says_maximize(line)) {
            let advice = "add a line `OBJSENSE MAX` before ROWS to maximise it";
            let text = format!("{} is only a comment, so the objective is minimised; {advice}", quoted(comment));
            self.warnings.push(Diagnostic { line, text });
        }
    }

    fn read_line(
        &mut self,
        line: &'a str,
        form: Form,
        section: &mut Section,
        fields: &mut Vec<&'a str>,
    ) -> Result<(), LineError> {
        let Some((opened, rest)) = Section::opened_by(line)? else {
            form.split(line, fields)?;
            if matches!(section, Section::Columns | Section::HessianTriangle | Section::FullHessian)
                && let Some(&first) = fields.first()
            {
                match self.last_column.filter(|_| form.has_blank_name(line)) {
                    Some(column) => fields.insert(0, column),
                    None => self.last_column = Some(first),
                }
            }
            return self.read_fields(*section, fields);
        };
        *section = opened;
        self.last_column = None;
        match opened {
            Section::Sense | Section::ObjectiveName if !rest.is_empty() => self.read_fields(opened, &[rest]),
            Section::HessianTriangle
                if !rest.is_empty() && Some(self.row_names.find(rest, "ROWS")?) != self.objective =>
            {
                Err(format!("{} is a quadratic constraint, which boxmin does not read from MPS", quoted(rest)).into())
            }
            _ => Ok(()),
        }
    }

    fn read_fields(&mut self, section: Section, fields: &[&'a str]) -> Result<(), LineError> {
        match (section, fields) {
            (_, []) => {}
            (Section::Sense, [sense]) => {
                self.maximize = match sense.to_ascii_uppercase().as_str() {
                    "MAX" | "MAXIMIZE" | "MAXIMISE" => Some(true),
                    "MIN" | "MINIMIZE" | "MINIMISE" => Some(false),
                    _ => return Err(LineError::Fields),
                }
            }
            (Section::ObjectiveName, [name]) if self.rows.is_empty() => self.objective_name = Some(name),
            (Section::Rows, [row_type, name]) => self.read_row(row_type, name)?,
            (Section::Columns, [_, marker, ..]) if marker.eq_ignore_ascii_case("'MARKER'") => {
                return Err(format!("this MARKER starts integer variables, but {CONTINUOUS_ONLY}").into());
            }
            (Section::Columns, [column, pairs @ ..]) if matches!(pairs.len(), 2 | 4) => {
                let column = self.column_names.add(column);
                self.bounds.resize(self.column_names.list.len(), ColumnBounds::default());
                for pair in pairs.chunks(2) {
                    let row = self.row_names.find(pair[0], "ROWS")?;
                    self.entries.push(Entry { row, column, value: coefficient(pair[1])?, line: self.line });
                }
            }
            (Section::RightSides | Section::Ranges, _) if matches!(fields.len(), 2..=5) => {
                // The set's name may be left out.
                let (set, pairs) = fields.split_at(fields.len() % 2);
                if self.is_chosen(section, set.first().copied()) {
                    pairs.chunks(2).try_for_each(|pair| self.read_row_value(section, pair[0], pair[1]))?;
                }
            }
            (Section::Bounds, [kind, rest @ ..]) => self.read_bound(kind, rest)?,
            (Section::HessianTriangle | Section::FullHessian, [first, pairs @ ..]) if matches!(pairs.len(), 2 | 4) => {
                for pair in pairs.chunks(2) {
                    let i = self.column(first)?;
                    let j = self.column(pair[0])?;
                    let value = coefficient(pair[1])?;
                    let line = self.line;
                    self.hessian.push(Entry { row: i, column: j, value, line });
                    if section == Section::HessianTriangle && i != j {
                        self.hessian.push(Entry { row: j, column: i, value, line });
                    }
                }
            }
            _ => return Err(LineError::Fields),
        }
        Ok(())
    }

    fn read_row(&mut self, row_type: &str, name: &'a str) -> Result<(), LineError> {
        let row_type = match row_type {
            "N" | "n" => RowType::Free,
            "L" | "l" => RowType::AtMost,
            "G" | "g" => RowType::AtLeast,
            "E" | "e" => RowType::Equal,
            _ => return Err(LineError::Fields),
        };
        let index = self.row_names.add(name);
        if index < self.rows.len() {
            return Err(format!("the row {} is listed twice", quoted(name)).into());
        }
        if row_type == RowType::Free && self.objective_name.is_none_or(|objective| objective == name) {
            self.objective.get_or_insert(index);
        }
        self.rows.push(Row { row_type, right_side: None, range: None });
        Ok(())
    }

    fn read_row_value(&mut self, section: Section, name: &str, word: &str) -> Result<(), String> {
        let index = self.row_names.find(name, "ROWS")?;
        let value = if Some(index) == self.objective { coefficient(word)? } else { number(word)? };
        let row = &mut self.rows[index];
        let slot = if section == Section::Ranges { &mut row.range } else { &mut row.right_side };
        match slot.replace(value) {
            Some(old) if old != value => Err(format!("the row {} was already given {old}", quoted(name))),
            _ => Ok(()),
        }
    }

    fn read_bound(&mut self, kind: &str, fields: &[&'a str]) -> Result<(), LineError> {
        let kind = kind.to_ascii_uppercase();
        let has_value = match kind.as_str() {
            "LO" | "UP" | "FX" => true,
            "FR" | "MI" | "PL" => false,
            "BV" | "LI" | "UI" => {
                return Err(format!("{kind} bounds an integer variable, but {CONTINUOUS_ONLY}").into());
            }
            "SC" | "SI" => {
                return Err(format!("{kind} bounds a semi-continuous variable, but {CONTINUOUS_ONLY}").into());
            }
            _ => return Err(LineError::Fields),
        };
        // The set's name may be left out, and some writers give a value where none is needed.
        let is_column = |name| self.column_names.indices.contains_key(name);
        let (set, column, word) = match *fields {
            [set, column, word] => (Some(set), column, word),
            [column, word] if has_value || (is_column(column) && !is_column(word)) => (None, column, word),
            [set, column] => (Some(set), column, ""),
            [column] if !has_value => (None, column, ""),
            _ => return Err(LineError::Fields),
        };
        let value = if word.is_empty() { 0.0 } else { as_bound(number(word)?) };
        let index = self.column(column)?;
        if !self.is_chosen(Section::Bounds, set) {
            return Ok(());
        }
        let bounds = &mut self.bounds[index];
        match kind.as_str() {
            "LO" => bounds.lower = Some(value),
            "UP" => bounds.upper = Some(value),
            "FX" => *bounds = ColumnBounds { lower: Some(value), upper: Some(value) },
            "MI" => bounds.lower = Some(f64::NEG_INFINITY),
            "PL" => bounds.upper = Some(f64::INFINITY),
            _ => *bounds = ColumnBounds { lower: Some(f64::NEG_INFINITY), upper: Some(f64::INFINITY) },
        }
        Ok(())
    }

    fn column(&self, name: &str) -> Result<usize, String> {
        self.column_names.find(name, "COLUMNS")
    }

    /// Whether a line counts: a section may hold alternative sets, of which the first is taken.
    fn is_chosen(&mut self, section: Section, set: Option<&'a str>) -> bool {
        let Some(set) = set else { return true };
        let mut seen = self.sets.iter().filter(|(owner, _)| *owner == section).map(|&(_, name)| name);
        let chosen = seen.next();
        let has_warned = seen.next().is_some();
        if chosen != Some(set) && !has_warned {
            self.sets.push((section, set));
            if let Some(chosen) = chosen {
                let text = format!("the set {} is ignored, as only the first, {}, counts", quoted(set), quoted(chosen));
                self.warnings.push(self.diagnostic(text));
            }
        }
        chosen.is_none_or(|chosen| chosen == set)
    }

    fn finish(mut self) -> Result<(Mps, Vec<Diagnostic>), Diagnostic> {
        if self.bounds.is_empty() {
            return Err(self.diagnostic("the file lists no COLUMNS".to_owned()));
        }
        if let (Some(name), None) = (self.objective_name, self.objective) {
            return Err(self.diagnostic(format!("OBJNAME names {}, which is not a row of type N", quoted(name))));
        }
        let mut mps = Mps {
            maximize: self.maximize.unwrap_or(false),
            constant: self.objective.and_then(|row| self.rows[row].right_side).map_or(0.0, |side| 0.0 - side),
            cost: vec![0.0; self.bounds.len()],
            quadratic: quadratic_terms(&mut self.hessian, &self.column_names)?,
            column_names: self.column_names.list.iter().map(|&name| name.to_owned()).collect(),
            ..Mps::default()
        };
        self.finish_rows(&mut mps)?;
        self.finish_bounds(&mut mps);
        Ok((mps, self.warnings))
    }

    fn finish_rows(&mut self, mps: &mut Mps) -> Result<(), Diagnostic> {
        sort_distinct(&mut self.entries, &self.row_names, &self.column_names)?;
        let mut entries = self.entries.iter().peekable();
        for (index, row) in self.rows.iter().enumerate() {
            let is_constraint = row.row_type != RowType::Free;
            while let Some(&Entry { column, value, .. }) = entries.next_if(|entry| entry.row == index) {
                if is_constraint {
                    mps.matrix.push((mps.row_names.len(), column, value));
                } else if Some(index) == self.objective {
                    mps.cost[column] = value;
                }
            }
            if is_constraint {
                let (lower, upper) = row.bounds();
                mps.row_lower.push(lower);
                mps.row_upper.push(upper);
                mps.row_names.push(self.row_names.list[index].to_owned());
            }
        }
        Ok(())
    }

    fn finish_bounds(&mut self, mps: &mut Mps) {
        for bounds in &self.bounds {
            mps.lower.push(if bounds.drops_default_lower() { f64::NEG_INFINITY } else { bounds.lower.unwrap_or(0.0) });
            mps.upper.push(bounds.upper.unwrap_or(f64::INFINITY));
        }
        if let Some(column) = self.bounds.iter().position(ColumnBounds::drops_default_lower) {
            let name = quoted(self.column_names.list[column]);
            self.warnings
                .push(self.diagnostic(format!("{name} has only a negative upper bound, so its lower one is -inf")));
        }
    }

    fn diagnostic(&self, text: String) -> Diagnostic {
        Diagnostic { line: self.line.max(1), text }
    }
}

/// The terms of x'Qx / 2, one for each pair of columns.
fn quadratic_terms(hessian: &mut [Entry], columns: &NameTable) -> Result<Vec<(usize, usize, f64)>, Diagnostic> {
    sort_distinct(hessian, columns, columns)?;
    let mut terms = Vec::new();
    for &Entry { row: i, column: j, value, line } in &*hessian {
        let Ok(mirror) = hessian.binary_search_by_key(&[j, i], Entry::position) else {
            let i = quoted(columns.list[i]);
            let j = quoted(columns.list[j]);
            return Err(Diagnostic {
                line,
                text: format!("QMATRIX has {i}, {j} but not {j}, {i}; one triangle is a QUADOBJ"),
            });
        };
        if i <= j {
            terms.push((i, j, 0.5 * value + if i == j { 0.0 } else { 0.5 * hessian[mirror].value }));
        }
    }
    Ok(terms)
}

/// Readers disagree on whether a repeated entry adds to the first or replaces it, so it is refused.
fn sort_distinct(entries: &mut [Entry], rows: &NameTable, columns: &NameTable) -> Result<(), Diagnostic> {
    entries.sort_by_key(Entry::position);
    let Some([first, second]) = entries.windows(2).find(|pair| pair[0].position() == pair[1].position()) else {
        return Ok(());
    };
    let row = quoted(rows.list[first.row]);
    let column = quoted(columns.list[first.column]);
    Err(Diagnostic {
        line: second.line,
        text: format!("the entry for {column}, {row} is already on line {}", first.line),
    })
}

fn number(word: &str) -> Result<f64, String> {
    parse_number(word).filter(|value| !value.is_nan()).ok_or_else(|| format!("{} is not a number", quoted(word)))
}

fn coefficient(word: &str) -> Result<f64, String> {
    Some(number(word)?).filter(|value| value.is_finite()).ok_or_else(|| format!("{} is not finite", quoted(word)))
}

fn as_bound(value: f64) -> f64 {
    if value.abs() >= INFINITE_BOUND { f64::INFINITY.copysign(value) } else { value }
}
