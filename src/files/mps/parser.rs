//! The lines of an MPS file in, section by section; the program out.

use std::collections::HashMap;

use super::Mps;
use super::fields::{Form, Section};
use crate::files::source::{quoted, suggestion};
use crate::files::text::parse_number;

/// Writers have no common word for infinity, and put 1e20 or 1e30 instead.
const INFINITE_BOUND: f64 = 1e20;

const CONTINUOUS_ONLY: &str = "boxmin solves for continuous variables only";

/// An error or a warning.
pub(super) struct Note {
    pub(super) line: usize,
    pub(super) text: String,
}

/// Why a line was refused.
enum Flaw {
    /// The fields are not those of the section.
    Fields,
    Other(String),
}

impl From<String> for Flaw {
    fn from(text: String) -> Self {
        Self::Other(text)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Relation {
    /// The objective, or a row that constrains nothing.
    Free,
    AtMost,
    AtLeast,
    Equal,
}

struct Row {
    relation: Relation,
    right_side: Option<f64>,
    range: Option<f64>,
}

impl Row {
    fn limits(&self) -> (f64, f64) {
        let side = as_bound(self.right_side.unwrap_or(0.0));
        let width = if self.relation == Relation::Equal { 0.0 } else { f64::INFINITY };
        let range = self.range.map_or(width, as_bound);
        let extends_down = self.relation == Relation::AtMost || (self.relation == Relation::Equal && range < 0.0);
        match (extends_down, range.is_finite()) {
            (true, true) => (side - range.abs(), side),
            (true, false) => (f64::NEG_INFINITY, side),
            (false, true) => (side, side + range.abs()),
            (false, false) => (side, f64::INFINITY),
        }
    }
}

struct Entry {
    position: (usize, usize),
    value: f64,
    line: usize,
}

/// Names in the order of their first mention.
#[derive(Default)]
struct Names<'a> {
    list: Vec<&'a str>,
    indices: HashMap<&'a str, usize>,
}

impl<'a> Names<'a> {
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
    maximize: bool,
    objective_name: Option<&'a str>,
    objective: Option<usize>,
    row_names: Names<'a>,
    rows: Vec<Row>,
    column_names: Names<'a>,
    /// The lower and upper bound that the file gives each column.
    bounds: Vec<(Option<f64>, Option<f64>)>,
    entries: Vec<Entry>,
    /// Entries of Q, both triangles.
    hessian: Vec<Entry>,
    /// The set that counts in each section that can hold several.
    sets: Vec<(Section, &'a str)>,
    warnings: Vec<Note>,
}

impl<'a> Parser<'a> {
    pub(super) fn parse(text: &'a str, form: Form) -> Result<(Mps, Vec<Note>), Note> {
        let mut parser = Self::default();
        let mut section = Section::Name;
        let mut fields = Vec::new();
        for (number, line) in (1..).zip(text.lines()) {
            if line.starts_with('*') || line.trim().is_empty() {
                continue;
            }
            parser.line = number;
            parser.read_line(line, form, &mut section, &mut fields).map_err(|flaw| match flaw {
                Flaw::Fields => parser.note(format!("expected {}, found {}", section.expected(), quoted(line.trim()))),
                Flaw::Other(text) => parser.note(text),
            })?;
            if section == Section::End {
                return parser.finish();
            }
        }
        Err(parser.note("the file ends without ENDATA, so it may be cut short".to_owned()))
    }

    fn read_line(
        &mut self,
        line: &'a str,
        form: Form,
        section: &mut Section,
        fields: &mut Vec<&'a str>,
    ) -> Result<(), Flaw> {
        let Some((opened, rest)) = Section::opened_by(line)? else {
            form.split(line, fields)?;
            return self.read_fields(*section, fields);
        };
        *section = opened;
        match opened {
            Section::Sense | Section::ObjectiveName if !rest.is_empty() => self.read_fields(opened, &[rest]),
            Section::Triangle if !rest.is_empty() && Some(self.row_names.find(rest, "ROWS")?) != self.objective => {
                Err(format!("{} is a quadratic constraint, which boxmin does not read from MPS", quoted(rest)).into())
            }
            _ => Ok(()),
        }
    }

    fn read_fields(&mut self, section: Section, fields: &[&'a str]) -> Result<(), Flaw> {
        match (section, fields) {
            (_, []) => {}
            (Section::Sense, [sense]) => {
                self.maximize = match sense.to_ascii_uppercase().as_str() {
                    "MAX" | "MAXIMIZE" | "MAXIMISE" => true,
                    "MIN" | "MINIMIZE" | "MINIMISE" => false,
                    _ => return Err(Flaw::Fields),
                }
            }
            (Section::ObjectiveName, [name]) if self.rows.is_empty() => self.objective_name = Some(name),
            (Section::Rows, [relation, name]) => self.read_row(relation, name)?,
            (Section::Columns, [_, marker, ..]) if marker.eq_ignore_ascii_case("'MARKER'") => {
                return Err(format!("this MARKER starts integer variables, but {CONTINUOUS_ONLY}").into());
            }
            (Section::Columns, [column, pairs @ ..]) if matches!(pairs.len(), 2 | 4) => {
                let column = self.column_names.add(column);
                self.bounds.resize(self.column_names.list.len(), (None, None));
                for pair in pairs.chunks(2) {
                    let position = (self.row_names.find(pair[0], "ROWS")?, column);
                    self.entries.push(Entry { position, value: coefficient(pair[1])?, line: self.line });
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
            (Section::Triangle | Section::Square, [first, pairs @ ..]) if matches!(pairs.len(), 2 | 4) => {
                for pair in pairs.chunks(2) {
                    let i = self.column(first)?;
                    let j = self.column(pair[0])?;
                    let value = coefficient(pair[1])?;
                    let line = self.line;
                    self.hessian.push(Entry { position: (i, j), value, line });
                    if section == Section::Triangle && i != j {
                        self.hessian.push(Entry { position: (j, i), value, line });
                    }
                }
            }
            _ => return Err(Flaw::Fields),
        }
        Ok(())
    }

    fn read_row(&mut self, relation: &str, name: &'a str) -> Result<(), Flaw> {
        let relation = match relation {
            "N" | "n" => Relation::Free,
            "L" | "l" => Relation::AtMost,
            "G" | "g" => Relation::AtLeast,
            "E" | "e" => Relation::Equal,
            _ => return Err(Flaw::Fields),
        };
        let index = self.row_names.add(name);
        if index < self.rows.len() {
            return Err(format!("the row {} is listed twice", quoted(name)).into());
        }
        if relation == Relation::Free && self.objective_name.is_none_or(|objective| objective == name) {
            self.objective.get_or_insert(index);
        }
        self.rows.push(Row { relation, right_side: None, range: None });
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

    fn read_bound(&mut self, kind: &str, fields: &[&'a str]) -> Result<(), Flaw> {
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
            _ => return Err(Flaw::Fields),
        };
        // The set's name may be left out, and some writers give a value where none is needed.
        let is_column = |name| self.column_names.indices.contains_key(name);
        let (set, column, word) = match *fields {
            [set, column, word] => (Some(set), column, word),
            [column, word] if has_value || (is_column(column) && !is_column(word)) => (None, column, word),
            [set, column] => (Some(set), column, ""),
            [column] if !has_value => (None, column, ""),
            _ => return Err(Flaw::Fields),
        };
        let value = if word.is_empty() { 0.0 } else { as_bound(number(word)?) };
        let index = self.column(column)?;
        if !self.is_chosen(Section::Bounds, set) {
            return Ok(());
        }
        let (lower, upper) = &mut self.bounds[index];
        match kind.as_str() {
            "LO" => *lower = Some(value),
            "UP" => *upper = Some(value),
            "FX" => (*lower, *upper) = (Some(value), Some(value)),
            "MI" => *lower = Some(f64::NEG_INFINITY),
            "PL" => *upper = Some(f64::INFINITY),
            _ => (*lower, *upper) = (Some(f64::NEG_INFINITY), Some(f64::INFINITY)),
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
                self.warnings.push(self.note(text));
            }
        }
        chosen.is_none_or(|chosen| chosen == set)
    }

    fn finish(mut self) -> Result<(Mps, Vec<Note>), Note> {
        if self.bounds.is_empty() {
            return Err(self.note("the file lists no COLUMNS".to_owned()));
        }
        if let (Some(name), None) = (self.objective_name, self.objective) {
            return Err(self.note(format!("OBJNAME names {}, which is not a row of type N", quoted(name))));
        }
        let mut mps = Mps {
            maximize: self.maximize,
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

    fn finish_rows(&mut self, mps: &mut Mps) -> Result<(), Note> {
        sort_distinct(&mut self.entries, &self.row_names, &self.column_names)?;
        let mut entries = self.entries.iter().peekable();
        for (index, row) in self.rows.iter().enumerate() {
            let is_constraint = row.relation != Relation::Free;
            while let Some(&Entry { position: (_, column), value, .. }) =
                entries.next_if(|entry| entry.position.0 == index)
            {
                if is_constraint {
                    mps.matrix.push((mps.row_names.len(), column, value));
                } else if Some(index) == self.objective {
                    mps.cost[column] = value;
                }
            }
            if is_constraint {
                let (lower, upper) = row.limits();
                mps.row_lower.push(lower);
                mps.row_upper.push(upper);
                mps.row_names.push(self.row_names.list[index].to_owned());
            }
        }
        Ok(())
    }

    fn finish_bounds(&mut self, mps: &mut Mps) {
        // By custom, a negative upper bound alone removes the default lower bound of 0 rather than crossing it.
        let is_freed = |&(lower, upper): &(Option<f64>, Option<f64>)| lower.is_none() && upper.is_some_and(|u| u < 0.0);
        for bounds in &self.bounds {
            mps.lower.push(if is_freed(bounds) { f64::NEG_INFINITY } else { bounds.0.unwrap_or(0.0) });
            mps.upper.push(bounds.1.unwrap_or(f64::INFINITY));
        }
        if let Some(column) = self.bounds.iter().position(is_freed) {
            let name = quoted(self.column_names.list[column]);
            self.warnings.push(self.note(format!("{name} has only a negative upper bound, so its lower one is -inf")));
        }
    }

    fn note(&self, text: String) -> Note {
        Note { line: self.line.max(1), text }
    }
}

/// The terms of x'Qx / 2, one for each pair of columns.
fn quadratic_terms(hessian: &mut [Entry], columns: &Names) -> Result<Vec<(usize, usize, f64)>, Note> {
    sort_distinct(hessian, columns, columns)?;
    let mut terms = Vec::new();
    for &Entry { position: (i, j), value, line } in &*hessian {
        let Ok(mirror) = hessian.binary_search_by_key(&(j, i), |entry| entry.position) else {
            let i = quoted(columns.list[i]);
            let j = quoted(columns.list[j]);
            return Err(Note {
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
fn sort_distinct(entries: &mut [Entry], rows: &Names, columns: &Names) -> Result<(), Note> {
    entries.sort_by_key(|entry| entry.position);
    let Some([first, second]) = entries.windows(2).find(|pair| pair[0].position == pair[1].position) else {
        return Ok(());
    };
    let row = quoted(rows.list[first.position.0]);
    let column = quoted(columns.list[first.position.1]);
    Err(Note { line: second.line, text: format!("the entry for {column}, {row} is already on line {}", first.line) })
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
