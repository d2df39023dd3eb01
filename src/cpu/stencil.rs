//! Recognises a fold that sums weights times contiguous entries, such as a narrow convolution or its adjoint.

use crate::program::{Access, Affine, ArrayId, Binary, Graph, Node, NodeId};

/// `factor * weights[..] * entries[..]` under guards. Each array goes by its place in memory.
#[derive(Clone, Debug)]
pub struct Stencil {
    pub factor: f64,
    pub weights: Option<(usize, Affine)>,
    pub entries: (usize, Affine),
    pub guards: Vec<(Affine, u32)>,
}

impl Stencil {
    /// `value` as a stencil, if it is one with the lanes along `axis`.
    pub fn of(graph: &Graph, value: NodeId, axis: usize, place: &mut dyn FnMut(ArrayId) -> usize) -> Option<Self> {
        let mut factor = 1.0;
        let mut weights = None;
        let mut entries = None;
        let mut guards = Vec::new();
        let mut pending = vec![value];
        while let Some(id) = pending.pop() {
            match graph.node(id) {
                Node::Guard { value, at, limit } => {
                    guards.push((at, limit));
                    pending.push(value);
                }
                Node::Binary(Binary::Multiply, a, b) => pending.extend([a, b]),
                Node::Constant(bits) => factor *= f64::from_bits(bits),
                Node::Load(Access { array, table: None, at }) => match at.strides[axis] {
                    0 if weights.is_none() => weights = Some((place(array), at)),
                    1 if entries.is_none() => entries = Some((place(array), at)),
                    _ => return None,
                },
                _ => return None,
            }
        }
        Some(Self { factor, weights, entries: entries?, guards })
    }
}
