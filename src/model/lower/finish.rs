//! The last pass over a program. It hoists work that does not depend on the variables, and frees what is unused.

use rustc_hash::FxHashMap;

use super::frame::Frame;
use crate::cpu;
use crate::program::{Access, ArrayId, Binary, Graph, Node, NodeId, Program, Source, Stage, Unary, inequalities_of};
use crate::values::SharedValues;

/// Work that costs this many additions takes longer than reading its result from memory.
const COST_OF_MEMORY: usize = 12;

/// The same for a result that is in the cache.
const COST_OF_CACHE: usize = 2;

/// An array this short stays in the cache.
const CACHED_LEN: usize = 1 << 15;

/// From this stride on, each entry that is read has a cache line of its own.
const FAR_STRIDE: i32 = 8;

/// A longer array is not worth its memory.
const MAX_STORED_LEN: usize = 1 << 26;

pub fn finish(program: &mut Program, inputs: impl Iterator<Item = ArrayId>) {
    let sides = program.constraints.into_iter().flat_map(|sides| [sides.lower, sides.upper]);
    for array in [program.lower, program.upper, program.start].into_iter().chain(sides) {
        // A solver keeps bounds and starts on the heap, and tells by their address whether they have changed.
        if let Some(values) = program.graph.values(array).map(SharedValues::on_heap) {
            program.graph.set_values(array, values);
        }
    }
    let inputs: Vec<_> = inputs.collect();
    program.release_unused(&inputs);
    let graph = &mut program.graph;

    // The inputs' stages come first, and those that hoisting adds follow them.
    let (mut varying, precomputed): (Vec<_>, _) =
        std::mem::take(&mut graph.stages).into_iter().partition(|stage| writes(graph, stage, Source::Variable));
    graph.stages = precomputed;
    for stage in &mut varying {
        // Its data is read once for a whole block, and would be stored for each point.
        if graph.as_sum_into_blocks(stage).is_some() {
            continue;
        }
        let values = hoist(graph, &stage.extents, &stage.roots().collect::<Vec<_>>());
        stage.roots_mut().zip(values).for_each(|(root, value)| *root = value);
    }
    for term in &mut program.terms {
        term.value = hoist(graph, &term.extents, &[term.value])[0];
    }
    graph.stages.extend(varying);

    program.release_unused(&inputs);
    of_inputs(&program.graph).run(&mut program.graph);
}

fn writes(graph: &Graph, stage: &Stage, source: Source) -> bool {
    stage.arrays_written().any(|array| graph.array_source(array) == source)
}

/// The computation of all that depends on the inputs alone.
pub fn of_inputs(graph: &Graph) -> cpu::Precomputation {
    let stages: Vec<_> = graph.stages.iter().filter(|stage| writes(graph, stage, Source::Input)).cloned().collect();
    cpu::Precomputation::new(graph, &stages)
}

/// `roots`, reading from arrays the parts that vary by row but not with the variables, where that pays.
fn hoist(graph: &mut Graph, extents: &[usize], roots: &[NodeId]) -> Vec<NodeId> {
    let frame = Frame { extents: extents.to_vec(), ..Frame::default() };
    let varies = |id: &NodeId| graph.source(*id) == Source::Variable;
    let operands = graph.tape(roots).into_iter().filter(varies).flat_map(|id| graph.node(id).operands());
    let candidates: Vec<_> =
        operands.chain(roots.iter().copied()).filter(|id| !varies(id) && graph.axes(*id) != 0).collect();
    // A table that is read across its rows, beside an array that is read along them, is better stored transposed.
    let whole = frame.whole();
    let has_rows =
        graph.loads(roots).any(|load| load.at == whole.at && graph.array_source(load.array) == Source::Variable);
    let is_transposed = |graph: &Graph, id: NodeId| {
        matches!(graph.node(id), Node::Load(Access { table: None, at, .. })
            if at.axes() == whole.at.axes() && extents.len() > 1 && at.strides[extents.len() - 1].abs() >= FAR_STRIDE)
    };
    let may_transpose = has_rows && (CACHED_LEN..=MAX_STORED_LEN).contains(&whole.len());
    let mut loads = FxHashMap::default();
    for id in candidates {
        let grid = frame.grid(graph.axes(id));
        if !loads.contains_key(&id)
            && (is_worth_storing(graph, id, grid.len()) || (may_transpose && is_transposed(graph, id)))
        {
            let array = grid.store(graph, &[], id);
            loads.insert(id, graph.load(array, grid.at));
        }
    }
    if loads.is_empty() {
        return roots.to_vec();
    }
    graph.rewrite(roots, |graph, id, node| loads.get(&id).copied().unwrap_or_else(|| graph.build(node)))
}

fn is_worth_storing(graph: &Graph, id: NodeId, len: usize) -> bool {
    let cost = graph.cost(&[id]);
    // The search for structures has to see the shape of a triangle, or the edges of a convolution.
    if len > CACHED_LEN && graph.axes(id).count_ones() > 1 && inequalities_of(graph, id).is_some() {
        return false;
    }
    if graph.source(id) == Source::Input {
        return cost >= COST_OF_MEMORY && len <= MAX_STORED_LEN;
    }
    // A device that works in f32 might round these the other way, or take two strings for the same.
    let needs_f64 = graph.tape(&[id]).into_iter().any(|id| match graph.node(id) {
        Node::Unary(Unary::Floor, _) => true,
        node @ Node::Binary(Binary::Less | Binary::LessOrEqual | Binary::Equal, ..) => node.operands().any(|operand| {
            matches!(graph.node(operand), Node::Load(_))
                || graph.as_constant(operand).is_some_and(|value| value.fract() != 0.0)
        }),
        _ => false,
    });
    len <= MAX_STORED_LEN && (needs_f64 || cost >= if len <= CACHED_LEN { COST_OF_CACHE } else { COST_OF_MEMORY })
}
