//! A program as one list of stages, and the values of its nodes entry by entry.

use rustc_hash::FxHashSet;

use super::dependence::Signs;
use crate::bounds::Bounds;
use crate::cpu;
use crate::model::Grid;
use crate::program::{ArrayId, FullReduction, Graph, MAX_AXES, NodeId, Program, Source, Stage};
use crate::values::SharedValues;

pub type Point = [usize; MAX_AXES];

/// A node within one stage. Stages share nodes, but each gives the axes its own meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Site {
    pub stage: usize,
    pub node: NodeId,
}

pub struct Stages {
    pub graph: Graph,
    /// The stages that depend on the variables, then one for each term, which adds to `objective`.
    pub list: Vec<Stage>,
    pub variables: ArrayId,
    pub objective: ArrayId,
    pub signs: Signs,
}

impl Stages {
    pub fn of(program: &Program, bounds: &Bounds) -> Self {
        let mut graph = program.graph.clone();
        let objective = graph.array(1, Source::Variable);
        let varies = |stage: &&Stage| stage.arrays_written().any(|to| graph.array_source(to) == Source::Variable);
        let mut list: Vec<_> = graph.stages.iter().filter(varies).cloned().collect();
        for term in &program.terms {
            let sum = FullReduction { add: true, ..FullReduction::sum(term.value, objective, 0) };
            list.push(Stage { reductions: vec![sum], ..Stage::over(&term.extents) });
        }
        let signs = Signs::new(&mut graph, &list, program.variables, bounds);
        Self { graph, list, variables: program.variables, objective, signs }
    }

    /// The nodes of a stage, operands first.
    pub fn tape(&self, stage: usize) -> Vec<NodeId> {
        self.graph.tape(&self.list[stage].roots().collect::<Vec<_>>())
    }

    /// The *entries* of a site, which are the points of its stage along the axes that its node depends on.
    pub fn grid(&self, site: Site) -> Grid {
        Grid::along(&self.list[site.stage].extents, self.graph.axes(site.node))
    }

    /// The value at each point of a stage of a node that depends on data alone.
    pub fn data(&mut self, stage: usize, node: NodeId) -> impl Fn(&Point) -> f64 + use<> {
        let grid = self.grid(Site { stage, node });
        let values = grid.tabulate(&mut self.graph, node);
        move |point| values[grid.number(point)]
    }
}

/// The values of an array that the graph's stages compute, where the variables are `x`.
pub fn values_at(graph: &Graph, variables: ArrayId, x: &[f64], array: ArrayId) -> SharedValues {
    let mut graph = graph.clone();
    graph.set_values(variables, x.to_vec());
    let stages = graph.stages_for(FxHashSet::from_iter([array]), Source::Variable);
    cpu::evaluate(&mut graph, &stages);
    graph.take_values(array).unwrap_or_default()
}
