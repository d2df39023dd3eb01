//! One model and the data of many instances in, a checked solution for each instance out.
//!
//! A small model is [`unroll`]ed and given its [`expansion`]. Each instance is then solved whole, by the damped
//! method of `lm`: in a SIMD lane ([`tape`], [`machine`], [`lanes`]), and before that perhaps in a shader invocation
//! ([`shader`], [`device`]). The instances of any other model take turns in one compiled program ([`general`]).
//! A [`run`] cuts the work into [`parcel`]s for the threads.

mod device;
mod expansion;
mod general;
mod lanes;
mod machine;
mod parcel;
mod run;
mod shader;
mod solution;
mod starts;
mod tape;
mod unroll;
mod watch;

use std::ops::ControlFlow;
use std::sync::Arc;

use self::parcel::Small;
pub(crate) use self::run::{Run, pieces};
pub use self::solution::BatchSolution;
#[cfg(feature = "python")]
pub(crate) use self::starts::check_count;
pub(crate) use self::starts::solve_from_starts;
use crate::data::Data;
use crate::error::{Error, Result};
use crate::files::quoted;
use crate::model::{Compiled, Model, Names};
use crate::solve::Options;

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
    compiled: Compiled,
    small: Option<Small>,
}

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
        Ok(Self { small: Small::new(&compiled), compiled })
    }

    /// The number of variables in one instance.
    pub fn variable_count(&self) -> usize {
        self.compiled.program.variable_count()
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
        Run::new(self, options, self.count(instances)?, instances.starts)?.solve(instances, &mut callback)
    }

    pub(crate) fn names(&self) -> &Arc<Names> {
        &self.compiled.names
    }

    pub(crate) fn constraint_count(&self) -> usize {
        self.compiled.program.constraint_count()
    }

    /// How many values each varying parameter has in one instance.
    fn data_lens(&self) -> impl Iterator<Item = usize> {
        self.compiled.inputs.iter().map(|input| self.compiled.program.graph.len(input.array))
    }

    /// The number of instances, if all the slices agree on it.
    fn count(&self, Instances { data, start, .. }: &Instances) -> Result<usize> {
        let inputs = &self.compiled.inputs;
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

impl std::fmt::Debug for Batch {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let varying: Vec<_> = self.compiled.inputs.iter().map(|input| &input.name).collect();
        let mut fields = formatter.debug_struct("Batch");
        fields.field("variables", &self.variable_count()).field("varying", &varying).finish_non_exhaustive()
    }
}
