//! Runs programs on the CPU.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::program::{Graph, Stage, run_pointwise};

/// Runs stages that read only known arrays and each other's, and makes what they write known in the graph.
pub fn evaluate(graph: &mut Graph, stages: &[Stage]) {
    let mut arrays = FxHashMap::default();
    for stage in stages {
        run_pointwise(&mut (), graph, stage, &mut arrays);
    }
    for (array, values) in arrays {
        graph.set_values(array, Arc::new(values));
    }
}
