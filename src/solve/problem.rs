//! An objective with its data, its box and its start: the public face of a solve.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::inside::inside;
use super::messages::{not_finite, variable_label};
use super::prepared::{Prepared, PreparedModel, PreparedWgsl};
use crate::bounded::{BoxSolver, NotFinite, Outcome, Start, Wgsl};
use crate::bounds::Bounds;
use crate::cpu::{self, Workers};
use crate::data::Data;
use crate::error::{Error, Result};
use crate::files::quoted;
use crate::gpu;
use crate::model::{Compiled, Model};
use crate::options::{Device, Options};
use crate::program::Stage;
use crate::progress::{Monitor, Progress};
use crate::solution::{FinalPoint, Solution};

/// From this many variables on, a solve runs among its worker threads.
const THREAD_WORTHY: usize = 8192;

/// An objective, its bounds and a start, ready to solve.
///
/// It keeps all that a solve compiles, and its memory on a GPU. So a later solve with new [data](Self::set_data),
/// [bounds](Self::set_bounds) or a new [start](Self::set_start) costs only its iterations.
///
/// ```
/// use boxmin::{Options, Problem, Status};
///
/// let mut problem = Problem::from_fn(vec![0.0; 2], |x, gradient| {
///     gradient[0] = 2.0 * (x[0] - 3.0);
///     gradient[1] = 2.0 * (x[1] - 1.0);
///     (x[0] - 3.0).powi(2) + (x[1] - 1.0).powi(2)
/// });
/// problem.set_bounds(vec![0.0; 2], vec![2.0, f64::INFINITY])?;
/// let solution = problem.solve(&Options::default())?;
/// assert_eq!(solution.status, Status::Converged);
/// assert_eq!(solution.at_upper().collect::<Vec<_>>(), [0]);
/// assert_eq!(solution.multipliers, [-2.0, 0.0]);
/// # Ok::<(), boxmin::Error>(())
/// ```
pub struct Problem<'a> {
    objective: Prepared<'a>,
    bounds: Bounds,
    /// The start that the problem came with, which sets the scale of the default stopping rule.
    own_start: Arc<Vec<f64>>,
    start: Arc<Vec<f64>>,
    /// The positions in `start` that neither the model nor the caller gave a value.
    unstarted: Arc<[Range<usize>]>,
    compile_time: Duration,
}

impl<'a> Problem<'a> {
    /// Compiles a model with the data that it has been given.
    ///
    /// # Errors
    /// If the model is wrong, or lacks data.
    pub fn new(model: &Model) -> Result<Self> {
        Self::with_inputs(model, &[])
    }

    /// Compiles a model whose parameters named in `inputs` can be given new values by [`Self::set_data`].
    ///
    /// ```
    /// use boxmin::{Model, Options, Problem};
    ///
    /// let mut model = Model::parse("param n; param y {1..n}; var x >= 0; minimize f: sum {i in 1..n} (x - y[i])^2;")?;
    /// model.set("y", vec![1.0, 3.0])?;
    /// let mut problem = Problem::with_inputs(&model, &["y"])?;
    /// assert!((problem.solve(&Options::default())?.x[0] - 2.0).abs() < 1e-9);
    /// problem.set_data("y", vec![4.0, 6.0])?;
    /// assert!((problem.solve(&Options::default())?.x[0] - 5.0).abs() < 1e-9);
    /// # Ok::<(), boxmin::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the model is wrong or lacks data, or if an input decides a size or a subscript, or is checked by the model.
    pub fn with_inputs(model: &Model, inputs: &[&str]) -> Result<Self> {
        let began = Instant::now();
        let problem = Self::from_compiled(model.lower(inputs)?.with_all_checks()?);
        Ok(Self { compile_time: began.elapsed(), ..problem })
    }

    pub(crate) fn from_compiled(compiled: Compiled) -> Self {
        let bounds = Bounds::of_variables(&compiled.program);
        let start = compiled.start();
        let unstarted = compiled.unstarted.clone();
        let objective = Prepared::Model(Box::new(PreparedModel::new(compiled)));
        Self { objective, bounds, own_start: start.clone(), start, unstarted, compile_time: Duration::ZERO }
    }

    /// An objective that runs on the CPU: `function(x, gradient)` fills the gradient and returns the value. It is
    /// only called inside the box, and may return NaN where it is undefined.
    pub fn from_fn(start: Vec<f64>, function: impl FnMut(&[f64], &mut [f64]) -> f64 + Send + 'a) -> Self {
        let bounds = Bounds::unbounded(start.len());
        let solver = BoxSolver::for_function(Box::new(function), &bounds);
        Self::opaque(Prepared::Closure(Box::new(solver)), bounds, start)
    }

    /// An objective that runs on a GPU, as the WGSL function `term` (see `docs/gpu.md`). The CPU cannot evaluate it,
    /// so it checks the result from the shader's own values, in f64 if the adapter has that.
    ///
    /// # Errors
    /// If the source is not valid.
    pub fn from_wgsl(start: Vec<f64>, source: &str, data: Vec<f64>) -> Result<Self> {
        gpu::check_wgsl(source)?;
        let wgsl = PreparedWgsl::new(Wgsl { source: source.into(), data });
        Ok(Self::opaque(Prepared::Wgsl(Box::new(wgsl)), Bounds::unbounded(start.len()), start))
    }

    fn opaque(objective: Prepared<'a>, bounds: Bounds, start: Vec<f64>) -> Self {
        let start = Arc::new(start);
        Self {
            objective,
            bounds,
            own_start: start.clone(),
            start,
            unstarted: Arc::default(),
            compile_time: Duration::ZERO,
        }
    }

    /// Gives one of the [inputs](Self::with_inputs) new values of the same shape. The model's bounds and start follow
    /// them, unless they have been replaced.
    ///
    /// # Errors
    /// If the name is not an input, or the values have another shape or hold NaN. The problem is then unchanged.
    pub fn set_data(&mut self, name: &str, data: impl Into<Data>) -> Result<()> {
        let data = data.into();
        if data.values().iter().any(|value| value.is_nan()) {
            return Err(Error::data(format!("the data for {} holds NaN", quoted(name))));
        }
        self.set_inputs(&[(name, data)])
    }

    pub(crate) fn set_inputs(&mut self, inputs: &[(&str, Data)]) -> Result<()> {
        let Prepared::Model(model) = &mut self.objective else {
            return Err(Error::data("only a problem that is made from a model has inputs"));
        };
        let has_own_bounds = self.bounds.is_shared_with(&Bounds::of_variables(&model.compiled.program));
        let has_own_start = Arc::ptr_eq(&self.start, &self.own_start);
        model.set_inputs(inputs)?;
        self.own_start = model.compiled.start();
        if has_own_bounds {
            self.bounds = Bounds::of_variables(&model.compiled.program);
        }
        if has_own_start {
            self.start = self.own_start.clone();
        }
        Ok(())
    }

    /// Replaces the bounds. An infinite one is no bound, and equal ones fix a variable.
    ///
    /// # Errors
    /// If there is not one of each for every variable.
    pub fn set_bounds(&mut self, lower: Vec<f64>, upper: Vec<f64>) -> Result<()> {
        self.expect_len("lower bounds", &lower)?;
        self.expect_len("upper bounds", &upper)?;
        self.bounds = Bounds { lower: Arc::new(lower), upper: Arc::new(upper) };
        Ok(())
    }

    /// Replaces the start, for instance by an earlier [`Solution::x`]. A solve projects it onto the box.
    ///
    /// # Errors
    /// If there is not one value for every variable.
    pub fn set_start(&mut self, start: Vec<f64>) -> Result<()> {
        self.expect_len("start values", &start)?;
        self.start = Arc::new(start);
        self.unstarted = Arc::default();
        Ok(())
    }

    /// NaN in `start`, which may be empty, stands for the problem's own value.
    pub(crate) fn set_partial_start(&mut self, start: &[f64]) -> Result<()> {
        let unstarted = self.compiled().map(|compiled| compiled.unstarted.clone()).unwrap_or_default();
        if start.is_empty() {
            self.start = self.own_start.clone();
            self.unstarted = unstarted;
            return Ok(());
        }
        self.expect_len("start values", start)?;
        let merged =
            start.iter().zip(self.own_start.iter()).map(|(&given, &own)| if given.is_nan() { own } else { given });
        self.start = Arc::new(merged.collect());
        self.unstarted = unstarted.iter().cloned().flatten().filter(|&i| start[i].is_nan()).map(|i| i..i + 1).collect();
        Ok(())
    }

    /// The start, with one value for every variable.
    pub fn start(&self) -> &[f64] {
        &self.start
    }

    pub(crate) fn bounds(&self) -> [&[f64]; 2] {
        [&self.bounds.lower, &self.bounds.upper]
    }

    fn expect_len(&self, what: &str, values: &[f64]) -> Result<()> {
        match values.len() == self.start.len() {
            true => Ok(()),
            false => Err(Error::data(format!("{} {what} were given for {} variables", values.len(), self.start.len()))),
        }
    }

    /// Minimises the objective over the box, or maximises it if the model says so.
    ///
    /// # Errors
    /// If bounds cross, the objective is not finite at the start, or the options cannot be met. A solve that ends
    /// without converging is not an error: see [`Solution::status`].
    pub fn solve(&mut self, options: &Options) -> Result<Solution> {
        self.solve_with(options, |_| ControlFlow::Continue(()))
    }

    /// [`Self::solve`], with a callback after each iteration. It may run on another thread.
    ///
    /// ```
    /// # use std::ops::ControlFlow;
    /// # use boxmin::{Model, Options, Problem, Status};
    /// let model = Model::parse("var x := -1; var y; minimize f: (1 - x)^2 + 100 * (y - x^2)^2;")?;
    /// let solution = Problem::new(&model)?.solve_with(&Options::default(), |progress| {
    ///     if progress.objective < 1.0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    /// })?;
    /// assert_eq!(solution.status, Status::Interrupted);
    /// # Ok::<(), boxmin::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`Self::solve`].
    pub fn solve_with(
        &mut self,
        options: &Options,
        mut callback: impl FnMut(&Progress) -> ControlFlow<()> + Send,
    ) -> Result<Solution> {
        options.validate()?;
        self.validate()?;
        self.require_memory(options)?;
        // A closure stays on the caller's thread, which it may depend on.
        let is_large = self.compiled().is_some() && self.start.len() >= THREAD_WORTHY;
        let workers = if is_large { Workers::new(options.threads) } else { Workers::ONE };
        let sense = self.compiled().map_or(1.0, Compiled::sense);
        let mut monitor = Monitor::new(options, sense, &mut callback);
        let point = workers.install(|| self.minimize(options, &mut monitor))?;
        let names = self.compiled().map(|compiled| compiled.names.clone());
        let mut solution = Solution::new(point, monitor, &self.bounds, names);
        solution.seconds.setup += std::mem::take(&mut self.compile_time).as_secs_f64();
        Ok(solution)
    }

    fn minimize(&mut self, options: &Options, monitor: &mut Monitor) -> Result<FinalPoint> {
        let Self { objective, bounds, own_start, start, unstarted, .. } = self;
        // The stopping rule takes the sizes of the variables from these.
        let cold = (!Arc::ptr_eq(start, own_start)).then(|| bounds.within(own_start));
        let projected = Start { x: &bounds.within(start), cold: cold.as_deref() };
        let cause = match objective.solve(bounds, projected, options, monitor)? {
            Outcome::Solved(point) => return Ok(point),
            Outcome::NotFinite(cause) => cause,
        };
        for x in inside(bounds, start, unstarted) {
            if let Outcome::Solved(point) = objective.solve(bounds, Start { x: &x, cold: None }, options, monitor)? {
                return Ok(point);
            }
        }
        Err(not_finite(objective.compiled(), cause))
    }

    pub(crate) fn compiled(&self) -> Option<&Compiled> {
        self.objective.compiled()
    }

    /// Two points with their gradients, the check's one vector, the history unless a GPU holds it, and what the
    /// objective's stages store with its adjoint.
    fn require_memory(&self, options: &Options) -> Result<()> {
        let pairs = if options.device == Device::Gpu { 0 } else { options.history + 1 };
        let stored = self.compiled().map_or(0, |Compiled { program, .. }| {
            program.objective_stages().iter().flat_map(Stage::arrays_written).map(|to| program.graph.len(to)).sum()
        });
        let len = self.start.len();
        crate::memory::require(8 * (5 * len as u64 + 2 * stored as u64) + cpu::PairStore::byte_len(len, pairs))
    }

    /// Refuses an empty box and a start that is not a point.
    pub(crate) fn validate(&self) -> Result<()> {
        if self.start.is_empty() {
            return Err(Error::data("the problem has no variables"));
        }
        for (i, ((&lower, &upper), &start)) in
            self.bounds.lower.iter().zip(self.bounds.upper.iter()).zip(self.start()).enumerate()
        {
            let fault = match () {
                () if lower > upper => format!("has the lower bound {lower:?}, above its upper bound {upper:?}"),
                () if lower.is_nan() || upper.is_nan() => "has a bound that is not a number".into(),
                () if lower == f64::INFINITY || upper == f64::NEG_INFINITY => {
                    "has bounds that allow no finite value".into()
                }
                () if !start.clamp(lower, upper).is_finite() => format!("has the start value {start}"),
                () => continue,
            };
            let name = variable_label(self.compiled(), i);
            return Err(Error::data(format!("{name} {fault}")));
        }
        Ok(())
    }

    /// The objective of a model, in its own sense, and its gradient, where a solve would begin.
    pub(crate) fn values_at_start(&mut self) -> Result<(f64, Vec<f64>)> {
        self.validate()?;
        let Prepared::Model(model) = &mut self.objective else {
            return Err(Error::options("only a model can be checked"));
        };
        let x = self.bounds.project(&self.start);
        for x in std::iter::once(x.clone()).chain(inside(&self.bounds, &x, &self.unstarted)) {
            let (value, gradient) = model.box_solver(&self.bounds)?.evaluate(&x)?;
            if value.is_finite() {
                return Ok((model.compiled.sense() * value, gradient));
            }
        }
        Err(not_finite(self.compiled(), NotFinite::Objective { x }))
    }
}
