//! Lowers `sum {(i,j) in E} A[i,j] * X[j,k]` for all `i` and `k`, with the entries of `E` listed once and not for each `k`.

use super::frame::{Frame, Point, Variables};
use super::limits::MAX_POINTS;
use super::state::{Lowering, StagedSum};
use crate::indices::{Blocks, Indices, Runs};
use crate::model::fault::Outcome;
use crate::model::syntax::{ExprId, IndexingId, Slot};
use crate::program::{Affine, MIN_POINTS, NodeId, Source, Term};

impl Lowering<'_> {
    /// The sum, if it is such a product.
    pub fn sparse_by_dense(&mut self, indexing: IndexingId, body: ExprId, outer: &Frame) -> Outcome<Option<NodeId>> {
        let Some(sliced) = self.slicing_axis(indexing, outer) else { return Ok(None) };
        let other = 1 - sliced;
        let len = outer.extents[other];
        let axes = [Affine::axis(sliced), Affine::axis(other)];
        let mut swapped = Frame { extents: vec![outer.extents[sliced], len], ..outer.clone() };
        for (_, value) in &mut swapped.dummies {
            *value = self.graph.substitute(*value, &axes).expect("swapping axes makes no stride larger");
        }
        let rows = swapped.at_point(&mut self.graph, 1, &Point::default());
        let Some(nest) = self.enter(indexing, &rows, true)? else { return Ok(None) };
        let points = nest.frame.len().saturating_mul(len);
        if !nest.is_listed()
            || nest.keep.is_some()
            || nest.frame.extents.len() != 1
            || !(MIN_POINTS..=MAX_POINTS).contains(&points)
        {
            return Ok(None);
        }
        let whole = outer.whole();
        let [row_stride, stride] = [sliced, other].map(|axis| whole.at.strides[axis] as u32);
        let targets =
            Blocks::new(Indices::from(Runs::between(&nest.starts())).map(|row| row * row_stride), len, stride);
        let mut frame = nest.frame;
        frame.add_axis(len);
        for (dummy, &(_, value)) in frame.dummies.iter_mut().zip(&swapped.dummies) {
            if self.graph.axes(value) == 0b10 {
                dummy.1 = value;
            }
        }
        let value = self.number(body, &frame)?;
        if self.graph.source(value) != Source::Variable {
            return Ok(None);
        }
        let array = self.graph.array(whole.len(), Source::Variable);
        let Some(stage) = self.graph.sum_into_blocks(value, &targets, array, 0..whole.len()) else { return Ok(None) };
        self.graph.stages.push(stage);
        let result = self.graph.load(array, whole.at);
        let term = Term { extents: frame.extents, value };
        self.sums.insert(result, StagedSum { term, outer: outer.extents.clone(), is_dense: false });
        Ok(Some(result))
    }

    /// The one of a plain frame's two axes on which a slice of a set depends, if the other is independent of it.
    fn slicing_axis(&self, indexing: IndexingId, outer: &Frame) -> Option<usize> {
        let indexing = self.syntax.indexing(indexing);
        let [item] = &indexing.items[..] else { return None };
        let is_plain =
            outer.extents.len() == 2 && outer.mask.is_none() && outer.dynamic_mask.is_none() && outer.unroll == 0;
        if !is_plain
            || outer.variables != Variables::Unknowns
            || outer.dummies.iter().any(|&(_, value)| self.graph.axes(value) == 0b11)
        {
            return None;
        }
        let keys = item.slots.iter().filter_map(|slot| if let Slot::Fixed(key) = *slot { Some(key) } else { None });
        let axes = keys.chain([item.set]).chain(indexing.condition).fold(0, |axes, id| axes | self.axes_of(id, outer));
        (axes.count_ones() == 1 && item.slots.len() > 1).then(|| axes.trailing_zeros() as usize)
    }
}
