//! Which variables the objective couples, as far as its text shows. That bounds the pattern of the Hessian.

use rustc_hash::FxHashSet;

use super::{Access, Binary, Graph, Node, NodeId, Program, Source, Unary};

impl Program {
    /// The greatest distance of an entry of the Hessian from its diagonal, if each nonlinear part of a term reads the
    /// variables at fixed distances from each other. It is 0 for a separable objective.
    pub fn half_bandwidth(&self) -> Option<usize> {
        let graph = &self.graph;
        let mut greatest = 0;
        for part in self.terms.iter().flat_map(|term| nonlinear_parts(graph, term.value)) {
            let loads: Vec<_> =
                graph.loads(&[part]).filter(|load| graph.array_source(load.array) == Source::Variable).collect();
            let is_shifted = |load: &Access| load.table.is_none() && load.at.strides == loads[0].at.strides;
            if loads.iter().any(|load| load.array != self.variables || (loads.len() > 1 && !is_shifted(load))) {
                return None;
            }
            let offsets = || loads.iter().map(|load| load.at.offset);
            greatest = greatest.max(offsets().max()?.abs_diff(offsets().min()?) as usize);
        }
        Some(greatest)
    }

    /// The points of all the terms, and of the stages that lead to them.
    pub fn point_count(&self) -> usize {
        let terms = self.terms.iter().map(|term| term.extents.iter().product::<usize>());
        self.objective_stages().iter().map(|stage| stage.point_count()).chain(terms).sum()
    }
}

/// The expressions of the variables of which `value` is a weighted sum.
fn nonlinear_parts(graph: &Graph, value: NodeId) -> Vec<NodeId> {
    let varies = |id: NodeId| graph.source(id) == Source::Variable;
    let mut parts = Vec::new();
    let mut seen = FxHashSet::default();
    let mut pending = vec![value];
    while let Some(id) = pending.pop() {
        match graph.node(id) {
            _ if !varies(id) || !seen.insert(id) => {}
            Node::Binary(Binary::Add | Binary::Subtract, a, b) => pending.extend([a, b]),
            Node::Binary(Binary::Multiply, a, b) if !(varies(a) && varies(b)) => pending.extend([a, b]),
            Node::Binary(Binary::Divide, a, b) if !varies(b) => pending.push(a),
            Node::Select(condition, a, b) if !varies(condition) => pending.extend([a, b]),
            Node::Unary(Unary::Negate, a) => pending.push(a),
            _ => parts.push(id),
        }
    }
    parts
}
