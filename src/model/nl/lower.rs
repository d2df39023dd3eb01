//! Lowers an `.nl` file to a program. Its terms are written out one by one, and are grouped by shape.

use std::sync::Arc;

use super::bounds::Presolved;
use super::operation::Operation;
use super::problem::{Function, Nl, Token};
use crate::model::fault::{Outcome, Span, fault};
use crate::model::lower::{Lowered, Pieces, Quantity, finish, require_room, terms_of, write_rows};
use crate::model::names::{Family, Names};
use crate::model::set::{Set, SetFactor};
use crate::model::syntax::{Operator, Symbols};
use crate::program::{Affine, Constraints, Graph, NodeId, Program, Source, Term};

pub fn lower(nl: &Nl) -> Outcome<Lowered> {
    let len = nl.bounds.len();
    if len == 0 {
        return Err(fault(Span::default(), "the model has no variables"));
    }
    require_room(len.max(nl.rows.len()), Span::default())?;
    let Presolved { bounds, rows, .. } = Presolved::of(nl);
    let mut graph = Graph::default();
    let variables = graph.array(len, Source::Variable);
    let mut values: Vec<_> = (0..len).map(|variable| graph.load(variables, Affine::constant(variable))).collect();
    for function in &nl.defined {
        values.push(node_of(&mut graph, function, &values));
    }
    let terms = terms(&mut graph, &nl.objective, if nl.maximize { -1.0 } else { 1.0 }, &values);

    let ends = |graph: &mut Graph, intervals: &[[f64; 2]]| {
        [0, 1].map(|end| graph.known_array(Vec::from_iter(intervals.iter().map(|ends| ends[end])), Source::Constant))
    };
    let constraints = (!rows.is_empty()).then(|| {
        let bodies: Vec<_> = rows.iter().map(|&row| node_of(&mut graph, &nl.rows[row as usize], &values)).collect();
        let [lower, upper] = ends(&mut graph, &Vec::from_iter(rows.iter().map(|&row| nl.sides[row as usize])));
        let values = graph.array(rows.len(), Source::Variable);
        write_rows(&mut graph, &bodies, values, 0);
        Constraints { values, lower, upper }
    });
    let [lower, upper] = ends(&mut graph, &bounds);
    let start = graph.known_array(nl.full_start(), Source::Constant);
    let mut program = Program { graph, variables, terms, lower, upper, start, constraints };
    finish(&mut program, std::iter::empty());
    Ok(Lowered {
        program,
        maximize: nl.maximize,
        names: names(nl, rows),
        inputs: Vec::new(),
        skipped_check: false,
        unstarted: (0..len).filter(|&i| nl.start[i].is_nan()).map(|i| i..i + 1).collect(),
    })
}

/// Evaluates an expression from its last token to its first, so that every operation finds its operands done.
fn fold<T>(expression: &[Token], mut value: impl FnMut(Token, &[T]) -> T) -> Option<T> {
    let mut stack = Vec::new();
    for &token in expression.iter().rev() {
        let first = stack.len() - token.operand_count();
        stack[first..].reverse();
        let result = value(token, &stack[first..]);
        stack.truncate(first);
        stack.push(result);
    }
    stack.pop()
}

/// `values` has the node of each variable.
fn node_of_expression(graph: &mut Graph, expression: &[Token], values: &[NodeId]) -> NodeId {
    let node = fold(expression, |token, operands| match token {
        Token::Number(number) => graph.constant(number),
        Token::Variable(variable) => values[variable as usize],
        Token::Operation(operation, _) => operation.apply(graph, operands),
    });
    node.unwrap_or_else(|| graph.constant(0.0))
}

fn node_of(graph: &mut Graph, Function { expression, linear }: &Function, values: &[NodeId]) -> NodeId {
    let node = node_of_expression(graph, expression, values);
    linear.iter().fold(node, |sum, &(variable, coefficient)| {
        let term = graph.scale(coefficient, values[variable as usize]);
        graph.add(sum, term)
    })
}

/// The terms of `sign * function`. Its outer sums and factors are taken apart as tokens, which spares half the nodes.
fn terms(graph: &mut Graph, function: &Function, sign: f64, values: &[NodeId]) -> Vec<Term> {
    let mut parts = Vec::new();
    let mut rest = &function.expression[..];
    // The weight of each expression that is still to come, the next one last.
    let mut weights = vec![sign];
    while let (Some(weight), [first, later @ ..]) = (weights.pop(), rest) {
        rest = match (*first, later) {
            (Token::Operation(Operation::Fold(Operator::Add) | Operation::Binary(Operator::Add), count), _) => {
                weights.extend(std::iter::repeat_n(weight, count as usize));
                later
            }
            (Token::Operation(Operation::Binary(Operator::Multiply), _), [Token::Number(factor), later @ ..]) => {
                weights.push(weight * factor);
                later
            }
            _ => {
                let mut pending = 1;
                let is_last = |token: &Token| {
                    pending = pending - 1 + token.operand_count();
                    pending == 0
                };
                let (own, later) = rest.split_at(rest.iter().position(is_last).map_or(rest.len(), |last| last + 1));
                parts.push((weight, node_of_expression(graph, own, values)));
                later
            }
        };
    }
    parts
        .extend(function.linear.iter().map(|&(variable, coefficient)| (sign * coefficient, values[variable as usize])));
    let mut weighted = Vec::new();
    let mut constant = 0.0;
    for (weight, node) in parts {
        let weight = graph.constant(weight);
        let pieces = Pieces::of(graph, weight, node);
        constant += graph.as_constant(pieces.constant).expect("with no inputs, all but the variables is known");
        weighted.extend(pieces.weighted);
    }
    let mut terms = terms_of(graph, &weighted);
    terms.extend((constant != 0.0).then(|| Term { extents: Vec::new(), value: graph.constant(constant) }));
    terms
}

/// The names of the `.col` and `.row` files, or else AMPL's own for a solver's variables and constraints.
fn names(nl: &Nl, rows: Vec<u32>) -> Names {
    let mut symbols = Symbols::default();
    let scalar = Arc::<Set>::default();
    let mut families = |names: &[String], generic: &str, len: usize, kept: Vec<u32>| {
        if names.is_empty() {
            let set = Arc::new(Set { factors: vec![SetFactor::Range { first: 1.0, step: 1.0, len }] });
            let kept = (kept.len() < len).then_some(kept);
            return vec![Family { name: symbols.fresh(generic), offset: 0, set, kept }];
        }
        let family = |(offset, entry): (usize, u32)| Family {
            name: symbols.fresh(&names[entry as usize]),
            offset,
            set: scalar.clone(),
            kept: None,
        };
        kept.into_iter().enumerate().map(family).collect()
    };
    let variables = families(&nl.variable_names, "_svar", nl.bounds.len(), (0..nl.bounds.len() as u32).collect());
    let constraints = families(&nl.row_names, "_scon", nl.rows.len(), rows);
    Names { symbols, variables, constraints }
}

/// A constant node, and the innermost operation that has made it infinite or NaN.
type Traced = (NodeId, Option<Arc<str>>);

/// What is not finite at `x`, if anything is.
pub fn explain(nl: &Nl, x: &[f64], quantity: Quantity) -> Option<String> {
    if quantity != Quantity::Value {
        return Some("an operation such as a root has no finite slope there; try another start".to_owned());
    }
    let mut graph = Graph::default();
    let mut values: Vec<Traced> = x.iter().map(|&x| (graph.constant(x), None)).collect();
    let mut nodes: Vec<_> = values.iter().map(|&(node, _)| node).collect();
    let mut trace = |function: &Function, values: &[Traced], nodes: &[NodeId]| {
        let traced = fold(&function.expression, |token, operands| match token {
            Token::Number(number) => (graph.constant(number), None),
            Token::Variable(variable) => values[variable as usize].clone(),
            Token::Operation(operation, _) => trace_operation(&mut graph, operation, operands),
        });
        let linear = || function.linear.iter().find_map(|&(variable, _)| values[variable as usize].1.clone());
        (node_of(&mut graph, function, nodes), traced.and_then(|(_, cause)| cause).or_else(linear))
    };
    for function in &nl.defined {
        let traced = trace(function, &values, &nodes);
        nodes.push(traced.0);
        values.push(traced);
    }
    let mut cause = |function| trace(function, &values, &nodes).1;
    cause(&nl.objective).map(|cause| format!("in the objective, {cause}")).or_else(|| {
        let (row, cause) = nl.rows.iter().enumerate().find_map(|(row, function)| Some((row, cause(function)?)))?;
        Some(format!("in `{}`, {cause}", nl.row_name(row)))
    })
}

fn trace_operation(graph: &mut Graph, operation: Operation, operands: &[Traced]) -> Traced {
    let nodes: Vec<_> = operands.iter().map(|&(node, _)| node).collect();
    let node = operation.apply(graph, &nodes);
    let number = |node| graph.as_constant(node).unwrap_or(f64::NAN);
    let own = || {
        let shown: Vec<_> = nodes.iter().take(2).map(|&node| format!("{:?}", number(node))).collect();
        format!("`{}` of {} is {}", operation.name(), shown.join(" and "), number(node)).into()
    };
    let cause = || operands.iter().find_map(|(_, cause)| cause.clone()).unwrap_or_else(own);
    (node, (!number(node).is_finite()).then(cause))
}
