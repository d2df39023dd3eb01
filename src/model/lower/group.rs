//! Written-out expressions in, a few expressions over rows out.
//!
//! Generated models hold thousands of terms of a few shapes. Terms of one shape become the rows of one stage, with
//! their constants lifted into arrays and their loads into tables, so a program's size does not follow the text's.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use super::frame::{Grid, Place, submit};
use crate::program::{Affine, ArrayId, Binary, FullReduction, Graph, Node, NodeId, Output, Source, Stage, Term, Unary};

/// Expressions with fewer nodes than this are left as they are.
const LEAST_GROUPED_NODES: usize = 256;

/// A term with more nodes than this is not compared with others.
const MAX_SHAPE_NODES: usize = 256;

/// A group with fewer nodes than this in all is not worth a stage.
const LEAST_GROUP_NODES: usize = 48;

/// A sum of this many terms inside a term is grouped by itself.
const LEAST_INNER_TERMS: u32 = 12;

/// How many levels of such sums are grouped.
const MAX_LEVELS: usize = 6;

/// `constant + sum of weight * node`, where only the nodes depend on the variables.
pub struct Pieces {
    pub constant: NodeId,
    pub weighted: Vec<(NodeId, NodeId)>,
}

impl Pieces {
    /// Splits `weight * root` through sums and constant factors.
    pub fn of(graph: &mut Graph, weight: NodeId, root: NodeId) -> Self {
        let mut pieces = Self { constant: graph.constant(0.0), weighted: Vec::new() };
        // A node comes after its operands, so all its weight has arrived when it is the last.
        let mut pending = BTreeMap::from([(root, weight)]);
        while let Some((id, weight)) = pending.pop_last() {
            let varies = |id: NodeId| graph.source(id) == Source::Variable;
            let shares = match graph.node(id) {
                _ if !varies(id) => {
                    let part = graph.multiply(weight, id);
                    pieces.constant = graph.add(pieces.constant, part);
                    continue;
                }
                _ if graph.as_constant(weight) == Some(0.0) => continue,
                Node::Binary(Binary::Add, a, b) => [Some((a, weight)), Some((b, weight))],
                Node::Binary(Binary::Subtract, a, b) => [Some((a, weight)), Some((b, graph.scale(-1.0, weight)))],
                Node::Unary(Unary::Negate, a) => [Some((a, graph.scale(-1.0, weight))), None],
                Node::Binary(Binary::Multiply, a, b) if !varies(a) => [Some((b, graph.multiply(weight, a))), None],
                Node::Binary(Binary::Multiply, a, b) if !varies(b) => [Some((a, graph.multiply(weight, b))), None],
                Node::Binary(Binary::Divide, a, b) if !varies(b) => [Some((a, graph.divide(weight, b))), None],
                _ => {
                    pieces.weighted.push((weight, id));
                    continue;
                }
            };
            for (operand, share) in shares.into_iter().flatten() {
                pending.entry(operand).and_modify(|sum| *sum = graph.add(*sum, share)).or_insert(share);
            }
        }
        pieces.weighted.reverse();
        pieces
    }
}

pub fn weighted_sum(graph: &mut Graph, weighted: &[(NodeId, NodeId)]) -> NodeId {
    let parts: Vec<_> = weighted.iter().map(|&(weight, node)| graph.multiply(weight, node)).collect();
    graph.sum(parts)
}

fn is_small(graph: &Graph, roots: &[NodeId]) -> bool {
    roots.len() < LEAST_GROUPED_NODES && graph.tape(roots).len() < LEAST_GROUPED_NODES
}

/// Terms whose sum is that of some weighted expressions with no axes.
pub fn terms_of(graph: &mut Graph, weighted: &[(NodeId, NodeId)]) -> Vec<Term> {
    let mut terms = Vec::new();
    let mut rest = weighted.to_vec();
    if !is_small(graph, &weighted.iter().map(|piece| piece.1).collect::<Vec<_>>()) {
        let (groups, singles) = group(graph, weighted, 0);
        terms.extend(groups.into_iter().map(|group| Term { extents: vec![group.members.len()], value: group.value }));
        rest = singles.into_iter().map(|(_, piece)| piece).collect();
    }
    if !rest.is_empty() {
        terms.push(Term { extents: Vec::new(), value: weighted_sum(graph, &rest) });
    }
    terms
}

/// The array of some expressions with no axes.
pub fn array_of(graph: &mut Graph, roots: &[NodeId]) -> ArrayId {
    array_at_level(graph, roots, 0)
}

fn array_at_level(graph: &mut Graph, roots: &[NodeId], level: usize) -> ArrayId {
    if let Some(values) = roots.iter().map(|&root| graph.as_constant(root)).collect::<Option<Vec<_>>>() {
        return graph.known_array(values, Source::Constant);
    }
    let source = roots.iter().map(|&root| graph.source(root)).max().unwrap_or(Source::Constant);
    let array = graph.array(roots.len(), source);
    write_at_level(graph, roots, array, 0, level);
    array
}

/// Writes some expressions with no axes to consecutive entries of an array.
pub fn write_rows(graph: &mut Graph, roots: &[NodeId], array: ArrayId, offset: usize) {
    write_at_level(graph, roots, array, offset, 0);
}

fn write_singly(graph: &mut Graph, roots: &[NodeId], array: ArrayId, offset: usize) {
    let reductions = roots.iter().zip(offset..).map(|(&root, index)| FullReduction::sum(root, array, index)).collect();
    if !roots.is_empty() {
        submit(graph, vec![Stage { reductions, ..Stage::over(&[]) }]);
    }
}

fn write_at_level(graph: &mut Graph, roots: &[NodeId], array: ArrayId, offset: usize, level: usize) {
    // Rows that build on each other, as a recursion's do, would be split into a number of pieces that is quadratic.
    let is_root: FxHashSet<_> = roots.iter().copied().filter(|&root| is_sum(graph.node(root))).collect();
    let builds_on_rows =
        |id: &NodeId| is_sum(graph.node(*id)) && graph.node(*id).operands().any(|id| is_root.contains(&id));
    if is_small(graph, roots) || 2 * roots.iter().filter(|root| builds_on_rows(root)).count() > roots.len() {
        return write_singly(graph, roots, array, offset);
    }
    let one = graph.constant(1.0);
    let mut weighted = Vec::new();
    let mut starts = vec![0];
    for &root in roots {
        let pieces = Pieces::of(graph, one, root);
        weighted.extend(pieces.weighted);
        if graph.as_constant(pieces.constant) != Some(0.0) {
            weighted.push((one, pieces.constant));
        }
        starts.push(weighted.len() as u32);
    }
    let (groups, singles) = group(graph, &weighted, level);
    let value = match &groups[..] {
        [] if level == MAX_LEVELS || weighted.is_empty() => return write_singly(graph, roots, array, offset),
        [only] if singles.is_empty() => only.value,
        _ => {
            // Each group writes its own part of a buffer, from which the rows gather their pieces.
            let buffer = graph.array(weighted.len(), graph.array_source(array));
            let mut order = Vec::new();
            for Group { value, members } in groups {
                Grid::new(vec![members.len()]).write(graph, &[], value, buffer, order.len());
                order.extend(members);
            }
            let values: Vec<_> = singles.iter().map(|&(_, (weight, node))| graph.multiply(weight, node)).collect();
            write_singly(graph, &values, buffer, order.len());
            order.extend(singles.iter().map(|single| single.0));
            let mut positions = vec![0; order.len()];
            order.iter().zip(0..).for_each(|(&piece, position)| positions[piece] = position);
            Place::of(&Grid::new(vec![order.len()]), positions).load(graph, buffer, 0)
        }
    };
    let stage = graph.segmented_stage(starts, Output::set(value, array, Affine::axis(0).shifted(offset as i64)));
    submit(graph, vec![stage]);
}

fn is_sum(node: Node) -> bool {
    matches!(node, Node::Binary(Binary::Add | Binary::Subtract, ..))
}

/// Pieces of one shape: `value` at row `r` is piece number `members[r]`.
struct Group {
    value: NodeId,
    members: Vec<usize>,
}

/// A piece that is in no group, with its number.
type Single = (usize, (NodeId, NodeId));

fn group(graph: &mut Graph, weighted: &[(NodeId, NodeId)], level: usize) -> (Vec<Group>, Vec<Single>) {
    let mut nodes: Vec<_> = weighted.iter().map(|piece| piece.1).collect();
    if level < MAX_LEVELS {
        nodes = with_inner_sums_stored(graph, &nodes, level);
    }
    let mut numbers = FxHashMap::<Vec<Step>, usize>::default();
    let mut candidates: Vec<(Vec<Step>, Vec<usize>, Vec<f64>)> = Vec::new();
    let mut shape = Shape::default();
    let mut singles = Vec::new();
    for (piece, (&(weight, _), &node)) in weighted.iter().zip(&nodes).enumerate() {
        if shape.trace_product(graph, weight, node).is_none() {
            singles.push(piece);
            continue;
        }
        let number = numbers.get(&shape.steps).copied().unwrap_or_else(|| {
            numbers.insert(shape.steps.clone(), candidates.len());
            candidates.push((shape.steps.clone(), Vec::new(), Vec::new()));
            candidates.len() - 1
        });
        candidates[number].1.push(piece);
        candidates[number].2.extend(&shape.leaves);
    }
    let mut groups = Vec::new();
    for (steps, members, leaves) in candidates {
        if members.len() > 2 && members.len() * steps.len() >= LEAST_GROUP_NODES {
            groups.push(Group { value: over_rows(graph, &steps, &leaves, members.len()), members });
        } else {
            singles.extend(members);
        }
    }
    singles.sort_unstable();
    (groups, singles.into_iter().map(|piece| (piece, (weighted[piece].0, nodes[piece]))).collect())
}

/// `roots`, reading their long inner sums from an array.
fn with_inner_sums_stored(graph: &mut Graph, roots: &[NodeId], level: usize) -> Vec<NodeId> {
    let tape = graph.tape(roots);
    let mut term_counts = FxHashMap::<NodeId, u32>::default();
    for &id in tape.iter().filter(|&&id| is_sum(graph.node(id)) && graph.source(id) == Source::Variable) {
        let counts = graph.node(id).operands().map(|operand| term_counts.get(&operand).copied().unwrap_or(1));
        term_counts.insert(id, counts.fold(0, u32::saturating_add));
    }
    let mut reached = FxHashSet::from_iter(roots.iter().copied());
    let mut sums = Vec::new();
    for &id in tape.iter().rev() {
        if reached.contains(&id) {
            match term_counts.get(&id) {
                Some(&count) if count >= LEAST_INNER_TERMS => sums.push(id),
                _ => reached.extend(graph.node(id).operands()),
            }
        }
    }
    if sums.is_empty() || is_small(graph, &sums) {
        return roots.to_vec();
    }
    sums.reverse();
    let array = array_at_level(graph, &sums, level + 1);
    let positions: FxHashMap<_, _> = sums.into_iter().zip(0..).collect();
    graph.rewrite(roots, |graph, id, node| match positions.get(&id) {
        Some(&position) => graph.load(array, Affine::constant(position)),
        None if reached.contains(&id) => graph.build(node),
        None => id,
    })
}

/// A node without its constants and positions. Operands are earlier steps.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Step {
    Constant,
    Load(ArrayId),
    Unary(Unary, usize),
    Binary(Binary, usize, usize),
    Select(usize, usize, usize),
}

#[derive(Default)]
struct Shape {
    steps: Vec<Step>,
    /// The value of each constant and the position of each load.
    leaves: Vec<f64>,
    seen: FxHashMap<NodeId, usize>,
}

impl Shape {
    fn trace_product(&mut self, graph: &Graph, weight: NodeId, node: NodeId) -> Option<()> {
        self.steps.clear();
        self.leaves.clear();
        self.seen.clear();
        let product = Step::Binary(Binary::Multiply, self.trace(graph, weight, 0)?, self.trace(graph, node, 0)?);
        self.steps.push(product);
        Some(())
    }

    fn trace(&mut self, graph: &Graph, id: NodeId, depth: usize) -> Option<usize> {
        if let Some(&step) = self.seen.get(&id) {
            return Some(step);
        }
        if self.steps.len() + depth > MAX_SHAPE_NODES {
            return None;
        }
        let mut trace = |operand| self.trace(graph, operand, depth + 1);
        let (step, leaf) = match graph.node(id) {
            Node::Constant(bits) => (Step::Constant, Some(f64::from_bits(bits))),
            Node::Load(access) => (Step::Load(access.array), Some(access.at.offset as f64)),
            Node::Unary(operation, a) => (Step::Unary(operation, trace(a)?), None),
            Node::Binary(operation, a, b) => (Step::Binary(operation, trace(a)?, trace(b)?), None),
            Node::Select(a, b, c) => (Step::Select(trace(a)?, trace(b)?, trace(c)?), None),
            Node::Index(_) | Node::Guard { .. } => return None,
        };
        // Two constants that happen to be equal here need not be in the next piece.
        if step != Step::Constant {
            self.seen.insert(id, self.steps.len());
        }
        self.steps.push(step);
        self.leaves.extend(leaf);
        Some(self.steps.len() - 1)
    }
}

/// The expression of a shape over its rows, from the leaves of each row in turn.
fn over_rows(graph: &mut Graph, steps: &[Step], leaves: &[f64], row_count: usize) -> NodeId {
    let grid = Grid::new(vec![row_count]);
    let width = leaves.len() / row_count;
    let mut columns = (0..width).map(|column| leaves.iter().skip(column).step_by(width).copied());
    let mut nodes: Vec<NodeId> = Vec::new();
    for &step in steps {
        let mut column = || columns.next().expect("each leaf has a column");
        nodes.push(match step {
            Step::Constant => grid.lift(graph, column().collect()),
            Step::Load(array) => {
                Place::of(&grid, column().map(|position| position as u32).collect()).load(graph, array, 0)
            }
            Step::Unary(operation, a) => graph.unary(operation, nodes[a]),
            Step::Binary(operation, a, b) => graph.binary(operation, nodes[a], nodes[b]),
            Step::Select(a, b, c) => graph.select(nodes[a], nodes[b], nodes[c]),
        });
    }
    nodes[nodes.len() - 1]
}
