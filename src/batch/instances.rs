//! The compiled model of a batch, and the instances that it takes.

use std::sync::{Arc, OnceLock};

use crate::cpu::{self, InstanceSetup};
use crate::derivatives::SmallModel;
use crate::error::{Error, Result};
use crate::files::quoted;
use crate::method::bvls::SharedMatrix;
use crate::model::{Compiled, Names};
use crate::program::{ArrayId, LinearFit, Setup};
use crate::reformulation::Reformulation;
use crate::solve::Pool;

/// What differs between the instances of one solve.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Instances<'a> {
    /// For each parameter that varies, in the order given to [`Batch::new`]: its values, row-major, for one instance
    /// after another.
    pub data: &'a [&'a [f64]],
    /// A start for each instance, laid out as [`BatchSolution::x`], or one for all. NaN stands for the model's own
    /// start value. Default: none.
    pub start: Option<&'a [f64]>,
    /// Solve each instance from so many starts, and keep the best. All but the first are seeded points inside the
    /// box. Default: 1.
    pub starts: u32,
}

impl<'a> Instances<'a> {
    /// Instances that are each solved from the model's own start.
    pub fn new(data: &'a [&'a [f64]]) -> Self {
        Self { data, start: None, starts: 1 }
    }
}

pub struct BatchModel {
    pub pool: Pool,
    /// Each is made when it is first asked for.
    small: OnceLock<Option<Arc<SmallModel>>>,
    linear: OnceLock<Option<Arc<LinearModel>>>,
}

/// See [`LinearFit`].
pub struct LinearModel {
    pub matrix: SharedMatrix,
    pub setup: Setup,
    pub data: InstanceSetup,
}

impl BatchModel {
    pub fn new(compiled: Compiled) -> Self {
        Self { pool: Pool::new(compiled), small: OnceLock::new(), linear: OnceLock::new() }
    }

    /// `None` unless an instance fits in a lane. A lane cannot rewrite a convex kink.
    pub fn small(&self) -> Option<&Arc<SmallModel>> {
        let compiled = self.compiled();
        let make =
            || SmallModel::new(&compiled.program, &self.inputs()).filter(|_| !Reformulation::may_apply(compiled));
        self.small.get_or_init(|| make().map(Arc::new)).as_ref()
    }

    pub fn linear(&self) -> Option<&Arc<LinearModel>> {
        let make = || {
            let LinearFit { matrix, row_count, setup } =
                LinearFit::new(&self.compiled().program, &self.inputs(), cpu::evaluate)?;
            let data = InstanceSetup::new(&setup, setup.entries.len());
            Some(Arc::new(LinearModel { matrix: SharedMatrix::new(matrix, row_count), setup, data }))
        };
        self.linear.get_or_init(make).as_ref()
    }

    fn inputs(&self) -> Vec<ArrayId> {
        self.compiled().inputs.iter().map(|input| input.array).collect()
    }

    pub fn compiled(&self) -> &Compiled {
        &self.pool.compiled
    }

    pub fn names(&self) -> &Arc<Names> {
        &self.compiled().names
    }

    pub fn variable_count(&self) -> usize {
        self.compiled().program.variable_count()
    }

    /// How many values each varying parameter has in one instance.
    pub fn data_lens(&self) -> impl Iterator<Item = usize> {
        self.compiled().inputs.iter().map(|input| self.compiled().program.graph.len(input.array))
    }

    /// The number of instances, if all the slices agree on it.
    pub fn count(&self, Instances { data, start, .. }: &Instances) -> Result<usize> {
        let inputs = &self.compiled().inputs;
        let len = self.variable_count();
        if data.len() != inputs.len() {
            return Err(Error::data(format!("{} parameters vary, but {} have data", inputs.len(), data.len())));
        }
        let by_start = start.map_or(1, |start| start.len() / len);
        let count = self.data_lens().next().map_or(by_start, |len| data[0].len() / len);
        for ((input, values), len) in inputs.iter().zip(*data).zip(self.data_lens()) {
            if values.len() != count * len {
                let name = quoted(&input.name);
                let found = values.len();
                return Err(Error::data(format!("{name} has {found} values, not {len} for each of {count} instances")));
            }
        }
        match start.map(<[f64]>::len).filter(|&found| found != len && found != count * len) {
            Some(found) => Err(Error::data(format!(
                "the start has {found} values, but there are {count} instances of {len} variables"
            ))),
            None => Ok(count),
        }
    }
}
