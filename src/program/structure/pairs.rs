//! Sums over all pairs, or over a triangle of them: the sums of each row and of each column, taken in one pass.

use rustc_hash::FxHashMap;

use super::inequality;
use super::operand::Operands;
use crate::program::{Access, Affine, ArrayId, Fold, Graph, Node, NodeId, Output, Source, Stage};

/// A shorter side does not fill the interpreter's lanes, or repay a set of partial sums.
pub const MIN_PAIRED_EXTENT: usize = 64;
/// Each comparison is tried on a copy of the expressions, so only the first few are.
const MAX_COMPARISONS: usize = 8;

const ROWS: u8 = 1;
const COLUMNS: u8 = 2;

#[derive(Clone, Debug)]
pub struct Pairs {
    /// It has two axes and folds the second. An output to `column_sums` is summed over the first axis instead.
    pub stage: Stage,
    /// Wholly set by the stage.
    pub column_sums: ArrayId,
    /// Only the points where all of these are at least 0 are summed.
    pub inequalities: Vec<Affine>,
}

fn sums_rows(stage: &Stage) -> bool {
    stage.fold == Fold::Axes(1)
        && stage.extents.len() == 2
        && stage.extents.iter().all(|&extent| extent >= MIN_PAIRED_EXTENT)
}

/// Whether `second` sums the columns of the domain whose rows `first` sums, and neither depends on the other.
pub(super) fn are_partners(graph: &Graph, first: &Stage, second: &Stage) -> bool {
    if !(sums_rows(first) && sums_rows(second) && first.extents.iter().eq(second.extents.iter().rev())) {
        return false;
    }
    let read = graph.arrays_read(&first.roots().chain(second.roots()).collect::<Vec<_>>());
    first.arrays_written().all(|array| !read.contains(&array) && second.arrays_written().all(|other| other != array))
        && second.arrays_written().all(|array| !read.contains(&array))
}

impl Pairs {
    /// One pass for a stage and its partner, and the stage that then moves the columns' sums to their place. `None`
    /// for a stage that has no partner and leaves out no points.
    pub(super) fn of(
        graph: &mut Graph,
        operands: &mut Operands,
        first: &Stage,
        partner: Option<&Stage>,
    ) -> Option<(Self, Stage)> {
        if !sums_rows(first) {
            return None;
        }
        let (by_row, by_column) = match partner {
            Some(partner) if contiguous_loads(graph, partner) > contiguous_loads(graph, first) => {
                (partner, &first.outputs[..])
            }
            Some(partner) => (first, &partner.outputs[..]),
            None => (first, &[][..]),
        };
        let width = by_row.extents[1];
        let column_sums = graph.array(by_column.len() * width, Source::Variable);
        let mut stage = by_row.clone();
        let mut placing = Stage::over(&[width]);
        for (number, output) in by_column.iter().enumerate() {
            let offset = (number * width) as i64;
            let value = graph.substitute(output.value, &[Affine::axis(1), Affine::axis(0)])?;
            stage.outputs.push(Output { value, array: column_sums, at: Affine::axis(1).shifted(offset), add: true });
            placing.outputs.push(Output { value: graph.load(column_sums, Affine::axis(0).shifted(offset)), ..*output });
        }
        let inequalities = take_inequalities(graph, &mut stage);
        if partner.is_none() && inequalities.is_empty() {
            return None;
        }
        store_column_values(graph, operands, &mut stage)?;
        Some((Self { stage, column_sums, inequalities }, placing))
    }
}

/// The number of matrices whose rows a stage reads in order.
fn contiguous_loads(graph: &Graph, stage: &Stage) -> usize {
    let is_contiguous = |access: &Access| access.at.strides[0] != 0 && access.at.strides[1] == 1;
    graph.loads(&stage.roots().collect::<Vec<_>>()).filter(is_contiguous).count()
}

fn replace(graph: &mut Graph, roots: &[NodeId], new: &FxHashMap<NodeId, NodeId>) -> Vec<NodeId> {
    graph.rewrite(roots, |graph, id, node| new.get(&id).copied().unwrap_or_else(|| graph.build(node)))
}

/// Finds the comparisons of indices without which every value is 0, and leaves the values as they are where those hold.
fn take_inequalities(graph: &mut Graph, stage: &mut Stage) -> Vec<Affine> {
    let roots: Vec<_> = stage.roots().collect();
    let comparison = |id| Some((id, inequality::of_comparison(graph, id)?));
    let comparisons: Vec<_> = graph.tape(&roots).into_iter().filter_map(comparison).take(MAX_COMPARISONS).collect();
    let [zero, one] = [0.0, 1.0].map(|value| graph.constant(value));
    let mut holding = FxHashMap::default();
    let mut inequalities = Vec::new();
    for (id, at) in comparisons {
        let without = replace(graph, &roots, &FxHashMap::from_iter([(id, zero)]));
        if without.into_iter().all(|root| graph.as_constant(root) == Some(0.0)) {
            holding.insert(id, one);
            inequalities.push(at);
        }
    }
    stage.roots_mut().zip(replace(graph, &roots, &holding)).for_each(|(root, value)| *root = value);
    inequalities
}

/// What depends on the column alone is computed once, not for each row, and laid out contiguously.
fn store_column_values(graph: &mut Graph, operands: &mut Operands, stage: &mut Stage) -> Option<()> {
    let roots: Vec<_> = stage.roots().collect();
    let of_pairs = graph.tape(&roots).into_iter().filter(|&id| graph.axes(id) == ROWS | COLUMNS);
    let is_ready = |id| matches!(graph.node(id), Node::Load(Access { table: None, at, .. }) if at.strides[1] == 1);
    let values: Vec<_> = of_pairs
        .flat_map(|id| graph.node(id).operands())
        .filter(|&id| graph.axes(id) == COLUMNS && !is_ready(id))
        .collect();
    let mut loads = FxHashMap::default();
    for id in values {
        let view = operands.store(graph, &[id], &stage.extents)?;
        loads.insert(id, graph.load(view.array, view.at));
    }
    stage.roots_mut().zip(replace(graph, &roots, &loads)).for_each(|(root, value)| *root = value);
    Some(())
}
