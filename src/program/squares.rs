//! Recognises an objective that is a weighted sum of squares.

use super::{Binary, FullReduction, Graph, Node, NodeId, Reducer, Source, Stage, Term, Unary};

/// Runs stages that read only constants, and makes what they write known in the graph.
pub type Evaluate = fn(&mut Graph, &[Stage]);

/// `weight * residual^2`, where the weight does not depend on the variables.
#[derive(Clone, Copy)]
pub struct Square {
    pub weight: NodeId,
    pub residual: NodeId,
}

/// A term as squares, and a `rest` that does not depend on the variables.
pub struct Squares {
    pub squares: Vec<Square>,
    pub rest: NodeId,
}

/// Each term as squares, if all are sums of them and no weight is known to be negative.
pub fn as_squares(graph: &mut Graph, terms: &[Term], evaluate: Evaluate) -> Option<Vec<Squares>> {
    let split = |term: &Term| {
        let parts = split(graph, term.value)?;
        parts.squares.iter().all(|square| !is_negative(graph, square.weight, &term.extents, evaluate)).then_some(parts)
    };
    let terms: Vec<_> = terms.iter().map(split).collect::<Option<_>>()?;
    terms.iter().any(|term| !term.squares.is_empty()).then_some(terms)
}

fn split(graph: &mut Graph, value: NodeId) -> Option<Squares> {
    let mut parts = Squares { squares: Vec::new(), rest: graph.constant(0.0) };
    let mut pending = vec![(graph.constant(1.0), value, false)];
    // Shared parts are visited once for each use, which could take exponential time.
    for _ in 0..16 * graph.node_count() {
        let Some((weight, value, in_branch)) = pending.pop() else { return Some(parts) };
        let (weight, value) = without_factors(graph, weight, value);
        // A branch that is not taken has the weight 0, and may hold NaN.
        let masked = |graph: &mut Graph, value| if in_branch { graph.only_if(weight, value) } else { value };
        match graph.node(value) {
            _ if !varies(graph, value) => {
                let value = masked(graph, value);
                let weighted = graph.multiply(weight, value);
                parts.rest = graph.add(parts.rest, weighted);
            }
            Node::Unary(Unary::Square, a) => parts.squares.push(Square { weight, residual: masked(graph, a) }),
            Node::Binary(Binary::Multiply, a, b) => {
                let (partial, a) = without_factors(graph, weight, a);
                let (weight, b) = without_factors(graph, partial, b);
                parts.squares.push((a == b).then(|| Square { weight, residual: masked(graph, a) })?);
            }
            Node::Binary(Binary::Add, a, b) => pending.extend([(weight, b, in_branch), (weight, a, in_branch)]),
            Node::Binary(Binary::Subtract, a, b) => {
                pending.extend([(graph.scale(-1.0, weight), b, in_branch), (weight, a, in_branch)]);
            }
            Node::Select(condition, a, b) if !varies(graph, condition) => {
                let zero = graph.constant(0.0);
                pending.push((graph.select(condition, zero, weight), b, true));
                pending.push((graph.select(condition, weight, zero), a, true));
            }
            Node::Guard { value, at, limit } => {
                pending.push((graph.build(Node::Guard { value: weight, at, limit }), value, true));
            }
            _ => return None,
        }
    }
    None
}

fn varies(graph: &Graph, id: NodeId) -> bool {
    graph.source(id) == Source::Variable
}

/// Moves the outer factors of `value` that do not depend on the variables into `weight`.
fn without_factors(graph: &mut Graph, mut weight: NodeId, mut value: NodeId) -> (NodeId, NodeId) {
    while varies(graph, value) {
        (weight, value) = match graph.node(value) {
            Node::Unary(Unary::Negate, a) => (graph.scale(-1.0, weight), a),
            Node::Binary(Binary::Multiply, a, b) if !varies(graph, a) => (graph.multiply(weight, a), b),
            Node::Binary(Binary::Multiply, a, b) if !varies(graph, b) => (graph.multiply(weight, b), a),
            Node::Binary(Binary::Divide, a, b) if !varies(graph, b) => (graph.divide(weight, b), a),
            _ => break,
        };
    }
    (weight, value)
}

/// Whether a weight is negative somewhere. One that depends on an input is trusted.
fn is_negative(graph: &mut Graph, weight: NodeId, extents: &[usize], evaluate: Evaluate) -> bool {
    if graph.source(weight) != Source::Constant || graph.as_constant(weight).is_some() {
        return graph.as_constant(weight).is_some_and(|weight| weight < 0.0);
    }
    let negated = graph.scale(-1.0, weight);
    let worst = graph.array(1, Source::Constant);
    let reductions = vec![FullReduction { reducer: Reducer::Max, ..FullReduction::sum(negated, worst, 0) }];
    evaluate(graph, &[Stage { reductions, ..Stage::over(extents) }]);
    graph.values(worst).is_some_and(|worst| worst[0] > 0.0)
}
