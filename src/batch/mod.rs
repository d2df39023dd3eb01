//! Many instances of one model.
//!
//! The [`scheduler`] chooses the way. Instances that an [`engine`] solves whole go in [`rounds`] to the threads, or
//! first to a GPU ([`device`]) at a [`pace`] that suits it. Those of a small model make up [`chunk`]s, are each solved
//! in one of the SIMD [`lanes`], and get their results from [`finish`], unless the CPU checks only a [`sample`].
//! [`linear`] fits share their matrix. The instances of any other model take turns in prepared problems ([`general`]).

mod chunk;
mod device;
mod engine;
mod finish;
mod general;
mod instances;
mod inverse;
mod job;
mod kernels;
mod lanes;
mod linear;
mod pace;
mod probe;
mod progress;
mod records;
mod rounds;
mod sample;
mod scheduler;
mod solution;
#[cfg(test)]
mod tests;

use std::ops::ControlFlow;
use std::sync::Arc;

use self::instances::BatchModel;
pub use self::instances::Instances;
pub(crate) use self::job::pieces;
use self::scheduler::Scheduler;
pub use self::solution::BatchSolution;
use crate::data::Data;
use crate::error::{Error, Result};
use crate::files::quoted;
use crate::model::{Model, Names};
use crate::options::Options;

/// A model that is compiled once, to be solved for any number of instances of some of its parameters.
///
/// ```
/// use boxmin::{Batch, Instances, Model, Options, Status};
///
/// let model = Model::parse(
///     "param n; param y {1..n};
///      var slope >= 0;
///      minimize misfit: sum {i in 1..n} (slope * i - y[i])^2;",
/// )?;
/// let batch = Batch::new(&model, &[("y", &[3])])?;
/// let y = [2.0, 4.0, 6.0, -1.0, -2.0, -3.0, 1.0, f64::NAN, 3.0];
/// let fits = batch.solve(&Instances::new(&[&y]), &Options::default())?;
/// assert_eq!(fits.status, [Status::Converged, Status::Converged, Status::Invalid]);
/// assert!((fits.x[0] - 2.0).abs() < 1e-9);
/// assert_eq!((fits.x[1], fits.on_bound[1]), (0.0, true));
/// # Ok::<(), boxmin::Error>(())
/// ```
///
/// The result of an instance depends only on its own data, the options and the device: not on the other instances,
/// on how they are divided among calls, or on the number of threads.
pub struct Batch {
    model: BatchModel,
}

impl Batch {
    /// Compiles a model. `varying` has the name of each parameter that differs by instance, and its shape in one
    /// instance, which sets size parameters as [`Model::set`] does. A scalar has the shape `&[]`.
    ///
    /// # Errors
    /// If the model is wrong or lacks data, or if one of these parameters decides a size or a subscript.
    pub fn new(model: &Model, varying: &[(&str, &[usize])]) -> Result<Self> {
        let mut model = model.clone();
        let mut names = Vec::new();
        for &(name, shape) in varying {
            if names.contains(&name) {
                return Err(Error::data(format!("{} is given a value twice", quoted(name))));
            }
            let len = shape.iter().fold(1_usize, |len, &extent| len.saturating_mul(extent));
            let mut unknown = Vec::new();
            if len == 0 || unknown.try_reserve_exact(len).is_err() {
                return Err(Error::data(format!("an instance of {} cannot have the shape {shape:?}", quoted(name))));
            }
            unknown.resize(len, f64::NAN);
            model.set(name, Data::dense(shape, unknown)?)?;
            names.push(name);
        }
        let compiled = model.lower(&names)?;
        if compiled.program.variable_count() == 0 {
            return Err(Error::data("the problem has no variables"));
        }
        if let Some(input) = (compiled.inputs.iter().zip(varying))
            .find(|(input, (_, shape))| compiled.program.graph.len(input.array) != shape.iter().product::<usize>())
        {
            let name = quoted(&input.0.name);
            let len = compiled.program.graph.len(input.0.array);
            return Err(Error::data(format!(
                "an instance of {name} must list its {len} values in the order of its set"
            )));
        }
        Ok(Self { model: BatchModel::new(compiled) })
    }

    /// The number of variables in one instance.
    pub fn variable_count(&self) -> usize {
        self.model.variable_count()
    }

    /// Solves every instance. [`Options::max_iter`] holds for each start, and [`Options::time_limit`] for them all.
    ///
    /// # Errors
    /// If the slices do not hold the same whole number of instances, or the options cannot be met. An instance with
    /// bad data is not an error: its status is [`Invalid`](crate::Status::Invalid).
    pub fn solve(&self, instances: &Instances, options: &Options) -> Result<BatchSolution> {
        self.solve_with(instances, options, |_| ControlFlow::Continue(()))
    }

    /// [`Self::solve`], with a callback that gets the number of finished instances, at the beginning and then many
    /// times a second. It may run on another thread. If it breaks, the unfinished instances get the status
    /// [`Interrupted`](crate::Status::Interrupted).
    ///
    /// # Errors
    /// As for [`Self::solve`].
    pub fn solve_with(
        &self,
        instances: &Instances,
        options: &Options,
        mut callback: impl FnMut(usize) -> ControlFlow<()> + Send,
    ) -> Result<BatchSolution> {
        self.scheduler(options, self.model.count(instances)?, instances.starts)?.solve(instances, &mut callback)
    }

    pub(crate) fn names(&self) -> &Arc<Names> {
        &self.model.compiled().names
    }

    pub(crate) fn constraint_count(&self) -> usize {
        self.model.compiled().program.constraint_count()
    }

    /// `count` and `starts` are those of all the instances that it will be given.
    pub(crate) fn scheduler(&self, options: &Options, count: usize, starts: u32) -> Result<Scheduler<'_>> {
        Scheduler::new(&self.model, options, count, starts)
    }
}

#[cfg(test)]
impl Batch {
    /// The kernels of the engine that the options choose.
    pub(crate) fn shaders(&self, target: crate::gpu::Target, options: &Options) -> [crate::gpu::Shader; 4] {
        let engine = engine::Engine::choose(&self.model, options).unwrap().unwrap();
        engine.kernels(target, options).unwrap().unwrap().shaders
    }
}

impl std::fmt::Debug for Batch {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let varying: Vec<_> = self.model.compiled().inputs.iter().map(|input| &input.name).collect();
        let mut fields = formatter.debug_struct("Batch");
        fields.field("variables", &self.variable_count()).field("varying", &varying).finish_non_exhaustive()
    }
}
