//! Finds the kinks that may be convex, from the form of a program.

use rustc_hash::{FxHashMap, FxHashSet};

use super::dependence::{Kink, Monotonicity, monotone_operands};
use super::stages::{Site, Stages, values_at};
use crate::bounds::Bounds;
use crate::model::Grid;
use crate::program::{ArrayId, Binary, Node, NodeId, Program, Source, Unary};

/// Two sums that agree to this share are taken for one expression in two spellings.
const SAME_SUM: f64 = 1e-12;

/// The multiples of this, less their whole parts, never repeat.
const GOLDEN_RATIO: f64 = 1.618_033_988_749_895;

/// What the problem's dependence on a node may be, for some data.
#[derive(Clone, Copy, Default)]
struct Possible {
    monotonicity: Monotonicity,
    /// Whether it is also read by an operation that is neither monotone nor a candidate.
    is_blocked: bool,
}

impl Possible {
    const BLOCKED: Self = Self { monotonicity: Monotonicity::MIXED, is_blocked: true };

    fn include(&mut self, other: Self) {
        self.monotonicity |= other.monotonicity;
        self.is_blocked |= other.is_blocked;
    }
}

/// The kinks that reach the objective and the constraints only through monotone operations and other such kinks,
/// and the nodes on those paths.
pub struct Candidates(FxHashSet<Site>);

impl Candidates {
    /// `excluded` kinks are no candidates.
    pub fn new(stages: &mut Stages, program: &Program, excluded: &FxHashSet<Site>) -> Self {
        let kinked = kinked_nodes(stages);
        let possible = |monotonicity| Possible { monotonicity, is_blocked: false };
        let mut arrays = FxHashMap::from_iter([(stages.objective, possible(Monotonicity::INCREASING))]);
        arrays.extend(program.constraints.map(|rows| (rows.values, possible(Monotonicity::MIXED))));
        let mut sites = FxHashSet::default();
        for stage in (0..stages.list.len()).rev() {
            let mut nodes = FxHashMap::<NodeId, Possible>::default();
            for (root, array) in stages.list[stage].roots().zip(stages.list[stage].arrays_written()) {
                nodes.entry(root).or_default().include(arrays.get(&array).copied().unwrap_or_default());
            }
            for node in stages.tape(stage).into_iter().rev().filter(|node| kinked.contains(node)) {
                let site = Site { stage, node };
                let own = if excluded.contains(&site) { Possible::BLOCKED } else { nodes[&node] };
                if let Node::Load(access) = stages.graph.node(node) {
                    arrays.entry(access.array).or_default().include(own);
                }
                let operands = passed_on(stages, node, own);
                if operands.is_some() {
                    sites.insert(site);
                }
                let blocked = || stages.graph.node(node).operands().map(|id| (id, Possible::BLOCKED)).collect();
                for (operand, possible) in operands.unwrap_or_else(blocked) {
                    nodes.entry(operand).or_default().include(possible);
                }
            }
        }
        Self(sites)
    }

    pub fn contains(&self, site: Site) -> bool {
        self.0.contains(&site)
    }

    pub fn entry_count(&self, stages: &Stages) -> usize {
        self.0.iter().map(|&site| stages.grid(site).len()).sum()
    }

    pub fn has_kink(&self, stages: &Stages) -> bool {
        self.0.iter().any(|site| Kink::of(&stages.graph, site.node).is_some())
    }

    /// The candidates that bend just where another operation does, which stays. The two may cancel, as in the smooth
    /// `max(z, 0) + log(1 + exp(-abs(z)))`, and rewriting one would then make a kink where there was none.
    ///
    /// They are told by the sum of the distances from the bend, at a point with no symmetry.
    pub fn coinciding(&self, stages: &Stages, bounds: &Bounds) -> FxHashSet<Site> {
        let mut graph = stages.graph.clone();
        let mut bends = Vec::new();
        for stage in 0..stages.list.len() {
            for node in stages.tape(stage).into_iter().filter(|&node| stages.graph.source(node) == Source::Variable) {
                let distance = match graph.node(node) {
                    Node::Unary(Unary::Abs | Unary::Sign, a) => a,
                    Node::Binary(Binary::Max | Binary::Min | Binary::Less | Binary::LessOrEqual, a, b) => {
                        graph.subtract(a, b)
                    }
                    _ => continue,
                };
                bends.push((Site { stage, node }, distance));
            }
        }
        if bends.iter().all(|&(site, _)| self.contains(site)) {
            return FxHashSet::default();
        }
        let array = graph.array(bends.len(), Source::Variable);
        let infinity = graph.constant(f64::INFINITY);
        for (index, &(site, distance)) in bends.iter().enumerate() {
            let size = graph.unary(Unary::Abs, distance);
            let is_finite = graph.binary(Binary::Less, size, infinity);
            let term = graph.only_if(is_finite, size);
            Grid::new(Vec::new()).write(&mut graph, &stages.grid(site).extents, term, array, index);
        }
        let sums = values_at(&graph, stages.variables, &irregular_point(bounds), array);
        let sums = bends.iter().map(|&(site, _)| site).zip(sums.iter().copied());
        let (candidates, mut staying): (Vec<_>, Vec<_>) = sums.partition(|&(site, _)| self.contains(site));
        staying.sort_by(|a, b| a.1.total_cmp(&b.1));
        let coincides = |sum: f64| {
            let nearest = staying.partition_point(|&(_, other)| other < sum * (1.0 - SAME_SUM));
            staying.get(nearest).is_some_and(|&(_, other)| other < sum * (1.0 + SAME_SUM))
        };
        candidates.into_iter().filter(|&(_, sum)| coincides(sum)).map(|(site, _)| site).collect()
    }
}

/// What a candidate passes on to its operands. `None` if the node is no candidate.
fn passed_on(stages: &mut Stages, id: NodeId, own: Possible) -> Option<Vec<(NodeId, Possible)>> {
    let graph = &mut stages.graph;
    let node = graph.node(id);
    match Kink::of(graph, id) {
        _ if own.is_blocked => None,
        Some(kink) if !own.monotonicity.contains(kink.convex_under()) => None,
        Some(Kink::Abs) => Some(node.operands().map(|operand| (operand, Possible::BLOCKED)).collect()),
        Some(kink) => {
            let possible = Possible { monotonicity: kink.convex_under(), ..own };
            Some(node.operands().map(|operand| (operand, possible)).collect())
        }
        None if matches!(node, Node::Load(_)) => Some(Vec::new()),
        None => {
            let operands = monotone_operands(graph, &stages.signs, id)?.into_iter().map(|(operand, slope)| {
                let monotonicity = own.monotonicity.through(graph.as_constant(slope).unwrap_or(f64::NAN));
                (operand, Possible { monotonicity, ..own })
            });
            Some(operands.collect())
        }
    }
}

/// The nodes that are kinks, or depend on one.
fn kinked_nodes(stages: &Stages) -> FxHashSet<NodeId> {
    let mut nodes = FxHashSet::default();
    let mut arrays = FxHashSet::<ArrayId>::default();
    for (number, stage) in stages.list.iter().enumerate() {
        for id in stages.tape(number) {
            let inherits = match stages.graph.node(id) {
                Node::Load(access) => arrays.contains(&access.array),
                node => node.operands().any(|operand| nodes.contains(&operand)),
            };
            if inherits || Kink::of(&stages.graph, id).is_some() {
                nodes.insert(id);
            }
        }
        let written = stage.roots().zip(stage.arrays_written());
        arrays.extend(written.filter(|(root, _)| nodes.contains(root)).map(|(_, array)| array));
    }
    nodes
}

/// A sequence between 0 and 1 with no repeats and no equal differences.
pub fn irregular(i: usize) -> f64 {
    ((i + 1) as f64 * GOLDEN_RATIO).fract().sqrt()
}

/// A point of the box near 0, whose coordinates all differ where the box allows that.
fn irregular_point(bounds: &Bounds) -> Vec<f64> {
    let coordinate = |i: usize| {
        let near = bounds.nearest(i, 0.0);
        bounds.shifted(i, near, irregular(i) * (0.5 * (bounds.upper[i] - bounds.lower[i])).min(1.0))
    };
    (0..bounds.len()).map(coordinate).collect()
}
