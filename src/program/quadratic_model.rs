//! The value, gradient and curvature of an unrolled objective, as dot products of columns.
//!
//! Factors that all rows share are taken out of the products, so a loop does only the work that differs by row.

use rustc_hash::FxHashMap;

use super::partial::PartialDerivative;
use super::squares::{Square, Squares};
use super::{Affine, ArrayId, Binary, Graph, Node, NodeId, Source, Term, Unary};

/// The most operations that differentiation may visit.
const MAX_WORK: usize = 1 << 23;

/// How deep into a product the search for shared factors goes.
const MAX_FACTOR_DEPTH: usize = 8;

/// Where row `i` starts in a lower triangle that is stored by rows, and so the length of one with `i` rows.
#[inline(always)]
pub const fn triangle(i: usize) -> usize {
    i * (i + 1) / 2
}

/// The objective, its gradient and the lower triangle of `H`, end to end, take so many entries.
pub const fn model_len(variable_count: usize) -> usize {
    1 + variable_count + triangle(variable_count)
}

/// Expressions of one instance, some of which read sums over rows.
pub struct RowLoops {
    pub graph: Graph,
    pub loops: Vec<Loop>,
    /// The dot products of all the loops, in order.
    pub sums: ArrayId,
    /// They have no axis.
    pub outputs: Vec<NodeId>,
}

pub struct Loop {
    pub row_count: usize,
    /// The pairs of expressions whose products are summed over the rows.
    pub products: Vec<[NodeId; 2]>,
}

impl RowLoops {
    pub fn without_loops(mut graph: Graph, outputs: Vec<NodeId>) -> Self {
        Self { sums: graph.array(0, Source::Variable), graph, loops: Vec::new(), outputs }
    }
}

/// The loops whose outputs are the quadratic model and then the two parts of a misfit. The curvature is `2 J'J` if the
/// terms are given as `squares`, and else the Hessian. `None` if that would be too long.
pub fn quadratic_model(
    mut graph: Graph,
    variables: ArrayId,
    terms: &[Term],
    squares: Option<&[Squares]>,
) -> Option<RowLoops> {
    let len = graph.len(variables);
    let values: Vec<_> = terms.iter().map(|term| term.value).collect();
    if graph.tape(&values).len() * if squares.is_some() { len } else { len * len } > MAX_WORK {
        return None;
    }
    let mut directions: Vec<_> = (0..len).map(|i| PartialDerivative::new(&mut graph, variables, i)).collect();
    let outputs = vec![graph.constant(0.0); model_len(len) + 2];
    let code = RowLoops { sums: graph.array(MAX_WORK, Source::Variable), graph, loops: Vec::new(), outputs };
    let mut builder = Builder { code, len, known: FxHashMap::default(), sum_count: 0 };
    match squares {
        Some(squares) => builder.gauss_newton(terms, squares, &mut directions),
        None => builder.newton(terms, &values, &mut directions),
    }
    builder.code.loops.retain(|rows| !rows.products.is_empty());
    Some(builder.code)
}

struct Builder {
    code: RowLoops,
    len: usize,
    /// The sums of the latest loop, by their columns.
    known: FxHashMap<[NodeId; 2], NodeId>,
    sum_count: usize,
}

impl Builder {
    fn gauss_newton(&mut self, terms: &[Term], squares: &[Squares], directions: &mut [PartialDerivative]) {
        let graph = &mut self.code.graph;
        let len = self.len;
        let residuals: Vec<_> = squares.iter().flat_map(|term| &term.squares).map(|square| square.residual).collect();
        let columns: Vec<_> = directions.iter_mut().map(|partial| partial.slopes(graph, &residuals)).collect();
        let one = graph.constant(1.0);
        let mut numbers = 0..;
        for (term, Squares { squares, rest }) in terms.iter().zip(squares) {
            self.begin_loop(term);
            self.add(0, [one, *rest, one]);
            for (&Square { weight, residual }, number) in squares.iter().zip(&mut numbers) {
                let doubled = self.code.graph.scale(2.0, weight);
                let counted = self.code.graph.only_if(weight, one);
                self.add(0, [weight, residual, residual]);
                self.add(model_len(len), [weight, residual, residual]);
                self.add(model_len(len) + 1, [one, counted, one]);
                for i in 0..len {
                    self.add(1 + i, [doubled, columns[i][number], residual]);
                    for j in 0..=i {
                        self.add(1 + len + triangle(i) + j, [doubled, columns[i][number], columns[j][number]]);
                    }
                }
            }
        }
    }

    fn newton(&mut self, terms: &[Term], values: &[NodeId], directions: &mut [PartialDerivative]) {
        let graph = &mut self.code.graph;
        let mut parts = vec![values.to_vec()];
        parts.extend(directions.iter_mut().map(|partial| partial.slopes(graph, values)));
        for i in 0..self.len {
            let slopes = parts[1 + i].clone();
            parts.extend(directions[..=i].iter_mut().map(|partial| partial.slopes(graph, &slopes)));
        }
        let one = graph.constant(1.0);
        for (number, term) in terms.iter().enumerate() {
            self.begin_loop(term);
            parts.iter().enumerate().for_each(|(output, part)| self.add(output, [one, part[number], one]));
        }
    }

    fn begin_loop(&mut self, term: &Term) {
        self.known.clear();
        self.code.loops.push(Loop { row_count: term.extents[0], products: Vec::new() });
    }

    /// Adds to an output the sum over the latest loop of the product of three factors.
    fn add(&mut self, output: usize, factors: [NodeId; 3]) {
        let RowLoops { graph, loops, sums, outputs } = &mut self.code;
        let Some(current) = loops.last_mut() else { return };
        if factors.iter().any(|&factor| graph.as_constant(factor) == Some(0.0)) {
            return;
        }
        let [weight, a, b] = factors.map(|factor| split(graph, factor, MAX_FACTOR_DEPTH));
        let columns = [graph.multiply(weight.by_row, a.by_row), b.by_row];
        let sum = match columns.map(|column| graph.axes(column)) {
            [0, 0] => graph.constant(current.row_count as f64),
            _ => *self.known.entry(columns).or_insert_with(|| {
                current.products.push(columns);
                self.sum_count += 1;
                graph.load(*sums, Affine::constant(self.sum_count - 1))
            }),
        };
        let product = [b, a, weight].iter().fold(sum, |product, factor| graph.multiply(factor.shared, product));
        outputs[output] = graph.add(outputs[output], product);
    }
}

/// A value as `shared * by_row`, where `by_row` is 1 unless it has an axis.
#[derive(Clone, Copy)]
struct Split {
    shared: NodeId,
    by_row: NodeId,
}

fn split(graph: &mut Graph, id: NodeId, depth: usize) -> Split {
    let one = graph.constant(1.0);
    match graph.node(id) {
        _ if graph.axes(id) == 0 => Split { shared: id, by_row: one },
        Node::Unary(Unary::Negate, a) if depth > 0 => {
            let a = split(graph, a, depth - 1);
            Split { shared: graph.scale(-1.0, a.shared), ..a }
        }
        Node::Binary(Binary::Multiply, a, b) if depth > 0 => {
            let [a, b] = [a, b].map(|factor| split(graph, factor, depth - 1));
            Split { shared: graph.multiply(a.shared, b.shared), by_row: graph.multiply(a.by_row, b.by_row) }
        }
        _ => Split { shared: one, by_row: id },
    }
}
