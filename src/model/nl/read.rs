//! Reads an `.nl` file: ten lines of counts, and then segments in any order.

use std::path::Path;

use super::input::{Encoding, Input, Parsed};
use super::operation::Operation;
use super::problem::{Function, Nl, Token};
use crate::error::{Error, ErrorKind, Result};
use crate::files::{decode_text, read_text, read_unpacked};
use crate::model::syntax::Operator;

const CONTINUOUS_ONLY: &str = "boxmin solves for continuous variables only";

/// With this for its second option, the first line ends in a tolerance.
const HAS_BOUND_TOLERANCE: i64 = 3;

/// The header's code for IEEE numbers with the most significant byte first.
const BIG_ENDIAN: usize = 2;

/// The bit that marks a suffix whose values are not whole numbers.
const REAL_SUFFIX: i32 = 4;

pub(crate) fn read_nl(path: &Path) -> Result<Nl> {
    let mut bytes = read_unpacked(path)?;
    if !bytes.starts_with(b"b") {
        bytes = decode_text(path, bytes)?.trim_start().into();
    }
    let mut reader = Reader::new(&bytes);
    let refusal = |place: String, cause| Error::new(ErrorKind::File, format!("{}{place}: {cause}", path.display()));
    reader.read().map_err(|cause| refusal(reader.input.place(), cause))?;
    let mut nl = reader.nl;
    nl.variable_names = names(&path.with_extension("col"), nl.bounds.len(), 0);
    nl.row_names = names(&path.with_extension("row"), nl.rows.len(), reader.objective_count);
    Ok(nl)
}

/// The first `count` lines of a file, if it is there and has those and `more`. Otherwise it is another model's.
fn names(path: &Path, count: usize, more: usize) -> Vec<String> {
    let text = read_text(path).ok().filter(|text| text.lines().count() == count + more).unwrap_or_default();
    text.lines().take(count).map(|name| name.replace(char::is_control, " ")).collect()
}

struct Reader<'a> {
    input: Input<'a>,
    nl: Nl,
    variable_count: usize,
    objective_count: usize,
    /// The place of each of the file's defined variables in the order of definition, once it has one.
    defined: Vec<Option<u32>>,
    /// What the header promises and the segments have yet to give.
    lacking_objectives: usize,
    lacking_coefficients: usize,
}

impl<'a> Reader<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        Self {
            input: Input::new(bytes),
            nl: Nl::default(),
            variable_count: 0,
            objective_count: 0,
            defined: Vec::new(),
            lacking_objectives: 0,
            lacking_coefficients: 0,
        }
    }

    fn read(&mut self) -> Parsed<()> {
        self.header()?;
        while self.input.next_line() {
            self.segment()?;
        }
        let Nl { bounds, rows, sides, .. } = &self.nl;
        let lacks = [
            (bounds.len() < self.variable_count, "the bounds"),
            (sides.len() < rows.len(), "the sides of the constraints"),
            (rows.iter().any(|row| row.expression.is_empty()), "a constraint"),
            (self.lacking_objectives > 0, "an objective"),
            (self.lacking_coefficients > 0, "some linear terms"),
        ];
        lacks
            .iter()
            .find(|(lacks, _)| *lacks)
            .map_or(Ok(()), |(_, part)| Err(format!("the file is cut short: it lacks {part}")))
    }

    fn header(&mut self) -> Parsed<()> {
        let Ok(form @ (b'g' | b'b')) = self.input.letter() else {
            return Err("this is not an .nl file, which starts with `g` or `b`".to_owned());
        };
        let words: Vec<_> = std::iter::repeat_with(|| self.input.word()).take_while(|word| !word.is_empty()).collect();
        if let Some((count, rest)) = words.split_first() {
            let (options, rest) = rest.split_at(rest.len().min(self.input.parse(count, "a count")?));
            self.nl.options = options.iter().map(|word| self.input.parse(word, "an option")).collect::<Parsed<_>>()?;
            let tolerance = rest.first().filter(|_| self.nl.options.get(1) == Some(&HAS_BOUND_TOLERANCE));
            self.nl.bound_tolerance = tolerance.map(|word| self.input.parse(word, "a tolerance")).transpose()?;
        }
        let [variables, rows, objectives, _ranges, _equalities, logical] = self.counts()?;
        refuse(logical, "logical constraints, which are not supported")?;
        let [_nonlinear_rows, _nonlinear_objectives, complementary] = self.counts()?;
        refuse(complementary, "complementarity constraints, which are not supported")?;
        let [_network_rows] = self.counts()?;
        let [_nonlinear_variables] = self.counts()?;
        let [_network_variables, functions, arithmetic] = self.counts()?;
        refuse(functions, "imported functions, which are not supported")?;
        let integers = self.counts::<5>()?.iter().sum();
        refuse(integers, &format!("integer or binary variables, but {CONTINUOUS_ONLY}"))?;
        let coefficients = self.counts::<2>()?.iter().sum();
        let [_name_len] = self.counts()?;
        let defined = self.counts::<5>()?.iter().sum();
        if [variables, rows, objectives, defined].iter().any(|&count| count > self.input.remaining()) {
            return Err("the file is cut short: the header promises more than it can hold".to_owned());
        }
        self.variable_count = variables;
        self.objective_count = objectives;
        self.lacking_objectives = objectives;
        self.lacking_coefficients = coefficients;
        self.defined = vec![None; defined];
        self.nl.start = vec![f64::NAN; variables];
        self.nl.rows = vec![Function::default(); rows];
        if form == b'b' {
            self.input.end_line();
            self.input.encoding = Encoding::Binary { big_endian: arithmetic == BIG_ENDIAN };
        }
        Ok(())
    }

    /// The first numbers of the next line. Older writers leave out the later ones, which are then 0.
    fn counts<const N: usize>(&mut self) -> Parsed<[usize; N]> {
        self.input.next_line();
        let mut counts = [0; N];
        for (number, count) in counts.iter_mut().enumerate() {
            let word = self.input.word();
            if number == 0 || !word.is_empty() {
                *count = self.input.parse::<u32>(word, "a count")? as usize;
            }
        }
        Ok(counts)
    }

    fn segment(&mut self) -> Parsed<()> {
        let row_count = self.nl.rows.len();
        match self.input.letter()? {
            b'C' => {
                let row = self.input.index(row_count, "constraint")?;
                self.nl.rows[row].expression = self.expression()?;
            }
            b'O' => {
                let objective = self.input.index(self.objective_count, "objective")?;
                let maximize = self.input.integer()? != 0;
                let expression = self.expression()?;
                self.lacking_objectives = self.lacking_objectives.saturating_sub(1);
                if objective == 0 {
                    self.nl.maximize = maximize;
                    self.nl.objective.expression = expression;
                }
            }
            b'J' => {
                let row = self.input.index(row_count, "constraint")?;
                self.nl.rows[row].linear = self.coefficients()?;
            }
            b'G' => match (self.input.index(self.objective_count, "objective")?, self.coefficients()?) {
                (0, linear) => self.nl.objective.linear = linear,
                _ => log::debug!("only the first objective counts"),
            },
            b'V' => self.defined_variable()?,
            b'b' => self.nl.bounds = self.intervals(self.variable_count)?,
            b'r' => self.nl.sides = self.intervals(row_count)?,
            b'x' => self.lines(|reader| {
                let variable = reader.input.index(reader.variable_count, "variable")?;
                reader.input.number().map(|start| reader.nl.start[variable] = start)
            })?,
            // A guess of the multipliers, and where each column of the Jacobian starts.
            b'd' => self.lines(|reader| reader.input.integer().and_then(|_| reader.input.number()).map(drop))?,
            b'k' => self.lines(|reader| reader.input.integer().map(drop))?,
            b'S' => self.suffix()?,
            letter => return Err(format!("`{}` does not start a segment", letter.escape_ascii())),
        }
        Ok(())
    }

    /// Reads a count, and so many lines.
    fn lines(&mut self, mut line: impl FnMut(&mut Self) -> Parsed<()>) -> Parsed<()> {
        (0..self.input.count()?).try_for_each(|_| {
            self.input.next_line();
            line(self)
        })
    }

    fn variable(&mut self) -> Parsed<u32> {
        let index = self.input.index(self.variable_count + self.defined.len(), "variable")?;
        let Some(defined) = index.checked_sub(self.variable_count) else { return Ok(index as u32) };
        let place = self.defined[defined].ok_or_else(|| format!("variable {index} is used before it is defined"))?;
        Ok(self.variable_count as u32 + place)
    }

    fn coefficients(&mut self) -> Parsed<Vec<(u32, f64)>> {
        let count = self.input.count()?;
        self.lacking_coefficients = self.lacking_coefficients.saturating_sub(count);
        self.linear_terms(count)
    }

    fn linear_terms(&mut self, count: usize) -> Parsed<Vec<(u32, f64)>> {
        let mut terms = Vec::new();
        for _ in 0..count {
            self.input.next_line();
            terms.extend(Some((self.variable()?, self.input.number()?)).filter(|&(_, coefficient)| coefficient != 0.0));
        }
        Ok(terms)
    }

    fn defined_variable(&mut self) -> Parsed<()> {
        let index = self.input.index(self.variable_count + self.defined.len(), "defined variable")?;
        let index =
            index.checked_sub(self.variable_count).ok_or_else(|| format!("there is no defined variable {index}"))?;
        let count = self.input.count()?;
        let _only_user = self.input.integer()?;
        let function = Function { linear: self.linear_terms(count)?, expression: self.expression()? };
        self.defined[index] = Some(self.nl.defined.len() as u32);
        self.nl.defined.push(function);
        Ok(())
    }

    fn intervals(&mut self, count: usize) -> Parsed<Vec<[f64; 2]>> {
        let input = &mut self.input;
        let interval = |_| match input.next_letter()? {
            b'0' => Ok([input.number()?, input.number()?]),
            b'1' => Ok([f64::NEG_INFINITY, input.number()?]),
            b'2' => Ok([input.number()?, f64::INFINITY]),
            b'3' => Ok([f64::NEG_INFINITY, f64::INFINITY]),
            b'4' => Ok([input.number()?; 2]),
            kind => Err(format!("expected a kind of bound from 0 to 4, found `{}`", kind.escape_ascii())),
        };
        (0..count).map(interval).collect()
    }

    /// A suffix is a hint to some solver, unless it declares special ordered sets.
    fn suffix(&mut self) -> Parsed<()> {
        let is_real = self.input.integer()? & REAL_SUFFIX != 0;
        let count = self.input.count()?;
        if matches!(self.input.name()?, b"sos" | b"sosno") {
            return Err(format!("the model has special ordered sets, but {CONTINUOUS_ONLY}"));
        }
        (0..count).try_for_each(|_| {
            self.input.next_line();
            self.input.integer()?;
            if is_real { self.input.number().map(drop) } else { self.input.integer().map(drop) }
        })
    }

    /// Nesting takes no stack, as only the number of the operands still to come is kept.
    fn expression(&mut self) -> Parsed<Vec<Token>> {
        let mut tokens = Vec::new();
        let mut pending = 1;
        while pending > 0 {
            let token = match self.input.next_letter()? {
                b'n' => Token::Number(self.input.number()?),
                b'l' => Token::Number(self.input.integer()?.into()),
                b's' => Token::Number(self.input.short()?.into()),
                b'v' => Token::Variable(self.variable()?),
                b'o' => self.operation()?,
                letter => return Err(format!("`{}` does not start an expression", letter.escape_ascii())),
            };
            pending = pending - 1 + token.operand_count();
            tokens.push(token);
        }
        tokens.shrink_to_fit();
        Ok(tokens)
    }

    fn operation(&mut self) -> Parsed<Token> {
        let code = self.input.integer()?;
        let operation = Operation::of(code).ok_or_else(|| format!("the operation o{code} is not supported"))?;
        let mut count = || {
            self.input.next_line();
            self.input.count()
        };
        let count = match operation {
            Operation::Unary(_) | Operation::Ceiling | Operation::Not => 1,
            Operation::Binary(_) => 2,
            Operation::If => 3,
            Operation::Fold(_) => count()?,
            Operation::Piecewise => 2 * count()?,
        };
        match count {
            0 if operation == Operation::Fold(Operator::Add) => Ok(Token::Number(0.0)),
            0 => Err(format!("the operation o{code} has no operands")),
            _ => Ok(Token::Operation(operation, count as u32)),
        }
    }
}

fn refuse(count: usize, what: &str) -> Parsed<()> {
    if count == 0 { Ok(()) } else { Err(format!("the model has {count} {what}")) }
}
