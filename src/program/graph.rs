//! Expressions, stored once each, with the arrays and tables that they read.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Access, Affine, ArrayId, Fold, Node, NodeId, Output, Source, Stage, TableId};
use crate::indices::Indices;
use crate::values::SharedValues;

/// Whole numbers below this are exact in an f64, with room for a few sums of them.
const MAX_WHOLE: f64 = 1e15;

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
    values: Option<SharedValues>,
    gathered: Option<Arc<Gathered>>,
}

/// Some entries of a constant, which are copied only if they are asked for.
#[derive(Debug)]
struct Gathered {
    source: ArrayId,
    entries: Indices,
    values: OnceLock<SharedValues>,
}

/// Cloning shares the contents of arrays and tables.
#[derive(Clone, Debug, Default)]
pub struct Graph {
    entries: Vec<Entry>,
    ids: FxHashMap<Node, NodeId>,
    arrays: Vec<Array>,
    tables: Vec<Option<Indices>>,
    /// The stages that fill input and variable arrays. Every write of an array comes before every read of it.
    pub stages: Vec<Stage>,
}

/// Storage.
impl Graph {
    /// An array with no values yet: stages fill it, or it is an argument of a routine.
    pub fn array(&mut self, len: usize, source: Source) -> ArrayId {
        self.arrays.push(Array { len, source, values: None, gathered: None });
        ArrayId(self.arrays.len() as u32 - 1)
    }

    pub fn known_array(&mut self, values: impl Into<SharedValues>, source: Source) -> ArrayId {
        let values = values.into();
        let array = self.array(values.len(), source);
        self.set_values(array, values);
        array
    }

    /// The constant that has some `entries` of another.
    pub fn gathered_array(&mut self, source: ArrayId, entries: Indices) -> ArrayId {
        let array = self.array(entries.len(), Source::Constant);
        self.arrays[array.0 as usize].gathered = Some(Arc::new(Gathered { source, entries, values: OnceLock::new() }));
        array
    }

    /// What [`Self::gathered_array`] was given.
    pub fn as_gathered(&self, array: ArrayId) -> Option<(ArrayId, &Indices)> {
        self.arrays[array.0 as usize].gathered.as_ref().map(|gathered| (gathered.source, &gathered.entries))
    }

    pub fn set_values(&mut self, array: ArrayId, values: impl Into<SharedValues>) {
        let values = values.into();
        debug_assert_eq!(values.len(), self.len(array));
        self.arrays[array.0 as usize].values = Some(values);
    }

    /// [`Self::set_values`], unless the array has these bits already. Its readers then see that nothing has changed.
    pub fn update_values(&mut self, array: ArrayId, values: impl Into<SharedValues>) {
        let values = values.into();
        let is_same = |old: &SharedValues| old.iter().map(|v| v.to_bits()).eq(values.iter().map(|v| v.to_bits()));
        if !self.values(array).is_some_and(is_same) {
            self.set_values(array, values);
        }
    }

    /// The arrays whose values may be replaced between solves, with those values.
    pub fn inputs(&self) -> impl Iterator<Item = (ArrayId, &SharedValues)> {
        let inputs = self.arrays.iter().zip(0..).filter(|(array, _)| array.source == Source::Input);
        inputs.filter_map(|(array, id)| Some((ArrayId(id), array.values.as_ref()?)))
    }

    /// Takes the inputs of the graph that this one was derived from.
    pub fn copy_inputs(&mut self, original: &Self) {
        original.inputs().for_each(|(array, values)| self.set_values(array, values.clone()));
    }

    /// Hashes the expressions and the lengths of the arrays, but no values.
    pub(super) fn hash_code(&self, hasher: &mut impl Hasher) {
        self.entries.iter().for_each(|entry| entry.node.hash(hasher));
        self.arrays.iter().for_each(|array| array.len.hash(hasher));
    }

    /// Removes an array's values from the graph.
    pub fn take_values(&mut self, array: ArrayId) -> Option<SharedValues> {
        self.arrays[array.0 as usize].values.take()
    }

    /// The values of a constant or an input. A routine only reads these.
    pub fn values(&self, array: ArrayId) -> Option<&SharedValues> {
        let Array { values, gathered, .. } = &self.arrays[array.0 as usize];
        let Some(Gathered { source, entries, values }) = gathered.as_deref() else { return values.as_ref() };
        let source = self.values(*source)?;
        Some(values.get_or_init(|| entries.gather(|entry| source[entry as usize]).into()))
    }

    pub fn len(&self, array: ArrayId) -> usize {
        self.arrays[array.0 as usize].len
    }

    pub fn array_source(&self, array: ArrayId) -> Source {
        self.arrays[array.0 as usize].source
    }

    pub fn table(&mut self, entries: impl Into<Indices>) -> TableId {
        self.tables.push(Some(entries.into()));
        TableId(self.tables.len() as u32 - 1)
    }

    /// Writes a table out, which [`Self::indices`] does not.
    pub fn entries(&self, table: TableId) -> &Arc<Vec<u32>> {
        self.indices(table).entries()
    }

    pub fn indices(&self, table: TableId) -> &Indices {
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
        // A gathered array is filled while its source is still there.
        let kept = |id| wanted.contains(&id).then(|| self.values(id).cloned()).flatten();
        let kept: Vec<_> = (0..self.arrays.len() as u32).map(ArrayId).map(kept).collect();
        for (array, values) in self.arrays.iter_mut().zip(kept) {
            *array = Array { values, gathered: None, ..*array };
        }
        for (table, id) in self.tables.iter_mut().zip(0..) {
            table.take_if(|_| !tables.contains(&TableId(id)));
        }
    }

    /// Adds a node as it is, unless the graph has it.
    pub(super) fn intern(&mut self, node: Node) -> NodeId {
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

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.entries.len() as u32).map(NodeId)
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
        self.as_constant(id).filter(|value| value.fract() == 0.0 && value.abs() < MAX_WHOLE).map(|value| value as i64)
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

/// Stages.
impl Graph {
    /// The stage that sums `output` over the segments `starts[r]..starts[r + 1]` of one axis.
    pub fn segmented_stage(&mut self, starts: impl Into<Arc<Vec<u32>>>, output: Output) -> Stage {
        let starts = starts.into();
        match starts[starts.len() - 1] {
            0 => Stage::folding(&[starts.len() - 1], 0, Output { value: self.constant(0.0), ..output }),
            count => Stage {
                fold: Fold::Segments(self.table(starts)),
                outputs: vec![output],
                ..Stage::over(&[count as usize])
            },
        }
    }

    /// The graph's stages from `source` that the `wanted` arrays depend on, in order.
    pub fn stages_for(&self, mut wanted: FxHashSet<ArrayId>, source: Source) -> Vec<Stage> {
        let mut stages = self.prune(&self.stages, &mut wanted);
        stages.retain(|stage| stage.arrays_written().any(|array| self.array_source(array) == source));
        stages
    }

    /// Drops every write that the `wanted` arrays do not depend on, and adds those that they do to `wanted`.
    pub fn prune(&self, stages: &[Stage], wanted: &mut FxHashSet<ArrayId>) -> Vec<Stage> {
        let mut kept = Vec::new();
        for stage in stages.iter().rev() {
            let mut stage = stage.clone();
            stage.outputs.retain(|output| wanted.contains(&output.array));
            stage.reductions.retain(|reduction| wanted.contains(&reduction.array));
            let roots: Vec<_> = stage.roots().collect();
            if !roots.is_empty() {
                wanted.extend(self.arrays_read(&roots));
                kept.push(stage);
            }
        }
        kept.reverse();
        kept
    }
}
