//! The gradient of a program: its stages in reverse, as more stages.

use rustc_hash::FxHashMap;

use super::gather::{Gatherer, Share};
use super::{Affine, ArrayId, Fold, Graph, Node, NodeId, Output, Program, Routine, Source, Stage, Total};

/// What writing a partial derivative to memory and reading it back costs, in additions.
const STORAGE_COST: usize = 24;

impl Program {
    /// The routine of the vectors `[x, gradient]` whose one result is the objective.
    pub fn gradient(&self) -> Routine {
        let mut graph = self.graph.clone();
        let gradient = graph.array(self.variable_count(), Source::Variable);
        let [scalars, results] = [0, 1].map(|len| graph.array(len, Source::Variable));
        let forward = self.objective_stages();
        let mut sweep = Sweep {
            graph: &mut graph,
            stages: forward.clone(),
            shares: FxHashMap::default(),
            adjoints: FxHashMap::default(),
            objective: results,
        };
        let one = sweep.graph.constant(1.0);
        for term in &self.terms {
            sweep.distribute(&term.extents, &[(term.value, one)], Some(term.value));
        }
        for stage in forward.iter().rev() {
            let seeds = sweep.seeds(stage);
            sweep.distribute(&stage.extents, &seeds, None);
        }
        sweep.gather(self.variables, gradient);
        let stages = sweep.finish();
        Routine { graph, stages, vectors: vec![self.variables, gradient], scalars, results }
    }
}

struct Sweep<'a> {
    graph: &'a mut Graph,
    stages: Vec<Stage>,
    /// What the readers of each array owe to its adjoint.
    shares: FxHashMap<ArrayId, Vec<Share>>,
    adjoints: FxHashMap<ArrayId, ArrayId>,
    objective: ArrayId,
}

impl Sweep<'_> {
    /// Pairs each value that a stage writes with its adjoint. All its readers come later, so they have been swept.
    fn seeds(&mut self, stage: &Stage) -> Vec<(NodeId, NodeId)> {
        let mut seeds = Vec::new();
        for output in &stage.outputs {
            let adjoint = self.adjoint(output.array);
            let seed = match stage.fold {
                Fold::Axes(_) => self.graph.load(adjoint, output.at),
                Fold::Runs(starts) => {
                    let rows = self.graph.entries(starts).windows(2).zip(0..);
                    let entry = |row: i64| (output.at.offset + row * i64::from(output.at.strides[0])) as u32;
                    let entries = rows.flat_map(|(run, row)| (run[0]..run[1]).map(move |_| entry(row))).collect();
                    self.graph.load_through(adjoint, entries, Affine::axis(0))
                }
            };
            seeds.push((output.value, seed));
        }
        for total in &stage.totals {
            let adjoint = self.adjoint(total.array);
            seeds.push((total.value, self.graph.load(adjoint, Affine::constant(total.index))));
        }
        seeds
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
        let shares = self.shares.remove(&array).unwrap_or_default();
        Gatherer::new(self.graph, &mut self.stages, adjoint, self.objective).gather(shares);
    }

    /// Differentiates the expressions of one domain, and files a share for each load. A term of the objective rides
    /// along with one of its shares, so that the value costs no pass of its own.
    fn distribute(&mut self, extents: &[usize], seeds: &[(NodeId, NodeId)], mut term: Option<NodeId>) {
        let mut shares = Vec::new();
        for (load, partial) in self.graph.partials(seeds) {
            if let Node::Load(access) = self.graph.node(load) {
                shares.push(Share { extents: extents.to_vec(), access, partial, term: None });
            }
        }
        let mut stage = Stage::over(extents);
        if self.storing_is_cheaper(&shares) {
            let at = Affine::row_major(extents);
            let mut stored = FxHashMap::default();
            for share in shares.iter_mut().filter(|share| share.is_stencil()) {
                let array = *stored.entry(share.partial).or_insert_with(|| {
                    let array = self.graph.array(stage.point_count(), Source::Variable);
                    stage.outputs.push(Output::set(share.partial, array, at));
                    array
                });
                share.partial = self.graph.load(array, at);
            }
        } else if let Some(share) = shares.first_mut() {
            share.term = term.take();
        }
        stage.totals.extend(term.map(|term| Total::sum(term, self.objective, 0)));
        if stage.roots().next().is_some() {
            self.stages.push(stage);
        }
        for share in shares {
            self.shares.entry(share.access.array).or_default().push(share);
        }
    }

    /// Gathering a stencil evaluates each partial at its own shift, so nothing is shared between them.
    fn storing_is_cheaper(&self, shares: &[Share]) -> bool {
        let partials: Vec<_> = shares.iter().filter(|share| share.is_stencil()).map(|share| share.partial).collect();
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
            let zero = Total::sum(self.graph.constant(0.0), self.objective, 0);
            self.stages.push(Stage { totals: vec![zero], ..Stage::over(&[]) });
        }
        let totals = self.stages.iter_mut().flat_map(|stage| &mut stage.totals);
        for (count, total) in totals.filter(|total| total.array == self.objective).enumerate() {
            total.add = count > 0;
        }
        self.stages
    }
}
