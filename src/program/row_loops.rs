//! A quadratic model as dot products of columns, for a processor that goes through the rows of an instance in turn.
//!
//! Factors that all rows share are taken out of the products, so a loop does only the work that differs by row.

use rustc_hash::FxHashMap;

use super::quadratic_model::QuadraticModel;
use super::{Affine, ArrayId, Binary, Graph, Node, NodeId, Source, Unary};

/// How deep into a product the search for shared factors goes.
const MAX_FACTOR_DEPTH: usize = 8;

/// Expressions of one instance, some of which read sums over rows.
#[derive(Clone)]
pub struct RowLoops {
    pub graph: Graph,
    pub loops: Vec<Loop>,
    /// The dot products of all the loops, in order.
    pub sums: ArrayId,
    /// They have no axis.
    pub outputs: Vec<NodeId>,
}

#[derive(Clone)]
pub struct Loop {
    pub row_count: usize,
    /// The pairs of expressions whose products are summed over the rows. Each has an axis, or is 1.
    pub products: Vec<[NodeId; 2]>,
}

impl RowLoops {
    pub fn new(model: &QuadraticModel) -> Self {
        let mut graph = model.graph.clone();
        let sums = graph.array(model.sums.iter().map(|rows| rows.products.len()).sum(), Source::Variable);
        let mut outputs = vec![graph.constant(0.0); model.output_count()];
        let mut loops = Vec::new();
        let mut sum_count = 0;
        for rows in &model.sums {
            let mut products = Vec::new();
            let mut known = FxHashMap::default();
            for &(output, factors) in &rows.products {
                let [weight, a, b] = factors.map(|factor| Split::new(&mut graph, factor));
                let columns = [graph.multiply(weight.by_row, a.by_row), b.by_row];
                let sum = match columns.map(|column| graph.axes(column)) {
                    [0, 0] => graph.constant(rows.row_count as f64),
                    _ => *known.entry(columns).or_insert_with(|| {
                        products.push(columns);
                        sum_count += 1;
                        graph.load(sums, Affine::constant(sum_count - 1))
                    }),
                };
                let of_column = graph.multiply(weight.shared, a.shared);
                let product =
                    [b.shared, of_column].iter().fold(sum, |product, &factor| graph.multiply(factor, product));
                outputs[output] = graph.add(outputs[output], product);
            }
            loops.extend((!products.is_empty()).then_some(Loop { row_count: rows.row_count, products }));
        }
        Self { graph, loops, sums, outputs }
    }

    pub fn without_loops(mut graph: Graph, outputs: Vec<NodeId>) -> Self {
        Self { sums: graph.array(0, Source::Variable), graph, loops: Vec::new(), outputs }
    }

    /// The work of one evaluation, in additions.
    pub fn cost(&self) -> usize {
        let of_row = |rows: &Loop| self.graph.cost(rows.products.as_flattened()) + rows.products.len();
        self.loops.iter().map(|rows| rows.row_count * of_row(rows)).sum::<usize>() + self.graph.cost(&self.outputs)
    }
}

/// A value as `shared * by_row`, where `by_row` is 1 unless it has an axis.
#[derive(Clone, Copy)]
pub struct Split {
    pub shared: NodeId,
    pub by_row: NodeId,
}

impl Split {
    pub fn new(graph: &mut Graph, id: NodeId) -> Self {
        Self::to_depth(graph, id, MAX_FACTOR_DEPTH)
    }

    fn to_depth(graph: &mut Graph, id: NodeId, depth: usize) -> Self {
        let one = graph.constant(1.0);
        match graph.node(id) {
            _ if graph.axes(id) == 0 => Self { shared: id, by_row: one },
            Node::Unary(Unary::Negate, a) if depth > 0 => {
                let a = Self::to_depth(graph, a, depth - 1);
                Self { shared: graph.scale(-1.0, a.shared), ..a }
            }
            Node::Binary(Binary::Multiply, a, b) if depth > 0 => {
                let [a, b] = [a, b].map(|factor| Self::to_depth(graph, factor, depth - 1));
                Self { shared: graph.multiply(a.shared, b.shared), by_row: graph.multiply(a.by_row, b.by_row) }
            }
            _ => Self { shared: one, by_row: id },
        }
    }
}
