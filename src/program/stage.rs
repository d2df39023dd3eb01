//! Stages, which are the unit of work of a back end.

use super::{Affine, ArrayId, NodeId, TableId};

/// Which points of a stage's domain are summed into one row of its outputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fold {
    /// The last so many axes are summed, and the others index the rows. With 0, every point is a row.
    Axes(usize),
    /// The domain has one axis, and row `r` sums the points `table[r]..table[r + 1]`, which may be none.
    /// An output's `at` takes `r` as the coordinate of axis 0.
    Segments(TableId),
}

impl Fold {
    pub fn table(self) -> Option<TableId> {
        match self {
            Self::Axes(_) => None,
            Self::Segments(table) => Some(table),
        }
    }
}

/// `array[at] = value`, or `+=`, for each row. No two rows or outputs of a stage write the same entry.
#[derive(Clone, Copy, Debug, Hash)]
pub struct Output {
    pub value: NodeId,
    pub array: ArrayId,
    pub at: Affine,
    pub add: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reducer {
    Sum,
    /// The greatest of 0 and the values. NaN may be lost, so a sum has to vouch for them.
    Max,
}

/// `array[index] = value reduced over the whole domain`, or `+=`. The reductions of a stage write distinct entries.
#[derive(Clone, Copy, Debug, Hash)]
pub struct FullReduction {
    pub value: NodeId,
    pub reducer: Reducer,
    pub array: ArrayId,
    pub index: usize,
    pub add: bool,
}

/// Expressions mapped over a domain. Rows are independent, so any number of threads may share them.
///
/// A stage that folds has no full reductions, and a stage with no axes has nothing else. A stage reads an array that
/// it writes only at the entry being written, and gets the old value. No extent is 0.
#[derive(Clone, Debug, Hash)]
pub struct Stage {
    pub extents: Vec<usize>,
    pub fold: Fold,
    pub outputs: Vec<Output>,
    pub reductions: Vec<FullReduction>,
}

impl Stage {
    /// A stage with nothing to write yet.
    pub fn over(extents: &[usize]) -> Self {
        Self { extents: extents.to_vec(), fold: Fold::Axes(0), outputs: Vec::new(), reductions: Vec::new() }
    }

    /// Sums `output` over the last `folded` axes. With no axis left, that is a full reduction.
    pub fn folding(extents: &[usize], folded: usize, output: Output) -> Self {
        let mut stage = Self::over(extents);
        if folded == extents.len() {
            stage.reductions.push(FullReduction {
                add: output.add,
                ..FullReduction::sum(output.value, output.array, output.at.offset as usize)
            });
        } else {
            stage.fold = Fold::Axes(folded);
            stage.outputs.push(output);
        }
        stage
    }

    pub fn point_count(&self) -> usize {
        self.extents.iter().product()
    }

    /// The values of the outputs, then of the reductions.
    pub fn roots(&self) -> impl Iterator<Item = NodeId> {
        self.outputs.iter().map(|output| output.value).chain(self.reductions.iter().map(|reduction| reduction.value))
    }

    pub fn roots_mut(&mut self) -> impl Iterator<Item = &mut NodeId> {
        let reductions = self.reductions.iter_mut().map(|reduction| &mut reduction.value);
        self.outputs.iter_mut().map(|output| &mut output.value).chain(reductions)
    }

    pub fn arrays_written(&self) -> impl Iterator<Item = ArrayId> {
        self.outputs.iter().map(|output| output.array).chain(self.reductions.iter().map(|reduction| reduction.array))
    }
}

impl Output {
    pub fn set(value: NodeId, array: ArrayId, at: Affine) -> Self {
        Self { value, array, at, add: false }
    }
}

impl FullReduction {
    pub fn sum(value: NodeId, array: ArrayId, index: usize) -> Self {
        Self { value, reducer: Reducer::Sum, array, index, add: false }
    }
}
