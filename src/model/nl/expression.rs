//! Turns the tokens of a function into nodes.

use super::problem::{Function, Token};
use crate::program::{Graph, NodeId};

/// Evaluates an expression from its last token to its first, so that every operation finds its operands done.
pub fn fold<T>(expression: &[Token], mut value: impl FnMut(Token, &[T]) -> T) -> Option<T> {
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
pub fn node_of_expression(graph: &mut Graph, expression: &[Token], values: &[NodeId]) -> NodeId {
    let node = fold(expression, |token, operands| match token {
        Token::Number(number) => graph.constant(number),
        Token::Variable(variable) => values[variable as usize],
        Token::Operation(operation, _) => operation.apply(graph, operands),
    });
    node.unwrap_or_else(|| graph.constant(0.0))
}

pub fn node_of(graph: &mut Graph, Function { expression, linear }: &Function, values: &[NodeId]) -> NodeId {
    let node = node_of_expression(graph, expression, values);
    linear.iter().fold(node, |sum, &(variable, coefficient)| {
        let term = graph.scale(coefficient, values[variable as usize]);
        graph.add(sum, term)
    })
}
