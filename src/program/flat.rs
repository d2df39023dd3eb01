//! Where a value does not depend on an operand, though the chain rule would multiply 0 by infinity there.
//!
//! Such a product is 0 if its zero holds in a whole neighbourhood of the point, which is so in three cases.
//!
//! | Case | Example |
//! | --- | --- |
//! | A root is taken of a value that does not vary | `sqrt(max(c - x, 0))` where it is clipped, `(0 / k)^n` |
//! | A root is multiplied by a zero that does not vary | `0 * sqrt(x)` at `x = 0` |
//! | A slope has underflowed against a huge operand | `1 / (1 + exp(1000 k))`, `exp(-k / 0)` |
//!
//! A zero that a variable only passes through proves nothing: the slope of `sqrt(x)^2` at 0 is 1. That product stays
//! NaN, so that no solve takes the point for a minimum.
//!
//! A *condition* is a node that holds wherever it is not 0. An expression with none of the cases gets no condition, and
//! so pays nothing.

use rustc_hash::FxHashMap;

use super::{Binary, Graph, Node, NodeId, Source, Special, Unary};

/// No slope underflows against a smaller operand, in f32 or in f64, unless it is negligible anyway.
const HUGE: f64 = 1e15;

/// What is known of each node of a tape.
pub(super) struct Flatness(FxHashMap<NodeId, Facts>);

#[derive(Clone, Copy)]
struct Facts {
    /// The condition that the node varies with the variables near the point.
    varies: NodeId,
    /// The condition that it divides by a variable zero, or takes the logarithm of one.
    has_pole: NodeId,
    /// Whether it holds an operation whose slope can be infinite where its value is finite.
    has_root: bool,
    /// Whether it may overflow, or be infinite because of its data.
    may_overflow: bool,
}

impl Flatness {
    pub fn new(graph: &mut Graph, tape: &[NodeId]) -> Self {
        let mut flatness = Self(FxHashMap::default());
        let has_case = |&id: &NodeId| {
            let node = graph.node(id);
            let mut operands = graph.varying_operands(id).into_iter();
            operands.any(|(position, _)| is_root(node, position) || saturates(node, position))
        };
        if tape.iter().any(has_case) {
            for &id in tape {
                let node = graph.node(id);
                let facts = Facts {
                    varies: flatness.varies(graph, id),
                    has_pole: flatness.has_pole(graph, node),
                    has_root: is_root(node, 0) || node.operands().any(|operand| flatness.0[&operand].has_root),
                    may_overflow: flatness.may_overflow(graph, id),
                };
                flatness.0.insert(id, facts);
            }
        }
        flatness
    }

    /// The condition that the operation `id` depends on its operand number `position`, by which it has `slope`.
    pub fn depends(&self, graph: &mut Graph, id: NodeId, position: usize, slope: NodeId) -> NodeId {
        let node = graph.node(id);
        let mut condition = graph.constant(1.0);
        let Some(operand) = node.operands().nth(position).filter(|_| !self.0.is_empty()) else { return condition };
        let facts = self.0[&operand];
        if is_root(node, position) {
            condition = facts.varies;
        } else if facts.has_root && matches!(node, Node::Binary(Binary::Multiply | Binary::Divide, ..)) {
            condition = self.0[&id].varies;
        }
        if facts.may_overflow && saturates(node, position) {
            let size = graph.unary(Unary::Abs, operand);
            let huge = graph.constant(HUGE);
            let is_moderate = graph.binary(Binary::Less, size, huge);
            let is_excused = graph.either(facts.has_pole, is_moderate);
            let is_unsaturated = graph.either(slope, is_excused);
            condition = graph.both(condition, is_unsaturated);
        }
        condition
    }

    fn varies(&self, graph: &mut Graph, id: NodeId) -> NodeId {
        let varies = |operand| self.0[&operand].varies;
        match graph.node(id) {
            _ if graph.source(id) != Source::Variable => graph.constant(0.0),
            Node::Constant(_) | Node::Index(_) | Node::Load(_) => graph.constant(1.0),
            Node::Unary(Unary::Sign | Unary::Floor, _)
            | Node::Binary(Binary::Less | Binary::LessOrEqual | Binary::Equal, ..) => graph.constant(0.0),
            Node::Unary(_, a) => varies(a),
            Node::Select(condition, a, b) => graph.select(condition, varies(a), varies(b)),
            Node::Guard { value, at, limit } => graph.build(Node::Guard { value: varies(value), at, limit }),
            Node::Binary(operation @ (Binary::Min | Binary::Max), a, b) => {
                let [low, high] = if operation == Binary::Min { [a, b] } else { [b, a] };
                let [first, second] = [[low, high], [high, low]].map(|[p, q]| graph.binary(Binary::LessOrEqual, p, q));
                let through_a = graph.both(first, varies(a));
                let through_b = graph.both(second, varies(b));
                if varies(a) == varies(b) { varies(a) } else { graph.either(through_a, through_b) }
            }
            Node::Binary(operation, a, b) => {
                // A zero that does not vary decides the result by itself.
                let deciding: &[NodeId] = match operation {
                    Binary::Multiply | Binary::Divide => &[a, b],
                    Binary::Power => &[a],
                    _ => &[],
                };
                deciding.iter().fold(graph.either(varies(a), varies(b)), |condition, &operand| {
                    let is_no_fixed_zero = graph.either(varies(operand), operand);
                    graph.both(condition, is_no_fixed_zero)
                })
            }
        }
    }

    fn has_pole(&self, graph: &mut Graph, node: Node) -> NodeId {
        let zero = graph.constant(0.0);
        let inherited = node.operands().fold(zero, |any, operand| graph.either(any, self.0[&operand].has_pole));
        match node {
            // What may overflow may underflow too, and that zero is no pole.
            Node::Binary(Binary::Divide, _, a) | Node::Unary(Unary::Log | Unary::Log10, a)
                if !self.0[&a].may_overflow =>
            {
                let is_zero = graph.binary(Binary::Equal, a, zero);
                let own = graph.both(self.0[&a].varies, is_zero);
                graph.either(inherited, own)
            }
            _ => inherited,
        }
    }

    fn may_overflow(&self, graph: &Graph, id: NodeId) -> bool {
        let is_data = |id| graph.source(id) != Source::Variable && graph.as_constant(id).is_none();
        match graph.node(id) {
            Node::Constant(bits) => f64::from_bits(bits).is_infinite(),
            Node::Load(access) => match graph.source(id) {
                Source::Constant => graph.values(access.array).is_none_or(|all| all.find(f64::is_infinite).is_some()),
                Source::Input => true,
                Source::Variable => false,
            },
            Node::Unary(Unary::Exp | Unary::Expm1 | Unary::Sinh | Unary::Cosh, _) | Node::Binary(Binary::Power, ..) => {
                true
            }
            Node::Unary(Unary::Special(Special::Erfcx | Special::Gamma | Special::BesselI(_)), _) => true,
            Node::Unary(Unary::Log | Unary::Log10, a) | Node::Binary(Binary::Divide, _, a) if is_data(a) => true,
            node => node.operands().any(|operand| self.0[&operand].may_overflow),
        }
    }
}

/// Whether the slope by an operand can be infinite where the value is finite.
fn is_root(node: Node, position: usize) -> bool {
    matches!(
        (node, position),
        (Node::Unary(Unary::Sqrt | Unary::Asin | Unary::Acos | Unary::Acosh, _) | Node::Binary(Binary::Power, ..), 0)
    )
}

/// Whether the value can be finite where an operand is infinite.
fn saturates(node: Node, position: usize) -> bool {
    matches!(
        (node, position),
        (Node::Unary(Unary::Exp | Unary::Expm1 | Unary::Tanh | Unary::Atan, _) | Node::Binary(Binary::Power, ..), _)
            | (Node::Unary(Unary::Special(Special::Erf | Special::Erfc | Special::Erfcx), _), _)
            | (Node::Binary(Binary::Divide, ..), 1)
    )
}

/// Conditions.
impl Graph {
    pub(super) fn either(&mut self, a: NodeId, b: NodeId) -> NodeId {
        let one = self.constant(1.0);
        match self.as_constant(b) {
            Some(0.0) => a,
            Some(_) => one,
            None if a == b => a,
            None => self.select(a, one, b),
        }
    }

    pub(super) fn both(&mut self, a: NodeId, b: NodeId) -> NodeId {
        match self.as_constant(b) {
            Some(0.0) => b,
            Some(_) => a,
            None if a == b => a,
            None => self.only_if(a, b),
        }
    }

    /// [`Self::only_if`], without a step of its own for a condition that only negates another or tests an index.
    pub(super) fn masked(&mut self, condition: NodeId, value: NodeId) -> NodeId {
        let is = |id, number| self.as_constant(id) == Some(number);
        match self.node(condition) {
            Node::Select(opposite, zero, one) if is(zero, 0.0) && is(one, 1.0) => self.select(opposite, zero, value),
            Node::Guard { value: one, at, limit } if is(one, 1.0) => self.build(Node::Guard { value, at, limit }),
            _ => self.only_if(condition, value),
        }
    }
}
