//! An array as an expression over a domain, and the same entries over another domain.

use super::operation::count;
use crate::model::fault::{Outcome, Span, fault};
use crate::model::lower::{Grid, require_room};
use crate::program::{Affine, Graph, MAX_AXES, NodeId};

/// The points of `domain`, in row-major order, are the array's entries. The domain need not be the array's shape, so
/// flattening an array costs nothing. It has no extent of 1.
#[derive(Clone, Debug)]
pub struct Value {
    pub domain: Vec<usize>,
    pub node: NodeId,
}

/// The domain of a shape.
pub fn domain_of(shape: &[usize]) -> Outcome<Vec<usize>> {
    let domain: Vec<_> = shape.iter().copied().filter(|&extent| extent > 1).collect();
    if domain.len() > MAX_AXES {
        let message = format!("an array or a product has the axes {domain:?}, over the limit of {MAX_AXES} axes");
        return Err(fault(Span::default(), message));
    }
    Ok(domain)
}

impl Value {
    pub fn len(&self) -> usize {
        count(&self.domain)
    }

    /// The same entries, read from an array. An axis that they do not depend on takes no memory.
    pub fn stored(&self, graph: &mut Graph) -> Outcome<Self> {
        self.stored_along(graph, graph.axes(self.node))
    }

    fn stored_along(&self, graph: &mut Graph, axes: u8) -> Outcome<Self> {
        let along = self.domain.iter().enumerate().filter(|(axis, _)| axes >> axis & 1 == 1);
        require_room(count(&along.map(|(_, &extent)| extent).collect::<Vec<_>>()), Span::default())?;
        let grid = Grid::along(&self.domain, axes);
        let array = grid.store(graph, &[], self.node);
        Ok(Self { domain: self.domain.clone(), node: graph.load(array, grid.at) })
    }

    /// The expression over another domain with as many points, if every index map in it stays affine.
    pub fn in_place_over(&self, graph: &mut Graph, domain: &[usize]) -> Option<NodeId> {
        if self.domain == domain || graph.axes(self.node) == 0 {
            return Some(self.node);
        }
        graph.with_maps(self.node, |at| reshaped(at, &self.domain, domain))
    }

    /// The same, from a stored copy if need be.
    pub fn over(&self, graph: &mut Graph, domain: &[usize]) -> Outcome<NodeId> {
        if let Some(node) = self.in_place_over(graph, domain) {
            return Ok(node);
        }
        let copy = self.stored_along(graph, u8::MAX)?;
        Ok(copy.in_place_over(graph, domain).expect("contiguous entries take any shape"))
    }
}

/// The map over `new` that has the values of `at` over `old`, in row-major order.
fn reshaped(at: Affine, old: &[usize], new: &[usize]) -> Option<Affine> {
    // Axes along which the map goes on evenly make one run, which can be split anywhere that divides it.
    let mut runs: Vec<(usize, i64)> = Vec::new();
    for (&extent, stride) in old.iter().zip(at.strides.map(i64::from)) {
        match runs.last_mut() {
            Some(outer) if outer.1 == stride * extent as i64 => *outer = (outer.0 * extent, stride),
            _ => runs.push((extent, stride)),
        }
    }
    let mut map = Affine { offset: at.offset, ..Affine::default() };
    for (axis, &extent) in new.iter().enumerate().rev() {
        let (len, stride) = runs.pop().filter(|(len, _)| len % extent == 0)?;
        map.strides[axis] = stride.try_into().ok()?;
        if len > extent {
            runs.push((len / extent, stride * extent as i64));
        }
    }
    Some(map)
}

#[cfg(test)]
mod tests {
    use super::reshaped;
    use crate::program::{Affine, for_each_point};

    fn values(at: Affine, extents: &[usize]) -> Vec<i64> {
        let mut values = Vec::new();
        for_each_point(extents, |point| values.push(at.at(point)));
        values
    }

    #[test]
    fn a_map_is_reshaped_just_where_it_stays_affine() {
        let window = Affine { offset: 7, strides: [40, -2, 0, 0, 0, 0] };
        for shape in [&[2, 2, 6][..], &[4, 3, 2], &[4, 6]] {
            assert_eq!(values(reshaped(window, &[4, 6], shape).unwrap(), shape), values(window, &[4, 6]));
        }
        for shape in [&[24][..], &[6, 4], &[2, 12]] {
            assert_eq!(reshaped(window, &[4, 6], shape), None);
            assert_eq!(reshaped(Affine::row_major(&[4, 6]), &[4, 6], shape), Some(Affine::row_major(shape)));
        }
    }
}
