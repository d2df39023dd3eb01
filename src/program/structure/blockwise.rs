//! Products of a sparse matrix with dense ones, in which each of its entries picks a row of each.

use std::sync::Arc;

use super::operand::{Operands, Start};
use super::sparse::values_of;
use crate::indices::Blocks;
use crate::program::{ArrayId, Graph, Node, NodeId, TableId};

/// For each entry `e` of a sparse matrix, the row `array[firsts[e] + k * stride]`. It lies inside the array.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PickedRows {
    pub array: ArrayId,
    pub firsts: Arc<Vec<u32>>,
    pub stride: usize,
}

/// `output[e]` is the inner product of the two rows of entry `e`: a product of matrices, at some of its entries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SampledProduct {
    pub operands: [PickedRows; 2],
    pub row_len: usize,
}

/// Entry `e` adds `values[e]` times its row to the row `output[targets[e] + k * target_stride]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SparseByDense {
    /// `None` if they are all 1.
    pub values: Option<Start>,
    pub rows: PickedRows,
    pub row_len: usize,
    /// Rows with distinct firsts have no entry in common.
    pub targets: Arc<Vec<u32>>,
    pub target_stride: usize,
    pub output_len: usize,
}

impl PickedRows {
    fn of(graph: &Graph, factor: NodeId, extents: [usize; 2]) -> Option<Self> {
        let Node::Load(load) = graph.node(factor) else { return None };
        let blocks = graph.blocks_read(load, extents)?;
        let (firsts, stride) = (blocks.firsts.entries().clone(), blocks.stride as usize);
        let last = *firsts.iter().max()? as usize + (blocks.len - 1) * stride;
        (last < graph.len(load.array)).then_some(Self { array: load.array, firsts, stride })
    }
}

impl SampledProduct {
    /// The sum of a product of `factors` over the second of two axes, if a table picks the rows of one at least.
    pub(super) fn of(graph: &Graph, factors: &[NodeId], extents: &[usize]) -> Option<Self> {
        let (&[left, right], &[count, row_len]) = (factors, extents) else { return None };
        if graph.loads(factors).all(|load| load.table.is_none()) || factors.iter().any(|&id| graph.axes(id) != 0b11) {
            return None;
        }
        let rows = |factor| PickedRows::of(graph, factor, [count, row_len]);
        Some(Self { operands: [rows(left)?, rows(right)?], row_len })
    }

    pub fn entry_count(&self) -> usize {
        self.operands[0].firsts.len()
    }
}

impl SparseByDense {
    /// The sums of a product of `factors` over the segments of [`Graph::sum_into_blocks`].
    pub(super) fn of(graph: &mut Graph, operands: &mut Operands, starts: TableId, factors: &[NodeId]) -> Option<Self> {
        let (targets, mut factors) = graph.over_blocks(starts, factors)?;
        let extents @ [count, row_len] = [targets.firsts.len(), targets.len];
        let output_len = graph.entries(starts).len() - 1;
        let [dense] = factors.extract_if(.., |id| graph.axes(*id) & 0b10 != 0).collect::<Vec<_>>()[..] else {
            return None;
        };
        let rows = PickedRows::of(graph, dense, extents).filter(|_| are_apart(&targets, output_len))?;
        let values = values_of(graph, operands, &factors, count, count * row_len)?;
        let target_stride = targets.stride as usize;
        Some(Self { values, rows, row_len, targets: targets.firsts.entries().clone(), target_stride, output_len })
    }
}

/// Whether any two blocks are the same or have no entry in common, so that threads may share them out.
fn are_apart(blocks: &Blocks, len: usize) -> bool {
    let mut is_first = vec![false; len];
    blocks.firsts.for_each(|first| is_first[first as usize] = true);
    let mut is_taken = vec![false; len];
    let mut entries = (0..len).filter(|&first| is_first[first]).flat_map(|first| blocks.block(first as u32));
    entries.all(|entry| !std::mem::replace(&mut is_taken[entry as usize], true))
}
