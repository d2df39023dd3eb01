//! The choice of the way by which a batch is solved. The caller may hand the instances over in several parts.

use std::ops::Range;
use std::time::Instant;

use super::device::GpuSolver;
use super::engine::Engine;
use super::general;
use super::instances::{BatchModel, Instances};
use super::job::{Job, pieces, share, start_of};
use super::progress::{Callback, SharedProgress};
use super::rounds::{Rounds, leave_device};
use super::sample::Sample;
use super::solution::BatchSolution;
use crate::cpu::Workers;
use crate::error::Result;
use crate::options::{Device, Method, Options, Precision, Verify};
use crate::solve::starts::check_count;
use crate::solve::strategy::{Strategy, Structure, choose};
use crate::termination::Status;

/// The results of the ordinary methods are gathered once they take about so many numbers.
const ROUND_LEN: usize = 1 << 23;

/// The data and the results of a part are at most about so many numbers. The CPU is faster with fewer, since it then
/// keeps to the same memory.
const MAX_PART_LEN: usize = 1 << 22;
const THREAD_PART_LEN: usize = 1 << 18;

/// An instance with so many variables keeps all the threads busy by itself.
const LARGE: usize = 1 << 16;

/// What stays the same from part to part.
pub struct Scheduler<'a> {
    batch: &'a BatchModel,
    /// `None` if instances go through the ordinary methods.
    rounds: Option<Rounds>,
    /// The method of the engine.
    method: Option<Method>,
    has_used_device: bool,
    /// Whether a part has had instances that the CPU did not check.
    has_trusted_device: bool,
    options: Options,
    workers: Workers,
    deadline: Option<Instant>,
    stopped: Option<Status>,
    setup_seconds: f64,
}

impl<'a> Scheduler<'a> {
    /// `count` and `starts` are those of the whole batch, and decide whether a GPU is worth its while.
    pub fn new(batch: &'a BatchModel, options: &Options, count: usize, starts: u32) -> Result<Self> {
        options.validate()?;
        check_count(starts)?;
        let began = Instant::now();
        let workers = Workers::new(options.threads);
        let engine = Engine::choose(batch, options)?;
        let structure = match &engine {
            Some(engine) => Structure::Small { solves: count.saturating_mul(starts as usize), cost: engine.cost() },
            None => Structure::Bounded { variable_count: batch.variable_count() },
        };
        let Strategy { gpu, candidate, .. } = choose(structure, options)?;
        let mut options = options.clone();
        // The CPU has to rank the starts of an instance anyway.
        if starts > 1 {
            options.verify = Verify::All;
        }
        let mut rounds = engine.clone().map(|engine| Rounds::new(engine, workers, None));
        match (gpu, candidate, &engine) {
            (None, None, _) => {
                options.device = Device::Cpu;
                options.precision = Precision::F64;
            }
            (Some(gpu), _, Some(engine)) => match GpuSolver::new(&gpu, engine, &options, &|| false) {
                Ok(None) if options.device == Device::Gpu && options.method != Method::Bvls => rounds = None,
                Err(error) if options.device != Device::Gpu => log::warn!("{error}; solving on the CPU"),
                found => rounds = Some(Rounds::new(engine.clone(), workers, found?)),
            },
            (None, Some(candidate), _) => rounds.iter_mut().for_each(|rounds| rounds.invite(candidate.clone(), count)),
            (.., None) => {}
        }
        if let Some(rounds) = &mut rounds {
            rounds.sample = (options.verify == Verify::Sample).then(|| Sample::new(count));
        }
        Ok(Self {
            batch,
            rounds,
            method: engine.as_ref().map(Engine::method),
            has_used_device: false,
            has_trusted_device: false,
            workers,
            deadline: options.time_limit.and_then(|limit| began.checked_add(limit)),
            stopped: None,
            setup_seconds: began.elapsed().as_secs_f64(),
            options,
        })
    }

    pub fn solve(&mut self, instances: &Instances, callback: &mut Callback) -> Result<BatchSolution> {
        let began = Instant::now();
        let mut results = loop {
            match self.try_to_solve(instances, callback)? {
                Some(results) => break results,
                None => log::warn!("the CPU does not confirm a result of the GPU, so every instance is checked"),
            }
        };
        self.has_trusted_device |= results.checked.contains(&false);
        results.seconds.setup = std::mem::take(&mut self.setup_seconds);
        results.seconds.solve = began.elapsed().as_secs_f64();
        Ok(results)
    }

    /// `None` if one of the sample has failed, after which there is no sample any more.
    fn try_to_solve(&mut self, instances: &Instances, callback: &mut Callback) -> Result<Option<BatchSolution>> {
        let count = self.batch.count(instances)?;
        let options = self.options.clone();
        let mut forward = |finished| callback(finished);
        let progress = SharedProgress::new(self.deadline, &mut forward);
        // A convex objective has one minimum.
        let starts = if self.method == Some(Method::Bvls) { 1 } else { instances.starts };
        let instances = &Instances { starts, ..*instances };
        let job = Job { batch: self.batch, instances, options: &options, progress: &progress };
        let mut results = BatchSolution::new(self.batch.names(), count);
        progress.stop();
        if let Some(rounds) = &mut self.rounds {
            results.methods.extend(self.method);
            if !rounds.solve(&job, count, &mut results)? {
                rounds.sample = None;
                return Ok(None);
            }
            rounds.sample.iter_mut().for_each(|sample| sample.skipped += count);
        } else {
            let len = self.batch.variable_count();
            for round in pieces(0..count, (ROUND_LEN / (len * len.min(64))).max(self.workers.count())) {
                let solved = match self.options.device {
                    Device::Cpu => self.solve_general(&job, round),
                    _ => round.map(|instance| self.solve_general_on_gpu(&job, instance)).collect(),
                };
                for part in solved {
                    results.append(part?);
                }
            }
        }
        self.stopped = progress.stop();
        Ok(Some(results))
    }

    /// The best number of instances for the next part, if each takes so many numbers with its results.
    pub fn part_len(&self, instance_len: usize) -> usize {
        let threads = self.workers.count();
        let is_on_cpu = self.rounds.as_ref().is_some_and(|rounds| !rounds.has_device());
        let len = if is_on_cpu { MAX_PART_LEN.min(threads * THREAD_PART_LEN) } else { MAX_PART_LEN };
        (len / instance_len).max(threads)
    }

    /// Whether earlier parts were trusted on a sample that has since failed. They must then be solved again.
    pub fn has_misplaced_trust(&self) -> bool {
        self.has_trusted_device && self.rounds.as_ref().is_some_and(|rounds| rounds.sample.is_none())
    }

    /// Why no further part will be solved.
    pub fn stopped(&self) -> Option<Status> {
        self.stopped
    }

    /// The results of so many instances that are not begun.
    pub fn skip(&self, count: usize, start: Option<&[f64]>, status: Status) -> BatchSolution {
        let mut results = BatchSolution::new(self.batch.names(), count);
        (0..count).for_each(|instance| results.push_unsolved(status, start_of(self.batch, start, instance)));
        results
    }

    fn solve_general(&self, job: &Job, round: Range<usize>) -> Vec<Result<BatchSolution>> {
        let is_alone = self.batch.variable_count() >= LARGE || round.len() == 1;
        let (workers, threads) = if is_alone { (Workers::ONE, self.options.threads) } else { (self.workers, Some(1)) };
        let options = Options { threads, ..self.options.clone() };
        workers.map(pieces(round.clone(), share(round.len(), self.workers, 16)), |instances| {
            let mut results = BatchSolution::new(self.batch.names(), instances.len());
            for instance in instances {
                general::solve(job, instance, &options, &mut results)?;
                job.progress.add_finished(1);
            }
            Ok(results)
        })
    }

    fn solve_general_on_gpu(&mut self, job: &Job, instance: usize) -> Result<BatchSolution> {
        let mut results = BatchSolution::new(self.batch.names(), 1);
        if let Err(error) = general::solve(job, instance, &self.options, &mut results) {
            leave_device(error, self.options.device, self.has_used_device)?;
            self.options.device = Device::Cpu;
            self.options.precision = Precision::F64;
            general::solve(job, instance, &self.options, &mut results)?;
        }
        self.has_used_device |= results.gpu.is_some();
        job.progress.add_finished(1);
        Ok(results)
    }
}
