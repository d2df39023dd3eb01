//! Routines, which are lists of stages that a back end compiles and calls.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::{ArrayId, Graph, Source, Stage};

/// Stages to run in order, as a function of a back end's vectors and of a few numbers from the host.
///
/// An array that has values in the graph is only read. One that has none and is not an argument is scratch space,
/// which the routine writes before it reads.
#[derive(Clone, Debug)]
pub struct Routine {
    pub graph: Graph,
    pub stages: Vec<Stage>,
    /// The arrays that each call binds to distinct vectors, in this order.
    pub vectors: Vec<ArrayId>,
    /// The numbers that each call brings from the host. May be empty.
    pub scalars: ArrayId,
    /// The numbers that each call takes back to the host. Only reductions write them, and nothing reads them.
    pub results: ArrayId,
}

impl Routine {
    /// Tells apart the routines of one program, so that a back end compiles each only once.
    pub fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.graph.hash_code(&mut hasher);
        (&self.stages, &self.vectors).hash(&mut hasher);
        hasher.finish()
    }

    /// A routine that exchanges no numbers with the host.
    pub fn on_vectors(mut graph: Graph, stages: Vec<Stage>, vectors: Vec<ArrayId>) -> Self {
        let [scalars, results] = [0; 2].map(|len| graph.array(len, Source::Variable));
        Self { graph, stages, vectors, scalars, results }
    }
}
