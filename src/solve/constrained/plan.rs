//! Which methods are tried, in which order, and what the solve is called in the end.

use super::algebra::largest;
use super::penalty::boxed::{self, Devices};
use super::penalty::nonlinear::Opening;
use super::penalty::{convex, nonlinear};
use super::probe::scattered;
use super::run::{Flow, Run, Stop};
use super::scaled::Scaled;
use super::wsm;
use crate::error::{Error, Result};
use crate::method::Method;
use crate::solve::ladder::choose_gpu;
use crate::solve::{Device, Options, Precision, Status};

/// The multiplications in a factorisation from which a box method is tried first.
const COSTLY: f64 = 5e9;
/// The iterations after which Newton's method takes over from a box method.
const GRADIENT_BUDGET: u64 = 2000;
/// What `auto` gives the working-set method, in iterations times variables and constraints.
const WSM_WORK: usize = 100_000;
/// With no more variables and constraints than this, further starts cost little.
const SMALL: usize = 200;

#[derive(Clone, Copy, Debug)]
enum Attempt {
    Boxed { budget: u64 },
    Convex { width: f64 },
    Nonlinear(Opening),
    Wsm { budget: u64 },
}

/// Where an attempt starts.
#[derive(Clone, Copy, Debug)]
enum Origin {
    Start,
    /// The start, moved at random to break its symmetries.
    Scattered(u64),
    Best,
    /// Where the last attempt ended. The units that suit it may be far from those of the start.
    LastEnd,
}

pub struct Plan<'a> {
    pub devices: Devices,
    options: &'a Options,
    scaled: Option<Scaled>,
    start: Vec<f64>,
    attempts: Vec<(Attempt, Origin)>,
}

impl<'a> Plan<'a> {
    pub fn new(run: &mut Run, options: &'a Options) -> Result<Self> {
        // No method can start where a slope is infinite, as that of `sqrt(x)` is at 0.
        let shift = if largest(&run.best.gradient).is_finite() { 0.0 } else { 1e-6 };
        let method = options.method;
        let start = scattered(&run.functions.bounds, &run.best.x, shift, 0);
        if method == Method::Wsm && options.device == Device::Gpu {
            return Err(Error::options("the method wsm runs on the CPU; penalty runs on either device"));
        }
        let is_confined = options.device == Device::Gpu && options.precision != Precision::Auto;
        let may_factorize = matches!(method, Method::Auto | Method::Penalty | Method::Wsm) && !is_confined;
        let mut scaled = if may_factorize { Scaled::new(&mut run.functions)? } else { None };
        let attempts = match &mut scaled {
            None if method == Method::Wsm => {
                return Err(Error::options("the constraints are too large and dense for the method wsm; use penalty"));
            }
            Some(_) if method == Method::Wsm => vec![(Attempt::Wsm { budget: u64::MAX }, Origin::Start)],
            Some(scaled) if scaled.has_hessian() => newton_attempts(run, scaled, options, &start),
            _ => [Origin::Start, Origin::Best, Origin::Scattered(1)]
                .map(|origin| (Attempt::Boxed { budget: u64::MAX }, origin))
                .into(),
        };
        // Where Newton steps are affordable, they beat any GPU.
        let gpu = choose_gpu(options, if matches!(attempts[0].0, Attempt::Boxed { .. }) { start.len() } else { 0 })?;
        let devices = Devices { gpu, usage: None, precision: Precision::F64, setup: run.monitor.started.elapsed() };
        Ok(Self { devices, options, scaled, start, attempts })
    }

    /// Leaves the point to return in `run.best`.
    pub fn carry_out(&mut self, run: &mut Run) -> Result<Status> {
        run.monitor.note_method(if self.options.method == Method::Wsm { Method::Wsm } else { Method::Penalty });
        if run.best.passes() && self.leave_stationary_start(run)? == Err(Stop::RunsOff) {
            return Ok(Status::Unbounded);
        }
        let mut last_end = self.start.clone();
        for (attempt, origin) in std::mem::take(&mut self.attempts) {
            if run.best.passes() {
                break;
            }
            let x = match origin {
                Origin::Start => self.start.clone(),
                Origin::Scattered(seed) => {
                    scattered(&run.functions.bounds, &self.start, 0.1 * (seed * seed) as f64, seed)
                }
                Origin::Best => run.best.x.clone(),
                Origin::LastEnd => last_end,
            };
            log::debug!("iteration {}: trying {attempt:?} from {origin:?}", run.monitor.iterations);
            let mut flow = self.attempt(run, attempt, &x)?;
            last_end = run.latest.x.clone();
            if !(run.has_feasible || run.best.passes() || matches!(flow, Err(Stop::Budget(_)))) {
                let x = if flow == Err(Stop::RunsOff) { x } else { run.best.x.clone() };
                flow = self.find_feasible(run, &x)?.and(flow);
            }
            match flow {
                _ if run.best.passes() => break,
                Err(Stop::Budget(status)) => return Ok(status),
                Err(Stop::RunsOff) if run.has_feasible => return Ok(Status::Unbounded),
                _ if run.dead_end.is_some() && !run.has_feasible && run.functions.has_linear_rows => break,
                _ => {}
            }
            if let Some(acceptable) = run.acceptable.take() {
                run.best = acceptable;
            }
        }
        Ok(match run.dead_end.take() {
            _ if run.best.passes() => Status::Converged,
            Some(dead_end) if !run.has_feasible => {
                run.best = dead_end;
                Status::Infeasible
            }
            _ => run.monitor.exhausted().unwrap_or(Status::Stalled),
        })
    }

    /// A start that passes may be a saddle, as 0 is for `x * y`. It stands unless a solve from nearby does better.
    fn leave_stationary_start(&mut self, run: &mut Run) -> Result<Flow> {
        let is_convex = self.attempts.iter().any(|(attempt, _)| matches!(attempt, Attempt::Convex { .. }));
        if is_convex || run.functions.objective_degree <= 1 {
            return Ok(Ok(()));
        }
        let start = run.best.clone();
        let x = scattered(&run.functions.bounds, &self.start, 1e-2, 0);
        let flow = match run.visit(&x, &start.y) {
            Ok(()) => self.attempt(run, self.attempts[0].0, &x)?,
            stop => stop,
        };
        if run.best.objective >= start.objective - 1e-6 * start.objective.abs() {
            run.best = start;
        }
        Ok(flow)
    }

    fn attempt(&mut self, run: &mut Run, attempt: Attempt, x: &[f64]) -> Result<Flow> {
        let is_wsm = matches!(attempt, Attempt::Wsm { .. }) || self.options.method == Method::Wsm;
        run.method = if is_wsm { Method::Wsm } else { Method::Penalty };
        if let Attempt::Boxed { budget } = attempt {
            return boxed::solve(run, &mut self.devices, self.options, x, budget);
        }
        let Some(scaled) = &mut self.scaled else { return Ok(Ok(())) };
        self.devices.precision = Precision::F64;
        scaled.weight = if run.seeks_feasibility { 0.0 } else { 1.0 };
        scaled.rescale(&mut run.functions, x);
        Ok(match attempt {
            Attempt::Nonlinear(opening) => nonlinear::solve(run, scaled, x, opening),
            Attempt::Wsm { budget } => return self.descend(run, x, budget),
            Attempt::Convex { width } => convex::solve(run, scaled, width),
            Attempt::Boxed { .. } => Ok(()),
        })
    }

    /// The working-set method, from a feasible point near `x`.
    fn descend(&mut self, run: &mut Run, x: &[f64], budget: u64) -> Result<Flow> {
        let mut x = x.to_vec();
        for seed in 1..=3 {
            let Some(scaled) = &mut self.scaled else { break };
            scaled.weight = 1.0;
            match wsm::solve(run, scaled, &x, budget) {
                Ok(false) if self.options.method == Method::Wsm => {}
                flow => return Ok(flow.map(drop)),
            }
            if let Err(stop) = self.find_feasible(run, &x)? {
                return Ok(Err(stop));
            }
            x = if run.latest.is_feasible {
                run.latest.x.clone()
            } else {
                scattered(&run.functions.bounds, &self.start, 0.3, seed)
            };
        }
        Ok(Ok(()))
    }

    /// Minimises the squares of the violations. Only a budget makes this an `Err`.
    fn find_feasible(&mut self, run: &mut Run, x: &[f64]) -> Result<Flow> {
        let has_newton = self.scaled.as_ref().is_some_and(Scaled::has_hessian);
        let attempt =
            if has_newton { Attempt::Nonlinear(Opening::FEASIBILITY) } else { Attempt::Boxed { budget: u64::MAX } };
        log::debug!("iteration {}: seeking a feasible point", run.monitor.iterations);
        run.seeks_feasibility = true;
        let mut flow = Ok(());
        // Least squares are what shows infeasibility, but linear constraints are satisfied sooner as a linear program.
        let is_linear_program = has_newton && run.functions.is_quadratic() && run.dead_end.is_none();
        for attempt in is_linear_program.then_some(Attempt::Convex { width: 1.0 }).into_iter().chain([attempt]) {
            flow = self.attempt(run, attempt, x)?;
            if run.is_at_goal() || matches!(flow, Err(Stop::Budget(_))) {
                break;
            }
        }
        run.seeks_feasibility = false;

        Ok(if matches!(flow, Err(Stop::Budget(_))) { flow } else { Ok(()) })
    }
}

/// The attempts for a problem whose Newton equations can be factorised. Nearly every solve ends in the first.
fn newton_attempts(run: &mut Run, scaled: &mut Scaled, options: &Options, start: &[f64]) -> Vec<(Attempt, Origin)> {
    let mut attempts = Vec::new();
    let size = scaled.limits.len();
    let starts_with_gradients = options.device == Device::Gpu || scaled.kkt.work() > COSTLY;
    if starts_with_gradients {
        attempts.push((Attempt::Boxed { budget: GRADIENT_BUDGET }, Origin::Start));
    }
    if run.functions.is_quadratic() && scaled.is_convex(&mut run.functions, start) {
        attempts.extend([1.0, 1e3].map(|width| (Attempt::Convex { width }, Origin::Start)));
    } else if starts_with_gradients {
        attempts.push((Attempt::Nonlinear(Opening::WARM), Origin::Best));
    }
    attempts.extend([Origin::Start, Origin::LastEnd].map(|origin| (Attempt::Nonlinear(Opening::BOLD), origin)));
    if options.method == Method::Auto && size <= WSM_WORK {
        attempts.push((Attempt::Wsm { budget: (WSM_WORK / size).min(500) as u64 }, Origin::Best));
    }
    let rest =
        [(Opening::WARM, Origin::Best), (Opening::STIFF, Origin::Start), (Opening::CAREFUL, Origin::Scattered(1))];
    attempts.extend(rest.map(|(opening, origin)| (Attempt::Nonlinear(opening), origin)));
    if size <= SMALL && !run.functions.has_linear_rows {
        attempts.extend((2..=5).map(|seed| (Attempt::Nonlinear(Opening::BOLD), Origin::Scattered(seed))));
    }
    attempts
}
