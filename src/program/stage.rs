//! Stages, the unit of work of a back end, and routines, which are lists of them.

use rustc_hash::FxHashSet;

use super::{Affine, ArrayId, Graph, NodeId, Source, TableId};

/// Which points of a stage's domain are summed into one row of its outputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fold {
    /// The last so many axes are summed, and the others index the rows. With 0, every point is a row.
    Axes(usize),
    /// The domain has one axis, and row `r` sums the points `table[r]..table[r + 1]`, which may be none.
    /// An output's `at` takes `r` as the coordinate of axis 0.
    Runs(TableId),
}

impl Fold {
    pub fn table(self) -> Option<TableId> {
        match self {
            Self::Axes(_) => None,
            Self::Runs(table) => Some(table),
        }
    }
}

/// `array[at] = value`, or `+=`, for each row. No two rows or outputs of a stage write the same entry.
#[derive(Clone, Copy, Debug)]
pub struct Output {
    pub value: NodeId,
    pub array: ArrayId,
    pub at: Affine,
    pub add: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reduction {
    Sum,
    /// The greatest of 0 and the values. NaN may be lost, so a sum has to vouch for them.
    Max,
}

/// `array[index] = value reduced over the whole domain`, or `+=`. The totals of a stage write distinct entries.
#[derive(Clone, Copy, Debug)]
pub struct Total {
    pub value: NodeId,
    pub reduction: Reduction,
    pub array: ArrayId,
    pub index: usize,
    pub add: bool,
}

/// Expressions mapped over a domain. Rows are independent, so any number of threads may share them.
///
/// A stage that folds has no totals, and a stage with no axes has only totals. A stage reads an array that it writes
/// only at the entry being written, and gets the old value. No extent is 0.
#[derive(Clone, Debug)]
pub struct Stage {
    pub extents: Vec<usize>,
    pub fold: Fold,
    pub outputs: Vec<Output>,
    pub totals: Vec<Total>,
}

impl Stage {
    /// A stage with nothing to write yet.
    pub fn over(extents: &[usize]) -> Self {
        Self { extents: extents.to_vec(), fold: Fold::Axes(0), outputs: Vec::new(), totals: Vec::new() }
    }

    /// Sums `output` over the last `folded` axes. With no axis left, that is a total.
    pub fn folding(extents: &[usize], folded: usize, output: Output) -> Self {
        let mut stage = Self::over(extents);
        if folded == extents.len() {
            stage
                .totals
                .push(Total { add: output.add, ..Total::sum(output.value, output.array, output.at.offset as usize) });
        } else {
            stage.fold = Fold::Axes(folded);
            stage.outputs.push(output);
        }
        stage
    }

    /// Sums `output` over the runs `starts[r]..starts[r + 1]` of one axis.
    pub fn runs(graph: &mut Graph, starts: Vec<u32>, output: Output) -> Self {
        match starts[starts.len() - 1] {
            0 => Self::folding(&[starts.len() - 1], 0, Output { value: graph.constant(0.0), ..output }),
            count => {
                Self { fold: Fold::Runs(graph.table(starts)), outputs: vec![output], ..Self::over(&[count as usize]) }
            }
        }
    }

    pub fn point_count(&self) -> usize {
        self.extents.iter().product()
    }

    /// The values of the outputs, then of the totals.
    pub fn roots(&self) -> impl Iterator<Item = NodeId> {
        self.outputs.iter().map(|output| output.value).chain(self.totals.iter().map(|total| total.value))
    }

    pub fn roots_mut(&mut self) -> impl Iterator<Item = &mut NodeId> {
        let totals = self.totals.iter_mut().map(|total| &mut total.value);
        self.outputs.iter_mut().map(|output| &mut output.value).chain(totals)
    }

    pub fn arrays_written(&self) -> impl Iterator<Item = ArrayId> {
        self.outputs.iter().map(|output| output.array).chain(self.totals.iter().map(|total| total.array))
    }
}

impl Output {
    pub fn set(value: NodeId, array: ArrayId, at: Affine) -> Self {
        Self { value, array, at, add: false }
    }
}

impl Total {
    pub fn sum(value: NodeId, array: ArrayId, index: usize) -> Self {
        Self { value, reduction: Reduction::Sum, array, index, add: false }
    }
}

impl Graph {
    /// The graph's stages from `source` that the `wanted` arrays depend on, in order.
    pub fn stages_for(&self, mut wanted: FxHashSet<ArrayId>, source: Source) -> Vec<Stage> {
        let mut stages = self.prune(&self.stages, &mut wanted);
        stages.retain(|stage| stage.arrays_written().any(|array| self.array_source(array) == source));
        stages
    }

    /// Drops every write that the `wanted` arrays do not depend on, and adds those that they do to `wanted`.
    pub fn prune(&self, stages: &[Stage], wanted: &mut FxHashSet<ArrayId>) -> Vec<Stage> {
        let mut kept = Vec::new();
        for stage in stages.iter().rev() {
            let mut stage = stage.clone();
            stage.outputs.retain(|output| wanted.contains(&output.array));
            stage.totals.retain(|total| wanted.contains(&total.array));
            let roots: Vec<_> = stage.roots().collect();
            if !roots.is_empty() {
                wanted.extend(self.arrays_read(&roots));
                kept.push(stage);
            }
        }
        kept.reverse();
        kept
    }
}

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
    /// The numbers that each call takes back to the host. Only totals write them, and nothing reads them.
    pub results: ArrayId,
}

impl Routine {
    /// A routine that exchanges no numbers with the host.
    pub fn on_vectors(mut graph: Graph, stages: Vec<Stage>, vectors: Vec<ArrayId>) -> Self {
        let [scalars, results] = [0; 2].map(|len| graph.array(len, Source::Variable));
        Self { graph, stages, vectors, scalars, results }
    }
}
