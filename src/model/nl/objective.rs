//! Lowers the objective of an `.nl` file to terms.
//!
//! A large objective repeats a few short patterns of tokens. Each of those becomes one expression over its rows, so its
//! summands never take up nodes of their own. The others are grouped as any written-out sum is.

use rustc_hash::FxHashMap;

use super::expression::{fold, node_of_expression};
use super::operation::Operation;
use super::problem::{Nl, Token};
use crate::model::lower::{Grid, IndexMap, Pieces, terms_of};
use crate::model::syntax::Operator;
use crate::program::{ArrayId, Graph, NodeId, Term, Unary};

/// A longer summand may hold a sum that is better grouped by itself.
const MAX_PATTERN_LEN: usize = 64;

/// Fewer summands of a pattern cost nothing as nodes, and may then join others of the same shape.
const LEAST_REPEATS: usize = 256;

/// `weight * expression`.
#[derive(Clone, Copy)]
struct Summand<'a> {
    weight: f64,
    expression: &'a [Token],
}

/// What the summands of one pattern have in common at a token.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Mark {
    Number,
    /// The bits of an exponent, which decides how a power is computed.
    Exponent(u64),
    /// The first token of the summand that has the same variable.
    Variable(usize),
    Operation(Operation, u32),
}

/// The terms to be minimised. `values` has the node of each variable, defined ones included.
pub fn terms(graph: &mut Graph, nl: &Nl, variables: ArrayId, values: &[NodeId]) -> Vec<Term> {
    let sign = if nl.maximize { -1.0 } else { 1.0 };
    let linear: Vec<_> =
        nl.objective.linear.iter().map(|&(variable, slope)| (slope, [Token::Variable(variable)])).collect();
    let linear = linear.iter().map(|(slope, expression)| Summand { weight: sign * slope, expression });
    let mut numbers = FxHashMap::<Vec<Mark>, usize>::default();
    let mut patterns: Vec<Vec<Summand>> = Vec::new();
    let mut others = Vec::new();
    let mut marks = Vec::new();
    for summand in summands(&nl.objective.expression, sign).chain(linear).filter(|summand| summand.weight != 0.0) {
        if !mark(summand.expression, nl.bounds.len(), &mut marks) {
            others.push(summand);
        } else if let Some(&number) = numbers.get(&marks) {
            patterns[number].push(summand);
        } else {
            numbers.insert(marks.clone(), patterns.len());
            patterns.push(vec![summand]);
        }
    }
    let (repeated, rare): (Vec<_>, Vec<_>) = patterns.into_iter().partition(|rows| rows.len() >= LEAST_REPEATS);
    let mut terms: Vec<_> = repeated.iter().map(|rows| over_rows(graph, rows, variables)).collect();

    let mut weighted = Vec::new();
    let mut constant = 0.0;
    for Summand { weight, expression } in rare.into_iter().flatten().chain(others) {
        let weight = graph.constant(weight);
        let node = node_of_expression(graph, expression, values);
        let pieces = Pieces::of(graph, weight, node);
        constant += graph.as_constant(pieces.constant).expect("with no inputs, all but the variables is known");
        weighted.extend(pieces.weighted);
    }
    terms.extend(terms_of(graph, &weighted));
    terms.extend((constant != 0.0).then(|| Term { extents: Vec::new(), value: graph.constant(constant) }));
    terms
}

/// Splits `weight * expression` through sums and constant factors.
fn summands(mut rest: &[Token], weight: f64) -> impl Iterator<Item = Summand<'_>> {
    // The weight of each expression that is still to come, the next one last.
    let mut weights = vec![weight];
    std::iter::from_fn(move || {
        loop {
            let weight = weights.pop()?;
            let (&first, mut operands) = rest.split_first()?;
            let operation = if let Token::Operation(operation, _) = first { Some(operation) } else { None };
            match (operation, operands) {
                (Some(Operation::Fold(Operator::Add) | Operation::Binary(Operator::Add)), _) => {
                    weights.extend(std::iter::repeat_n(weight, first.operand_count()));
                }
                (Some(Operation::Binary(Operator::Subtract)), _) => weights.extend([-weight, weight]),
                (Some(Operation::Unary(Unary::Negate)), _) => weights.push(-weight),
                (Some(Operation::Binary(Operator::Multiply)), [Token::Number(factor), other @ ..]) => {
                    weights.push(weight * factor);
                    operands = other;
                }
                _ => {
                    let mut pending = 1;
                    let last = rest.iter().position(|token| {
                        pending = pending - 1 + token.operand_count();
                        pending == 0
                    });
                    return Some(Summand { weight, expression: rest.split_off(..=last?)? });
                }
            }
            rest = operands;
        }
    })
}

/// Replaces `marks` by those of an expression. Returns false if it is long, or reads a defined variable or none at all.
fn mark(expression: &[Token], variable_count: usize, marks: &mut Vec<Mark>) -> bool {
    marks.clear();
    if expression.len() > MAX_PATTERN_LEN {
        return false;
    }
    // A bit for each expression that is still to come, the next one lowest. It is set for an exponent.
    let mut exponents = 0_u128;
    for (position, &token) in expression.iter().enumerate() {
        let is_exponent = exponents & 1 == 1;
        exponents = exponents >> 1 << token.operand_count();
        marks.push(match token {
            Token::Number(number) if is_exponent => Mark::Exponent(number.to_bits()),
            Token::Number(_) => Mark::Number,
            Token::Variable(variable) if variable as usize >= variable_count => return false,
            Token::Variable(_) => {
                Mark::Variable(expression.iter().position(|&other| other == token).unwrap_or(position))
            }
            Token::Operation(operation, count) => {
                exponents |= u128::from(operation == Operation::Binary(Operator::Power)) << 1;
                Mark::Operation(operation, count)
            }
        });
    }
    marks.iter().any(|mark| matches!(mark, Mark::Variable(_)))
}

/// The sum of summands that have one pattern.
fn over_rows(graph: &mut Graph, rows: &[Summand], variables: ArrayId) -> Term {
    let grid = Grid::new(vec![rows.len()]);
    let pattern = rows[0].expression;
    let mut position = pattern.len();
    let mut loads = FxHashMap::default();
    let value = fold(pattern, |token, operands| {
        position -= 1;
        let column = rows.iter().map(|row| match row.expression[position] {
            Token::Number(number) => number,
            Token::Variable(variable) => variable.into(),
            Token::Operation(..) => unreachable!("the rows have a leaf where the pattern has"),
        });
        match token {
            Token::Number(_) => grid.lift(graph, column.collect()),
            Token::Variable(variable) => *loads.entry(variable).or_insert_with(|| {
                IndexMap::of(&grid, column.map(|variable| variable as u32).collect::<Vec<_>>())
                    .load(graph, variables, 0)
            }),
            Token::Operation(operation, _) => operation.apply(graph, operands),
        }
    });
    let weight = grid.lift(graph, rows.iter().map(|row| row.weight).collect());
    Term { value: graph.multiply(weight, value.expect("a summand has a token")), extents: grid.extents }
}
