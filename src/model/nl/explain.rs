//! Finds the operation of an `.nl` file that is not finite at a point.

use std::sync::Arc;

use super::expression::{fold, node_of};
use super::operation::Operation;
use super::problem::{Function, Nl, Token};
use crate::model::lower::Quantity;
use crate::program::{Graph, NodeId};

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
