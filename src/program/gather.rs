//! Turns the scatter of reverse differentiation into gathers, so that no entry has two writers and no sum depends on
//! the order in which threads run.
//!
//! An affine read is inverted symbolically: the adjoint of `x[i+p]` is a sum over `p` of the partial at `i - p`.
//! Reads that differ by a shift go in one stage. Any other read stores its partials, and sums them through the
//! inverse of its table.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::{
    Access, Affine, ArrayId, Binary, FullReduction, Graph, MIN_POINTS, Node, NodeId, Output, Source, Stage, Unary,
};
use crate::indices::{Indices, Order, sort_by_target};

/// How many of the latest groups a contribution may join. Looking at all would take quadratic time.
const GROUPS_SEARCHED: usize = 32;
/// The most contributions in one stage, which bounds the size of its tape and its shader.
const MAX_GROUP_LEN: usize = 128;
/// So many unused points cost less than starting another stage.
const FREE_PADDING: usize = 32;

/// At each point of a domain, `partial` belongs to the entry of an adjoint that `access` reads.
pub struct Contribution {
    pub extents: Vec<usize>,
    pub access: Access,
    pub partial: NodeId,
    /// A term of the objective over the same domain, to be summed on the way.
    pub term: Option<NodeId>,
}

impl Contribution {
    /// Whether the contribution is gathered through a symbolic inverse.
    pub fn is_stencil(&self) -> bool {
        self.access.table.is_none() && self.access.at.axes() != 0
    }
}

/// The entries `first + sum of strides[k] * c[k]`, for `c[k] < extents[k]`, with falling positive strides.
#[derive(Clone)]
struct Grid {
    first: i64,
    strides: Vec<i64>,
    extents: Vec<usize>,
}

impl Grid {
    fn count(&self) -> usize {
        self.extents.iter().product()
    }

    /// Whether the entries are distinct, and inside an array of length `len`.
    fn fits(&self, len: usize) -> bool {
        let mut span = 0;
        for (&stride, &extent) in self.strides.iter().zip(&self.extents).rev() {
            if stride <= span {
                return false;
            }
            span += stride * (extent as i64 - 1);
        }
        self.first >= 0 && self.first + span < len as i64
    }

    /// The least grid that holds both, if that adds at most half, and where each of the two starts in it.
    fn union(&self, other: &Self, len: usize) -> Option<(Self, Vec<i64>, Vec<i64>)> {
        let mut union = self.clone();
        let mut own_start = Vec::new();
        let mut other_start = Vec::new();
        let mut distance = other.first - self.first;
        for (level, &stride) in self.strides.iter().enumerate() {
            let shift = (distance + stride / 2).div_euclid(stride);
            distance -= shift * stride;
            let low = shift.min(0);
            let high = (self.extents[level] as i64).max(shift + other.extents[level] as i64);
            union.first += low * stride;
            union.extents[level] = (high - low) as usize;
            own_start.push(-low);
            other_start.push(shift - low);
        }
        let larger = self.count().max(other.count());
        let dense = || union.count() <= larger + larger / 2 + FREE_PADDING;
        (distance == 0 && union.fits(len) && dense()).then_some((union, own_start, other_start))
    }
}

/// A contribution, seen from the entries that it goes to.
struct Inverse {
    contribution: Contribution,
    /// For each level of the grid, the axis of the contribution's domain that is solved for.
    pivots: Vec<usize>,
    /// The other axes, which are summed over.
    folded: Vec<usize>,
    /// Where the contribution's own grid starts in its group's.
    start: Vec<i64>,
}

/// Contributions that one stage gathers.
struct Group {
    grid: Grid,
    folded_extents: Vec<usize>,
    members: Vec<Inverse>,
}

/// Appends the stages that set `adjoint` to the sum of some contributions.
pub struct Gatherer<'a> {
    graph: &'a mut Graph,
    stages: &'a mut Vec<Stage>,
    adjoint: ArrayId,
    objective: ArrayId,
    written: bool,
}

impl<'a> Gatherer<'a> {
    pub fn new(graph: &'a mut Graph, stages: &'a mut Vec<Stage>, adjoint: ArrayId, objective: ArrayId) -> Self {
        Self { graph, stages, adjoint, objective, written: false }
    }

    pub fn gather(mut self, contributions: Vec<Contribution>) {
        let len = self.graph.len(self.adjoint);
        let mut groups = Vec::new();
        let mut single_entries = Vec::new();
        let mut irregular = Vec::new();
        for contribution in contributions {
            match (contribution.access.table, invert(&contribution)) {
                (None, (grid, ..)) if grid.strides.is_empty() => single_entries.push(contribution),
                (None, (grid, pivots, folded)) if grid.fits(len) => {
                    let start = vec![0; pivots.len()];
                    join(&mut groups, grid, Inverse { contribution, pivots, folded, start }, len);
                }
                _ => irregular.push(contribution),
            }
        }
        // A stage that covers the whole array goes first, and saves clearing it.
        groups.sort_by_key(|group| Reverse(group.grid.count()));
        for group in groups {
            irregular.extend(self.gather_group(group));
        }
        self.gather_through_table(irregular);
        self.gather_single_entries(single_entries);
        self.adds(0);
    }

    /// Whether a stage about to write `count` distinct entries must add to them. Clears the array first if need be.
    fn adds(&mut self, count: usize) -> bool {
        let len = self.graph.len(self.adjoint);
        if !std::mem::replace(&mut self.written, true) {
            if count == len {
                return false;
            }
            let zero = Output::set(self.graph.constant(0.0), self.adjoint, Affine::axis(0));
            self.stages.push(Stage::folding(&[len], 0, zero));
        }
        true
    }

    fn sum_terms(&mut self, stage: &mut Stage, terms: Vec<NodeId>) {
        if !terms.is_empty() {
            stage.reductions.push(FullReduction::sum(self.graph.sum(terms), self.objective, 0));
        }
    }

    /// Returns the contributions whose inverse would overflow a stride.
    fn gather_group(&mut self, Group { grid, folded_extents, members }: Group) -> Vec<Contribution> {
        let extents = [grid.extents.as_slice(), &folded_extents].concat();
        let mut partials = Vec::new();
        let mut terms = Vec::new();
        let mut refused = Vec::new();
        for member in members {
            let Some(partial) = self.moved(&member, member.contribution.partial, &extents) else {
                refused.push(member.contribution);
                continue;
            };
            partials.push(partial);
            let Some(term) = member.contribution.term else { continue };
            if let Some(moved) = self.moved(&member, term, &extents).filter(|_| folded_extents.is_empty()) {
                terms.push(moved);
            } else {
                self.sum_term_alone(&member.contribution.extents, Some(term));
            }
        }
        let mut at = Affine { offset: grid.first, ..Affine::default() };
        at.strides.iter_mut().zip(&grid.strides).for_each(|(stride, &level)| *stride = level as i32);
        let output = Output { value: self.graph.sum(partials), array: self.adjoint, at, add: self.adds(grid.count()) };
        let mut stage = Stage::folding(&extents, folded_extents.len(), output);
        self.sum_terms(&mut stage, terms);
        self.stages.push(stage);
        refused
    }

    /// `value` as a function of the grid's coordinates and the folded axes, and 0 outside its own domain.
    fn moved(&mut self, member: &Inverse, value: NodeId, extents: &[usize]) -> Option<NodeId> {
        let Contribution { extents: own_extents, access, .. } = &member.contribution;
        let strides = access.at.strides.map(i64::from);
        let mut axes = vec![Affine::default(); own_extents.len()];
        for (position, &axis) in member.folded.iter().enumerate() {
            axes[axis] = Affine::axis(member.pivots.len() + position);
        }
        // On each level, coordinate - start = sum over its axes of i, or of (extent - 1 - i) for a negative stride.
        let forwards = |axis: usize, coordinate: Affine| match strides[axis] > 0 {
            true => Some(coordinate),
            false => Affine::constant(own_extents[axis] - 1).plus_multiple(-1, coordinate),
        };
        for (level, &pivot) in member.pivots.iter().enumerate() {
            let mut rest = Affine::axis(level).shifted(-member.start[level]);
            for &axis in member.folded.iter().filter(|&&axis| strides[axis].abs() == strides[pivot].abs()) {
                rest = rest.plus_multiple(-1, forwards(axis, axes[axis])?)?;
            }
            axes[pivot] = forwards(pivot, rest)?;
        }
        let mut value = self.graph.substitute(value, &axes)?;
        for &pivot in &member.pivots {
            let at = axes[pivot];
            let limit = own_extents[pivot];
            let (least, greatest) = at.range(extents);
            if least < 0 || greatest >= limit as i64 {
                value = self.graph.build(Node::Guard { value, at, limit: limit as u32 });
            }
        }
        Some(value)
    }

    /// A variable that every row reads gets a full reduction, in one pass for all such variables.
    fn gather_single_entries(&mut self, contributions: Vec<Contribution>) {
        for (extents, contributions) in by_domain(contributions) {
            let mut sums = BTreeMap::<usize, Vec<NodeId>>::new();
            for contribution in &contributions {
                sums.entry(contribution.access.at.offset as usize).or_default().push(contribution.partial);
            }
            let add = self.adds(sums.len());
            let mut stage = Stage::over(&extents);
            for (index, partials) in sums {
                stage
                    .reductions
                    .push(FullReduction { add, ..FullReduction::sum(self.graph.sum(partials), self.adjoint, index) });
            }
            self.sum_terms(&mut stage, contributions.iter().filter_map(|contribution| contribution.term).collect());
            self.stages.push(stage);
        }
    }

    fn gather_through_table(&mut self, mut contributions: Vec<Contribution>) {
        contributions.retain(|contribution| self.gather_blocks(contribution).is_none());
        if contributions.is_empty() {
            return;
        }
        if let [contribution] = &contributions[..]
            && self.is_plain_product(contribution.partial)
        {
            return self.gather_transposed(contribution);
        }
        let count = contributions.iter().map(|contribution| contribution.extents.iter().product::<usize>()).sum();
        let stored = self.graph.array(count, Source::Variable);
        let mut targets = Vec::with_capacity(count);
        for (extents, contributions) in by_domain(contributions) {
            let mut stage = Stage::over(&extents);
            for Contribution { access, partial, .. } in &contributions {
                stage.outputs.push(Output::set(
                    *partial,
                    stored,
                    Affine::row_major(&extents).shifted(targets.len() as i64),
                ));
                targets.extend_from_slice(self.graph.entries_read(*access, &extents).entries());
            }
            self.sum_terms(&mut stage, contributions.iter().filter_map(|contribution| contribution.term).collect());
            self.stages.push(stage);
        }
        let len = self.graph.len(self.adjoint);
        let (starts, order) = sort_by_target(targets, len);
        let value = self.graph.load_through(stored, order, Affine::axis(0));
        self.sum_segments(0, starts.into(), value);
    }

    /// Takes a contribution to rows that a table picks, if it is a multiple of other rows. That makes a pass over all
    /// the entries between them, so contributions with fewer points are better off sharing one.
    fn gather_blocks(&mut self, Contribution { extents, access, partial, term }: &Contribution) -> Option<()> {
        let &[count, len] = &extents[..] else { return None };
        if access.table.is_none() || access.at.strides[1] == 0 || count * len < MIN_POINTS {
            return None;
        }
        let targets = self.graph.blocks_read(*access, [count, len])?;
        let span = Some(Indices::Blocks(targets.clone()).span()).filter(|span| span.len() <= count * len)?;
        let mut stage = self.graph.sum_into_blocks(*partial, &targets, self.adjoint, span.clone())?;
        stage.outputs[0].add = self.adds(span.len());
        self.stages.push(stage);
        self.sum_term_alone(extents, *term);
        Some(())
    }

    fn sum_term_alone(&mut self, extents: &[usize], term: Option<NodeId>) {
        if let Some(term) = term {
            let mut stage = Stage::over(extents);
            self.sum_terms(&mut stage, vec![term]);
            self.stages.push(stage);
        }
    }

    /// Into the entries from `first` on.
    fn sum_segments(&mut self, first: usize, starts: Arc<Vec<u32>>, value: NodeId) {
        let at = Affine::axis(0).shifted(first as i64);
        let output = Output { value, array: self.adjoint, at, add: self.adds(starts.len() - 1) };
        self.stages.push(self.graph.segmented_stage(starts, output));
    }

    /// Whether a partial is a product with at most one factor that is not data, as that of a sparse matrix is.
    fn is_plain_product(&self, partial: NodeId) -> bool {
        let is_factor =
            |id| matches!(self.graph.node(id), Node::Constant(_) | Node::Load(_) | Node::Binary(Binary::Multiply, ..));
        let varies = |load: &Access| self.graph.array_source(load.array) == Source::Variable;
        self.graph.tape(&[partial]).into_iter().all(is_factor)
            && self.graph.loads(&[partial]).filter(varies).count() <= 1
    }

    /// Evaluates the partials in the order of their targets, from reordered copies of the constants. Nothing is stored,
    /// and the one scattered read is of a short vector.
    fn gather_transposed(&mut self, Contribution { extents, access, partial, term }: &Contribution) {
        let targets = self.graph.entries_read(*access, extents);
        let len = self.graph.len(self.adjoint);
        let mirrored = if extents.len() == 1 { self.graph.mirrored(*partial, targets.entries(), len) } else { None };
        if let Some((starts, value)) = mirrored {
            self.sum_segments(0, starts.into(), value);
        } else {
            let order = Arc::new(Order::new(targets.clone(), targets.span()));
            let value = self.graph.rewrite(&[*partial], |graph, _, node| match node {
                Node::Load(load) => graph.reordered_load(load, extents, &order),
                _ => graph.build(node),
            });
            self.sum_segments(order.first, order.starts.clone(), value[0]);
        }
        self.sum_term_alone(extents, *term);
    }
}

/// Whether `value` is a constant times entries of two arrays, whose gradient needs no memory for each point.
pub fn is_product_of_arrays(graph: &Graph, extents: &[usize], value: NodeId) -> bool {
    let is_factor = |id| match graph.node(id) {
        Node::Constant(_) | Node::Binary(Binary::Multiply, ..) | Node::Unary(Unary::Negate, _) => true,
        Node::Binary(Binary::Divide, _, divisor) => graph.as_constant(divisor).is_some(),
        Node::Load(access) if access.table.is_none() => {
            let contribution = Contribution { extents: extents.to_vec(), access, partial: id, term: None };
            graph.source(id) != Source::Variable || invert(&contribution).0.fits(graph.len(access.array))
        }
        _ => false,
    };
    let array_count = graph.loads(&[value]).filter(|load| load.at.axes() != 0).count();
    graph.tape(&[value]).into_iter().all(is_factor) && array_count == 2
}

/// The grid that an affine contribution writes, the axes solved for, and those summed over.
///
/// Axes whose strides have one size form a level of the grid. Solving for its longest axis wastes least on guards.
fn invert(Contribution { extents, access, .. }: &Contribution) -> (Grid, Vec<usize>, Vec<usize>) {
    let size = |axis: usize| i64::from(access.at.strides[axis]).abs();
    let mut axes: Vec<_> = (0..extents.len()).filter(|&axis| extents[axis] > 1 && size(axis) > 0).collect();
    axes.sort_by_key(|&axis| Reverse((size(axis), extents[axis])));
    let mut grid = Grid { first: access.at.range(extents).0, strides: Vec::new(), extents: Vec::new() };
    let mut pivots = Vec::new();
    for level in axes.chunk_by(|&a, &b| size(a) == size(b)) {
        pivots.push(level[0]);
        grid.strides.push(size(level[0]));
        grid.extents.push(1 + level.iter().map(|&axis| extents[axis] - 1).sum::<usize>());
    }
    let folded = (0..extents.len()).filter(|axis| extents[*axis] > 1 && !pivots.contains(axis)).collect();
    (grid, pivots, folded)
}

/// Adds a contribution to a recent group that it fits, or starts a new one.
fn join(groups: &mut Vec<Group>, grid: Grid, mut inverse: Inverse, len: usize) {
    let folded_extents: Vec<_> = inverse.folded.iter().map(|&axis| inverse.contribution.extents[axis]).collect();
    for group in groups.iter_mut().rev().take(GROUPS_SEARCHED) {
        if group.folded_extents == folded_extents
            && group.grid.strides == grid.strides
            && group.members.len() < MAX_GROUP_LEN
            && let Some((union, moved_by, start)) = group.grid.union(&grid, len)
        {
            for member in &mut group.members {
                member.start.iter_mut().zip(&moved_by).for_each(|(start, by)| *start += by);
            }
            inverse.start = start;
            group.grid = union;
            return group.members.push(inverse);
        }
    }
    groups.push(Group { grid, folded_extents, members: vec![inverse] });
}

fn by_domain(contributions: Vec<Contribution>) -> BTreeMap<Vec<usize>, Vec<Contribution>> {
    let mut domains = BTreeMap::<_, Vec<_>>::new();
    for contribution in contributions {
        domains.entry(contribution.extents.clone()).or_default().push(contribution);
    }
    domains
}
