//! Lowers `sum`, `prod`, `min`, `max`, `forall` and `exists` to stages, and a node that reads their result.

use super::expression::apply;
use super::frame::{Frame, Grid, IndexMap, UNROLL_ALL, submit};
use super::limits::{MAX_POINTS, require_points, require_room};
use super::nest::Nest;
use super::state::{Lowering, StagedSum};
use crate::model::fault::{Outcome, Span};
use crate::model::syntax::{Expr, ExprId, IndexingId, Operator};
use crate::program::{Affine, ArrayId, Graph, Node, NodeId, Output, Source, Term, is_product_of_arrays};

/// A reduction this short is written out, which saves a stage and an array.
pub const MAX_UNROLLED: usize = 4;

/// How many such reductions may be written out inside each other.
const MAX_UNROLLED_DEPTH: usize = 2;

fn identity(operator: Operator) -> f64 {
    match operator {
        Operator::Multiply | Operator::And => 1.0,
        Operator::Min => f64::INFINITY,
        Operator::Max => f64::NEG_INFINITY,
        _ => 0.0,
    }
}

pub fn combine(graph: &mut Graph, operator: Operator, parts: Vec<NodeId>) -> NodeId {
    let result = parts.into_iter().reduce(|so_far, part| apply(graph, operator, so_far, part));
    result.unwrap_or_else(|| graph.constant(identity(operator)))
}

/// A stage only sums, so other reductions halve each row of `len` entries until it is short.
pub fn fold_in_pairs(graph: &mut Graph, operator: Operator, rows: &Grid, mut array: ArrayId, mut len: usize) -> NodeId {
    let mut parts = Vec::new();
    loop {
        let is_short = len <= 2 * MAX_UNROLLED;
        // What is not halved is read directly: all of a short row, or the last entry of an odd one.
        for entry in if is_short { 0..len } else { len - len % 2..len } {
            let at = Affine::constant(entry).plus_multiple(len as i64, rows.at).expect("the array is within the limit");
            parts.push(graph.load(array, at));
        }
        if is_short {
            return combine(graph, operator, parts);
        }
        let first = Affine { strides: [if rows.len() > 1 { len as i32 } else { 0 }, 1, 0, 0, 0, 0], offset: 0 };
        len /= 2;
        let halves = [first, first.shifted(len as i64)].map(|at| graph.load(array, at));
        let pair = apply(graph, operator, halves[0], halves[1]);
        array = Grid::new(vec![rows.len(), len]).store(graph, &[], pair);
    }
}

/// In the arrays that it reads.
fn is_linear(graph: &mut Graph, value: NodeId) -> bool {
    graph.tape(&[value]).into_iter().all(|id| {
        let is_leaf = graph.source(id) != Source::Variable || matches!(graph.node(id), Node::Load(_));
        is_leaf || graph.linear_operands(id).is_some()
    })
}

impl Lowering<'_> {
    pub fn reduce(&mut self, operator: Operator, indexing: IndexingId, body: ExprId, outer: &Frame) -> Outcome<NodeId> {
        let span = self.syntax.indexing(indexing).span;
        if operator == Operator::Add
            && let Some(sum) = self.sparse_by_dense(indexing, body, outer)?
        {
            return Ok(sum);
        }
        let Some(nest) = self.enter(indexing, outer, operator == Operator::Add && outer.unroll < UNROLL_ALL)? else {
            return Ok(self.graph.constant(identity(operator)));
        };
        let rank = outer.extents.len();
        let is_dense = !nest.is_listed() || rank == 0;
        let len = nest.frame.len() / outer.len();
        let is_short = len <= MAX_UNROLLED && outer.unrolled < MAX_UNROLLED_DEPTH;
        let is_long = nest.frame.len() > MAX_POINTS;
        if is_long && self.syntax.contains(body, |expr| matches!(expr, Expr::If(..) | Expr::Reduce(..))) {
            require_points(nest.frame.len(), MAX_POINTS, span)?;
        }
        if is_dense && nest.keep.is_none() && (is_short || len <= outer.unroll) {
            self.count_steps(len, span)?;
            let unroll = if outer.unroll == UNROLL_ALL { UNROLL_ALL } else { outer.unroll / len };
            let mut parts = Vec::new();
            for point in nest.frame.grid(u8::MAX << rank).points() {
                let frame = Frame {
                    unroll,
                    unrolled: outer.unrolled + 1,
                    ..nest.frame.at_point(&mut self.graph, rank, &point)
                };
                parts.push(self.number(body, &frame)?);
            }
            return Ok(combine(&mut self.graph, operator, parts));
        }

        let mut value = self.number(body, &nest.frame)?;
        if let Some(keep) = nest.keep {
            value = self.graph.only_if(keep, value);
        }
        let key = |value| (nest.frame.extents.clone(), rank, value);
        let is_dense_sum = is_dense && operator == Operator::Add && self.graph.source(value) == Source::Variable;
        // A branch shares a linear sum with its condition, so that `if sum > y then sum - y` is seen to be a kink.
        if is_dense_sum
            && outer.dynamic_mask.is_some_and(|mask| self.graph.source(mask) == Source::Variable)
            && let Some(&result) = self.dense_sums.get(&key(value))
            && is_linear(&mut self.graph, value)
        {
            return Ok(result);
        }
        // A row that is not used has the adjoint 0, which must not be multiplied by an undefined derivative.
        for is_used in
            [outer.mask.filter(|_| is_dense), nest.frame.dynamic_mask.filter(|_| outer.dynamic_mask.is_some())]
                .into_iter()
                .flatten()
        {
            let axes = self.graph.axes(is_used);
            let own = self.graph.axes(value);
            if self.graph.source(value) == Source::Variable && (axes == 0 || axes & own != 0) {
                let filler = self.graph.constant(identity(operator));
                value = self.graph.select(is_used, value, filler);
            }
        }
        if is_long && !is_product_of_arrays(&self.graph, &nest.frame.extents, value) {
            require_points(nest.frame.len(), MAX_POINTS, span)?;
        }
        let rows = if is_dense { outer.grid(self.graph.axes(value)) } else { outer.whole() };
        require_room(rows.len(), span)?;
        if operator != Operator::Add {
            return self.reduce_in_pairs(operator, &rows, &nest, value, is_dense, span);
        }
        let array = if is_dense {
            rows.store(&mut self.graph, &nest.frame.extents[rank..], value)
        } else {
            let array = self.graph.array(rows.len(), self.graph.source(value));
            let stage = self.graph.segmented_stage(nest.starts(), Output::set(value, array, Affine::axis(0)));
            submit(&mut self.graph, vec![stage]);
            array
        };
        let result = self.graph.load(array, rows.at);
        if is_dense_sum {
            self.dense_sums.insert(key(value), result);
        }
        let term = Term { extents: nest.frame.extents, value };
        self.sums.insert(result, StagedSum { term, outer: outer.extents.clone(), is_dense });
        Ok(result)
    }

    fn reduce_in_pairs(
        &mut self,
        operator: Operator,
        rows: &Grid,
        nest: &Nest,
        value: NodeId,
        is_dense: bool,
        span: Span,
    ) -> Outcome<NodeId> {
        let (array, len) = if is_dense {
            let points = Grid::new([&rows.extents, &nest.frame.extents[rows.extents.len()..]].concat());
            require_room(points.len(), span)?;
            (points.store(&mut self.graph, &[], value), points.len() / rows.len())
        } else {
            self.pad(nest, value, identity(operator), span)?
        };
        Ok(fold_in_pairs(&mut self.graph, operator, rows, array, len))
    }

    /// The values of ragged rows, filled up to the length of the longest.
    fn pad(&mut self, nest: &Nest, value: NodeId, filler: f64, span: Span) -> Outcome<(ArrayId, usize)> {
        let starts = nest.starts();
        let len = starts.windows(2).map(|segment| segment[1] - segment[0]).max().unwrap_or(0);
        let padded = Grid::new(vec![starts.len() - 1, len as usize]);
        require_room(padded.len(), span)?;
        let graph = &mut self.graph;
        let count = nest.frame.len();
        let listed = nest.frame.whole().store(graph, &[], value);
        let entries = || {
            starts
                .windows(2)
                .flat_map(|segment| (segment[0]..segment[0] + len).map(|point| (point, point < segment[1])))
        };
        let is_real = padded.lift(graph, entries().map(|(_, is_real)| u8::from(is_real).into()).collect());
        let positions: Vec<_> = entries().map(|(point, _)| point.min(count as u32 - 1)).collect();
        let real = IndexMap::of(&padded, positions).load(graph, listed, 0);
        let filler = graph.constant(filler);
        let value = graph.select(is_real, real, filler);
        Ok((padded.store(graph, &[], value), len as usize))
    }
}
