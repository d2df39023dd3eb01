//! Exponentials that are products of entries from two short tables, by `exp(a + b) = exp(a) exp(b)`.
//!
//! A Gaussian on a square of `n` pixels, or a decay on `n` evenly spaced times, then takes `2 sqrt(n)` exponentials.
//! The two exponents must have one sign, or a factor could overflow where the product does not.

use rustc_hash::FxHashMap;

use crate::program::{Affine, ArrayId, Binary, Graph, Loop, Node, NodeId, Source, Split, Unary};

/// A product from tables costs about this share of an exponential.
const PRODUCT_COST: f64 = 0.4;

/// A column is evenly spaced if no entry is further off than so many of its own rounding errors.
const SPACING_ROUNDINGS: f64 = 3.0;

/// How deep into an exponent the search for its sign goes.
const MAX_SIGN_DEPTH: usize = 8;

/// Row `r` of `array` is the product of the entries `positions[r]` of the two tables.
pub struct Separated {
    pub array: ArrayId,
    pub tables: [Table; 2],
}

pub struct Table {
    /// An expression over `len` rows.
    pub value: NodeId,
    pub len: usize,
    pub positions: Vec<usize>,
}

/// Makes a loop read its separable exponentials from new arrays, and returns those.
pub fn separate(graph: &mut Graph, rows: &mut Loop) -> Vec<Separated> {
    let mut found = Vec::new();
    let new = graph.rewrite(rows.products.as_flattened(), |graph, _, node| {
        let tables = match node {
            Node::Unary(Unary::Exp, exponent) if graph.axes(exponent) != 0 => tables(graph, exponent, rows.row_count),
            _ => None,
        };
        let Some(tables) = tables else { return graph.build(node) };
        let array = graph.array(rows.row_count, Source::Variable);
        found.push(Separated { array, tables });
        graph.load(array, Affine::row_major(&[rows.row_count]))
    });
    rows.products.as_flattened_mut().copy_from_slice(&new);
    found
}

fn tables(graph: &mut Graph, exponent: NodeId, row_count: usize) -> Option<[Table; 2]> {
    let Split { shared, by_row } = Split::new(graph, exponent);
    let parts = match graph.node(by_row) {
        Node::Binary(operation @ (Binary::Add | Binary::Subtract), a, b) => {
            let b = if operation == Binary::Add { b } else { graph.unary(Unary::Negate, b) };
            let signs = [a, b].map(|part| Sign::of(graph, part, MAX_SIGN_DEPTH));
            (signs[0] == signs[1]).then_some([a, b])?
        }
        _ => {
            let steps = coarse_and_fine(column(graph, by_row, row_count)?)?;
            steps.map(|values| new_column(graph, values))
        }
    };
    let [first, second] = parts.map(|part| {
        let exponent = graph.multiply(shared, part);
        let value = graph.unary(Unary::Exp, exponent);
        tabulate(graph, value, row_count)
    });
    let tables = [first?, second?];
    ((tables[0].len + tables[1].len) as f64 <= (1.0 - PRODUCT_COST) * row_count as f64).then_some(tables)
}

/// The values of a node that loads a constant column.
fn column(graph: &Graph, id: NodeId, row_count: usize) -> Option<&[f64]> {
    let Node::Load(access) = graph.node(id) else { return None };
    Some(&graph.values(access.array)?[access.at.offset as usize..][..row_count])
}

fn new_column(graph: &mut Graph, values: Vec<f64>) -> NodeId {
    let at = Affine::row_major(&[values.len()]);
    let array = graph.known_array(values, Source::Constant);
    graph.load(array, at)
}

/// An evenly spaced column of one sign as the sum of two with that sign, and with few distinct values.
fn coarse_and_fine(values: &[f64]) -> Option<[Vec<f64>; 2]> {
    let last = values.len() - 1;
    // Rows are counted from the end that is nearer to 0.
    let turned = |row: usize| if values[0].abs() <= values[last].abs() { row } else { last - row };
    let [near, far] = [0, last].map(|row| values[turned(row)]);
    let spacing = (far - near) / last as f64;
    let period = values.len().isqrt();
    let coarse: Vec<_> = (0..=last).map(|row| values[turned(turned(row) / period * period)]).collect();
    let fine: Vec<_> = (0..=last).map(|row| (turned(row) % period) as f64 * spacing).collect();
    let is_close = |row: usize| {
        (coarse[row] + fine[row] - values[row]).abs() <= SPACING_ROUNDINGS * f64::EPSILON * values[row].abs()
    };
    (near * far >= 0.0 && (0..=last).all(is_close)).then_some([coarse, fine])
}

/// An expression on its distinct rows alone. `None` if the data of an instance make the rows differ.
fn tabulate(graph: &mut Graph, value: NodeId, row_count: usize) -> Option<Table> {
    let mut loads = graph.tape(&[value]);
    loads.retain(|&id| graph.axes(id) != 0 && matches!(graph.node(id), Node::Load(_)));
    let columns: Vec<_> = loads.iter().map(|&id| column(graph, id, row_count)).collect::<Option<_>>()?;
    let mut kept = Vec::new();
    let mut numbers = FxHashMap::<Vec<u64>, usize>::default();
    let position = |row: usize| {
        *numbers.entry(columns.iter().map(|values| values[row].to_bits()).collect()).or_insert_with(|| {
            kept.push(row);
            kept.len() - 1
        })
    };
    let positions = (0..row_count).map(position).collect();
    let short: Vec<Vec<_>> = columns.iter().map(|values| kept.iter().map(|&row| values[row]).collect()).collect();
    let short: FxHashMap<_, _> =
        loads.into_iter().zip(short).map(|(id, values)| (id, new_column(graph, values))).collect();
    let value = graph.rewrite(&[value], |graph, id, node| short.get(&id).copied().unwrap_or_else(|| graph.build(node)));
    Some(Table { value: value[0], len: kept.len(), positions })
}

/// The sign of a product of nodes whose own signs are not known, or its opposite.
#[derive(Default, PartialEq)]
struct Sign {
    is_opposite: bool,
    /// In order, and each at most once.
    unknown: Vec<NodeId>,
}

impl Sign {
    fn of(graph: &Graph, id: NodeId, depth: usize) -> Self {
        let of = |operand| Self::of(graph, operand, depth - 1);
        let known = match graph.node(id) {
            Node::Constant(bits) => Some(Self { is_opposite: f64::from_bits(bits) < 0.0, unknown: Vec::new() }),
            Node::Unary(Unary::Square | Unary::Abs | Unary::Exp | Unary::Sqrt, _) => Some(Self::default()),
            _ if depth == 0 => None,
            Node::Unary(Unary::Negate, a) => Some(of(a).times(Self { is_opposite: true, unknown: Vec::new() })),
            Node::Binary(Binary::Multiply | Binary::Divide, a, b) => Some(of(a).times(of(b))),
            Node::Binary(Binary::Add, a, b) => Some(of(a)).filter(|sign| *sign == of(b)),
            _ => None,
        };
        known.unwrap_or(Self { is_opposite: false, unknown: vec![id] })
    }

    fn times(mut self, other: Self) -> Self {
        self.is_opposite ^= other.is_opposite;
        for id in other.unknown {
            match self.unknown.binary_search(&id) {
                Ok(position) => drop(self.unknown.remove(position)),
                Err(position) => self.unknown.insert(position, id),
            }
        }
        self
    }
}
