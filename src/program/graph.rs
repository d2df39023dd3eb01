//! Expressions, stored once each and simplified as they are built, with the arrays and tables that they read.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Affine, Binary, Stage, Unary};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeId(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ArrayId(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TableId(u32);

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
            Self::Load(_) => 4,
            Self::Unary(operation, _) => operation.cost(),
            Self::Binary(operation, ..) => operation.cost(),
            Self::Index(_) | Self::Select(..) | Self::Guard { .. } => 1,
        }
    }
}

#[derive(Clone, Debug)]
struct Entry {
    node: Node,
    axes: u8,
    source: Source,
}

#[derive(Clone, Debug)]
struct Array {
    len: usize,
    source: Source,
    values: Option<Arc<Vec<f64>>>,
}

/// Cloning shares the contents of arrays and tables.
#[derive(Clone, Debug, Default)]
pub struct Graph {
    entries: Vec<Entry>,
    ids: FxHashMap<Node, NodeId>,
    arrays: Vec<Array>,
    tables: Vec<Option<Arc<Vec<u32>>>>,
    /// The stages that fill input and variable arrays. Every write of an array comes before every read of it.
    pub stages: Vec<Stage>,
}

/// Arrays and tables.
impl Graph {
    /// An array with no values yet: stages fill it, or it is an argument of a routine.
    pub fn array(&mut self, len: usize, source: Source) -> ArrayId {
        self.arrays.push(Array { len, source, values: None });
        ArrayId(self.arrays.len() as u32 - 1)
    }

    pub fn known_array(&mut self, values: impl Into<Arc<Vec<f64>>>, source: Source) -> ArrayId {
        let values = values.into();
        let array = self.array(values.len(), source);
        self.set_values(array, values);
        array
    }

    pub fn set_values(&mut self, array: ArrayId, values: Arc<Vec<f64>>) {
        debug_assert_eq!(values.len(), self.len(array));
        self.arrays[array.0 as usize].values = Some(values);
    }

    /// [`Self::set_values`], unless the array has these bits already. Its readers then see that nothing has changed.
    pub fn update_values(&mut self, array: ArrayId, values: Arc<Vec<f64>>) {
        let is_same = |old: &Arc<Vec<f64>>| old.iter().map(|v| v.to_bits()).eq(values.iter().map(|v| v.to_bits()));
        if !self.values(array).is_some_and(is_same) {
            self.set_values(array, values);
        }
    }

    /// The arrays whose values may be replaced between solves, with those values.
    pub fn inputs(&self) -> impl Iterator<Item = (ArrayId, &Arc<Vec<f64>>)> {
        let inputs = self.arrays.iter().zip(0..).filter(|(array, _)| array.source == Source::Input);
        inputs.filter_map(|(array, id)| Some((ArrayId(id), array.values.as_ref()?)))
    }

    /// Hashes the expressions and the lengths of the arrays, but no values.
    pub(super) fn hash_code(&self, hasher: &mut impl Hasher) {
        self.entries.iter().for_each(|entry| entry.node.hash(hasher));
        self.arrays.iter().for_each(|array| array.len.hash(hasher));
    }

    /// Removes an array's values from the graph.
    pub fn take_values(&mut self, array: ArrayId) -> Option<Arc<Vec<f64>>> {
        self.arrays[array.0 as usize].values.take()
    }

    /// The values of a constant or an input. A routine only reads these.
    pub fn values(&self, array: ArrayId) -> Option<&Arc<Vec<f64>>> {
        self.arrays[array.0 as usize].values.as_ref()
    }

    pub fn len(&self, array: ArrayId) -> usize {
        self.arrays[array.0 as usize].len
    }

    pub fn array_source(&self, array: ArrayId) -> Source {
        self.arrays[array.0 as usize].source
    }

    pub fn table(&mut self, entries: Vec<u32>) -> TableId {
        self.tables.push(Some(Arc::new(entries)));
        TableId(self.tables.len() as u32 - 1)
    }

    pub fn entries(&self, table: TableId) -> &Arc<Vec<u32>> {
        self.tables[table.0 as usize].as_ref().expect("a table in use is never released")
    }

    /// Frees every stage, array and table that neither `roots` nor `arrays` depend on.
    pub fn release_unused(&mut self, roots: &[NodeId], arrays: &[ArrayId]) {
        let mut wanted = self.arrays_read(roots);
        wanted.extend(arrays);
        self.stages = self.prune(&self.stages, &mut wanted);
        let roots: Vec<_> = self.stages.iter().flat_map(Stage::roots).chain(roots.iter().copied()).collect();
        let mut tables: FxHashSet<_> = self.loads(&roots).filter_map(|access| access.table).collect();
        tables.extend(self.stages.iter().filter_map(|stage| stage.fold.table()));
        for (array, id) in self.arrays.iter_mut().zip(0..) {
            array.values.take_if(|_| !wanted.contains(&ArrayId(id)));
        }
        for (table, id) in self.tables.iter_mut().zip(0..) {
            table.take_if(|_| !tables.contains(&TableId(id)));
        }
    }

    /// Forgets every node that neither `roots` nor a stage depends on, and numbers the others afresh.
    pub fn compact(&mut self, roots: &mut [NodeId]) {
        let live: Vec<_> = self.stages.iter().flat_map(Stage::roots).chain(roots.iter().copied()).collect();
        let tape = self.tape(&live);
        let new: FxHashMap<_, _> = tape.iter().copied().zip((0..).map(NodeId)).collect();
        let moved = |entry: &Entry| Entry { node: entry.node.with_operands(|operand| new[&operand]), ..*entry };
        self.entries = tape.iter().map(|id| moved(&self.entries[id.0 as usize])).collect();
        self.ids = self.entries.iter().map(|entry| entry.node).zip((0..).map(NodeId)).collect();
        for root in self.stages.iter_mut().flat_map(Stage::roots_mut).chain(roots) {
            *root = new[root];
        }
    }
}

/// Reading expressions. Nothing here recurses: a written-out sum is as deep as it is long.
impl Graph {
    pub fn node(&self, id: NodeId) -> Node {
        self.entries[id.0 as usize].node
    }

    pub fn node_count(&self) -> usize {
        self.entries.len()
    }

    /// One bit for each axis that the node depends on.
    pub fn axes(&self, id: NodeId) -> u8 {
        self.entries[id.0 as usize].axes
    }

    pub fn source(&self, id: NodeId) -> Source {
        self.entries[id.0 as usize].source
    }

    pub fn as_constant(&self, id: NodeId) -> Option<f64> {
        match self.node(id) {
            Node::Constant(bits) => Some(f64::from_bits(bits)),
            _ => None,
        }
    }

    /// The node as an affine map, if it is an index or a whole number.
    pub fn as_affine(&self, id: NodeId) -> Option<Affine> {
        match self.node(id) {
            Node::Index(at) => Some(at),
            _ => self.as_whole(id).map(|offset| Affine { offset, ..Affine::default() }),
        }
    }

    fn as_whole(&self, id: NodeId) -> Option<i64> {
        self.as_constant(id).filter(|value| value.fract() == 0.0 && value.abs() < 1e15).map(|value| value as i64)
    }

    /// Every node that `roots` depend on, operands first. Depth-first order keeps few values alive at a time.
    pub fn tape(&self, roots: &[NodeId]) -> Vec<NodeId> {
        let mut tape = Vec::new();
        let mut seen = FxHashSet::default();
        let mut pending: Vec<_> = roots.iter().rev().map(|&root| (root, false)).collect();
        while let Some((id, operands_done)) = pending.pop() {
            if operands_done {
                tape.push(id);
            } else if seen.insert(id) {
                pending.push((id, true));
                pending.extend(self.node(id).operands().rev().map(|operand| (operand, false)));
            }
        }
        tape
    }

    pub fn loads(&self, roots: &[NodeId]) -> impl Iterator<Item = Access> {
        self.tape(roots).into_iter().filter_map(|id| match self.node(id) {
            Node::Load(access) => Some(access),
            _ => None,
        })
    }

    pub fn arrays_read(&self, roots: &[NodeId]) -> FxHashSet<ArrayId> {
        self.loads(roots).map(|access| access.array).collect()
    }

    /// The rough cost of evaluating `roots` at one point, in additions.
    pub fn cost(&self, roots: &[NodeId]) -> usize {
        self.tape(roots).into_iter().map(|id| self.node(id).cost()).sum()
    }
}

/// Building expressions.
impl Graph {
    /// Adds a node, or finds an equal or simpler one.
    pub fn build(&mut self, node: Node) -> NodeId {
        if let Some(simpler) = self.simplify(node) {
            return simpler;
        }
        if let Some(&id) = self.ids.get(&node) {
            return id;
        }
        let (mut axes, mut source) = match node {
            Node::Index(at) | Node::Guard { at, .. } => (at.axes(), Source::Constant),
            Node::Load(access) => (access.at.axes(), self.array_source(access.array)),
            _ => (0, Source::Constant),
        };
        for operand in node.operands() {
            axes |= self.axes(operand);
            source = source.max(self.source(operand));
        }
        let id = NodeId(self.entries.len() as u32);
        self.entries.push(Entry { node, axes, source });
        self.ids.insert(node, id);
        id
    }

    pub fn constant(&mut self, value: f64) -> NodeId {
        self.build(Node::Constant(value.to_bits()))
    }

    pub fn load(&mut self, array: ArrayId, at: Affine) -> NodeId {
        self.build(Node::Load(Access { array, table: None, at }))
    }

    /// `array[entries[at]]`.
    pub fn load_through(&mut self, array: ArrayId, entries: Vec<u32>, at: Affine) -> NodeId {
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

    /// `root` over a new domain, in which old axis `k` has the coordinate `axes[k]`. `None` if a stride overflows.
    pub fn substitute(&mut self, root: NodeId, axes: &[Affine]) -> Option<NodeId> {
        let mut overflowed = false;
        let new = self.rewrite(&[root], |graph, _, mut node| {
            if let Node::Index(at) | Node::Load(Access { at, .. }) | Node::Guard { at, .. } = &mut node {
                match at.substituted(axes) {
                    Some(moved) => *at = moved,
                    None => overflowed = true,
                }
            }
            graph.build(node)
        });
        (!overflowed).then_some(new[0])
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
        if exponent.fract() != 0.0 || exponent.abs() > 32.0 {
            return None;
        }
        let one = self.constant(1.0);
        let mut power = one;
        for bit in (0..6).rev() {
            power = self.unary(Unary::Square, power);
            if exponent.abs() as u32 >> bit & 1 == 1 {
                power = self.multiply(power, base);
            }
        }
        Some(if exponent < 0.0 { self.divide(one, power) } else { power })
    }
}
