//! Which functions of a program are linear or quadratic in the variables.

use rustc_hash::FxHashMap;

use super::{ArrayId, Binary, Graph, Node, NodeId, Program, Source, Unary};

/// The degree of anything that is not a polynomial of lower degree.
const GENERAL: u8 = 3;

/// The degrees of the objective and of the constraints, as polynomials in the variables.
pub fn degrees(program: &Program) -> (u8, u8) {
    let mut arrays = FxHashMap::from_iter([(program.variables, 1)]);
    for stage in &program.graph.stages {
        let roots: Vec<_> = stage.roots().collect();
        for (array, degree) in stage.arrays_written().zip(degrees_of(&program.graph, &roots, &arrays)) {
            let known = arrays.entry(array).or_default();
            *known = degree.max(*known);
        }
    }
    let terms: Vec<_> = program.terms.iter().map(|term| term.value).collect();
    let objective = degrees_of(&program.graph, &terms, &arrays).into_iter().max();
    let rows = program.constraints.and_then(|rows| arrays.get(&rows.values).copied());
    (objective.unwrap_or(0), rows.unwrap_or(0))
}

fn degrees_of(graph: &Graph, roots: &[NodeId], arrays: &FxHashMap<ArrayId, u8>) -> Vec<u8> {
    let mut of = FxHashMap::<NodeId, u8>::default();
    for id in graph.tape(roots) {
        let degree = match graph.node(id) {
            Node::Load(access) => arrays.get(&access.array).copied().unwrap_or(0),
            node if node.operands().all(|operand| of[&operand] == 0) => 0,
            Node::Unary(Unary::Negate, a) | Node::Guard { value: a, .. } => of[&a],
            Node::Unary(Unary::Square, a) => 2 * of[&a],
            Node::Binary(Binary::Add | Binary::Subtract, a, b) => of[&a].max(of[&b]),
            Node::Binary(Binary::Multiply, a, b) => of[&a] + of[&b],
            Node::Binary(Binary::Divide, a, b) if of[&b] == 0 => of[&a],
            Node::Select(condition, a, b) if of[&condition] == 0 => of[&a].max(of[&b]),
            _ => GENERAL,
        };
        of.insert(id, degree.min(GENERAL));
    }
    roots.iter().map(|root| of[root]).collect()
}

impl Graph {
    /// The varying operands of a node that is linear in them, each with its slope, which depends on data alone.
    pub fn linear_operands(&mut self, id: NodeId) -> Option<Vec<(NodeId, NodeId)>> {
        let [zero, one, minus_one] = [0.0, 1.0, -1.0].map(|value| self.constant(value));
        let is_data = |id| self.source(id) != Source::Variable;
        let mut operands = match self.node(id) {
            Node::Unary(Unary::Negate, a) => vec![(a, minus_one)],
            Node::Binary(Binary::Add, a, b) => vec![(a, one), (b, one)],
            Node::Binary(Binary::Subtract, a, b) => vec![(a, one), (b, minus_one)],
            Node::Binary(Binary::Multiply, a, b) if is_data(a) || is_data(b) => vec![(a, b), (b, a)],
            Node::Binary(Binary::Divide, a, b) if is_data(b) => vec![(a, self.divide(one, b))],
            Node::Select(condition, a, b) if is_data(condition) => {
                vec![(a, self.select(condition, one, zero)), (b, self.select(condition, zero, one))]
            }
            _ => return None,
        };
        operands.retain(|&(operand, _)| self.source(operand) == Source::Variable);
        Some(operands)
    }
}
