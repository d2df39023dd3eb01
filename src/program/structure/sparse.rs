//! Sparse products: sums over segments of data times a vector that is read through a table.

use std::sync::Arc;

use super::operand::{Operands, Start};
use crate::program::{Access, Affine, ArrayId, Graph, Node, NodeId, TableId};

/// `output[r]` is the sum of `values[e] * vector[columns[e]]` for `e` in `starts[r]..starts[r + 1]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SparseProduct {
    pub starts: Arc<Vec<u32>>,
    /// Each lies inside the vector.
    pub columns: Arc<Vec<u32>>,
    /// `None` if they are all 1.
    pub values: Option<Start>,
    pub vector: ArrayId,
}

impl SparseProduct {
    pub(super) fn of(graph: &mut Graph, operands: &mut Operands, starts: TableId, factors: &[NodeId]) -> Option<Self> {
        let starts = graph.entries(starts).clone();
        let count = starts[starts.len() - 1] as usize;
        let tabled = factors.iter().enumerate().filter_map(|(position, &id)| match graph.node(id) {
            Node::Load(Access { array, table: Some(table), at }) if at == Affine::axis(0) => {
                Some((position, array, table))
            }
            _ => None,
        });
        // The vector is what changes most often. Of two inputs, it is the shorter.
        let rank =
            |&(_, array, _): &(usize, ArrayId, TableId)| (graph.array_source(array), usize::MAX - graph.len(array));
        let (position, vector, table) = tabled.max_by_key(rank)?;
        let columns = graph.entries(table).clone();
        let greatest = columns.iter().copied().max()?;
        if columns.len() != count || greatest as usize >= graph.len(vector) {
            return None;
        }
        let mut others = factors.to_vec();
        others.remove(position);
        if others.is_empty() {
            return Some(Self { starts, columns, values: None, vector });
        }
        let values = operands.view(graph, &others, &[count], count).filter(|values| values.stride(0) == 1)?;
        Some(Self { starts, columns, values: Some(values.start()), vector })
    }
}
