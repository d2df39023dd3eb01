//! The devices that a solve passes through: a GPU in f32, the GPU in f64, the CPU.
//!
//! Each rung starts from the referee's point, and hands its own back. So a solve that stalls in f32, or whose GPU is
//! lost or too small, goes on from the last saved point on the next rung.

use std::time::{Duration, Instant};

use super::descent::{Descent, Pause};
use super::monitor::Monitor;
use super::referee::{Referee, Verdict};
use super::stopping::Rule;
use super::{Device, GpuUsage, Options, Precision, Status};
use crate::backend::Backend;
use crate::backend::State;
use crate::error::{Error, ErrorKind, Result};
use crate::gpu::{self, Float, Gpu, GpuBackend};
use crate::method::Setting;

/// Below this many variables the CPU finishes an iteration before a GPU has answered.
const GPU_WORTHY: usize = 100_000;
/// How much of a GPU's work a failure may cost.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
pub struct Ending {
    pub status: Status,
    pub verdict: Verdict,
    /// Whether the verdict is by the rule for a point that no step improves.
    pub stalled: bool,
}

pub struct Ladder<'a> {
    pub options: &'a Options,
    pub setting: Setting<'a>,
    pub gpu: Option<(Gpu, gpu::Objective<'a>)>,
    /// False if only a GPU can evaluate the objective.
    pub ends_on_cpu: bool,
    pub usage: Option<GpuUsage>,
    pub precision: Precision,
    pub setup: Duration,
}

/// The GPU that the options select for so many variables, or `None` for the CPU.
pub fn choose_gpu(options: &Options, len: usize) -> Result<Option<Gpu>> {
    #[cfg(test)]
    if let Some(gpu) = super::tests::OWN_GPU.with_borrow(Clone::clone) {
        return Ok(Some(gpu));
    }
    let lacks_f64 = |gpu: &Gpu| options.precision == Precision::F64 && !gpu.adapter().has_f64;
    let gpu = match options.device {
        Device::Cpu => None,
        Device::Auto if len < GPU_WORTHY => None,
        Device::Auto => Gpu::open(false).unwrap_or_else(|error| {
            log::warn!("{error}; solving on the CPU");
            None
        }),
        Device::Gpu => {
            let missing = || Error::device("no GPU adapter was found; `boxmin devices` lists what there is");
            let gpu = Gpu::open(true)?.ok_or_else(missing)?;
            let name = &gpu.adapter().name;
            if lacks_f64(&gpu) {
                return Err(Error::device(format!("{name} has no f64; the precision auto finishes on the CPU")));
            }
            if gpu.adapter().is_software {
                // A batch comes here for each instance.
                static WARNING: std::sync::Once = std::sync::Once::new();
                WARNING.call_once(|| {
                    log::warn!("{name} is a software adapter: it gives a GPU's results, but not its speed")
                });
            }
            Some(gpu)
        }
    };
    let gpu = gpu.filter(|gpu| !lacks_f64(gpu));
    if gpu.is_none() && options.precision == Precision::F32 {
        log::warn!("the precision f32 is for a GPU; this solve runs on the CPU, in f64");
    }
    Ok(gpu)
}

impl Ladder<'_> {
    pub fn climb(&mut self, referee: &mut Referee, rule: &Rule, monitor: &mut Monitor) -> Result<Ending> {
        let floats = match (&self.gpu, self.options.precision) {
            (None, _) => &[][..],
            (Some((gpu, _)), Precision::Auto) if gpu.adapter().has_f64 => &[Float::F32, Float::F64],
            (_, Precision::F64) => &[Float::F64],
            _ => &[Float::F32],
        };
        for (rung, &float) in floats.iter().enumerate() {
            let is_last = rung + 1 == floats.len();
            let is_final = is_last && (!self.ends_on_cpu || self.options.precision != Precision::Auto);
            match self.on_gpu(float, referee, rule, monitor) {
                Ok(ending) if ending.status != Status::Stalled || is_final => return Ok(ending),
                Ok(_) => {}
                Err(error) if error.kind() != ErrorKind::Device => return Err(error),
                Err(error) if !is_last => log::warn!("{error}; going on in f64"),
                // A GPU that was asked for by name and never ran is an error, and not a quiet solve on the CPU.
                Err(error) if self.usage.is_none() && self.options.device == Device::Gpu => return Err(error),
                Err(error) if !self.ends_on_cpu => return Err(error),
                Err(error) => log::warn!("{error}; going on from the last saved point on the CPU"),
            }
        }
        self.on_cpu(referee, rule, monitor)
    }

    fn on_cpu(&mut self, referee: &mut Referee, rule: &Rule, monitor: &mut Monitor) -> Result<Ending> {
        let began = Instant::now();
        let mut descent = Descent::new(self.options.method.stepper(&mut referee.cpu, self.setting)?);
        self.setup += began.elapsed();
        self.precision = Precision::F64;
        referee.state.goal = rule.first_goal();
        loop {
            let pause = descent.run((&mut referee.cpu, &mut referee.state), rule, monitor, None)?;
            let measured = rule.measure(&referee.state.measures);
            match conclude(pause, referee, rule, true)? {
                Ok(ending) => return Ok(ending),
                Err(verdict) => referee.state.goal = tightened(measured, verdict),
            }
        }
    }

    fn on_gpu(&mut self, float: Float, referee: &mut Referee, rule: &Rule, monitor: &mut Monitor) -> Result<Ending> {
        let Some((gpu, objective)) = &self.gpu else { return self.on_cpu(referee, rule, monitor) };
        let began = Instant::now();
        // No interface tells a GPU's free memory, so there the allocations decide. A software adapter takes the host's.
        let needed = gpu::bytes_needed(float, *objective, referee.cpu.len(), 4, self.setting.history + 1);
        log::info!("solving on {} in {float:?}, with about {} MiB", gpu.adapter().name, needed >> 20);
        if gpu.adapter().is_software {
            crate::memory::require(needed)?;
        }
        let crate::bounds::Bounds { lower, upper } = referee.cpu.bounds();
        let mut backend = GpuBackend::new(gpu, float, *objective, lower, upper)?;
        if std::env::var_os("BOXMIN_TIME_KERNELS").is_some() {
            backend.time_kernels()?;
        }
        let mut state = State::new(&mut backend, monitor.deadline)?;
        let mut descent =
            Descent::new(self.options.method.stepper(&mut backend, Setting { on_cpu: false, ..self.setting })?);
        self.setup += began.elapsed();
        backend.write_point(state.current.x, referee.cpu.values(referee.state.current.x))?;
        if !state.evaluate(&mut backend)? {
            return Err(Error::device("the objective or its gradient is not finite in the GPU's arithmetic"));
        }
        state.goal = rule.first_goal();

        let iterations_before = monitor.iterations;
        let ending = supervise(&mut descent, (&mut backend, &mut state), referee, rule, monitor);
        let usage =
            self.usage.get_or_insert_with(|| GpuUsage { adapter: gpu.adapter().name.clone(), ..Default::default() });
        usage.add(monitor.iterations - iterations_before, backend.meter().counts());
        self.precision = if float == Float::F32 { Precision::F32 } else { Precision::F64 };
        ending
    }
}

impl GpuUsage {
    pub(crate) fn add(&mut self, iterations: u64, counts: gpu::Counts) {
        self.iterations += iterations;
        self.dispatches += counts.dispatches;
        self.readbacks += counts.readbacks;
        self.bytes_read_back += counts.bytes_read_back;
        for (kernel, seconds) in counts.kernel_seconds {
            *self.kernel_seconds.entry(kernel).or_default() += seconds;
        }
    }
}

/// Runs a descent on a GPU, and brings its point to the referee at each pause.
fn supervise(
    descent: &mut Descent,
    (backend, state): (&mut dyn Backend, &mut State),
    referee: &mut Referee,
    rule: &Rule,
    monitor: &mut Monitor,
) -> Result<Ending> {
    loop {
        let checkpoint = Some(Instant::now() + CHECKPOINT_INTERVAL);
        let mut pause = descent.run((backend, state), rule, monitor, checkpoint)?;
        monitor.evaluations += std::mem::take(&mut state.evaluations);
        backend.read_point(state.current.x, referee.cpu.values_mut(referee.state.trial.x))?;
        let saved = referee.state.value;
        referee.adopt_spare(saved + f64::EPSILON.sqrt() * saved.abs() + f64::EPSILON * referee.state.magnitude)?;

        let measured = rule.measure(&state.measures);
        let is_exact = backend.epsilon() <= f64::EPSILON;
        if pause == Pause::Ended(Status::Unbounded) && !rule.is_unbounded(&referee.state) {
            pause = Pause::Ended(Status::Stalled);
        }
        match conclude(pause, referee, rule, is_exact)? {
            Ok(ending) => return Ok(ending),
            Err(_) if pause == Pause::Checkpoint => {}
            Err(verdict) if measured > 0.0 => state.goal = tightened(measured, verdict),
            Err(verdict) => return Ok(Ending { status: Status::Stalled, verdict, stalled: false }),
        }
    }
}

/// The end of the solve, or the failed verdict that it has to go on from. A stall in `is_exact` arithmetic shows that
/// rounding is the limit, which the default rule allows for.
fn conclude(pause: Pause, referee: &mut Referee, rule: &Rule, is_exact: bool) -> Result<Result<Ending, Verdict>> {
    let stalled = is_exact && pause == Pause::Ended(Status::Stalled) && rule.tol.is_none();
    let rough = Verdict { measured: rule.measure(&referee.state.measures), allowed: rule.first_goal() };
    let verdict = match pause {
        Pause::Checkpoint => return Ok(Err(rough)),
        Pause::Ended(status @ (Status::Unbounded | Status::Interrupted)) => {
            return Ok(Ok(Ending { status, verdict: rough, stalled }));
        }
        _ if stalled || rough.passes() => referee.judge(rule, stalled)?,
        _ => rough,
    };
    Ok(match pause {
        _ if verdict.passes() => Ok(Ending { status: Status::Converged, verdict, stalled }),
        _ if stalled && rule.is_unbounded_at_stall(&referee.state) => {
            Ok(Ending { status: Status::Unbounded, verdict, stalled })
        }
        Pause::Ended(status) => Ok(Ending { status, verdict, stalled }),
        _ => Err(verdict),
    })
}

/// The next goal for a device whose `measured` value was not enough. Allowances move with the point, so it falls by
/// three digits at most.
fn tightened(measured: f64, verdict: Verdict) -> f64 {
    measured * (0.7 * verdict.allowed / verdict.measured).clamp(1e-3, 0.5)
}

impl Ending {
    pub fn message(&self, rule: &Rule) -> String {
        let is_flat_start = self.status == Status::Converged && rule.start.gradient_norm == 0.0;
        let hint = if is_flat_start { "; that is the start, so try another if it may be a saddle" } else { "" };
        self.describe(if rule.tol.is_some() { "the projected gradient" } else { "the deciding slope" }) + hint
    }

    /// The ending in words, given what the verdict measures.
    pub fn describe(&self, measure: &str) -> String {
        let Verdict { measured, allowed } = self.verdict;
        let comparison = match self.verdict.passes() {
            true => format!("{measure} is {measured:.2e}, within {allowed:.2e}"),
            false => format!("{measure} is {measured:.2e}, above {allowed:.2e}"),
        };
        match self.status {
            Status::Converged if self.stalled => format!("{comparison}, and rounding allows no better point"),
            Status::IterationLimit => {
                format!("{comparison} at the iteration limit; raise it, or start again from here")
            }
            Status::TimeLimit => format!("{comparison} at the time limit; raise it, or start again from here"),
            Status::Stalled => format!("{comparison}, but no step improves the point"),
            Status::Unbounded => "the objective improves without limit; a bound may be missing".into(),
            Status::Interrupted => format!("stopped on request; {comparison}"),
            _ => comparison,
        }
    }
}
