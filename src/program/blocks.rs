//! Domains `[count, len]`, in which each of many items reads or adds to a block of an array, such as a matrix's row.
//!
//! A sum into the items' blocks is an ordinary sum over segments, whose tables list every point in the order of the
//! targets. They are not written out, and differentiation and the search for structures go back to the blocks.

use std::ops::Range;
use std::sync::Arc;

use super::{Access, Affine, ArrayId, Binary, Fold, Graph, Node, NodeId, Output, Stage, TableId, Unary};
use crate::indices::{Blocks, Indices, Order};

impl Graph {
    /// The blocks that an access reads. One that is the same for all of an item's points has the stride 0.
    pub(super) fn blocks_read(&self, access: Access, extents @ [count, len]: [usize; 2]) -> Option<Arc<Blocks>> {
        let Access { array, table, at } = access;
        match table.map(|table| self.indices(table)) {
            Some(table) if at == Affine::row_major(&extents) && table.len() == count * len => table.as_blocks(len),
            Some(table) if at == Affine::axis(0) && table.len() == count => Some(Blocks::new(table.clone(), len, 0)),
            Some(_) => None,
            None => {
                let (least, greatest) = at.range(&extents);
                let stride =
                    u32::try_from(at.strides[1]).ok().filter(|_| least >= 0 && greatest < self.len(array) as i64)?;
                let firsts = (0..count as i64).map(|item| (at.offset + item * i64::from(at.strides[0])) as u32);
                Some(Blocks::new(firsts.collect::<Vec<_>>().into(), len, stride))
            }
        }
    }

    /// The load of some blocks.
    fn load_blocks(&mut self, array: ArrayId, blocks: &Arc<Blocks>) -> NodeId {
        let count = blocks.firsts.len();
        match blocks.stride {
            0 if (0..count).all(|item| blocks.firsts.get(item) as usize == item) => self.load(array, Affine::axis(0)),
            0 => self.load_through(array, blocks.firsts.clone(), Affine::axis(0)),
            _ => self.load_through(array, Indices::Blocks(blocks.clone()), Affine::row_major(&[count, blocks.len])),
        }
    }

    /// The stage that sets each entry in a `span` of an array to the sum of `value` over the points that have it as their target.
    /// `None` unless `value` is one load that varies within a block, times a formula of loads that do not.
    pub fn sum_into_blocks(
        &mut self,
        value: NodeId,
        targets: &Arc<Blocks>,
        array: ArrayId,
        span: Range<usize>,
    ) -> Option<Stage> {
        let extents = [targets.firsts.len(), targets.len];
        let is_factor = |id| match self.node(id) {
            Node::Load(_) | Node::Binary(Binary::Multiply, ..) | Node::Unary(Unary::Negate, _) => true,
            Node::Binary(Binary::Divide, _, divisor) => self.axes(divisor) & 0b10 == 0,
            _ => self.axes(id) & 0b10 == 0,
        };
        let varying = self.loads(&[value]).filter(|load| load.at.strides[1] != 0).count();
        if varying != 1 || !self.tape(&[value]).into_iter().all(is_factor) {
            return None;
        }
        let order = Arc::new(Order::new(Indices::Blocks(targets.clone()), span));
        let values = self.with_loads(&[value], |graph, load| {
            let entries = Indices::reordered(&order, Some(Indices::Blocks(graph.blocks_read(load, extents)?)));
            Some(graph.load_through(load.array, entries, Affine::axis(0)))
        })?;
        Some(self.segmented_stage(
            order.starts.clone(),
            Output::set(values[0], array, Affine::axis(0).shifted(order.first as i64)),
        ))
    }

    /// Undoes [`Self::sum_into_blocks`] for some expressions over the segments `starts`: the targets, counted
    /// from the start of the span, and the expressions over the items and their blocks.
    pub(super) fn over_blocks(&mut self, starts: TableId, roots: &[NodeId]) -> Option<(Arc<Blocks>, Vec<NodeId>)> {
        let mut targets = None;
        let roots = self.with_loads(roots, |graph, Access { array, table, at }| {
            let Indices::Reordered(reordered) = graph.indices(table?).clone() else { return None };
            let (Indices::Blocks(own), Some(Indices::Blocks(blocks))) = (&reordered.order.targets, &reordered.original)
            else {
                return None;
            };
            targets = Some((own.clone(), reordered.order.first as u32));
            let is_own = at == Affine::axis(0) && Arc::ptr_eq(&reordered.order.starts, graph.entries(starts));
            is_own.then(|| graph.load_blocks(array, blocks))
        })?;
        let (targets, first) = targets?;
        Some((Blocks::new(targets.firsts.map(|target| target - first), targets.len, targets.stride), roots))
    }

    /// For a stage of [`Self::sum_into_blocks`], its domain, its value there, and the access to its targets.
    pub fn as_sum_into_blocks(&mut self, stage: &Stage) -> Option<([usize; 2], NodeId, Access)> {
        let (Fold::Segments(starts), &[Output { value, array, at, .. }]) = (stage.fold, &stage.outputs[..]) else {
            return None;
        };
        let (targets, values) = self.over_blocks(starts, &[value]).filter(|_| at == Affine::axis(0))?;
        let extents = [targets.firsts.len(), targets.len];
        let table = Some(self.table(Indices::Blocks(targets)));
        Some((extents, values[0], Access { array, table, at: Affine::row_major(&extents) }))
    }

    /// `roots` with each load that has an axis replaced. `None` if that fails, or if anything else reads an axis.
    fn with_loads(
        &mut self,
        roots: &[NodeId],
        mut replace: impl FnMut(&mut Self, Access) -> Option<NodeId>,
    ) -> Option<Vec<NodeId>> {
        self.try_rewrite(roots, |graph, node| match node {
            Node::Load(load) if load.at.axes() != 0 => replace(graph, load),
            Node::Index(_) | Node::Guard { .. } => None,
            _ => Some(graph.build(node)),
        })
    }
}
