//! Puts the operands of products in memory: an array as it lies, or a formula that a stage evaluates first.

use std::cmp::Reverse;

use rustc_hash::FxHashMap;

use crate::program::{Access, Affine, ArrayId, Graph, MAX_AXES, Node, NodeId, Output, Source, Stage};

/// A longer formula is not worth its memory, and is evaluated where it is used.
const MAX_STORED_LEN: usize = 1 << 26;
/// A formula of the variables is stored only if the sum reads each entry at least this often.
const MIN_REUSE: usize = 4;

/// Where an operand starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Start {
    pub array: ArrayId,
    pub offset: usize,
}

/// `array[at]`, which stays inside the array.
#[derive(Clone, Copy)]
pub struct View {
    pub array: ArrayId,
    pub at: Affine,
}

impl View {
    pub fn start(self) -> Start {
        Start { array: self.array, offset: self.at.offset as usize }
    }

    pub fn stride(self, axis: usize) -> isize {
        self.at.strides[axis] as isize
    }
}

/// The number of points that differ along the axes whose bits are set.
pub fn count_along(extents: &[usize], axes: u8) -> usize {
    only_along(extents, axes).iter().product()
}

/// The extents, with 1 for each axis whose bit is not set.
pub fn only_along(extents: &[usize], axes: u8) -> Vec<usize> {
    extents.iter().enumerate().map(|(axis, &extent)| if axes >> axis & 1 == 1 { extent } else { 1 }).collect()
}

pub fn axes_of(graph: &Graph, nodes: &[NodeId]) -> u8 {
    nodes.iter().fold(0, |axes, &id| axes | graph.axes(id))
}

/// Every index map in some expressions.
pub fn maps_in(graph: &Graph, roots: &[NodeId]) -> Vec<Affine> {
    let map = |id| match graph.node(id) {
        Node::Index(at) | Node::Load(Access { at, .. }) | Node::Guard { at, .. } => Some(at),
        _ => None,
    };
    graph.tape(roots).into_iter().filter_map(map).collect()
}

#[derive(Default)]
pub struct Operands {
    /// The array of each formula over its domain.
    arrays: FxHashMap<(NodeId, Vec<usize>), ArrayId>,
    /// The stages that fill the arrays that have been asked for.
    pub wanted: Vec<Stage>,
}

impl Operands {
    /// The product of some factors over a domain, for a sum that has so many `points`.
    pub fn view(&mut self, graph: &mut Graph, factors: &[NodeId], extents: &[usize], points: usize) -> Option<View> {
        if let &[factor] = factors
            && let Node::Load(Access { array, table: None, at }) = graph.node(factor)
            && let (0.., greatest) = at.range(extents)
            && greatest < graph.len(array) as i64
        {
            return Some(View { array, at });
        }
        let len = count_along(extents, axes_of(graph, factors));
        let varies = factors.iter().any(|&factor| graph.source(factor) == Source::Variable);
        if len > MAX_STORED_LEN || (varies && len * MIN_REUSE > points) {
            return None;
        }
        self.store(graph, factors, extents)
    }

    /// The same in an array of its own. Its layout follows that of the arrays that the factors read, and not the
    /// order of the axes, so a product and its transpose share it.
    pub fn store(&mut self, graph: &mut Graph, factors: &[NodeId], extents: &[usize]) -> Option<View> {
        let maps = maps_in(graph, factors);
        let stride = |axis: usize| maps.iter().map(|at| at.strides[axis].unsigned_abs()).max().unwrap_or(0);
        let mut order: Vec<_> = (0..extents.len()).filter(|&axis| stride(axis) > 0).collect();
        order.sort_by_key(|&axis| Reverse(stride(axis)));
        let own_extents: Vec<_> = order.iter().map(|&axis| extents[axis]).collect();
        let own_at = Affine::row_major(&own_extents);
        let mut axes = [Affine::default(); MAX_AXES];
        let mut at = Affine::default();
        for (position, &axis) in order.iter().enumerate() {
            axes[axis] = Affine::axis(position);
            at.strides[axis] = own_at.strides[position];
        }
        let mut moved = factors.iter().map(|&factor| graph.substitute(factor, &axes)).collect::<Option<Vec<_>>>()?;
        moved.sort_unstable();
        let value = moved.into_iter().reduce(|product, factor| graph.multiply(product, factor))?;
        let new_array = || graph.array(own_extents.iter().product(), graph.source(value));
        let array = *self.arrays.entry((value, own_extents.clone())).or_insert_with(new_array);
        self.wanted.push(Stage::folding(&own_extents, 0, Output::set(value, array, own_at)));
        Some(View { array, at })
    }
}
