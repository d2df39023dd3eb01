//! Splits the sum of one monomial into a product of two operands, and the factors that stand outside it.

use std::ops::Range;

use super::blockwise::{SampledProduct, SparseByDense};
use super::convolution::Candidate;
use super::dense::DenseProduct;
use super::inequality;
use super::monomial::Monomial;
use super::operand::{Operands, axes_of, count_along, only_along};
use super::sparse::SparseProduct;
use super::step::Product;
use crate::program::{Affine, ArrayId, Graph, Node, NodeId, TableId};

/// The sum of a monomial, as `outside` times an entry of a product.
pub struct Contraction {
    pub product: Product,
    /// The length of the product's output, and the entry for each row of the stage.
    pub len: usize,
    pub at: Affine,
    outside: Monomial,
    /// The rows to which the product is confined: `0 <= at < limit` for each.
    guards: Vec<(Affine, u32)>,
}

impl Contraction {
    /// The sum over the axes whose bits are set in `summed`.
    pub fn over_axes(
        graph: &mut Graph,
        operands: &mut Operands,
        mut monomial: Monomial,
        extents: &[usize],
        summed: u8,
    ) -> Option<Self> {
        let is_inside = |id: &NodeId| graph.axes(*id) & summed != 0;
        let inside: Vec<_> = monomial.factors.iter().copied().filter(is_inside).collect();
        if summed == 0b10
            && monomial.inequalities.is_empty()
            && let Some(product) = SampledProduct::of(graph, &inside, extents)
        {
            monomial.factors.retain(|id| !is_inside(id));
            return Some(Self::by_rows(Product::Sampled(product), extents[0], monomial));
        }
        // An inequality on one axis only shortens it.
        let mut ranges: Vec<Range<i64>> = extents.iter().map(|&extent| 0..extent as i64).collect();
        for at in monomial.inequalities.extract_if(.., |at| at.axes().count_ones() == 1) {
            let axis = at.axes().trailing_zeros() as usize;
            inequality::narrow(&mut ranges[axis], at.offset, at.strides[axis].into());
        }
        if ranges.iter().any(Range::is_empty) {
            return None;
        }
        let shifted = |sign: i64| -> Vec<_> {
            ranges.iter().enumerate().map(|(axis, range)| Affine::axis(axis).shifted(sign * range.start)).collect()
        };
        let inwards = shifted(1);
        let outwards = shifted(-1);
        let own_extents: Vec<_> = ranges.iter().map(|range| (range.end - range.start) as usize).collect();
        let guards = (0..extents.len())
            .filter(|&axis| summed >> axis & 1 == 0 && own_extents[axis] < extents[axis])
            .map(|axis| (outwards[axis], own_extents[axis] as u32))
            .collect();
        let inequalities = monomial.inequalities.drain(..).map(|at| at.substituted(&inwards));
        let mut inequalities = inequalities.collect::<Option<Vec<_>>>()?;
        inequalities.retain(|at| at.range(&own_extents).0 < 0);
        let inside: Vec<_> = monomial.factors.extract_if(.., |id| graph.axes(*id) & summed != 0).collect();
        let inside = inside.into_iter().map(|id| graph.substitute(id, &inwards)).collect::<Option<Vec<_>>>()?;

        // The left operand has the factors that share their rows with the largest.
        let largest = inside
            .iter()
            .map(|&id| graph.axes(id))
            .max_by_key(|&axes| (axes & !summed != 0, count_along(&own_extents, axes)))?;
        let (left, right): (Vec<_>, Vec<_>) = inside.iter().partition(|&&id| (graph.axes(id) ^ largest) & !summed == 0);
        if axes_of(graph, &left) & summed != summed {
            return None;
        }
        let used = axes_of(graph, &inside);
        let rows = only_along(&own_extents, used & !summed);
        let len = rows.iter().product();
        if len > i32::MAX as usize {
            return None;
        }
        let output = Affine::row_major(&rows);
        let extents = only_along(&own_extents, used);
        let candidate =
            Candidate { signal: &left, kernel: &right, inequalities: &inequalities, extents: &extents, summed, output };
        let pairing = candidate.pairing(graph);
        let product = if pairing.dimensions() > 0 {
            Product::Convolution(candidate.convolution(graph, operands, &pairing)?)
        } else if inequalities.is_empty() && axes_of(graph, &right) & summed == summed {
            let points = extents.iter().product();
            let left = operands.view(graph, &left, &extents, points)?;
            let right = operands.view(graph, &right, &extents, points)?;
            Product::Dense(DenseProduct::of(left, right, output, &extents)?)
        } else {
            return None;
        };
        Some(Self { product, len, at: output.substituted(&outwards)?, outside: monomial, guards })
    }

    /// The sums over segments. A back end that `may_scatter` takes entries in the order that they had before a sort.
    pub fn over_segments(
        graph: &mut Graph,
        operands: &mut Operands,
        mut monomial: Monomial,
        starts: TableId,
        may_scatter: bool,
    ) -> Option<Self> {
        if !monomial.inequalities.is_empty() {
            return None;
        }
        let inside: Vec<_> = monomial.factors.extract_if(.., |id| graph.axes(*id) != 0).collect();
        let product = match may_scatter.then(|| SparseByDense::of(graph, operands, starts, &inside)).flatten() {
            Some(product) => Product::SparseByDense(product),
            None => Product::Sparse(SparseProduct::of(graph, operands, (starts, &inside), may_scatter)?),
        };
        Some(Self::by_rows(product, graph.entries(starts).len() - 1, monomial))
    }

    /// For a product that has an entry for each row of a stage with one axis of rows.
    fn by_rows(product: Product, len: usize, outside: Monomial) -> Self {
        Self { product, len, at: Affine::axis(0), outside, guards: Vec::new() }
    }

    /// Whether the sum is the product's entry and no more.
    pub fn is_bare(&self) -> bool {
        let Monomial { coefficient, factors, conditions, .. } = &self.outside;
        *coefficient == 1.0 && factors.is_empty() && conditions.is_empty() && self.guards.is_empty()
    }

    /// The sum for each row, given the array that holds the product.
    pub fn value(&self, graph: &mut Graph, product: ArrayId) -> NodeId {
        let Monomial { coefficient, factors, conditions, .. } = &self.outside;
        let entry = graph.load(product, self.at);
        let value = factors.iter().fold(entry, |value, &factor| graph.multiply(factor, value));
        let value = graph.scale(*coefficient, value);
        let value = conditions.iter().fold(value, |value, &condition| graph.only_if(condition, value));
        self.guards.iter().fold(value, |value, &(at, limit)| graph.build(Node::Guard { value, at, limit }))
    }
}
