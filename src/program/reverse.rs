//! The gradient of a program: its stages in reverse, as more stages.

use rustc_hash::FxHashMap;

use super::gather::{Contribution, Gatherer};
use super::structure::{MIN_PAIRED_EXTENT, nest_sparse_form};
use super::{
    Access, Affine, ArrayId, Fold, FullReduction, Graph, Node, NodeId, Output, Program, Routine, Source, Stage,
};
use crate::indices::{Indices, Runs};

/// What writing a partial derivative to memory and reading it back costs, in additions.
const STORAGE_COST: usize = 24;

impl Program {
    /// The routine of the vectors `[x, gradient]` whose one result is the objective.
    pub fn gradient(&self) -> Routine {
        let mut graph = self.graph.clone();
        let gradient = graph.array(self.variable_count(), Source::Variable);
        let [scalars, results] = [0, 1].map(|len| graph.array(len, Source::Variable));
        let mut forward = self.objective_stages();
        let mut terms = self.terms.clone();
        for term in &mut terms {
            if let Some((product, nested)) = nest_sparse_form(&mut graph, self.variables, term) {
                forward.push(product);
                *term = nested;
            }
        }
        let mut sweep = ReverseSweep {
            graph: &mut graph,
            stages: forward.clone(),
            contributions: FxHashMap::default(),
            adjoints: FxHashMap::default(),
            objective: results,
        };
        let one = sweep.graph.constant(1.0);
        for term in &terms {
            sweep.distribute(&term.extents, &[(term.value, one)], Some(term.value));
        }
        for stage in forward.iter().rev() {
            // What is read only through a comparison or a rounding has no adjoint.
            if !stage.arrays_written().any(|array| sweep.has_adjoint(array)) {
                continue;
            }
            if let Some((extents, value, targets)) = sweep.graph.as_sum_into_blocks(stage) {
                let array = sweep.adjoint(targets.array);
                let seed = sweep.graph.build(Node::Load(Access { array, ..targets }));
                sweep.distribute(&extents, &[(value, seed)], None);
            } else {
                let seeds = sweep.seeds(stage);
                sweep.distribute(&stage.extents, &seeds, None);
            }
        }
        sweep.gather(self.variables, gradient);
        let stages = sweep.finish();
        Routine { graph, stages, vectors: vec![self.variables, gradient], scalars, results }
    }
}

struct ReverseSweep<'a> {
    graph: &'a mut Graph,
    stages: Vec<Stage>,
    /// The contributions to the adjoint of each array, from its readers.
    contributions: FxHashMap<ArrayId, Vec<Contribution>>,
    adjoints: FxHashMap<ArrayId, ArrayId>,
    objective: ArrayId,
}

impl ReverseSweep<'_> {
    /// Pairs each value that a stage writes with its adjoint. All its readers come later, so they have been swept.
    fn seeds(&mut self, stage: &Stage) -> Vec<(NodeId, NodeId)> {
        let mut seeds = Vec::new();
        for output in &stage.outputs {
            let adjoint = self.adjoint(output.array);
            let seed = match stage.fold {
                Fold::Axes(_) => self.graph.load(adjoint, output.at),
                Fold::Segments(starts) => {
                    let entry = |row: u32| (output.at.offset + i64::from(row) * i64::from(output.at.strides[0])) as u32;
                    let entries = Indices::from(Runs::between(self.graph.entries(starts))).map(entry);
                    self.graph.load_through(adjoint, entries, Affine::axis(0))
                }
            };
            seeds.push((output.value, seed));
        }
        for reduction in &stage.reductions {
            let adjoint = self.adjoint(reduction.array);
            seeds.push((reduction.value, self.graph.load(adjoint, Affine::constant(reduction.index))));
        }
        seeds
    }

    fn has_adjoint(&self, array: ArrayId) -> bool {
        self.adjoints.contains_key(&array) || self.contributions.contains_key(&array)
    }

    fn adjoint(&mut self, array: ArrayId) -> ArrayId {
        if let Some(&adjoint) = self.adjoints.get(&array) {
            return adjoint;
        }
        let adjoint = self.graph.array(self.graph.len(array), Source::Variable);
        self.adjoints.insert(array, adjoint);
        self.gather(array, adjoint);
        adjoint
    }

    fn gather(&mut self, array: ArrayId, adjoint: ArrayId) {
        let contributions = self.contributions.remove(&array).unwrap_or_default();
        Gatherer::new(self.graph, &mut self.stages, adjoint, self.objective).gather(contributions);
    }

    /// Differentiates the expressions of one domain, and files a contribution for each load. A term of the objective
    /// is summed with one of its contributions, so that the value costs no pass of its own.
    fn distribute(&mut self, extents: &[usize], seeds: &[(NodeId, NodeId)], mut term: Option<NodeId>) {
        let mut contributions = Vec::new();
        for (load, partial) in self.graph.partials(seeds) {
            if let Node::Load(access) = self.graph.node(load) {
                contributions.push(Contribution { extents: extents.to_vec(), access, partial, term: None });
            }
        }
        let summed = self.sum_over_pairs(extents, &mut contributions, &mut term);
        let mut stage = Stage::over(extents);
        if self.storing_is_cheaper(&contributions) {
            let at = Affine::row_major(extents);
            let mut stored = FxHashMap::default();
            for contribution in contributions.iter_mut().filter(|contribution| contribution.is_stencil()) {
                let array = *stored.entry(contribution.partial).or_insert_with(|| {
                    let array = self.graph.array(stage.point_count(), Source::Variable);
                    stage.outputs.push(Output::set(contribution.partial, array, at));
                    array
                });
                contribution.partial = self.graph.load(array, at);
            }
        } else if let Some(contribution) = contributions.first_mut() {
            contribution.term = term.take();
        }
        stage.reductions.extend(term.map(|term| FullReduction::sum(term, self.objective, 0)));
        if stage.roots().next().is_some() {
            self.stages.push(stage);
        }
        for contribution in contributions.into_iter().chain(summed) {
            self.contributions.entry(contribution.access.array).or_default().push(contribution);
        }
    }

    /// Over pairs `(i, j)`, several partials go to entries that depend on `i` alone or on `j` alone. One stage sums all
    /// of the first kind over `j`, with the term, and the next all of the second over `i`, so that they share their
    /// work. Takes those contributions, and returns the contributions of their sums.
    fn sum_over_pairs(
        &mut self,
        extents: &[usize],
        contributions: &mut Vec<Contribution>,
        term: &mut Option<NodeId>,
    ) -> Vec<Contribution> {
        let is_one_sided = |contribution: &Contribution| contribution.access.at.axes().count_ones() <= 1;
        let is_pairs = extents.len() == 2 && extents.iter().all(|&extent| extent >= MIN_PAIRED_EXTENT);
        let has_side = |contribution: &&Contribution| contribution.access.at.axes().count_ones() == 1;
        if !is_pairs || contributions.iter().filter(has_side).count() < 2 {
            return Vec::new();
        }
        let taken = contributions.extract_if(.., |contribution| is_one_sided(contribution));
        let (by_row, by_column): (Vec<_>, Vec<_>) = taken.partition(|taken| taken.access.at.strides[1] == 0);
        let mut summed = Vec::new();
        let mut total = Stage::over(&extents[..1]);
        for (side, contributions) in [by_row, by_column].into_iter().enumerate() {
            let len = extents[side];
            let axes = [Affine::axis(side), Affine::axis(1 - side)];
            let sums = self.graph.array(contributions.len() * len, Source::Variable);
            let mut stage = Stage { fold: Fold::Axes(1), ..Stage::over(&[len, extents[1 - side]]) };
            for (number, Contribution { access, partial, .. }) in contributions.into_iter().enumerate() {
                let at = Affine::axis(0).shifted((number * len) as i64);
                let value = self.graph.substitute(partial, &axes).expect("swapping axes makes no stride larger");
                stage.outputs.push(Output::set(value, sums, at));
                let access = Access { at: access.at.substituted(&axes).expect("the same holds"), ..access };
                summed.push(Contribution {
                    extents: vec![len],
                    access,
                    partial: self.graph.load(sums, at),
                    term: None,
                });
            }
            if let Some(term) = term.take() {
                let rows = self.graph.array(len, Source::Variable);
                stage.outputs.push(Output::set(term, rows, Affine::axis(0)));
                total.reductions.push(FullReduction::sum(self.graph.load(rows, Affine::axis(0)), self.objective, 0));
            }
            self.stages.extend(Some(stage).filter(|stage| !stage.outputs.is_empty()));
        }
        self.stages.extend(Some(total).filter(|total| !total.reductions.is_empty()));
        summed
    }

    /// Gathering a stencil evaluates each partial at its own shift, so nothing is shared between them.
    fn storing_is_cheaper(&self, contributions: &[Contribution]) -> bool {
        let partials: Vec<_> = contributions
            .iter()
            .filter(|contribution| contribution.is_stencil())
            .map(|contribution| contribution.partial)
            .collect();
        let stored = self.graph.cost(&partials) + STORAGE_COST * partials.len();
        let mut recomputed = 0;
        partials.iter().any(|&partial| {
            recomputed += self.graph.cost(&[partial]);
            recomputed > stored
        })
    }

    /// Makes the first write of the objective set it, and the others add to it.
    fn finish(mut self) -> Vec<Stage> {
        if !self.stages.iter().flat_map(Stage::arrays_written).any(|array| array == self.objective) {
            let zero = FullReduction::sum(self.graph.constant(0.0), self.objective, 0);
            self.stages.push(Stage { reductions: vec![zero], ..Stage::over(&[]) });
        }
        let reductions = self.stages.iter_mut().flat_map(|stage| &mut stage.reductions);
        for (count, reduction) in reductions.filter(|reduction| reduction.array == self.objective).enumerate() {
            reduction.add = count > 0;
        }
        self.stages
    }
}
