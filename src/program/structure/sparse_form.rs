//! Rewrites a sum of `u[i] * K[i,j] * v[j]` over listed pairs as the sum of `u[i] * (K v)[i]`.
//!
//! The gradient of that is two sparse products. This comes before differentiation, which would store a partial
//! derivative for each entry.

use super::monomial::{ArrayFacts, Expansion, Monomial};
use super::search::MIN_POINTS;
use crate::program::{Access, Affine, ArrayId, Graph, Node, NodeId, Output, Source, Stage, Term};

/// The stage of the product and the term that reads it, if `term` is such a sum and lists its pairs in order.
pub fn nest_sparse_form(graph: &mut Graph, variables: ArrayId, term: &Term) -> Option<(Stage, Term)> {
    let &[count @ (MIN_POINTS..)] = &term.extents[..] else { return None };
    let monomials = Expansion::of(graph, &ArrayFacts::default(), 1, term.value)?;
    let [Monomial { coefficient, factors, inequalities, conditions }] = &monomials[..] else { return None };
    let tabled = |id: NodeId| match graph.node(id) {
        Node::Load(Access { array, table: Some(table), at }) if at == Affine::axis(0) => Some((array, table)),
        _ => None,
    };
    let varying: Vec<_> = (0..factors.len()).filter(|&at| graph.source(factors[at]) == Source::Variable).collect();
    if varying.len() != 2 || varying.iter().any(|&at| tabled(factors[at]).is_none()) {
        return None;
    }
    // The variables are finite, so a row with no entries adds 0.
    let len = graph.len(variables);
    let (outer, starts) = varying.into_iter().find_map(|at| {
        let (array, table) = tabled(factors[at])?;
        let rows = Some(graph.indices(table)).filter(|rows| array == variables && rows.len() == count)?;
        Some((at, rows.starts(len)?))
    })?;
    if !inequalities.is_empty() || !conditions.is_empty() {
        return None;
    }
    let inside = factors.iter().enumerate().filter(|&(at, _)| at != outer).map(|(_, &factor)| factor);
    let value = inside.reduce(|product, factor| graph.multiply(product, factor))?;
    let product = graph.array(len, Source::Variable);
    let stage = graph.segmented_stage(starts, Output::set(value, product, Affine::axis(0)));
    let [row, sum] = [variables, product].map(|array| graph.load(array, Affine::axis(0)));
    let value = graph.multiply(row, sum);
    Some((stage, Term { extents: vec![len], value: graph.scale(*coefficient, value) }))
}
