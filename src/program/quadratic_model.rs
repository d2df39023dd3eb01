//! The value, gradient and curvature of an unrolled objective, as sums of products over rows.

use super::fit::{Fit, FitTerm};
use super::partial::PartialDerivative;
use super::poisson::Link;
use super::squares::Square;
use super::{ArrayId, Graph, NodeId, Term};

/// The most operations that differentiation may visit.
const MAX_WORK: usize = 1 << 23;

/// Where row `i` starts in a lower triangle that is stored by rows, and so the length of one with `i` rows.
#[inline(always)]
pub const fn triangle(i: usize) -> usize {
    i * (i + 1) / 2
}

/// The objective, its gradient and the lower triangle of `H`, end to end, take so many entries.
pub const fn model_len(variable_count: usize) -> usize {
    1 + variable_count + triangle(variable_count)
}

/// The outputs are the quadratic model, and then the weighted sum of the squared residuals and their number.
pub struct QuadraticModel {
    pub graph: Graph,
    pub variable_count: usize,
    pub sums: Vec<RowSums>,
}

pub struct RowSums {
    pub row_count: usize,
    /// For each row, the product of three factors is added to the output with that number.
    pub products: Vec<(usize, [NodeId; 3])>,
}

impl QuadraticModel {
    /// The curvature is that of the `fit`, or else the Hessian. `None` if that would be too long.
    pub fn new(mut graph: Graph, variables: ArrayId, terms: &[Term], fit: Option<&Fit>) -> Option<Self> {
        let len = graph.len(variables);
        let values: Vec<_> = terms.iter().map(|term| term.value).collect();
        if graph.tape(&values).len() * if fit.is_some() { len } else { len * len } > MAX_WORK {
            return None;
        }
        let mut directions: Vec<_> = (0..len).map(|i| PartialDerivative::new(&mut graph, variables, i)).collect();
        let mut sums = match fit {
            Some(fit) => scoring(&mut graph, &fit.terms, &mut directions),
            None => newton(&mut graph, terms, &values, &mut directions),
        };
        for rows in &mut sums {
            rows.products.retain(|(_, factors)| factors.iter().all(|&factor| graph.as_constant(factor) != Some(0.0)));
        }
        sums.retain(|rows| !rows.products.is_empty());
        Some(Self { graph, variable_count: len, sums })
    }

    pub fn output_count(&self) -> usize {
        model_len(self.variable_count) + 2
    }
}

/// Gauss-Newton's curvature for squares, and Fisher's for links.
fn scoring(graph: &mut Graph, terms: &[FitTerm], directions: &mut [PartialDerivative]) -> Vec<RowSums> {
    let len = directions.len();
    let squares: Vec<_> = terms.iter().flat_map(|term| term.curvature_squares(graph)).collect();
    let inner: Vec<_> = squares.iter().map(|square| square.residual).collect();
    let columns: Vec<_> = directions.iter_mut().map(|partial| partial.slopes(graph, &inner)).collect();
    let one = graph.constant(1.0);
    let mut numbers = 0..;
    let of_term = |term: &FitTerm| {
        let mut products = vec![(0, [one, term.rest, one])];
        // Each inner value has a weight in the curvature, and a slope in two factors.
        let mut parts = Vec::new();
        for &Square { weight, residual } in &term.squares {
            products.extend([0, model_len(len)].map(|output| (output, [weight, residual, residual])));
            products.push((model_len(len) + 1, [one, graph.only_if(weight, one), one]));
            let doubled = graph.scale(2.0, weight);
            parts.push((doubled, [doubled, residual]));
        }
        parts.extend(term.links.iter().map(|&Link { slope, information, .. }| (information, [one, slope])));
        for ((weight, [factor, slope]), number) in parts.into_iter().zip(&mut numbers) {
            for i in 0..len {
                products.push((1 + i, [factor, columns[i][number], slope]));
                let with = |j: usize| (1 + len + triangle(i) + j, [weight, columns[i][number], columns[j][number]]);
                products.extend((0..=i).map(with));
            }
        }
        RowSums { row_count: term.extents[0], products }
    };
    terms.iter().map(of_term).collect()
}

fn newton(graph: &mut Graph, terms: &[Term], values: &[NodeId], directions: &mut [PartialDerivative]) -> Vec<RowSums> {
    let mut parts = vec![values.to_vec()];
    parts.extend(directions.iter_mut().map(|partial| partial.slopes(graph, values)));
    for i in 0..directions.len() {
        let slopes = parts[1 + i].clone();
        parts.extend(directions[..=i].iter_mut().map(|partial| partial.slopes(graph, &slopes)));
    }
    let one = graph.constant(1.0);
    let of_term = |(number, term): (usize, &Term)| RowSums {
        row_count: term.extents[0],
        products: parts.iter().map(|part| [one, part[number], one]).enumerate().collect(),
    };
    terms.iter().enumerate().map(of_term).collect()
}
