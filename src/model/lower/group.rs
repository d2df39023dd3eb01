//! Turns many written-out expressions into a few expressions over rows.
//!
//! Generated models hold thousands of terms of a few shapes. Terms of one shape become the rows of one stage, with
//! their constants lifted into arrays and their loads into tables, so a program's size does not follow the text's.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use super::frame::{Grid, IndexMap, submit};
use crate::program::{Affine, ArrayId, Binary, FullReduction, Graph, Node, NodeId, Output, Source, Stage, Term, Unary};

/// Expressions with fewer nodes than this are left as they are.
const LEAST_NODES_TO_GROUP: usize = 256;

/// A term with more nodes than this is not compared with others.
const MAX_SHAPE_NODES: usize = 256;

/// A group with fewer nodes than this in all is not worth a stage.
const LEAST_NODES_PER_GROUP: usize = 48;

/// Nor is a group of fewer pieces than this.
const LEAST_MEMBERS: usize = 3;

/// A sum of this many terms inside a term is grouped by itself.
const LEAST_INNER_TERMS: u32 = 12;

/// How many levels of such sums are grouped.
const MAX_LEVELS: usize = 6;

/// `weight * node`.
#[derive(Clone, Copy)]
pub struct Piece {
    pub weight: NodeId,
    pub node: NodeId,
}

/// `constant + sum of weight * node`, where only the nodes depend on the variables.
pub struct Pieces {
    pub constant: NodeId,
    pub weighted: Vec<Piece>,
}

impl Pieces {
    /// Splits `weight * root` through sums and constant factors.
    pub fn of(graph: &mut Graph, weight: NodeId, root: NodeId) -> Self {
        let mut pieces = Self { constant: graph.constant(0.0), weighted: Vec::new() };
        // A node comes after its operands, so all its weight has arrived when it is the last.
        let mut pending = BTreeMap::from([(root, weight)]);
        while let Some((id, weight)) = pending.pop_last() {
            let varies = |id: NodeId| graph.source(id) == Source::Variable;
            let operands = match graph.node(id) {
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
                    pieces.weighted.push(Piece { weight, node: id });
                    continue;
                }
            };
            for (operand, weight) in operands.into_iter().flatten() {
                pending.entry(operand).and_modify(|sum| *sum = graph.add(*sum, weight)).or_insert(weight);
            }
        }
        pieces.weighted.reverse();
        pieces
    }
}

pub fn weighted_sum(graph: &mut Graph, weighted: &[Piece]) -> NodeId {
    let parts: Vec<_> = weighted.iter().map(|&Piece { weight, node }| graph.multiply(weight, node)).collect();
    graph.sum(parts)
}

fn is_small(graph: &Graph, roots: &[NodeId]) -> bool {
    roots.len() < LEAST_NODES_TO_GROUP && graph.tape(roots).len() < LEAST_NODES_TO_GROUP
}

/// Terms whose sum is that of some weighted expressions with no axes.
pub fn terms_of(graph: &mut Graph, weighted: &[Piece]) -> Vec<Term> {
    let mut terms = Vec::new();
    let mut rest = weighted.to_vec();
    if !is_small(graph, &weighted.iter().map(|piece| piece.node).collect::<Vec<_>>()) {
        let (groups, singles) = group(graph, weighted, 0);
        terms.extend(groups.into_iter().map(|group| Term { extents: vec![group.members.len()], value: group.value }));
        rest = singles.into_iter().map(|single| single.piece).collect();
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
            weighted.push(Piece { weight: one, node: pieces.constant });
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
            let values: Vec<_> =
                singles.iter().map(|single| graph.multiply(single.piece.weight, single.piece.node)).collect();
            write_singly(graph, &values, buffer, order.len());
            order.extend(singles.iter().map(|single| single.number));
            let mut positions = vec![0; order.len()];
            order.iter().zip(0..).for_each(|(&piece, position)| positions[piece] = position);
            IndexMap::of(&Grid::new(vec![order.len()]), positions).load(graph, buffer, 0)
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

/// A piece that is in no group.
struct Single {
    number: usize,
    piece: Piece,
}

/// The pieces that have one shape, which make a group if there are enough.
struct Candidate {
    shape_nodes: Vec<ShapeNode>,
    members: Vec<usize>,
    /// The leaves of each member in turn.
    leaves: Vec<f64>,
}

fn group(graph: &mut Graph, weighted: &[Piece], level: usize) -> (Vec<Group>, Vec<Single>) {
    let mut nodes: Vec<_> = weighted.iter().map(|piece| piece.node).collect();
    if level < MAX_LEVELS {
        nodes = with_inner_sums_stored(graph, &nodes, level);
    }
    let mut numbers = FxHashMap::<Vec<ShapeNode>, usize>::default();
    let mut candidates: Vec<Candidate> = Vec::new();
    let mut shape = TermShape::default();
    let mut singles = Vec::new();
    for (piece, (&Piece { weight, .. }, &node)) in weighted.iter().zip(&nodes).enumerate() {
        if shape.trace_product(graph, weight, node).is_none() {
            singles.push(piece);
            continue;
        }
        let number = numbers.get(&shape.shape_nodes).copied().unwrap_or_else(|| {
            numbers.insert(shape.shape_nodes.clone(), candidates.len());
            candidates.push(Candidate {
                shape_nodes: shape.shape_nodes.clone(),
                members: Vec::new(),
                leaves: Vec::new(),
            });
            candidates.len() - 1
        });
        candidates[number].members.push(piece);
        candidates[number].leaves.extend(&shape.leaves);
    }
    let mut groups = Vec::new();
    for Candidate { shape_nodes, members, leaves } in candidates {
        if members.len() >= LEAST_MEMBERS && members.len() * shape_nodes.len() >= LEAST_NODES_PER_GROUP {
            groups.push(Group { value: over_rows(graph, &shape_nodes, &leaves, members.len()), members });
        } else {
            singles.extend(members);
        }
    }
    singles.sort_unstable();
    let single = |number: usize| Single { number, piece: Piece { node: nodes[number], ..weighted[number] } };
    (groups, singles.into_iter().map(single).collect())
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

/// A node without its constants and positions. Operands are earlier nodes of the shape.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum ShapeNode {
    Constant,
    Load(ArrayId),
    Unary(Unary, usize),
    Binary(Binary, usize, usize),
    Select(usize, usize, usize),
}

#[derive(Default)]
struct TermShape {
    shape_nodes: Vec<ShapeNode>,
    /// The value of each constant and the position of each load.
    leaves: Vec<f64>,
    seen: FxHashMap<NodeId, usize>,
}

impl TermShape {
    fn trace_product(&mut self, graph: &Graph, weight: NodeId, node: NodeId) -> Option<()> {
        self.shape_nodes.clear();
        self.leaves.clear();
        self.seen.clear();
        let product = ShapeNode::Binary(Binary::Multiply, self.trace(graph, weight, 0)?, self.trace(graph, node, 0)?);
        self.shape_nodes.push(product);
        Some(())
    }

    fn trace(&mut self, graph: &Graph, id: NodeId, depth: usize) -> Option<usize> {
        if let Some(&shape_node) = self.seen.get(&id) {
            return Some(shape_node);
        }
        if self.shape_nodes.len() + depth > MAX_SHAPE_NODES {
            return None;
        }
        let mut trace = |operand| self.trace(graph, operand, depth + 1);
        let (shape_node, leaf) = match graph.node(id) {
            Node::Constant(bits) => (ShapeNode::Constant, Some(f64::from_bits(bits))),
            Node::Load(access) => (ShapeNode::Load(access.array), Some(access.at.offset as f64)),
            Node::Unary(operation, a) => (ShapeNode::Unary(operation, trace(a)?), None),
            Node::Binary(operation, a, b) => (ShapeNode::Binary(operation, trace(a)?, trace(b)?), None),
            Node::Select(a, b, c) => (ShapeNode::Select(trace(a)?, trace(b)?, trace(c)?), None),
            Node::Index(_) | Node::Guard { .. } => return None,
        };
        // Two constants that happen to be equal here need not be in the next piece.
        if shape_node != ShapeNode::Constant {
            self.seen.insert(id, self.shape_nodes.len());
        }
        self.shape_nodes.push(shape_node);
        self.leaves.extend(leaf);
        Some(self.shape_nodes.len() - 1)
    }
}

/// The expression of a shape over its rows, from the leaves of each row in turn.
fn over_rows(graph: &mut Graph, shape_nodes: &[ShapeNode], leaves: &[f64], row_count: usize) -> NodeId {
    let grid = Grid::new(vec![row_count]);
    let width = leaves.len() / row_count;
    let mut columns = (0..width).map(|column| leaves.iter().skip(column).step_by(width).copied());
    let mut nodes: Vec<NodeId> = Vec::new();
    for &shape_node in shape_nodes {
        let mut column = || columns.next().expect("each leaf has a column");
        nodes.push(match shape_node {
            ShapeNode::Constant => grid.lift(graph, column().collect()),
            ShapeNode::Load(array) => {
                IndexMap::of(&grid, column().map(|position| position as u32).collect::<Vec<_>>()).load(graph, array, 0)
            }
            ShapeNode::Unary(operation, a) => graph.unary(operation, nodes[a]),
            ShapeNode::Binary(operation, a, b) => graph.binary(operation, nodes[a], nodes[b]),
            ShapeNode::Select(a, b, c) => graph.select(nodes[a], nodes[b], nodes[c]),
        });
    }
    nodes[nodes.len() - 1]
}
