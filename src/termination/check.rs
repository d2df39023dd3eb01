//! The convergence check of a box problem: the objective in f64 on the CPU, and the stopping rule applied to it.

use std::time::Instant;

use super::comparison::{Comparison, Measure, Termination};
use super::gain::{Baseline, Finding};
use super::gradient::Rule;
use crate::backend::{Backend, State};
use crate::cpu::CpuBackend;
use crate::error::Result;
use crate::options::Precision;
use crate::progress::{IterationSummary, Monitor};
use crate::status::Status;

/// The relative move off a start whose slope is not finite.
pub const OFF_SINGULARITY: f64 = 1e-8;
/// The relative size of a probe. It is far above rounding, and small enough to see the curvature at the point.
const PROBE: f64 = 1e-6;
const PROBE_COUNT: u64 = 3;
/// The terms of an ordinary fit are up to so many times its misfit.
const CANCELLATION: f64 = 1e4;

/// Why a method has handed its point over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    /// The device's measure has reached the state's goal.
    AtGoal,
    /// It is time to save the point.
    Checkpoint,
    /// The method has taken so long that Newton steps may finish sooner.
    Review,
    Ended(Status),
}

pub enum Decision {
    Stop(Termination),
    /// With the comparison that failed.
    Continue(Comparison),
    /// The check has moved the point, so the method has to begin again.
    Restart,
}

/// Why the gain is measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occasion {
    /// The gradient is small.
    Stationary,
    Stalled,
    Review,
}

/// Measures what the objective could still gain at the checker's point, and takes the steps that gain it.
pub trait Examiner {
    /// `None` if that would cost too much.
    fn examine(&mut self, checker: &mut Checker, monitor: &mut Monitor, occasion: Occasion) -> Result<Option<Finding>>;
}

pub struct Checker<'a, 'f> {
    pub cpu: &'a mut CpuBackend<'f>,
    /// The best point that the CPU has seen. A solve on the CPU moves it directly.
    pub state: State,
    pub rule: Rule,
    pub baseline: Baseline<'a>,
    /// Half the sum of each variable's size times its sensitivity, which is about the objective's quadratic terms.
    pub probed_terms: f64,
}

impl<'a, 'f> Checker<'a, 'f> {
    pub fn new(
        cpu: &'a mut CpuBackend<'f>,
        tol: Option<f64>,
        cold_start: &'a [f64],
        deadline: Option<Instant>,
    ) -> Result<Self> {
        let state = State::new(cpu, deadline)?;
        let baseline = Baseline { x: cold_start, value: f64::NEG_INFINITY };
        Ok(Self { cpu, state, rule: Rule { tol, ..Rule::default() }, baseline, probed_terms: 0.0 })
    }

    /// Moves to the start, and sets the rule's scales. False if a solve cannot begin there.
    pub fn begin(&mut self, start: &[f64], is_warm: bool) -> Result<bool> {
        if is_warm && self.rule.tol.is_none() && self.go_to(self.baseline.x)? {
            self.baseline.value = self.state.value;
            self.rule.start_gradient_norm = self.state.measures.gradient_norm;
        }
        let is_finite = self.go_to(start)? || (self.state.value.is_finite() && self.leave_singularity()?);
        self.rule.start_value = self.state.value;
        self.baseline.value = self.baseline.value.max(self.state.value);
        self.rule.start = self.state.measures;
        self.rule.start_gradient_norm = self.rule.start_gradient_norm.max(self.state.measures.gradient_norm);
        Ok(is_finite)
    }

    /// Whether the solve ends here. A stall in `is_exact` arithmetic shows that rounding is the limit, which the
    /// default rule allows for.
    pub fn decide(
        &mut self,
        pause: Pause,
        is_exact: bool,
        examiner: &mut dyn Examiner,
        monitor: &mut Monitor,
    ) -> Result<Decision> {
        let stalled = is_exact && pause == Pause::Ended(Status::Stalled) && self.rule.tol.is_none();
        let stop = |status, comparison, measure| Ok(Decision::Stop(Termination { status, comparison, measure }));
        let measure = self.rule.measure_name();
        let rough = Comparison { measured: self.rule.measure(&self.state.measures), allowed: self.rule.first_goal() };
        let comparison = match pause {
            Pause::Checkpoint => return Ok(Decision::Continue(rough)),
            Pause::Ended(status @ (Status::Unbounded | Status::Interrupted)) => return stop(status, rough, measure),
            _ if stalled || rough.passes() => self.compare(stalled)?,
            _ => rough,
        };
        let occasion = match pause {
            _ if comparison.passes() && self.rule.tol.is_some() => return stop(Status::Converged, comparison, measure),
            _ if comparison.passes() => Some(Occasion::Stationary),
            _ if stalled && self.rule.is_unbounded(&self.state, true) => {
                return stop(Status::Unbounded, comparison, measure);
            }
            Pause::Review => Some(Occasion::Review),
            _ => stalled.then_some(Occasion::Stalled),
        };

        let iterations = monitor.iterations;
        let finding = occasion.map(|occasion| examiner.examine(self, monitor, occasion)).transpose()?.flatten();
        let (comparison, measure) =
            finding.map_or((comparison, measure), |finding| (finding.comparison(), Measure::Gain));
        let is_settled = matches!(finding, Some(Finding::Settled(_)));
        let status = match (finding.and(monitor.exhausted()), pause) {
            _ if is_settled && comparison.passes() => Status::Converged,
            _ if finding.is_some() && self.rule.is_unbounded(&self.state, is_settled) => Status::Unbounded,
            (Some(exhausted), _) => exhausted,
            _ if is_settled && occasion != Some(Occasion::Review) => Status::Stalled,
            _ if monitor.iterations > iterations => return Ok(Decision::Restart),
            (_, Pause::Ended(status)) => status,
            _ => return Ok(Decision::Continue(comparison)),
        };
        stop(status, comparison, measure)
    }

    /// Moves to the trial point, as one more iteration of the latest method. False if the solve may take no more.
    pub fn step_to_trial(&mut self, monitor: &mut Monitor) -> bool {
        let may_step = monitor.exhausted().is_none() && !self.rule.is_unbounded(&self.state, false);
        if !(may_step && matches!(self.adopt_trial(f64::INFINITY), Ok(true))) {
            return false;
        }
        // A start on a saddle has no gradient to measure the others by.
        if self.rule.start_gradient_norm == 0.0 {
            self.rule.start_gradient_norm = self.state.measures.gradient_norm;
        }
        monitor.evaluations += std::mem::take(&mut self.state.evaluations);
        monitor.precision = Precision::F64;
        let State { value, measures, current, .. } = self.state;
        let method = monitor.methods.last().copied().unwrap_or_default();
        let summary = IterationSummary { method, value, optimality: measures.optimality, infeasibility: 0.0 };
        monitor.report(summary, &mut || Ok(self.cpu.values(current.x).to_vec()));
        true
    }

    /// Whether the terms that cancel in the objective dwarf it or its decrease, as they do with uncentred data.
    pub fn has_cancellation(&self) -> bool {
        self.probed_terms > CANCELLATION * self.state.value.abs().min(self.baseline.value - self.state.value)
    }

    /// Frees all that a method on the CPU has taken.
    pub fn release_method(&mut self) {
        self.cpu.release_history();
        self.cpu.release_vectors(State::VECTOR_COUNT);
    }

    /// Moves to `x` projected onto the box. False if a solve cannot go on from there.
    fn go_to(&mut self, x: &[f64]) -> Result<bool> {
        self.cpu.rewrite(self.state.current.x, |cpu, i| cpu.bounds().nearest(i, x[i]));
        self.state.evaluate(self.cpu)
    }

    /// Moves the variables whose slope is not finite a little way into the box, as `sqrt(x)` needs at 0.
    fn leave_singularity(&mut self) -> Result<bool> {
        let here = self.state.current;
        self.cpu.rewrite(self.state.trial.x, |cpu, i| {
            let x = cpu.values(here.x)[i];
            let is_finite = cpu.values(here.gradient)[i].is_finite();
            if is_finite { x } else { cpu.bounds().shifted(i, x, OFF_SINGULARITY * x.abs().max(1.0)) }
        });
        self.adopt_trial(f64::INFINITY)
    }

    /// Evaluates the trial point, and moves there if it is finite and its value is at most `ceiling`.
    pub fn adopt_trial(&mut self, ceiling: f64) -> Result<bool> {
        self.state.evaluations += 1;
        let trial = self.cpu.evaluate(self.state.trial, 0.0)?;
        let is_better = trial.is_finite() && trial.value <= ceiling;
        if is_better {
            self.state.accept(&trial);
        }
        Ok(is_better)
    }

    /// Under the default rule, it compares the entry of the free gradient that is furthest from passing.
    fn compare(&mut self, stalled: bool) -> Result<Comparison> {
        let rule = self.rule;
        let measured = rule.measure(&self.state.measures);
        if rule.tol.is_some() || measured == 0.0 {
            return Ok(Comparison { measured, allowed: rule.first_goal() });
        }
        let sensitivities = self.sensitivities(stalled)?;
        let largest = sensitivities.iter().copied().fold(0.0, f64::max);
        let here = self.state.current;
        let sizes = self.cpu.values(here.x).iter().enumerate().map(|(i, &x)| self.baseline.size(i, x));
        self.probed_terms = sizes.zip(&sensitivities).map(|(size, sensitivity)| 0.5 * size * sensitivity).sum();
        let mut worst = Comparison { measured: 0.0, allowed: 1.0 };
        for (i, &sensitivity) in sensitivities.iter().enumerate() {
            let measured = if self.cpu.is_active(here, i) { 0.0 } else { self.cpu.values(here.gradient)[i].abs() };
            let allowed = rule.allowance(sensitivities.len(), sensitivity, largest, stalled);
            if measured / allowed > worst.measured / worst.allowed {
                worst = Comparison { measured, allowed };
            }
        }
        Ok(worst)
    }

    /// `|change of g_i| / PROBE`, the greatest over a few probes that move each variable by `PROBE` times its size.
    /// Active variables have none, and stay where they are: their slope may be infinite.
    fn sensitivities(&mut self, stalled: bool) -> Result<Vec<f64>> {
        let State { current: here, trial: spare, measures, .. } = self.state;
        // A size borrowed from a huge variable would excuse any slope, so it is capped, and a stall gets none.
        let least_size = if stalled { 0.0 } else { 1e-6 * measures.largest.min(1.0) };
        let mut sensitivities = vec![0.0; self.cpu.len()];
        let is_active: Vec<_> = (0..self.cpu.len()).map(|i| self.cpu.is_active(here, i)).collect();
        for probe in 0..PROBE_COUNT {
            let mut random = fastrand::Rng::with_seed(probe);
            self.cpu.rewrite(spare.x, |cpu, i| {
                let x = cpu.values(here.x)[i];
                // A variable that ends at 0 has no size of its own, and takes one from the start or from the others.
                let size = self.baseline.size(i, x).max(least_size);
                let share = (0.5 + 0.5 * random.f64()) * if random.bool() { PROBE } else { -PROBE };
                if is_active[i] { x } else { cpu.bounds().shifted(i, x, share * size) }
            });
            self.state.evaluations += 1;
            self.cpu.evaluate(spare, 0.0)?;
            let old = self.cpu.values(here.gradient);
            let new = self.cpu.values(spare.gradient);
            for (i, sensitivity) in sensitivities.iter_mut().enumerate() {
                let change = (new[i] - old[i]).abs() / PROBE;
                if change.is_finite() && !is_active[i] {
                    *sensitivity = change.max(*sensitivity);
                }
            }
        }
        Ok(sensitivities)
    }
}
