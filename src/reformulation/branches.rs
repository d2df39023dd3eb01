//! Finds the kinks that are written with `if`, and writes them with `min`.
//!
//! An expression that depends on one comparison of `a` and `b` has three *cases*, for the signs of `d = a - b`. Where
//! they differ only by multiples of `d`, it is continuous, and equals `above + k * min(d, 0)`.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::stages::{Site, Stages};
use crate::model::Grid;
use crate::program::{Access, Binary, Graph, Node, NodeId, Source};

/// A linear form is followed through so many nodes. Shared ones count once for each use, which may be exponential.
const MAX_VISITS: usize = 256;

/// A difference below this share of its terms is rounding.
const ROUNDING: f64 = 64.0 * f64::EPSILON;

#[derive(Clone, Copy)]
struct Cases {
    compared: [NodeId; 2],
    /// The values where the first of those is less than, equal to and greater than the second.
    values: [NodeId; 3],
}

/// A sum of nodes that are not linear, each with a factor of data. `None` stands for 1.
type LinearForm = BTreeMap<Option<NodeId>, NodeId>;

/// Returns the sites that it has replaced, which depend on the data.
pub fn respell(stages: &mut Stages) -> Vec<Site> {
    let Stages { graph, list, .. } = stages;
    let mut replaced = Vec::new();
    for (number, stage) in list.iter_mut().enumerate() {
        let mut known = FxHashMap::default();
        let roots: Vec<_> = stage.roots().collect();
        if !graph.tape(&roots).into_iter().any(|id| is_comparison(graph, id)) {
            continue;
        }
        let mut tables = FxHashMap::default();
        let roots = graph.rewrite(&roots, |graph, old, mut node| {
            // Each mention of `x[j]` over an irregular set has a table of its own, and has to be known for the same.
            if let Node::Load(Access { table: Some(table), .. }) = &mut node {
                *table = *tables.entry(graph.entries(*table).clone()).or_insert(*table);
            }
            let id = graph.build(node);
            let Some(cases) = cases(graph, id, &known) else { return id };
            let may_close = matches!(node, Node::Select(..) | Node::Binary(Binary::Multiply, ..));
            if may_close && let Some(kink) = as_kink(graph, &stage.extents, cases) {
                replaced.push(Site { stage: number, node: old });
                return kink;
            }
            known.insert(id, cases);
            id
        });
        stage.roots_mut().zip(roots).for_each(|(root, value)| *root = value);
    }
    replaced
}

/// Whether a node tests the order of values that depend on the variables.
pub fn is_comparison(graph: &Graph, id: NodeId) -> bool {
    matches!(graph.node(id), Node::Binary(Binary::Less | Binary::LessOrEqual, ..))
        && graph.source(id) == Source::Variable
}

/// `None` unless the node depends on the comparison of exactly one pair.
fn cases(graph: &mut Graph, id: NodeId, known: &FxHashMap<NodeId, Cases>) -> Option<Cases> {
    let node = graph.node(id);
    let mut pairs = node.operands().filter_map(|operand| Some(known.get(&operand)?.compared));
    if let Some(compared) = pairs.next() {
        let case = |k: usize| node.with_operands(|operand| known.get(&operand).map_or(operand, |own| own.values[k]));
        let is_one_pair = pairs.all(|pair| pair == compared);
        return is_one_pair.then(|| Cases { compared, values: [0, 1, 2].map(|k| graph.build(case(k))) });
    }
    match node {
        Node::Binary(test, a, b) if is_comparison(graph, id) => {
            let differences = if a < b { [-1.0, 0.0, 1.0] } else { [1.0, 0.0, -1.0] };
            let values = differences.map(|difference| graph.constant(test.apply(difference, 0.0)));
            Some(Cases { compared: [a.min(b), a.max(b)], values })
        }
        _ => None,
    }
}

fn as_kink(graph: &mut Graph, extents: &[usize], Cases { compared, values }: Cases) -> Option<NodeId> {
    let [below, at, above] = values;
    let distance = difference(graph, compared)?;
    let mut multiple = |case| {
        let jump = difference(graph, [case, above])?;
        ratio(graph, extents, &jump, &distance)
    };
    let factor = multiple(below)?;
    multiple(at)?;
    let distance = graph.subtract(compared[0], compared[1]);
    let zero = graph.constant(0.0);
    let negative_part = graph.binary(Binary::Min, distance, zero);
    let bend = graph.multiply(factor, negative_part);
    Some(graph.add(above, bend))
}

/// The linear form of `a - b`.
fn difference(graph: &mut Graph, [a, b]: [NodeId; 2]) -> Option<LinearForm> {
    let mut form = LinearForm::new();
    let mut pending = vec![(a, graph.constant(1.0)), (b, graph.constant(-1.0))];
    for _ in 0..MAX_VISITS {
        let Some((node, weight)) = pending.pop() else { return Some(form) };
        let (part, factor) = if graph.source(node) != Source::Variable {
            (None, graph.multiply(weight, node))
        } else if let Some(operands) = graph.linear_operands(node) {
            pending.extend(operands.into_iter().map(|(operand, slope)| (operand, graph.multiply(weight, slope))));
            (None, constant_part(graph, node, weight))
        } else {
            (Some(node), weight)
        };
        let sum = form.get(&part).map_or(factor, |&earlier| graph.add(earlier, factor));
        form.insert(part, sum);
    }
    None
}

/// `weight` times a linear node whose varying operands are 0.
fn constant_part(graph: &mut Graph, id: NodeId, weight: NodeId) -> NodeId {
    let zero = graph.constant(0.0);
    let node = graph.node(id).with_operands(|own| if graph.source(own) == Source::Variable { zero } else { own });
    let value = graph.build(node);
    graph.multiply(weight, value)
}

/// The `k` of data for which `form = k * unit` at every point, if there is one. It is found by least squares.
fn ratio(graph: &mut Graph, extents: &[usize], form: &LinearForm, unit: &LinearForm) -> Option<NodeId> {
    let zero = graph.constant(0.0);
    let factor = |form: &LinearForm, part| form.get(part).copied().unwrap_or(zero);
    let [numerator, denominator] = [form, unit].map(|form| {
        let varying = unit.iter().filter(|(part, _)| part.is_some());
        let products: Vec<_> = varying.map(|(part, &own)| graph.multiply(factor(form, part), own)).collect();
        graph.sum(products)
    });
    let k = graph.divide(numerator, denominator);
    let parts = form.keys().chain(unit.keys().filter(|part| !form.contains_key(part)));
    let comparison = |part| {
        let pair = [factor(form, part), graph.multiply(k, factor(unit, part))];
        (Grid::along(extents, graph.axes(pair[0]) | graph.axes(pair[1])), pair)
    };
    let mut comparisons: Vec<_> = parts.map(comparison).collect();
    // Most branches that are no kinks fail on a constant, which takes no table.
    comparisons.sort_by_key(|(grid, _)| grid.len());
    for (grid, pair) in comparisons {
        let [found, expected] = pair.map(|node| grid.tabulate(graph, node));
        let agrees = |(found, expected): (&f64, &f64)| (found - expected).abs() <= ROUNDING * found.abs();
        if !found.iter().zip(expected.iter()).all(agrees) {
            return None;
        }
    }
    Some(k)
}
