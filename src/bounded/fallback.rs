//! The devices that a solve passes through: a GPU in f32, the GPU in f64, the CPU.
//!
//! Each starts from the checker's point, and hands its own back. So a solve that stalls in f32, or whose GPU is lost or
//! too small, goes on from the last saved point on the next one.

use std::time::{Duration, Instant};

use super::descent::Descent;
use super::examination::Examination;
use super::resident::Residents;
use crate::backend::{Backend, State};
use crate::derivatives::Derivatives;
use crate::error::{Error, ErrorKind, Result};
use crate::gpu::{self, Float, Gpu};
use crate::method::{self, Setting};
use crate::options::{Device, Method, Options, Precision};
use crate::progress::Monitor;
use crate::termination::{Checker, Decision, Pause, Status, Termination};
use crate::usage::GpuUsage;

/// How much of a GPU's work a failure may cost.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(10);

pub struct Fallback<'a> {
    pub options: &'a Options,
    pub derivatives: &'a Derivatives,
    pub residents: &'a mut Residents,
}

impl<'a> Fallback<'a> {
    /// Solves on the GPU, and on the CPU if that leaves anything to do.
    pub fn starting_on_gpu(
        &mut self,
        gpu: &Gpu,
        objective: gpu::Objective,
        checker: &mut Checker,
        monitor: &mut Monitor,
    ) -> Result<Termination> {
        let floats = match self.options.precision {
            Precision::Auto if gpu.adapter().has_f64 => &[Float::F32, Float::F64][..],
            Precision::F64 => &[Float::F64],
            _ => &[Float::F32],
        };
        let has_cpu_version = matches!(objective, gpu::Objective::Routine(_));
        for (number, &float) in floats.iter().enumerate() {
            let is_last = number + 1 == floats.len();
            let is_final = is_last && (!has_cpu_version || self.options.precision != Precision::Auto);
            match self.on_gpu(gpu, float, objective, checker, monitor) {
                Ok(termination) if termination.status != Status::Stalled || is_final => return Ok(termination),
                Ok(_) => {}
                Err(error) if error.kind() != ErrorKind::Device => return Err(error),
                Err(error) if !is_last => log::warn!("{error}; going on in f64"),
                // A GPU that was asked for by name and never ran is an error, and not a quiet solve on the CPU.
                Err(error) if monitor.gpu.is_none() && self.options.device == Device::Gpu => return Err(error),
                Err(error) if !has_cpu_version => return Err(error),
                Err(error) => log::warn!("{error}; going on from the last saved point on the CPU"),
            }
        }
        self.on_cpu(checker, monitor)
    }

    pub fn on_cpu(&mut self, checker: &mut Checker, monitor: &mut Monitor) -> Result<Termination> {
        let mut examination = Examination { derivatives: self.derivatives, may_step: true };
        monitor.precision = Precision::F64;
        loop {
            checker.release_method();
            let mut descent = self.begin(checker.cpu, true, monitor)?;
            checker.state.goal = checker.rule.first_goal();
            loop {
                let pause = descent.run(checker.cpu, &mut checker.state, &checker.rule, monitor, None)?;
                let measured = checker.rule.measure(&checker.state.measures);
                match checker.decide(pause, true, &mut examination, monitor)? {
                    Decision::Stop(termination) => return Ok(termination),
                    Decision::Restart => break,
                    Decision::Continue(_) if pause == Pause::Review => {}
                    Decision::Continue(failed) => checker.state.goal = failed.tightened(measured),
                }
            }
        }
    }

    /// Only a method that chooses its own steps is reviewed. One that was asked for by name runs to its own end.
    fn begin(&self, backend: &mut dyn Backend, on_cpu: bool, monitor: &mut Monitor) -> Result<Descent<'a>> {
        let began = Instant::now();
        let &Options { method, tol, precision, .. } = self.options;
        let setting = Setting::new(self.derivatives, self.options, on_cpu);
        let mut descent = Descent::new(method::begin(method, backend, setting)?);
        if matches!(method, Method::Auto | Method::Lm) && tol.is_none() && (on_cpu || precision != Precision::F32) {
            descent.review = Examination::first_review(backend.len(), monitor.iterations);
        }
        monitor.setup += began.elapsed();
        Ok(descent)
    }

    /// Runs the method from the checker's point, and again whenever the check has moved that.
    fn on_gpu(
        &mut self,
        gpu: &Gpu,
        float: Float,
        objective: gpu::Objective,
        checker: &mut Checker,
        monitor: &mut Monitor,
    ) -> Result<Termination> {
        loop {
            let began = Instant::now();
            let bounds = checker.cpu.bounds();
            let mut resident = self.residents.take(gpu, float, objective, bounds, self.options.history)?;
            let backend = &mut resident.backend;
            let mut state = State::new(backend, monitor.deadline)?;
            monitor.setup += began.elapsed();
            let mut descent = self.begin(backend, false, monitor)?;
            backend.write_point(state.current.x, checker.cpu.values(checker.state.current.x))?;
            if !state.evaluate(backend)? {
                return Err(Error::device("the objective or its gradient is not finite in the GPU's arithmetic"));
            }
            state.goal = checker.rule.first_goal();

            let iterations_before = monitor.iterations;
            let may_step = self.options.precision != Precision::F32;
            let examination = Examination { derivatives: self.derivatives, may_step };
            monitor.precision = if float == Float::F32 { Precision::F32 } else { Precision::F64 };
            let termination = supervise(&mut descent, backend, &mut state, (checker, examination), monitor);
            monitor.note_gpu_usage(&GpuUsage::new(gpu, monitor.iterations - iterations_before, backend.meter().take()));
            if let Some(termination) = termination.inspect(|_| self.residents.give_back(resident))? {
                return Ok(termination);
            }
        }
    }
}

/// Runs a descent on a GPU, and brings its point to the checker at each pause. `None` if the check has moved it.
fn supervise(
    descent: &mut Descent,
    backend: &mut dyn Backend,
    state: &mut State,
    (checker, mut examination): (&mut Checker, Examination),
    monitor: &mut Monitor,
) -> Result<Option<Termination>> {
    loop {
        let checkpoint = Some(Instant::now() + CHECKPOINT_INTERVAL);
        let mut pause = descent.run(backend, state, &checker.rule, monitor, checkpoint)?;
        backend.read_point(state.current.x, checker.cpu.values_mut(checker.state.trial.x))?;
        let saved = checker.state.value;
        let rounding = f64::EPSILON.sqrt() * saved.abs() + f64::EPSILON * checker.state.magnitude;
        checker.adopt_trial(saved + rounding)?;

        let measured = checker.rule.measure(&state.measures);
        if pause == Pause::Ended(Status::Unbounded) && !checker.rule.is_unbounded(&checker.state, false) {
            pause = Pause::Ended(Status::Stalled);
        }
        match checker.decide(pause, backend.epsilon() <= f64::EPSILON, &mut examination, monitor)? {
            Decision::Stop(termination) => return Ok(Some(termination)),
            Decision::Restart => return Ok(None),
            Decision::Continue(_) if matches!(pause, Pause::Checkpoint | Pause::Review) => {}
            Decision::Continue(failed) if measured > 0.0 => state.goal = failed.tightened(measured),
            Decision::Continue(comparison) => {
                let measure = checker.rule.measure_name();
                return Ok(Some(Termination { status: Status::Stalled, comparison, measure }));
            }
        }
    }
}
