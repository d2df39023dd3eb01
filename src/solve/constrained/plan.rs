//! Which methods are tried, in which order, and what the solve is called in the end.

use super::judge::Checked;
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

/// The iterations after which Newton's method takes over from a GPU.
const GPU_BUDGET: u64 = 2000;
/// The iterations that `auto` gives the working-set method.
const WSM_BUDGET: u64 = 1000;

#[derive(Clone, Copy, Debug)]
enum Attempt {
    Boxed { budget: u64 },
    Convex,
    Nonlinear(Opening),
    Wsm { budget: u64 },
}

/// Where an attempt starts.
#[derive(Clone, Copy, Debug)]
enum Origin {
    Start,
    /// The start, moved at random to break its symmetries.
    Scattered,
    Best,
}

pub struct Plan<'a> {
    pub devices: Devices,
    options: &'a Options,
    scaled: Option<Scaled>,
    start: Vec<f64>,
    attempts: Vec<(Attempt, Origin)>,
    /// The least violation at which the search for a feasible point has ended with evidence that there is none.
    dead_end: Option<Checked>,
}

impl<'a> Plan<'a> {
    pub fn new(run: &mut Run, options: &'a Options) -> Result<Self> {
        let (method, start) = (options.method, run.best.x.clone());
        if method == Method::Wsm && options.device == Device::Gpu {
            return Err(Error::options("the method wsm runs on the CPU; penalty runs on either device"));
        }
        let is_confined = options.device == Device::Gpu && options.precision != Precision::Auto;
        let may_factorize = matches!(method, Method::Auto | Method::Penalty | Method::Wsm) && !is_confined;
        let mut scaled = if may_factorize { Scaled::new(&mut run.functions)? } else { None };
        let mut attempts = Vec::new();
        match &mut scaled {
            None if method == Method::Wsm => {
                return Err(Error::options("the constraints are too large and dense for the method wsm; use penalty"));
            }
            Some(_) if method == Method::Wsm => attempts.push((Attempt::Wsm { budget: u64::MAX }, Origin::Start)),
            Some(scaled) if scaled.has_hessian() => {
                if options.device == Device::Gpu {
                    attempts.push((Attempt::Boxed { budget: GPU_BUDGET }, Origin::Start));
                }
                scaled.rescale(&mut run.functions, &start);
                if run.functions.is_quadratic() && scaled.is_convex() {
                    attempts.push((Attempt::Convex, Origin::Start));
                } else if options.device == Device::Gpu {
                    attempts.push((Attempt::Nonlinear(Opening::WARM), Origin::Best));
                }
                attempts.push((Attempt::Nonlinear(Opening::BOLD), Origin::Start));
                attempts
                    .extend((method == Method::Auto).then_some((Attempt::Wsm { budget: WSM_BUDGET }, Origin::Best)));
                attempts.push((Attempt::Nonlinear(Opening::WARM), Origin::Best));
                attempts.push((Attempt::Nonlinear(Opening::CAREFUL), Origin::Scattered));
            }
            _ => attempts.push((Attempt::Boxed { budget: u64::MAX }, Origin::Start)),
        }
        // Where Newton steps are affordable, they beat any GPU.
        let gpu = choose_gpu(options, if matches!(attempts[0].0, Attempt::Boxed { .. }) { start.len() } else { 0 })?;
        let devices = Devices { gpu, usage: None, precision: Precision::F64, setup: run.monitor.started.elapsed() };
        Ok(Self { devices, options, scaled, start, attempts, dead_end: None })
    }

    /// Leaves the point to return in `run.best`.
    pub fn carry_out(&mut self, run: &mut Run) -> Result<Status> {
        run.monitor.note_method(if self.options.method == Method::Wsm { Method::Wsm } else { Method::Penalty });
        for (attempt, origin) in std::mem::take(&mut self.attempts) {
            if run.best.passes() {
                break;
            }
            let x = match origin {
                Origin::Start => self.start.clone(),
                Origin::Scattered => scattered(&run.functions.bounds, &self.start, 0.1, 1),
                Origin::Best => run.best.x.clone(),
            };
            log::trace!("ATTEMPT {attempt:?} {origin:?} at {}", run.monitor.iterations);
            let mut flow = self.attempt(run, attempt, &x)?;
            if !run.best.is_feasible && !matches!(flow, Err(Stop::Budget(_))) {
                let x = if flow == Err(Stop::RunsOff) { x } else { run.best.x.clone() };
                flow = self.find_feasible(run, &x)?.and(flow);
            }
            match flow {
                _ if run.best.passes() => break,
                Err(Stop::Budget(status)) => return Ok(status),
                Err(Stop::RunsOff) if run.best.is_feasible => return Ok(Status::Unbounded),
                _ if self.dead_end.is_some() && run.functions.has_linear_rows => break,
                _ => {}
            }
            if let Some(acceptable) = run.acceptable.take() {
                run.best = acceptable;
            }
        }
        Ok(match self.dead_end.take() {
            _ if run.best.passes() => Status::Converged,
            Some(dead_end) if !run.best.is_feasible => {
                run.best = dead_end;
                Status::Infeasible
            }
            _ => run.monitor.exhausted().unwrap_or(Status::Stalled),
        })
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
            _ => convex::solve(run, scaled),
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
        log::trace!("ATTEMPT feasibility at {}", run.monitor.iterations);
        run.seeks_feasibility = true;
        let flow = self.attempt(run, attempt, x)?;
        run.seeks_feasibility = false;
        if flow == Err(Stop::Infeasible) && self.dead_end.as_ref().is_none_or(|old| run.latest.is_better_than(old)) {
            self.dead_end = Some(run.latest.clone());
        }
        Ok(if matches!(flow, Err(Stop::Budget(_))) { flow } else { Ok(()) })
    }
}
