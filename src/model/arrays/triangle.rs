//! Turns a sum over a list of pairs, such as `numpy.triu_indices` gives, into one over a triangle with no tables.

use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::model::lower::Grid;
use crate::program::{Access, Affine, Binary, Graph, MIN_PAIRED_EXTENT, Node, NodeId, Source, Term};

/// The points `(row, column)` on and to one side of the diagonal of a square, row by row.
#[derive(Clone, Copy)]
struct Triangle {
    side: usize,
    is_upper: bool,
}

/// The same sum over a triangle, if `value` reads the variables as one over pairs does. It has one axis of `len` points.
pub fn over_triangle(graph: &mut Graph, len: usize, value: NodeId) -> Option<Term> {
    let side = (2 * len).isqrt();
    if side < MIN_PAIRED_EXTENT
        || side * (side + 1) != 2 * len
        || graph.loads(&[value]).all(|load| load.table.is_none())
    {
        return None;
    }
    [true, false].into_iter().find_map(|is_upper| Triangle { side, is_upper }.term(graph, value))
}

impl Triangle {
    fn rows(self) -> impl Iterator<Item = (usize, Range<usize>)> {
        (0..self.side).map(move |row| (row, if self.is_upper { row..self.side } else { 0..row + 1 }))
    }

    fn term(self, graph: &mut Graph, value: NodeId) -> Option<Term> {
        let mut new = FxHashMap::default();
        let mut data = Vec::new();
        for id in graph.tape(&[value]) {
            match graph.node(id) {
                _ if graph.axes(id) == 0 => {}
                Node::Load(access @ Access { array, .. }) => match self.fit(graph, access) {
                    Some(at) => drop(new.insert(id, graph.load(array, at))),
                    None if graph.source(id) != Source::Variable => data.push((id, access)),
                    None => return None,
                },
                Node::Index(_) => return None,
                _ => {}
            }
        }
        for (id, access) in data {
            new.insert(id, self.spread(graph, access));
        }
        let value =
            graph.rewrite(&[value], |graph, id, node| new.get(&id).copied().unwrap_or_else(|| graph.build(node)))[0];
        let [row, column] = [0, 1].map(|axis| graph.build(Node::Index(Affine::axis(axis))));
        let [low, high] = if self.is_upper { [row, column] } else { [column, row] };
        let is_inside = graph.binary(Binary::LessOrEqual, low, high);
        Some(Term { extents: vec![self.side; 2], value: graph.only_if(is_inside, value) })
    }

    /// The map over the square that reads what a table does, and stays inside the array beyond the triangle too.
    fn fit(self, graph: &Graph, Access { array, table, at }: Access) -> Option<Affine> {
        let entries = graph.entries(table?);
        let entry = |number: usize| i64::from(entries[(at.offset + i64::from(at.strides[0]) * number as i64) as usize]);
        // The first point is (0, 0), and the next two that are looked at differ from it by (0, 1) and (1, 1), or by
        // (1, 0) and (1, 1).
        let along = entry(1) - entry(0);
        let across = entry(if self.is_upper { self.side } else { 2 }) - entry(1);
        let [by_row, by_column] = if self.is_upper { [across, along] } else { [along, across] };
        let mut first = 0;
        let holds = self.rows().all(|(row, columns)| {
            let numbers = first..;
            first += columns.len();
            let start = entry(0) + by_row * row as i64;
            columns.zip(numbers).all(|(column, number)| entry(number) == start + by_column * column as i64)
        });
        let map = Affine { offset: entry(0), strides: [by_row as i32, by_column as i32, 0, 0, 0, 0] };
        let (least, greatest) = map.range(&[self.side; 2]);
        (holds && least >= 0 && greatest < graph.len(array) as i64).then_some(map)
    }

    /// Data with an entry for each pair, laid out over the square.
    fn spread(self, graph: &mut Graph, Access { array, table, at }: Access) -> NodeId {
        let grid = Grid::new(vec![self.side; 2]);
        let table = table.map(|table| graph.entries(table).clone());
        let position = |number: usize| {
            let place = (at.offset + i64::from(at.strides[0]) * number as i64) as usize;
            table.as_ref().map_or(place, |table| table[place] as usize)
        };
        let square = match graph.values(array).filter(|_| graph.array_source(array) == Source::Constant) {
            Some(values) => graph.known_array(self.square(|number| values[position(number)]), Source::Constant),
            None => {
                let entry = graph.load_through(array, self.square(|number| position(number) as u32), grid.at);
                grid.store(graph, &[], entry)
            }
        };
        graph.load(square, grid.at)
    }

    /// The entries of the pairs in their places, and zeros elsewhere.
    fn square<T: Clone + Default>(self, entry: impl Fn(usize) -> T) -> Vec<T> {
        let mut square = vec![T::default(); self.side * self.side];
        let mut numbers = 0..;
        for (row, columns) in self.rows() {
            let places = square[row * self.side..][columns].iter_mut();
            places.zip(numbers.by_ref()).for_each(|(place, number)| *place = entry(number));
        }
        square
    }
}
