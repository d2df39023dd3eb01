//! Forward differentiation by one variable.

use rustc_hash::FxHashMap;

use super::{ArrayId, FullReduction, Graph, NodeId, Source, Stage};

/// The tangent of each array. Whatever does not depend on the variable costs nothing.
pub struct PartialDerivative(FxHashMap<ArrayId, ArrayId>);

impl PartialDerivative {
    pub fn new(graph: &mut Graph, variables: ArrayId, index: usize) -> Self {
        let unit: Vec<f64> = (0..graph.len(variables)).map(|i| u8::from(i == index).into()).collect();
        Self(FxHashMap::from_iter([(variables, graph.known_array(unit, Source::Constant))]))
    }

    /// The stage that writes the slopes of what `stage` writes. Later slopes may then read those.
    pub fn stage(&mut self, graph: &mut Graph, stage: &Stage) -> Stage {
        let mut both = graph.with_tangents(stage, &mut self.0);
        both.outputs.drain(..stage.outputs.len());
        both.reductions.drain(..stage.reductions.len());
        both
    }

    pub fn slopes(&mut self, graph: &mut Graph, values: &[NodeId]) -> Vec<NodeId> {
        let sink = graph.array(values.len(), Source::Variable);
        let reductions =
            values.iter().enumerate().map(|(index, &value)| FullReduction::sum(value, sink, index)).collect();
        self.stage(graph, &Stage { reductions, ..Stage::over(&[]) }).roots().collect()
    }
}
