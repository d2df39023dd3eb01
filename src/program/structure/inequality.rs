//! Conditions that are inequalities between indices. Each is held as a map that must be at least 0.

use crate::program::{Affine, Binary, Graph, Node, NodeId};

/// A condition with more parts than this is not taken apart.
const MAX_PARTS: usize = 64;

/// The two sides of `0 <= at < limit`.
pub fn of_guard(at: Affine, limit: u32) -> Option<[Affine; 2]> {
    Some([at, Affine::constant(limit as usize).shifted(-1).plus_multiple(-1, at)?])
}

pub fn of_comparison(graph: &Graph, id: NodeId) -> Option<Affine> {
    let Node::Binary(test @ (Binary::Less | Binary::LessOrEqual), low, high) = graph.node(id) else { return None };
    let difference = graph.as_affine(high)?.plus_multiple(-1, graph.as_affine(low)?)?;
    Some(difference.shifted(if test == Binary::Less { -1 } else { 0 }))
}

/// The inequalities that all hold just where `condition` is not 0.
pub fn of_conjunction(graph: &Graph, condition: NodeId) -> Option<Vec<Affine>> {
    let mut inequalities = Vec::new();
    let mut pending = vec![condition];
    for _ in 0..MAX_PARTS {
        let Some(id) = pending.pop() else { return Some(inequalities) };
        match graph.node(id) {
            Node::Select(first, second, otherwise) if graph.as_constant(otherwise) == Some(0.0) => {
                pending.extend([first, second]);
            }
            Node::Constant(bits) if f64::from_bits(bits) != 0.0 => {}
            _ => inequalities.push(of_comparison(graph, id)?),
        }
    }
    None
}

/// Narrows `range` to the `t` for which `offset + stride * t >= 0`.
#[inline(always)]
pub fn narrow(range: &mut std::ops::Range<i64>, offset: i64, stride: i64) {
    match stride {
        1.. => range.start = range.start.max(-offset.div_euclid(stride)),
        0 if offset >= 0 => {}
        0 => range.end = range.start,
        _ => range.end = range.end.min(offset.div_euclid(-stride) + 1),
    }
}
