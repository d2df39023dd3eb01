//! How a node depends on its operands, and the problem on a node.

use std::ops::BitOrAssign;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::bounds::Bounds;
use crate::program::{Access, ArrayId, Binary, Graph, Node, NodeId, Source, Stage, Unary};

/// The sign of a factor is followed through so many operations.
const MAX_SIGN_DEPTH: usize = 4;

/// Which changes of a value do harm, by raising the objective or by moving a constraint toward one of its sides.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Monotonicity {
    pub rise_harms: bool,
    pub fall_harms: bool,
}

impl Monotonicity {
    pub const UNUSED: Self = Self { rise_harms: false, fall_harms: false };
    pub const INCREASING: Self = Self { rise_harms: true, fall_harms: false };
    pub const DECREASING: Self = Self { rise_harms: false, fall_harms: true };
    pub const MIXED: Self = Self { rise_harms: true, fall_harms: true };

    /// That of an operand by which the value has `slope`.
    pub fn through(self, slope: f64) -> Self {
        match slope {
            0.0 => Self::UNUSED,
            _ if slope > 0.0 || self == Self::UNUSED => self,
            _ if slope < 0.0 => Self { rise_harms: self.fall_harms, fall_harms: self.rise_harms },
            _ => Self::MIXED,
        }
    }

    pub fn contains(mut self, other: Self) -> bool {
        let own = self;
        self |= other;
        self == own
    }
}

impl BitOrAssign for Monotonicity {
    fn bitor_assign(&mut self, other: Self) {
        self.rise_harms |= other.rise_harms;
        self.fall_harms |= other.fall_harms;
    }
}

/// An operation whose slope jumps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kink {
    Abs,
    Max,
    Min,
}

impl Kink {
    /// That of a node, if it depends on the variables.
    pub fn of(graph: &Graph, id: NodeId) -> Option<Self> {
        match graph.node(id) {
            _ if graph.source(id) != Source::Variable => None,
            Node::Unary(Unary::Abs, _) => Some(Self::Abs),
            Node::Binary(Binary::Max, ..) => Some(Self::Max),
            Node::Binary(Binary::Min, ..) => Some(Self::Min),
            _ => None,
        }
    }

    /// The monotonicity under which the kink is convex, so that a solve presses a bound on it down to its value.
    pub fn convex_under(self) -> Monotonicity {
        if self == Self::Min { Monotonicity::DECREASING } else { Monotonicity::INCREASING }
    }
}

/// [`Graph::linear_operands`], also for a node that rises or falls with an operand all over the box. Only the sign of each slope counts, and
/// it is NaN for an operand of which that is not known.
///
/// A function counts only where it is taken of a single number, such as a whole sum. Point by point, a `max` under a
/// logarithm or a root guards its domain, and is seldom met at a minimum.
pub fn monotone_operands(graph: &mut Graph, signs: &Signs, id: NodeId) -> Option<Vec<(NodeId, NodeId)>> {
    let [one, unknown] = [1.0, f64::NAN].map(|value| graph.constant(value));
    graph.linear_operands(id).or_else(|| match graph.node(id) {
        Node::Unary(Unary::Sqrt | Unary::Exp | Unary::Log | Unary::Log1p | Unary::Log10, a) if graph.axes(a) == 0 => {
            Some(vec![(a, one)])
        }
        Node::Unary(Unary::Square, a) if graph.axes(a) == 0 && signs.magnitudes.contains(&a) => Some(vec![(a, one)]),
        Node::Binary(operation @ (Binary::Multiply | Binary::Divide), a, b) => {
            let mut scaled =
                |operand, factor| Some(vec![(operand, signs.of(graph, factor, MAX_SIGN_DEPTH)?), (factor, unknown)]);
            scaled(a, b).or_else(|| if operation == Binary::Multiply { scaled(b, a) } else { None })
        }
        _ => None,
    })
}

/// The signs that are known with no evaluation.
pub struct Signs {
    variables: ArrayId,
    /// That which each variable keeps all over the box, or NaN.
    signs: ArrayId,
    /// The nodes that are absolute values, or sums or maxima of them.
    magnitudes: FxHashSet<NodeId>,
}

impl Signs {
    pub fn new(graph: &mut Graph, stages: &[Stage], variables: ArrayId, bounds: &Bounds) -> Self {
        let sign = |i: usize| match () {
            () if bounds.lower[i] >= 0.0 => 1.0,
            () if bounds.upper[i] <= 0.0 => -1.0,
            () => f64::NAN,
        };
        let signs = graph.known_array((0..bounds.len()).map(sign).collect::<Vec<_>>(), Source::Constant);
        Self { variables, signs, magnitudes: magnitudes(graph, stages) }
    }

    /// A node of data with the sign of a scale, which is a product of data, variables and exponentials. A square is
    /// no scale: `r^2 * abs(r)` is smooth as it stands.
    fn of(&self, graph: &mut Graph, id: NodeId, depth: usize) -> Option<NodeId> {
        let sign = match graph.node(id) {
            _ if graph.source(id) != Source::Variable => id,
            Node::Load(access) if access.array == self.variables => {
                graph.build(Node::Load(Access { array: self.signs, ..access }))
            }
            Node::Unary(Unary::Exp, _) => graph.constant(1.0),
            Node::Binary(Binary::Multiply | Binary::Divide, a, b) if depth > 0 => {
                let [a, b] = [self.of(graph, a, depth - 1)?, self.of(graph, b, depth - 1)?];
                graph.multiply(a, b)
            }
            _ => return None,
        };
        (!graph.as_constant(sign).is_some_and(f64::is_nan)).then_some(sign)
    }
}

fn magnitudes(graph: &Graph, stages: &[Stage]) -> FxHashSet<NodeId> {
    let mut nodes = FxHashSet::default();
    let mut arrays = FxHashMap::default();
    for stage in stages {
        let roots: Vec<_> = stage.roots().collect();
        for id in graph.tape(&roots) {
            let is_magnitude = match graph.node(id) {
                Node::Unary(Unary::Abs, _) => true,
                Node::Constant(bits) => f64::from_bits(bits) >= 0.0,
                Node::Load(access) => arrays.get(&access.array) == Some(&true),
                // This leaves out `max(r, 0)`, whose square is smooth as it stands.
                Node::Binary(Binary::Add | Binary::Multiply | Binary::Divide | Binary::Max, a, b) => {
                    nodes.contains(&a) && nodes.contains(&b)
                }
                _ => false,
            };
            if is_magnitude {
                nodes.insert(id);
            }
        }
        for (root, array) in roots.iter().zip(stage.arrays_written()) {
            *arrays.entry(array).or_insert(true) &= nodes.contains(root);
        }
    }
    nodes
}
