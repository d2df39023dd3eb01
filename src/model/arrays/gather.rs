//! Reads an array at listed positions.

use std::sync::Arc;

use super::reshape::Value;
use crate::model::fault::Outcome;
use crate::model::lower::Grid;
use crate::program::{Access, Affine, Graph, Node, NodeId, Source};

/// Each index map in an expression needs a table of its own, so one with more maps is stored first.
const MAX_TABLES: usize = 16;

/// The entries of `source` that `table` lists, over `domain`.
///
/// If they are only some of its entries, just those are computed. The others may well be undefined.
pub fn gather(graph: &mut Graph, source: &Value, table: &Arc<Vec<u32>>, domain: Vec<usize>) -> Outcome<Value> {
    let tape = graph.tape(&[source.node]);
    let is_map = |&&id: &&NodeId| graph.axes(id) != 0 && matches!(graph.node(id), Node::Load(_) | Node::Index(_));
    let is_direct = tape.len() == 1 || (table.len() < source.len() && tape.iter().filter(is_map).count() <= MAX_TABLES);
    let source = if is_direct { source.clone() } else { source.stored(graph)? };
    let grid = Grid::new(domain);
    let node = graph.rewrite(&[source.node], |graph, _, node| match node {
        Node::Index(at) => grid.lift(graph, mapped(at, &source.domain, table).map(|index| index as f64).collect()),
        Node::Load(access) if access.at.axes() != 0 => {
            let places = mapped(access.at, &source.domain, table);
            let positions = match access.table.map(|own| graph.entries(own)) {
                None if access.at == Affine::row_major(&source.domain) => table.clone(),
                None => Arc::new(places.map(|place| place as u32).collect()),
                Some(own) => Arc::new(places.map(|place| own[place as usize]).collect()),
            };
            load(graph, access, &grid, positions)
        }
        _ => graph.build(node),
    })[0];
    Ok(Value { domain: grid.extents, node })
}

/// The values of a map at some points of its domain, which are given by their positions.
fn mapped<'a>(at: Affine, domain: &'a [usize], points: &'a [u32]) -> impl Iterator<Item = i64> + 'a {
    let is_contiguous = at.strides == Affine::row_major(domain).strides;
    points.iter().map(move |&point| {
        if is_contiguous {
            return at.offset + i64::from(point);
        }
        let axes = domain.iter().zip(at.strides).rev();
        let unravel = |(rest, sum): (usize, i64), (&extent, stride): (&usize, i32)| {
            (rest / extent, sum + (rest % extent) as i64 * i64::from(stride))
        };
        axes.fold((point as usize, at.offset), unravel).1
    })
}

/// Evenly spaced positions need no table, and constants are put in order once.
fn load(graph: &mut Graph, Access { array, .. }: Access, grid: &Grid, positions: Arc<Vec<u32>>) -> NodeId {
    if let Some(at) = grid.fit(|number| positions[number].into()) {
        return graph.load(array, at);
    }
    match graph.values(array).filter(|_| graph.array_source(array) == Source::Constant) {
        Some(values) => grid.lift(graph, positions.iter().map(|&position| values[position as usize]).collect()),
        None => {
            let table = Some(graph.table(positions));
            graph.build(Node::Load(Access { array, table, at: grid.at }))
        }
    }
}
