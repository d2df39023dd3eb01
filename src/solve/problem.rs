//! An objective with its box and its start, and the solve from end to end.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::ladder::{Ladder, choose_gpu};
use super::monitor::{Callback, Monitor};
use super::referee::Referee;
use super::stopping::Rule;
use super::{Device, Options, Precision, Progress, Seconds, Solution, constrained};
use crate::backend::Backend;
use crate::backend::State;
use crate::cpu::{self, CpuBackend, Function, Workers};
use crate::error::{Error, Result};
use crate::files::Labels;
use crate::gpu::{self, Float, Gpu, GpuBackend};
use crate::method::{Method, lm};
use crate::model::{Compiled, Model, Names};
use crate::program::Stage;

/// From this many variables on, a solve runs among its worker threads.
const THREAD_WORTHY: usize = 8192;

enum Objective<'a> {
    Model(Box<Compiled>),
    Function(Box<Function<'a>>),
    Wgsl { source: String, data: Vec<f64> },
}

/// An objective, its bounds and a start, ready to solve.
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
    objective: Objective<'a>,
    lower: Arc<Vec<f64>>,
    upper: Arc<Vec<f64>>,
    /// The start that the problem came with, which sets the scale of the default stopping rule.
    own_start: Arc<Vec<f64>>,
    start: Arc<Vec<f64>>,
    compile_time: Duration,
}

impl<'a> Problem<'a> {
    /// Compiles a model with the data that it has been given.
    ///
    /// # Errors
    /// If the model is wrong, or lacks data.
    pub fn new(model: &Model) -> Result<Self> {
        let began = Instant::now();
        let problem = Self::from_compiled(model.lower(&[])?);
        Ok(Self { compile_time: began.elapsed(), ..problem })
    }

    pub(crate) fn from_compiled(compiled: Compiled) -> Self {
        let program = &compiled.program;
        let known = |array| program.graph.values(array).cloned().unwrap_or_default();
        let [lower, upper, start] = [program.lower, program.upper, program.start].map(known);
        let objective = Objective::Model(Box::new(compiled));
        Self { objective, lower, upper, own_start: start.clone(), start, compile_time: Duration::ZERO }
    }

    /// An objective that runs on the CPU: `function(x, gradient)` fills the gradient and returns the value. It is
    /// only called inside the box, and may return NaN where it is undefined.
    pub fn from_fn(start: Vec<f64>, function: impl FnMut(&[f64], &mut [f64]) -> f64 + Send + 'a) -> Self {
        Self::unbounded(start, Objective::Function(Box::new(function)))
    }

    /// An objective that runs on a GPU, as the WGSL function `term` (see `docs/gpu.md`). The CPU cannot evaluate it,
    /// so it judges the result from the shader's own values, in f64 if the adapter has that.
    ///
    /// # Errors
    /// If the source is not valid.
    pub fn from_wgsl(start: Vec<f64>, source: &str, data: Vec<f64>) -> Result<Self> {
        gpu::check_wgsl(source)?;
        Ok(Self::unbounded(start, Objective::Wgsl { source: source.into(), data }))
    }

    fn unbounded(start: Vec<f64>, objective: Objective<'a>) -> Self {
        let [lower, upper] = [f64::NEG_INFINITY, f64::INFINITY].map(|bound| Arc::new(vec![bound; start.len()]));
        let start = Arc::new(start);
        Self { objective, lower, upper, own_start: start.clone(), start, compile_time: Duration::ZERO }
    }

    /// Replaces the bounds. An infinite one is no bound, and equal ones fix a variable.
    ///
    /// # Errors
    /// If there is not one of each for every variable.
    pub fn set_bounds(&mut self, lower: Vec<f64>, upper: Vec<f64>) -> Result<()> {
        self.expect_len("lower bounds", &lower)?;
        self.expect_len("upper bounds", &upper)?;
        self.lower = Arc::new(lower);
        self.upper = Arc::new(upper);
        Ok(())
    }

    /// Replaces the start, for instance by an earlier [`Solution::x`]. A solve projects it onto the box.
    ///
    /// # Errors
    /// If there is not one value for every variable.
    pub fn set_start(&mut self, start: Vec<f64>) -> Result<()> {
        self.expect_len("start values", &start)?;
        self.start = Arc::new(start);
        Ok(())
    }

    /// The start, with one value for every variable.
    pub fn start(&self) -> &[f64] {
        &self.start
    }

    pub(crate) fn bounds(&self) -> [&[f64]; 2] {
        [&self.lower, &self.upper]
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
        let wants_constraints = matches!(options.method, Method::Wsm | Method::Penalty);
        let mut solution = workers.install(|| match self.compiled() {
            Some(compiled) if wants_constraints || compiled.program.constraint_count() > 0 => {
                constrained::solve(compiled, [&self.lower, &self.upper], &self.start, options, &mut callback)
            }
            _ => self.solve_box(options, &mut callback),
        })?;
        solution.seconds.setup += std::mem::take(&mut self.compile_time).as_secs_f64();
        Ok(solution)
    }

    pub(crate) fn compiled(&self) -> Option<&Compiled> {
        if let Objective::Model(compiled) = &self.objective { Some(compiled) } else { None }
    }

    fn names(&self) -> Option<&Arc<Names>> {
        self.compiled().map(|compiled| &compiled.names)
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
        for (i, ((&lower, &upper), &start)) in self.lower.iter().zip(self.upper.iter()).zip(self.start()).enumerate() {
            let fault = match () {
                () if lower > upper => format!("has the lower bound {lower:?}, above its upper bound {upper:?}"),
                () if lower.is_nan() || upper.is_nan() => "has a bound that is not a number".into(),
                () if lower == f64::INFINITY || upper == f64::NEG_INFINITY => {
                    "has bounds that allow no finite value".into()
                }
                () if !start.clamp(lower, upper).is_finite() => format!("has the start value {start}"),
                () => continue,
            };
            let name = self.names().map_or_else(|| format!("x[{i}]"), |names| names.label(i));
            return Err(Error::data(format!("{name} {fault}")));
        }
        Ok(())
    }

    /// The objective of a model, in its own sense, and its gradient, at the start projected onto the box.
    pub(crate) fn values_at_start(&self) -> Result<(f64, Vec<f64>)> {
        self.validate()?;
        let compiled = self.compiled().ok_or_else(|| Error::options("only a model can be checked"))?;
        let routine = compiled.program.gradient();
        let mut cpu = CpuBackend::new(cpu::Objective::Routine(&routine), &self.lower, &self.upper)?;
        let state = State::new(&mut cpu, None)?;
        let mut referee = Referee { cpu, state, start: self.own_start.clone() };
        referee.go_to(&self.start)?;
        if !referee.state.value.is_finite() {
            return Err(not_finite(Some(compiled), &referee));
        }
        Ok((sense(Some(compiled)) * referee.state.value, referee.cpu.values(referee.state.current.gradient).to_vec()))
    }

    fn solve_box(&mut self, options: &Options, callback: &mut Callback) -> Result<Solution> {
        let mut forward = |progress: &Progress| callback(progress);
        let mut monitor = Monitor::new(options, sense(self.compiled()), &mut forward);
        let Self { objective, lower, upper, own_start, start, .. } = self;
        let (routine, mut shader);
        let mut compiled = None;
        let (on_cpu, on_gpu, ends_on_cpu) = match objective {
            Objective::Model(model) => {
                routine = model.program.gradient();
                compiled = Some(&**model);
                let gpu = choose_gpu(options, start.len())?;
                (cpu::Objective::Routine(&routine), gpu.map(|gpu| (gpu, gpu::Objective::Routine(&routine))), true)
            }
            Objective::Function(_) if options.device == Device::Gpu => {
                return Err(Error::options("a closure runs on the CPU; for a GPU, write a model or a WGSL function"));
            }
            Objective::Function(function) => (cpu::Objective::Function(Box::new(&mut **function)), None, true),
            Objective::Wgsl { source, data } => {
                let needed = || Error::device("a WGSL objective needs a GPU; the device gpu takes a software adapter");
                let gpu = choose_gpu(options, usize::MAX)?.ok_or_else(needed)?;
                let objective = gpu::Objective::Wgsl { source, data };
                shader = shader_as_function(&gpu, objective, lower, upper)?;
                (cpu::Objective::Function(Box::new(&mut shader)), Some((gpu, objective)), false)
            }
        };
        let mut cpu = CpuBackend::new(on_cpu, lower, upper)?;
        cpu.set_workers(Workers::new(options.threads));
        let state = State::new(&mut cpu, monitor.deadline)?;
        let mut referee = Referee { cpu, state, start: own_start.clone() };
        let setting = options.setting(compiled.map(|compiled| &compiled.program));
        let setup = monitor.started.elapsed();
        let precision = Precision::F64;
        let mut ladder = Ladder { options, setting, gpu: on_gpu, ends_on_cpu, usage: None, precision, setup };

        // A warm start keeps the scale of a cold one, or each solve would ask for six more digits than the last.
        let is_warm = options.tol.is_none() && !Arc::ptr_eq(start, own_start);
        let cold_gradient_norm =
            if is_warm && referee.go_to(own_start)? { referee.state.measures.gradient_norm } else { 0.0 };
        if !(referee.go_to(start)? || (referee.state.value.is_finite() && referee.leave_singularity()?)) {
            return Err(not_finite(compiled, &referee));
        }
        let State { value: start_value, measures, .. } = referee.state;
        let start_gradient_norm = measures.gradient_norm.max(cold_gradient_norm);
        let rule = Rule { tol: options.tol, start_value, start: measures, start_gradient_norm };
        let ending = ladder.climb(&mut referee, &rule, &mut monitor)?;

        let Referee { mut cpu, state, .. } = referee;
        cpu.release_history();
        cpu.multipliers(state.current)?;
        let fit = compiled.filter(|_| monitor.methods.contains(&Method::Lm));
        let fit =
            fit.map(|fit| lm::covariance(&fit.program, cpu.values(state.current.x), [lower, upper])).transpose()?;
        let solve = monitor.started.elapsed().saturating_sub(ladder.setup).as_secs_f64();
        Ok(Solution {
            status: ending.status,
            message: ending.message(&rule),
            x: cpu.values(state.current.x).to_vec(),
            objective: monitor.sense * state.value + 0.0,
            optimality: state.measures.optimality,
            infeasibility: 0.0,
            multipliers: cpu.values(state.current.gradient).iter().map(|rate| monitor.sense * rate + 0.0).collect(),
            constraint_multipliers: Vec::new(),
            standard_errors: fit.flatten().map(|(covariance, _)| covariance.standard_errors().collect()),
            iterations: monitor.iterations,
            evaluations: monitor.evaluations + state.evaluations,
            methods: monitor.methods,
            precision: ladder.precision,
            seconds: Seconds { setup: ladder.setup.as_secs_f64(), solve },
            gpu: ladder.usage,
            lower: lower.clone(),
            upper: upper.clone(),
            names: compiled.map(|compiled| compiled.names.clone()),
        })
    }
}

fn sense(compiled: Option<&Compiled>) -> f64 {
    if compiled.is_some_and(|compiled| compiled.maximize) { -1.0 } else { 1.0 }
}

fn not_finite(compiled: Option<&Compiled>, referee: &Referee) -> Error {
    let State { value, current: here, .. } = referee.state;
    if !value.is_finite() {
        let cause = compiled.map(|compiled| format!(": {}", compiled.explain_not_finite(referee.cpu.values(here.x))));
        return Error::data(format!("the objective is not finite at the start{}", cause.unwrap_or_default()));
    }
    let gradient = referee.cpu.values(here.gradient);
    let i = (0..gradient.len()).find(|&i| !gradient[i].is_finite() && !referee.cpu.is_active(here, i)).unwrap_or(0);
    let name = compiled.map_or_else(|| format!("x[{i}]"), |compiled| compiled.names.label(i));
    Error::data(format!("the gradient is not finite at the start: the slope in {name} is {:?}", gradient[i]))
}

/// The user's shader as a function for the referee, in the adapter's widest arithmetic. A failure makes it NaN.
fn shader_as_function(
    gpu: &Gpu,
    objective: gpu::Objective,
    lower: &[f64],
    upper: &[f64],
) -> Result<impl FnMut(&[f64], &mut [f64]) -> f64 + Send + use<>> {
    let float = if gpu.adapter().has_f64 { Float::F64 } else { Float::F32 };
    let mut backend = GpuBackend::new(gpu, float, objective, lower, upper)?;
    let point = (&mut backend as &mut dyn Backend).point()?;
    Ok(move |x: &[f64], gradient: &mut [f64]| {
        let trial = backend.write_point(point.x, x).and_then(|()| backend.evaluate(point, 0.0));
        trial.and_then(|trial| backend.read(point.gradient, gradient).map(|()| trial.value)).unwrap_or(f64::NAN)
    })
}
