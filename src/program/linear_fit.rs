//! Recognises linear least squares in which every instance of a batch has the same matrix.

use std::collections::BTreeMap;

use super::squares::{Evaluate, as_squares};
use super::symbols::{Formula, Setup, Symbol, SymbolicRun, Symbols};
use super::{ArrayId, Binary, NodeId, Program, Term, Unary, degrees};

/// The most operations in the residuals, and the most entries in the matrix.
const MAX_OPERATIONS: usize = 1 << 24;

/// The objective `|A x - b|^2 + c`.
pub struct LinearFit {
    /// `A` by columns, with the roots of the weights in it.
    pub matrix: Vec<f64>,
    pub row_count: usize,
    /// After the bounds and the start, the instance data are `b` and then `c`.
    pub setup: Setup,
}

impl LinearFit {
    /// `inputs` are the arrays that differ by instance.
    pub fn new(program: &Program, inputs: &[ArrayId], evaluate: Evaluate) -> Option<Self> {
        if program.constraint_count() > 0 || degrees(program).0 != 2 {
            return None;
        }
        let mut graph = program.graph.clone();
        let mut rests = Vec::new();
        let mut terms = Vec::new();
        for (term, parts) in program.terms.iter().zip(as_squares(&mut graph, &program.terms, evaluate)?) {
            let over_domain = |value| Term { extents: term.extents.clone(), value };
            rests.push(over_domain(parts.rest));
            terms.extend(parts.squares.iter().flat_map(|square| [square.weight, square.residual]).map(over_domain));
        }
        let square_count = terms.len();
        terms.extend(rests);
        let mut run = SymbolicRun::new(program, graph, &terms, inputs, MAX_OPERATIONS)?;
        let (squares, rests) = run.values.split_at(square_count);

        let len = program.variable_count();
        let mut rows = Vec::new();
        for (&weight, &residual) in squares.chunks(2).flat_map(|pair| pair[0].iter().zip(&pair[1])) {
            let root = run.symbols.as_constant(weight)?.sqrt();
            if root != 0.0 {
                let (row, offset) = linear_form(&mut run.symbols, residual, root, len)?;
                run.entries.push(run.symbols.setup.scale(-1.0, offset));
                rows.extend(row);
            }
            if rows.len() > MAX_OPERATIONS {
                return None;
            }
        }
        let rests: Vec<_> = rests.iter().flatten().map(|rest| rest.known()).collect::<Option<_>>()?;
        run.entries.push(run.symbols.setup.sum(rests));
        let matrix: Vec<_> = (0..len).flat_map(|column| rows.iter().skip(column).step_by(len).copied()).collect();
        let is_sound = !matrix.is_empty() && matrix.iter().all(|entry| entry.is_finite());
        is_sound.then(|| Self { matrix, row_count: rows.len() / len, setup: run.into_setup() })
    }
}

/// The slopes of `factor * root` by the variables, and its value at 0. `None` unless the slopes are constants.
fn linear_form(symbols: &mut Symbols, root: Symbol, factor: f64, len: usize) -> Option<(Vec<f64>, NodeId)> {
    let mut slopes = vec![0.0; len];
    let mut offset = symbols.setup.constant(0.0);
    // A formula comes after its operands, so the last one has all its weight.
    let mut weights = BTreeMap::new();
    let mut parts = vec![(root, factor)];
    loop {
        for (symbol, weight) in parts.drain(..) {
            match symbol {
                Symbol::Known(id) => {
                    let part = symbols.setup.scale(weight, id);
                    offset = symbols.setup.add(offset, part);
                }
                Symbol::Variable(index) => slopes[index] += weight,
                Symbol::Computed(number) => *weights.entry(number).or_insert(0.0) += weight,
            }
        }
        let Some((number, weight)) = weights.pop_last() else { return Some((slopes, offset)) };
        let constant = |symbol| symbols.as_constant(symbol);
        match symbols.formula(number) {
            Formula::Unary(Unary::Negate, a) => parts.push((a, -weight)),
            Formula::Binary(Binary::Add, a, b) => parts.extend([(a, weight), (b, weight)]),
            Formula::Binary(Binary::Subtract, a, b) => parts.extend([(a, weight), (b, -weight)]),
            Formula::Binary(Binary::Multiply, a, b) => {
                let (operand, by) = constant(a).map(|by| (b, by)).or_else(|| Some((a, constant(b)?)))?;
                parts.push((operand, weight * by));
            }
            Formula::Binary(Binary::Divide, a, b) => parts.push((a, weight / constant(b)?)),
            Formula::Select(condition, a, b) => parts.push((if constant(condition)? != 0.0 { a } else { b }, weight)),
            _ => return None,
        }
    }
}
