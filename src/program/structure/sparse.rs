//! Sparse products: sums over segments of data times a vector that is read through a table.

use std::sync::Arc;

use super::operand::{Operands, Start};
use crate::indices::{Indices, Order};
use crate::program::{Access, Affine, ArrayId, Graph, Node, NodeId, TableId};

/// A product with a transpose runs on the matrix itself if its columns have so many entries on average. With fewer,
/// each thread's sums would cost more than reading a transposed copy does.
const SCATTERED_COLUMN_LEN: usize = 32;

/// Row `r` of a matrix has `values[e]` at `columns[e]`, for `e` in `starts[r]..starts[r + 1]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SparseProduct {
    pub starts: Arc<Vec<u32>>,
    /// They count from `first_column`, which is 0 unless the product is transposed, and `width` is their number.
    pub columns: Arc<Vec<u32>>,
    pub first_column: usize,
    pub width: usize,
    /// `None` if they are all 1.
    pub values: Option<Start>,
    pub vector: ArrayId,
    /// Whether the vector is multiplied by the transpose. It then has an entry for each row.
    pub is_transposed: bool,
}

impl SparseProduct {
    /// The sums of a product of `factors` over some segments. It is transposed only where the caller `may_scatter`.
    pub(super) fn of(
        graph: &mut Graph,
        operands: &mut Operands,
        (starts, factors): (TableId, &[NodeId]),
        may_scatter: bool,
    ) -> Option<Self> {
        let starts = graph.entries(starts).clone();
        let (vector, table, others) = split_vector(graph, factors)?;
        if may_scatter
            && let Indices::Reordered(reordered) = graph.indices(table).clone()
            && let (order, Some(rows)) = (&reordered.order, &reordered.original)
            && Arc::ptr_eq(&order.starts, &starts)
            && rows.len() >= SCATTERED_COLUMN_LEN * (starts.len() - 1)
            && let Some(product) = Self::transposed(graph, operands, order, (vector, rows), &others)
        {
            return Some(product);
        }
        let count = starts[starts.len() - 1] as usize;
        let columns = graph.entries(table).clone();
        let width = graph.len(vector);
        if columns.len() != count || columns.iter().copied().max()? as usize >= width {
            return None;
        }
        let values = values_of(graph, operands, &others, count, count)?;
        Some(Self { starts, columns, first_column: 0, width, values, vector, is_transposed: false })
    }

    /// The product with the entries as they were before `order` sorted them by columns.
    fn transposed(
        graph: &mut Graph,
        operands: &mut Operands,
        order: &Arc<Order>,
        (vector, rows): (ArrayId, &Indices),
        factors: &[NodeId],
    ) -> Option<Self> {
        let starts = rows.starts(graph.len(vector))?.into();
        let factors: Vec<_> = factors.iter().map(|&id| graph.before_reordering(id, order)).collect::<Option<_>>()?;
        let values = values_of(graph, operands, &factors, rows.len(), rows.len())?;
        let width = order.starts.len() - 1;
        Some(Self {
            starts,
            columns: order.targets.entries().clone(),
            first_column: order.first,
            width,
            values,
            vector,
            is_transposed: true,
        })
    }

    pub fn row_count(&self) -> usize {
        self.starts.len() - 1
    }

    /// The lengths of the output and of the vector.
    pub fn shape(&self) -> [usize; 2] {
        if self.is_transposed { [self.width, self.row_count()] } else { [self.row_count(), self.width] }
    }
}

/// The vector among some factors, its table, and the other factors.
fn split_vector(graph: &Graph, factors: &[NodeId]) -> Option<(ArrayId, TableId, Vec<NodeId>)> {
    let tabled = factors.iter().enumerate().filter_map(|(position, &id)| match graph.node(id) {
        Node::Load(Access { array, table: Some(table), at }) if at == Affine::axis(0) => Some((position, array, table)),
        _ => None,
    });
    // The vector is what changes most often. Of two inputs, it is the shorter.
    let rank = |&(_, array, _): &(usize, ArrayId, TableId)| (graph.array_source(array), usize::MAX - graph.len(array));
    let (position, vector, table) = tabled.max_by_key(rank)?;
    let mut others = factors.to_vec();
    others.remove(position);
    Some((vector, table, others))
}

/// [`SparseProduct::values`], if the product of the factors can be had in memory for a sum of so many `points`.
pub(super) fn values_of(
    graph: &mut Graph,
    operands: &mut Operands,
    factors: &[NodeId],
    count: usize,
    points: usize,
) -> Option<Option<Start>> {
    if factors.is_empty() {
        return Some(None);
    }
    let values = operands.view(graph, factors, &[count], points).filter(|values| values.stride(0) == 1)?;
    Some(Some(values.start()))
}
