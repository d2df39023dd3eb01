//! The nodes of an expression, and the numbers by which a graph knows its nodes, arrays and tables.

use super::{Affine, Binary, Unary};

/// What a read through a table costs, in additions. It moves one lane at a time.
const GATHER_COST: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeId(pub(super) u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ArrayId(pub(super) u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TableId(pub(super) u32);

/// The most changeable thing that a value depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// Known when the model is compiled.
    Constant,
    /// Data that may be replaced between solves, or that differs between the instances of a batch.
    Input,
    /// The point being evaluated.
    Variable,
}

/// `array[at]`, or `array[table[at]]`.
///
/// Under a [`Node::Guard`], `at` may be out of range where the guard is off. A back end may then yield any value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Access {
    pub array: ArrayId,
    pub table: Option<TableId>,
    pub at: Affine,
}

/// A function of the point of a domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    /// The bits of an f64.
    Constant(u64),
    Index(Affine),
    Load(Access),
    Unary(Unary, NodeId),
    Binary(Binary, NodeId, NodeId),
    /// The second operand where the first is not 0, else the third. NaN in the one not taken has no effect.
    Select(NodeId, NodeId, NodeId),
    /// `value` where `0 <= at < limit`, else 0.
    Guard {
        value: NodeId,
        at: Affine,
        limit: u32,
    },
}

impl Node {
    pub fn operands(self) -> impl DoubleEndedIterator<Item = NodeId> {
        match self {
            Self::Constant(_) | Self::Index(_) | Self::Load(_) => [None; 3],
            Self::Unary(_, a) | Self::Guard { value: a, .. } => [Some(a), None, None],
            Self::Binary(_, a, b) => [Some(a), Some(b), None],
            Self::Select(a, b, c) => [Some(a), Some(b), Some(c)],
        }
        .into_iter()
        .flatten()
    }

    pub fn with_operands(self, mut new: impl FnMut(NodeId) -> NodeId) -> Self {
        match self {
            Self::Constant(_) | Self::Index(_) | Self::Load(_) => self,
            Self::Unary(operation, a) => Self::Unary(operation, new(a)),
            Self::Binary(operation, a, b) => Self::Binary(operation, new(a), new(b)),
            Self::Select(a, b, c) => Self::Select(new(a), new(b), new(c)),
            Self::Guard { value, at, limit } => Self::Guard { value: new(value), at, limit },
        }
    }

    /// The rough cost, in additions.
    pub fn cost(self) -> usize {
        match self {
            Self::Constant(_) | Self::Load(Access { table: None, .. }) => 0,
            Self::Load(_) => GATHER_COST,
            Self::Unary(operation, _) => operation.cost(),
            Self::Binary(operation, ..) => operation.cost(),
            Self::Index(_) | Self::Select(..) | Self::Guard { .. } => 1,
        }
    }
}
