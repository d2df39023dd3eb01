//! Builds expressions, and simplifies each node as it is made.

use rustc_hash::FxHashMap;

use super::{Access, Affine, ArrayId, Binary, Graph, Node, NodeId, Source, Unary};
use crate::indices::Indices;

/// Repeated squaring multiplies the rounding error by the exponent, so greater powers are left to `pow`.
const MAX_EXPANDED_POWER: u32 = 32;

impl Graph {
    /// Adds a node, or finds an equal or simpler one.
    pub fn build(&mut self, node: Node) -> NodeId {
        self.simplify(node).unwrap_or_else(|| self.intern(node))
    }

    pub fn constant(&mut self, value: f64) -> NodeId {
        self.build(Node::Constant(value.to_bits()))
    }

    pub fn load(&mut self, array: ArrayId, at: Affine) -> NodeId {
        self.build(Node::Load(Access { array, table: None, at }))
    }

    /// `array[entries[at]]`.
    pub fn load_through(&mut self, array: ArrayId, entries: impl Into<Indices>, at: Affine) -> NodeId {
        let table = Some(self.table(entries));
        self.build(Node::Load(Access { array, table, at }))
    }

    pub fn unary(&mut self, operation: Unary, a: NodeId) -> NodeId {
        self.build(Node::Unary(operation, a))
    }

    pub fn binary(&mut self, operation: Binary, a: NodeId, b: NodeId) -> NodeId {
        self.build(Node::Binary(operation, a, b))
    }

    pub fn add(&mut self, a: NodeId, b: NodeId) -> NodeId {
        self.binary(Binary::Add, a, b)
    }

    pub fn subtract(&mut self, a: NodeId, b: NodeId) -> NodeId {
        self.binary(Binary::Subtract, a, b)
    }

    pub fn multiply(&mut self, a: NodeId, b: NodeId) -> NodeId {
        self.binary(Binary::Multiply, a, b)
    }

    pub fn divide(&mut self, a: NodeId, b: NodeId) -> NodeId {
        self.binary(Binary::Divide, a, b)
    }

    pub fn scale(&mut self, factor: f64, a: NodeId) -> NodeId {
        let factor = self.constant(factor);
        self.multiply(factor, a)
    }

    pub fn select(&mut self, condition: NodeId, then: NodeId, otherwise: NodeId) -> NodeId {
        self.build(Node::Select(condition, then, otherwise))
    }

    /// `value` where `condition` is not 0, else 0.
    pub fn only_if(&mut self, condition: NodeId, value: NodeId) -> NodeId {
        let zero = self.constant(0.0);
        self.select(condition, value, zero)
    }

    pub fn sum(&mut self, parts: impl IntoIterator<Item = NodeId>) -> NodeId {
        let zero = self.constant(0.0);
        parts.into_iter().fold(zero, |sum, part| self.add(sum, part))
    }

    /// Rebuilds `roots` from the leaves up. `replace` gets each old node's id, and that node on its new operands.
    pub fn rewrite(
        &mut self,
        roots: &[NodeId],
        mut replace: impl FnMut(&mut Self, NodeId, Node) -> NodeId,
    ) -> Vec<NodeId> {
        let mut new = FxHashMap::default();
        for id in self.tape(roots) {
            let node = self.node(id).with_operands(|operand| new[&operand]);
            new.insert(id, replace(self, id, node));
        }
        roots.iter().map(|root| new[root]).collect()
    }

    /// [`Self::rewrite`], unless `replace` fails for a node.
    pub(super) fn try_rewrite(
        &mut self,
        roots: &[NodeId],
        mut replace: impl FnMut(&mut Self, Node) -> Option<NodeId>,
    ) -> Option<Vec<NodeId>> {
        let mut failed = false;
        let roots = self.rewrite(roots, |graph, old, node| {
            let new = if failed { None } else { replace(graph, node) };
            failed = new.is_none();
            new.unwrap_or(old)
        });
        (!failed).then_some(roots)
    }

    /// `root` over a new domain, in which old axis `k` has the coordinate `axes[k]`. `None` if a stride overflows.
    pub fn substitute(&mut self, root: NodeId, axes: &[Affine]) -> Option<NodeId> {
        self.with_maps(root, |at| at.substituted(axes))
    }

    /// `root` with each index map replaced, unless `new` fails for one.
    pub fn with_maps(&mut self, root: NodeId, new: impl Fn(Affine) -> Option<Affine>) -> Option<NodeId> {
        let roots = self.try_rewrite(&[root], |graph, mut node| {
            if let Node::Index(at) | Node::Load(Access { at, .. }) | Node::Guard { at, .. } = &mut node {
                *at = new(*at)?;
            }
            Some(graph.build(node))
        })?;
        Some(roots[0])
    }

    fn simplify(&mut self, node: Node) -> Option<NodeId> {
        match node {
            Node::Constant(_) => None,
            Node::Index(at) => (at.axes() == 0).then(|| self.constant(at.offset as f64)),
            Node::Load(access) => self.simplify_load(access),
            Node::Unary(operation, a) => match (operation, self.node(a)) {
                (_, Node::Constant(bits)) => Some(self.constant(operation.apply(f64::from_bits(bits)))),
                (Unary::Negate, Node::Unary(Unary::Negate, inner)) => Some(inner),
                (Unary::Negate, Node::Index(at)) => self.index_sum(Affine::default(), -1, at),
                (Unary::Sqrt, Node::Unary(Unary::Square, inner)) => Some(self.unary(Unary::Abs, inner)),
                (Unary::Square, Node::Unary(Unary::Negate | Unary::Abs, inner)) => Some(self.unary(operation, inner)),
                _ => None,
            },
            Node::Binary(operation, a, b) => self.simplify_binary(operation, a, b),
            Node::Select(_, then, otherwise) if then == otherwise => Some(then),
            Node::Select(condition, then, otherwise) => {
                self.as_constant(condition).map(|condition| if condition != 0.0 { then } else { otherwise })
            }
            Node::Guard { value, .. } => (self.as_constant(value) == Some(0.0)).then_some(value),
        }
    }

    fn simplify_load(&mut self, Access { array, table, at }: Access) -> Option<NodeId> {
        let position = usize::try_from(at.offset).ok().filter(|_| at.axes() == 0)?;
        if let Some(table) = table {
            let entry = *self.entries(table).get(position)?;
            return Some(self.load(array, Affine::constant(entry as usize)));
        }
        let value = *self.values(array).filter(|_| self.array_source(array) == Source::Constant)?.get(position)?;
        Some(self.constant(value))
    }

    fn simplify_binary(&mut self, operation: Binary, a: NodeId, b: NodeId) -> Option<NodeId> {
        use Binary::{Add, Divide, Multiply, Power, Subtract};
        let left = self.as_constant(a);
        let right = self.as_constant(b);
        if let (Some(a), Some(b)) = (left, right) {
            return Some(self.constant(operation.apply(a, b)));
        }
        // Subscripts stay affine under whole-number sums and multiples.
        if let (Some(first), Some(second)) = (self.as_affine(a), self.as_affine(b)) {
            let index = match operation {
                Add => self.index_sum(first, 1, second),
                Subtract => self.index_sum(first, -1, second),
                Multiply if left.is_some() => self.index_sum(Affine::default(), first.offset, second),
                _ => None,
            };
            if index.is_some() {
                return index;
            }
        }
        match (operation, left, right) {
            (Add | Multiply, None, Some(_)) => Some(self.binary(operation, b, a)),
            (Add, Some(0.0), _) | (Multiply, Some(1.0), _) => Some(b),
            (Subtract, _, Some(0.0)) | (Divide, _, Some(1.0)) | (Multiply, Some(0.0), _) => Some(a),
            (Subtract, Some(0.0), _) | (Multiply, Some(-1.0), _) => Some(self.unary(Unary::Negate, b)),
            (Multiply, ..) if a == b => Some(self.unary(Unary::Square, a)),
            (Power, _, Some(exponent)) => self.simplify_power(a, exponent),
            (Add | Subtract, ..) => match (self.node(a), self.node(b)) {
                (_, Node::Unary(Unary::Negate, b)) => {
                    Some(self.binary(if operation == Add { Subtract } else { Add }, a, b))
                }
                (Node::Unary(Unary::Negate, a), _) if operation == Add => Some(self.subtract(b, a)),
                _ => None,
            },
            _ => None,
        }
    }

    fn index_sum(&mut self, first: Affine, factor: i64, second: Affine) -> Option<NodeId> {
        first.plus_multiple(factor, second).map(|at| self.build(Node::Index(at)))
    }

    /// Small whole powers become products: they are faster, and defined for a negative base on every device.
    fn simplify_power(&mut self, base: NodeId, exponent: f64) -> Option<NodeId> {
        if exponent == 0.5 {
            return Some(self.unary(Unary::Sqrt, base));
        }
        if exponent.fract() != 0.0 || exponent.abs() > f64::from(MAX_EXPANDED_POWER) {
            return None;
        }
        let one = self.constant(1.0);
        let mut power = one;
        for bit in (0..=MAX_EXPANDED_POWER.ilog2()).rev() {
            power = self.unary(Unary::Square, power);
            if exponent.abs() as u32 >> bit & 1 == 1 {
                power = self.multiply(power, base);
            }
        }
        Some(if exponent < 0.0 { self.divide(one, power) } else { power })
    }
}
