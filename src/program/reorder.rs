//! Moves a load to the order of a counting sort, and back. No entry is copied until something reads it.

use std::sync::Arc;

use super::{Access, Affine, Graph, Node, NodeId, Source, for_each_point};
use crate::indices::{Indices, Order};

impl Graph {
    /// The entry that an access reads at each point of a domain.
    pub(super) fn entries_read(&self, access: Access, extents: &[usize]) -> Indices {
        if let Some(table) = access.table.map(|table| self.indices(table))
            && access.at == Affine::row_major(extents)
            && table.len() == extents.iter().product::<usize>()
        {
            return table.clone();
        }
        let table = access.table.map(|table| self.entries(table));
        let mut entries = Vec::with_capacity(extents.iter().product());
        for_each_point(extents, |point| {
            let position = access.at.at(point) as usize;
            entries.push(table.map_or(position as u32, |table| table[position]));
        });
        entries.into()
    }

    /// A load over a domain, as one along a single axis that has the points in `order`. A constant is read from a
    /// reordered copy.
    pub(super) fn reordered_load(&mut self, load: Access, extents: &[usize], order: &Arc<Order>) -> NodeId {
        let is_in_order = load.table.is_none() && load.at == Affine::row_major(extents);
        let entries = Indices::reordered(order, (!is_in_order).then(|| self.entries_read(load, extents)));
        if self.array_source(load.array) != Source::Constant {
            return self.load_through(load.array, entries, Affine::axis(0));
        }
        let copy = self.gathered_array(load.array, entries);
        self.load(copy, Affine::axis(0))
    }

    /// The starts of `len` segments, and `value` with its points sorted by their `columns`, read from the same arrays.
    /// That is possible if the points are the entries of a symmetric matrix, row by row.
    pub(super) fn mirrored(
        &mut self,
        value: NodeId,
        columns: &Arc<Vec<u32>>,
        len: usize,
    ) -> Option<(Vec<u32>, NodeId)> {
        let mut rows = None;
        let mut constants = Vec::new();
        for Access { array, table, at } in self.loads(&[value]).filter(|load| load.at.axes() != 0) {
            match table {
                _ if at != Affine::axis(0) => return None,
                Some(table) if rows.is_none() => rows = Some(self.indices(table)),
                None if self.array_source(array) == Source::Constant => constants.push(&self.values(array)?[..]),
                _ => return None,
            }
        }
        let starts = rows.filter(|rows| rows.len() == columns.len())?.starts(len)?;
        // An entry above the diagonal claims the next one in its column's row, so all before the diagonal are claimed.
        let mut next = starts.clone();
        let is_symmetric = (0..len).all(|row| {
            (next[row] as usize..starts[row + 1] as usize).all(|entry| {
                let column = columns[entry] as usize;
                let mirror = next[column] as usize;
                next[column] += 1;
                column >= row
                    && next[column] <= starts[column + 1]
                    && columns[mirror] as usize == row
                    && constants.iter().all(|values| values[mirror] == values[entry])
            })
        });
        let through_columns = |graph: &mut Self, _, node| match node {
            Node::Load(Access { array, table: Some(_), at }) => graph.load_through(array, columns.clone(), at),
            _ => graph.build(node),
        };
        is_symmetric.then(|| (starts, self.rewrite(&[value], through_columns)[0]))
    }

    /// Undoes [`Self::reordered_load`], if the node is such a load for this very order.
    pub(super) fn before_reordering(&mut self, id: NodeId, order: &Arc<Order>) -> Option<NodeId> {
        let Node::Load(Access { array, table, at }) = self.node(id) else { return None };
        let (array, entries) = match table {
            Some(table) => (array, self.indices(table)),
            None => self.as_gathered(array)?,
        };
        let Indices::Reordered(reordered) = entries else { return None };
        if at != Affine::axis(0) || !Arc::ptr_eq(&reordered.order, order) {
            return None;
        }
        Some(match reordered.original.clone() {
            Some(original) => self.load_through(array, original, at),
            None => self.load(array, at),
        })
    }
}
