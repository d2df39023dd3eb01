//! Lowers reductions, and keeps the sums that may become terms of the objective.

use rustc_hash::FxHashMap;

use super::operation::count;
use super::reshape::{Value, domain_of};
use super::triangle::over_triangle;
use crate::indices::{Blocks, Indices, Runs};
use crate::model::fault::{Outcome, Span};
use crate::model::lower::{
    Grid, MAX_POINTS, MAX_PRODUCT_POINTS, MAX_UNROLLED, StagedSum, combine, fold_in_pairs, require_points,
    require_room, submit, substitute_point,
};
use crate::model::syntax::Operator;
use crate::program::{
    Affine, ArrayId, Binary, Graph, MAX_AXES, Node, NodeId, Output, Source, Term, is_product_of_arrays,
};

#[derive(Default)]
pub struct Sums {
    /// The sums over whole arrays, by the node that reads each.
    pub whole: FxHashMap<NodeId, StagedSum>,
    /// The summand of each entry of an array of sums.
    summands: FxHashMap<ArrayId, (Affine, NodeId)>,
}

impl Sums {
    /// Reduces an array of some `shape` over the axes from `kept` on.
    pub fn reduce(
        &mut self,
        graph: &mut Graph,
        operator: Operator,
        source: &Value,
        (shape, kept): (&[usize], usize),
    ) -> Outcome<Value> {
        let domain = domain_of(&shape[..kept])?;
        let rank = domain.len();
        let extents = if rank == 0 { source.domain.clone() } else { domain_of(shape)? };
        let mut term = Term { value: source.over(graph, &extents)?, extents };
        let len = count(&term.extents[rank..]);
        if len <= MAX_UNROLLED {
            return Ok(Value { domain, node: written_out(graph, operator, &term, rank) });
        }
        let is_product = operator == Operator::Add && is_product_of_arrays(graph, &term.extents, term.value);
        require_points(
            count(&term.extents),
            if is_product { MAX_PRODUCT_POINTS } else { MAX_POINTS },
            Span::default(),
        )?;
        if operator == Operator::Add && rank == 0 {
            term = over_pairs(graph, &term).unwrap_or(term);
        }
        let rows = Grid::along(&domain, graph.axes(term.value));
        require_room(rows.len(), Span::default())?;
        if operator != Operator::Add {
            let points = Grid::new([&rows.extents, &term.extents[rank..]].concat());
            require_room(points.len(), Span::default())?;
            let array = points.store(graph, &[], term.value);
            return Ok(Value { domain, node: fold_in_pairs(graph, operator, &rows, array, len) });
        }
        let array = rows.store(graph, &term.extents[rank..], term.value);
        let node = graph.load(array, rows.at);
        self.summands.insert(array, (rows.at, term.value));
        if rank == 0 {
            self.whole.insert(node, StagedSum { term, outer: Vec::new(), is_dense: true });
        }
        Ok(Value { domain, node })
    }

    /// `value`, made an explicit 0 on each diagonal where it is 0 whatever the variables are. The root of a distance
    /// between all points then has the slope 0 there, and not infinity times 0.
    pub fn with_zero_diagonals(&self, graph: &mut Graph, value: &Value) -> NodeId {
        let axes = 0..value.domain.len();
        let pairs = axes.clone().flat_map(|first| (first + 1..axes.end).map(move |second| [first, second]));
        let mut node = value.node;
        for pair in pairs.filter(|&[first, second]| value.domain[first] == value.domain[second]) {
            if graph.source(node) == Source::Variable && self.vanishes(graph, value.node, pair) {
                let [first, second] = pair.map(|axis| graph.build(Node::Index(Affine::axis(axis))));
                let is_diagonal = graph.binary(Binary::Equal, first, second);
                let zero = graph.constant(0.0);
                node = graph.select(is_diagonal, zero, node);
            }
        }
        node
    }

    fn vanishes(&self, graph: &mut Graph, node: NodeId, [first, second]: [usize; 2]) -> bool {
        let summand = match graph.node(node) {
            Node::Load(load) => self.summands.get(&load.array).filter(|(at, _)| load.table.is_none() && load.at == *at),
            _ => None,
        };
        let axes: [_; MAX_AXES] = std::array::from_fn(|axis| Affine::axis(if axis == second { first } else { axis }));
        graph.substitute(summand.map_or(node, |&(_, summand)| summand), &axes).is_some_and(|diagonal| {
            let cancelled = graph.rewrite(&[diagonal], |graph, _, node| match node {
                Node::Binary(Binary::Subtract, a, b) if a == b => graph.constant(0.0),
                _ => graph.build(node),
            });
            graph.as_constant(cancelled[0]) == Some(0.0)
        })
    }
}

/// The reduction over the axes from `rank` on, as one expression.
fn written_out(graph: &mut Graph, operator: Operator, Term { extents, value }: &Term, rank: usize) -> NodeId {
    let points = Grid::along(extents, u8::MAX << rank).points();
    let parts = points.map(|point| substitute_point(graph, *value, rank, &point)).collect();
    combine(graph, operator, parts)
}

/// A sum over a list of pairs, and perhaps over a few coordinates of each, as a sum over a triangle.
fn over_pairs(graph: &mut Graph, term: &Term) -> Option<Term> {
    let value = (count(&term.extents[1..]) <= MAX_UNROLLED).then(|| written_out(graph, Operator::Add, term, 1))?;
    over_triangle(graph, term.extents[0], value)
}

/// The sums of the entries of a vector, or of the rows of a matrix, in `starts[r]..starts[r + 1]`.
pub fn segment_sums(graph: &mut Graph, source: &Value, starts: &[u32]) -> Outcome<Value> {
    let count = starts[starts.len() - 1] as usize;
    if source.len() > count {
        return sums_of_rows(graph, source, starts, [count, source.len() / count]);
    }
    let value = source.over(graph, &domain_of(&[source.len()])?)?;
    let len = starts.len() - 1;
    let array = graph.array(len, graph.source(value));
    let stage = graph.segmented_stage(starts.to_vec(), Output::set(value, array, Affine::axis(0)));
    submit(graph, vec![stage]);
    Ok(Value { domain: domain_of(&[len])?, node: graph.load(array, Affine::row_major(&[len])) })
}

fn sums_of_rows(graph: &mut Graph, source: &Value, starts: &[u32], extents @ [_, width]: [usize; 2]) -> Outcome<Value> {
    let shape = [starts.len() - 1, width];
    require_room(count(&shape), Span::default())?;
    let targets = Blocks::new(Indices::from(Runs::between(starts)).map(|row| row * width as u32), width, 1);
    let array = graph.array(count(&shape), graph.source(source.node));
    let direct =
        (source.domain == extents).then(|| graph.sum_into_blocks(source.node, &targets, array, 0..count(&shape)));
    let stage = match direct.flatten() {
        Some(stage) => stage,
        None => {
            let stored = Grid::new(source.domain.clone()).store(graph, &[], source.node);
            let entry = graph.load(stored, Affine::row_major(&extents));
            graph.sum_into_blocks(entry, &targets, array, 0..count(&shape)).expect("an array's rows are blocks")
        }
    };
    submit(graph, vec![stage]);
    let domain = domain_of(&shape)?;
    Ok(Value { node: graph.load(array, Affine::row_major(&domain)), domain })
}
