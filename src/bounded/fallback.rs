//! The devices that a solve passes through: a GPU in f32 and then by refinement, the GPU in f64, the CPU. With the
//! device `auto`, the CPU also comes first.
//!
//! Each starts from the checker's point, and hands its own back. So a solve that stalls in f32, or whose GPU is lost or
//! too small, goes on from the last saved point on the next one.

use std::time::Instant;

use super::contest::{Contest, Verdict};
use super::descent::Descent;
use super::examination::Examination;
use super::resident::Residents;
use super::supervisor::{End, Supervisor};
use crate::backend::{Backend, State};
use crate::derivatives::Derivatives;
use crate::error::{Error, ErrorKind, Result};
use crate::gpu::{self, Candidate, Float, Gpu};
use crate::method::{self, Setting};
use crate::options::{Device, Method, Options, Precision};
use crate::progress::Monitor;
use crate::termination::{Checker, Decision, Pause, Status, Termination};

/// Where a solve runs.
#[derive(Clone)]
pub enum Placement {
    Cpu,
    Gpu(Gpu),
    /// On the CPU, until this proves faster.
    Either(Candidate),
}

pub struct Fallback<'a> {
    pub options: &'a Options,
    pub derivatives: &'a Derivatives,
    /// `None` for a closure.
    pub objective: Option<gpu::Objective<'a>>,
    pub residents: &'a mut Residents,
    /// That of an earlier solve's contest, with the options that decide one.
    pub verdict: &'a mut Option<((Method, Precision), Verdict)>,
}

impl<'a> Fallback<'a> {
    pub fn solve(
        &mut self,
        placement: &Placement,
        checker: &mut Checker,
        monitor: &mut Monitor,
    ) -> Result<Termination> {
        let terms = (self.options.method, self.options.precision);
        self.verdict.take_if(|(own, _)| *own != terms);
        match (placement, self.verdict.clone()) {
            (Placement::Gpu(gpu), _) => self.starting_on_gpu(gpu, checker, monitor),
            (Placement::Either(_), Some((_, Verdict::Gpu(gpu, _)))) => self.starting_on_gpu(&gpu, checker, monitor),
            (Placement::Either(candidate), None) => {
                self.on_cpu(Some(Contest::new(candidate.clone(), checker)), checker, monitor)
            }
            _ => self.on_cpu(None, checker, monitor),
        }
    }

    /// Solves on the GPU, and on the CPU if that leaves anything to do.
    fn starting_on_gpu(&mut self, gpu: &Gpu, checker: &mut Checker, monitor: &mut Monitor) -> Result<Termination> {
        let floats = match self.options.precision {
            Precision::Auto if gpu.adapter().has_f64 => &[Float::F32, Float::F64][..],
            Precision::F64 => &[Float::F64],
            _ => &[Float::F32],
        };
        let has_cpu_version = self.derivatives.program().is_some();
        let mut reason = "the GPU's arithmetic could take the solve no further".to_owned();
        for (number, &float) in floats.iter().enumerate() {
            let is_last = number + 1 == floats.len();
            let is_final = is_last && (!has_cpu_version || self.options.precision != Precision::Auto);
            match self.on_gpu(gpu, float, checker, monitor) {
                Ok(Some(termination)) if termination.status != Status::Stalled || is_final => return Ok(termination),
                Ok(Some(_)) => {}
                Ok(None) => {
                    reason = "the Hessian needs a factorisation or algebraic multigrid".into();
                    break;
                }
                Err(error) if error.kind() != ErrorKind::Device => return Err(error),
                Err(error) if !is_last && !gpu.is_lost() => log::warn!("{error}; going on in f64"),
                // A GPU that was asked for by name and never ran is an error, and not a quiet solve on the CPU.
                Err(error) if monitor.gpu.is_none() && self.options.device == Device::Gpu && !gpu.is_lost() => {
                    return Err(error);
                }
                Err(error) if !has_cpu_version => return Err(error),
                Err(error) => {
                    log::warn!("{error}; going on from the last saved point on the CPU");
                    reason = error.to_string();
                    *self.verdict = None;
                    break;
                }
            }
        }
        monitor.gpu.iter_mut().for_each(|usage| usage.handover = Some(reason.clone()));
        self.on_cpu(None, checker, monitor)
    }

    fn on_cpu(
        &mut self,
        mut contest: Option<Contest>,
        checker: &mut Checker,
        monitor: &mut Monitor,
    ) -> Result<Termination> {
        let mut examination = Examination { derivatives: self.derivatives, may_step: true, gpu: None };
        monitor.precision = Precision::F64;
        loop {
            checker.release_method();
            let mut descent = self.begin(checker.cpu, monitor)?;
            checker.state.goal = checker.rule.first_goal();
            loop {
                let pause =
                    descent.run(checker.cpu, &mut checker.state, &checker.rule, monitor, &mut |_, stepper| {
                        contest.as_mut().is_some_and(|contest| contest.is_due(stepper))
                    })?;
                if pause == Pause::Checkpoint {
                    let Some(gpu) = self.winner(&mut contest, checker)? else { continue };
                    descent.settle(checker.cpu, &mut checker.state)?;
                    drop(descent);
                    checker.release_method();
                    return self.starting_on_gpu(&gpu, checker, monitor);
                }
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

    /// Attends to a contest that is due. Returns the GPU if it has won.
    fn winner(&mut self, contest: &mut Option<Contest>, checker: &mut Checker) -> Result<Option<Gpu>> {
        let Some((contest, program)) = contest.as_mut().zip(self.derivatives.program()) else { return Ok(None) };
        let Some(verdict) = contest.attend(checker, program, self.options)? else { return Ok(None) };
        *self.verdict = Some(((self.options.method, self.options.precision), verdict.clone()));
        Ok(if let Verdict::Gpu(gpu, _) = verdict { Some(gpu) } else { None })
    }

    /// Only a method that chooses its own steps is reviewed. One that was asked for by name runs to its own end.
    fn begin(&self, backend: &mut dyn Backend, monitor: &mut Monitor) -> Result<Descent<'a>> {
        let began = Instant::now();
        let &Options { method, tol, precision, .. } = self.options;
        let on_cpu = backend.is_host();
        let mut setting = Setting::new(self.derivatives, self.options, on_cpu);
        if let (false, Device::Auto, Some((_, Verdict::Gpu(_, speed_up)))) =
            (on_cpu, self.options.device, &self.verdict)
        {
            setting.speed_up = *speed_up;
        }
        let mut descent = Descent::new(method::begin(method, backend, setting)?);
        if matches!(method, Method::Auto | Method::Lm) && tol.is_none() && (on_cpu || precision != Precision::F32) {
            descent.review = Examination::first_review(backend.len(), monitor.iterations);
        }
        monitor.setup += began.elapsed();
        Ok(descent)
    }

    /// `lm` reads the point itself, and needs only a few steps in f64.
    fn may_refine(&self, float: Float) -> bool {
        let &Options { method, precision, .. } = self.options;
        let uses_lm = method == Method::Lm || (method == Method::Auto && self.derivatives.is_small_fit());
        float == Float::F32 && precision == Precision::Auto && self.derivatives.program().is_some() && !uses_lm
    }

    /// Runs the method from the checker's point, and again whenever the check has moved that. `None` if it needs the CPU.
    fn on_gpu(
        &mut self,
        gpu: &Gpu,
        float: Float,
        checker: &mut Checker,
        monitor: &mut Monitor,
    ) -> Result<Option<Termination>> {
        let objective = self.objective.expect("a closure has no GPU");
        let may_refine = self.may_refine(float);
        loop {
            let began = Instant::now();
            let bounds = checker.cpu.bounds();
            let mut resident = self.residents.take(gpu, float, objective, bounds, self.options.history)?;
            let backend = &mut resident.backend;
            let mut state = State::new(backend, monitor.deadline)?;
            monitor.setup += began.elapsed();
            let descent = self.begin(backend, monitor)?;
            backend.write_point(state.current.x, checker.cpu.values(checker.state.current.x))?;
            if !state.evaluate(backend)? {
                return Err(Error::device("the objective or its gradient is not finite in the GPU's arithmetic"));
            }
            state.goal = checker.rule.first_goal();
            monitor.precision = if float == Float::F32 { Precision::F32 } else { Precision::F64 };

            let mut supervisor =
                Supervisor::new(backend, state, descent, self.derivatives, self.options.precision, may_refine);
            let end = supervisor.run(checker, monitor);
            monitor.note_gpu_usage(&supervisor.into_usage());
            match end.inspect(|_| self.residents.give_back(resident))? {
                End::Stopped(termination) => return Ok(Some(termination)),
                End::NeedsCpu => return Ok(None),
                End::Moved => {}
            }
        }
    }
}
