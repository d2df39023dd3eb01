//! An engine's instances on the CPU's threads, on a GPU, or on both.
//!
//! In each round the GPU gets a piece, and a thread to drive it. Meanwhile the CPU checks the piece before, and under
//! the device `auto` it then solves instances of its own.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::chunk::CHUNK_SOLVES;
use super::device::GpuSolver;
use super::engine::Engine;
use super::job::{Job, pieces, share};
use super::pace::Pace;
use super::records::Records;
use super::sample::Sample;
use super::solution::BatchSolution;
use crate::cpu::Workers;
use crate::error::{Error, Result};
use crate::gpu::{Background, Candidate};
use crate::options::{Device, Options, Precision};
use crate::usage::GpuUsage;

/// The CPU's results are gathered after so many solves, so that they are not all held twice.
const ROUND_SOLVES: usize = 1 << 16;

/// While a GPU may still join in, the CPU looks up from its work this often.
const LOOK_INTERVAL: Duration = Duration::from_millis(50);

/// A GPU that was named takes its instances in about so many pieces, but not fewer solves than fill a large card.
const PIECES: usize = 4;
const LEAST_PIECE_SOLVES: usize = 1 << 14;

/// The instances that one thread takes from a GPU at a time, if it checks only a sample of them.
const SAMPLED_TOGETHER: usize = 2048;

pub struct Rounds {
    engine: Engine,
    workers: Workers,
    device: Option<GpuSolver>,
    has_used_device: bool,
    /// For the device `auto`: a GPU that has not been looked for, then its preparation, and its share.
    candidate: Option<Candidate>,
    opening: Option<Background<GpuSolver>>,
    pace: Option<Pace>,
    /// The instances of this part and of all later ones.
    batch_len: usize,
    /// `None` if the CPU checks every instance.
    pub sample: Option<Sample>,
}

/// A GPU's piece, which is yet to be checked, and the results of the instances after it.
struct Round {
    records: Records,
    followers: Vec<Result<BatchSolution>>,
}

/// What a GPU's thread brings back.
struct Visit {
    records: Records,
    usage: GpuUsage,
    outcome: Result<()>,
    time: Duration,
}

impl Rounds {
    pub fn new(engine: Engine, workers: Workers, device: Option<GpuSolver>) -> Self {
        Self {
            engine,
            workers,
            device,
            has_used_device: false,
            candidate: None,
            opening: None,
            pace: None,
            batch_len: 0,
            sample: None,
        }
    }

    pub fn has_device(&self) -> bool {
        self.device.is_some()
    }

    /// Lets a GPU join in, if a batch of `count` instances proves long enough.
    pub fn invite(&mut self, candidate: Candidate, count: usize) {
        self.candidate = Some(candidate);
        self.pace = Some(Pace::default());
        self.batch_len = count;
    }

    /// Begins the preparation of the GPU in the background, gives it up, or takes its result.
    fn look_to_candidate(&mut self, options: &Options, remaining: usize) {
        let Some(pace) = &self.pace else { return };
        if let Some(candidate) = self.candidate.take_if(|_| pace.is_worth_opening(remaining)) {
            let (engine, options) = (self.engine.clone(), options.clone());
            self.opening = Some(candidate.in_background(move |gpu, cancellation| {
                let solver = GpuSolver::new(&gpu, &engine, &options, &|| cancellation.is_set());
                solver.inspect_err(|error| log::warn!("{error}; solving on the CPU")).ok()?
            }));
        }
        self.opening.iter().filter(|_| !pace.is_worth_compiling(remaining)).for_each(Background::cancel);
        if let Some(opened) = self.opening.take_if(|opening| opening.is_finished()) {
            self.device = opened.wait();
        }
    }

    /// Adds the results of the first `count` instances. False, with only some added, if one of the sample has failed.
    pub fn solve(&mut self, job: &Job, count: usize, results: &mut BatchSolution) -> Result<bool> {
        let mut next = 0;
        let mut waiting = None;
        while next < count || waiting.is_some() {
            let mut device = self.device.take_if(|_| next < count && job.progress.stop().is_none());
            if let Some(solver) = &mut device {
                let piece = next..next + self.piece_len(job, solver, count - next, count);
                let (visit, followers, has_passed) =
                    self.run_beside(job, solver, piece.clone(), count, waiting, results)?;
                next = piece.end + followers.iter().flatten().map(|part| part.status.len()).sum::<usize>();
                results.note_gpu(&visit, solver.precision());
                if job.options.precision == Precision::F32
                    && matches!(self.engine, Engine::Small(_))
                    && visit.outcome.is_ok()
                {
                    results.precision = Precision::F32;
                }
                self.has_used_device |= visit.usage.readbacks > 0;
                let is_worth_keeping = self.pace.as_mut().is_none_or(|pace| pace.note_gpu(piece.len(), visit.time));
                match visit.outcome {
                    Ok(()) => self.device = device.filter(|_| is_worth_keeping),
                    Err(error) => leave_device(error, job.options.device, self.has_used_device)?,
                }
                if !has_passed {
                    return Ok(false);
                }
                waiting = Some(Round { records: visit.records, followers });
            } else if let Some(round) = waiting.take() {
                if !self.check(job, round, results)? {
                    return Ok(false);
                }
            } else {
                next = self.run_alone(job, next..count, results)?;
            }
        }
        self.batch_len = self.batch_len.saturating_sub(count);
        Ok(true)
    }

    fn piece_len(&self, job: &Job, device: &GpuSolver, remaining: usize, count: usize) -> usize {
        let starts = job.instances.starts as usize;
        let wanted = match &self.pace {
            Some(pace) => pace.piece_len(remaining),
            None => count.div_ceil((count * starts / LEAST_PIECE_SOLVES).clamp(1, PIECES)),
        };
        wanted.min(device.capacity() / starts).clamp(1, remaining)
    }

    /// Solves some of the instances on the CPU. Returns where it has stopped.
    fn run_alone(&mut self, job: &Job, remaining: Range<usize>, results: &mut BatchSolution) -> Result<usize> {
        let began = Instant::now();
        let most = ROUND_SOLVES.div_ceil(job.instances.starts as usize).max(self.workers.count());
        let round = remaining.start..remaining.end.min(remaining.start + most);
        let is_due = || (self.candidate.is_some() || self.opening.is_some()) && began.elapsed() > LOOK_INTERVAL;
        let before = results.status.len();
        for part in self.solve_on_cpu(job, round, &is_due) {
            results.append(part?);
        }
        let solved = results.status.len() - before;
        self.pace.iter_mut().for_each(|pace| pace.note_cpu(solved, began.elapsed()));
        if job.progress.stop().is_none() {
            self.look_to_candidate(job.options, self.batch_len.saturating_sub(remaining.start + solved));
        }
        Ok(remaining.start + solved)
    }

    /// The results of the first chunks, in order. Each thread goes on to another until `is_over`.
    fn solve_on_cpu(
        &self,
        job: &Job,
        instances: Range<usize>,
        is_over: &(dyn Fn() -> bool + Sync),
    ) -> Vec<Result<BatchSolution>> {
        let &Self { ref engine, workers, .. } = self;
        let len = share(instances.len(), workers, CHUNK_SOLVES / job.instances.starts as usize);
        let next = AtomicUsize::new(instances.start);
        let by_thread = workers.map(0..workers.count().min(instances.len()), |_| {
            let mut parts = Vec::new();
            while parts.is_empty() || !is_over() {
                let first = next.fetch_add(len, Ordering::Relaxed);
                if first >= instances.end {
                    break;
                }
                parts.push((first, engine.solve(job, first..instances.end.min(first + len), None)));
            }
            parts
        });
        let mut parts: Vec<_> = by_thread.into_iter().flatten().collect();
        parts.sort_by_key(|&(first, _)| first);
        parts.into_iter().map(|(_, part)| part).collect()
    }

    /// Gives the GPU a piece, and meanwhile checks the round before. Returns the results of the instances after the
    /// piece that the CPU has had time for, and whether the check has passed.
    fn run_beside(
        &self,
        job: &Job,
        device: &mut GpuSolver,
        piece: Range<usize>,
        count: usize,
        before: Option<Round>,
        results: &mut BatchSolution,
    ) -> Result<(Visit, Vec<Result<BatchSolution>>, bool)> {
        let engine = &self.engine;
        let is_cancelled = AtomicBool::new(false);
        let (sender, receiver) = mpsc::channel::<()>();
        let drive = || {
            let began = Instant::now();
            let (records, usage, outcome) =
                device.advance(job, engine, piece.clone(), &|| is_cancelled.load(Ordering::Relaxed));
            drop(sender);
            Visit { records, usage, outcome, time: began.elapsed() }
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().name("boxmin-gpu".into()).spawn_scoped(scope, drive);
            let thread = thread.map_err(|error| Error::device(format!("cannot start the GPU's thread: {error}")))?;
            let has_passed = before.map_or(Ok(true), |round| self.check(job, round, results));
            let mut followers = Vec::new();
            if !matches!(has_passed, Ok(true)) {
                is_cancelled.store(true, Ordering::Relaxed);
            } else if let Some(pace) = &self.pace {
                if !thread.is_finished() {
                    followers = self.solve_on_cpu(job, piece.end..count, &|| thread.is_finished());
                }
                let _ = receiver.recv_timeout(pace.patience(piece.len()));
                is_cancelled.store(true, Ordering::Relaxed);
            }
            let visit = thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            Ok((visit, followers, has_passed?))
        })
    }

    /// Adds the results of a round. False if one of the sample has failed.
    fn check(&self, job: &Job, Round { records, followers }: Round, results: &mut BatchSolution) -> Result<bool> {
        let &Self { ref engine, workers, .. } = self;
        let sample = self.sample.filter(|_| !records.summaries.is_empty());
        let most = if sample.is_some() { SAMPLED_TOGETHER } else { CHUNK_SOLVES / job.instances.starts as usize };
        let chunks = pieces(records.instances.clone(), share(records.instances.len(), workers, most));
        let parts = workers.map(chunks, |instances| match (sample, engine) {
            (Some(sample), Engine::Small(small)) => sample.results(job, small, &records, instances),
            _ => engine.solve(job, instances, Some(&records)).map(Some),
        });
        for part in parts.into_iter().chain(followers.into_iter().map(|part| part.map(Some))) {
            let Some(part) = part? else { return Ok(false) };
            results.append(part);
        }
        Ok(true)
    }
}

impl BatchSolution {
    fn note_gpu(&mut self, Visit { records, usage, .. }: &Visit, precision: Precision) {
        let is_begun = |&instance: &usize| records.of(instance, 0).evaluations() > 0;
        self.gpu_instances += records.instances.clone().filter(is_begun).count();
        self.gpu_precision = Some(precision);
        self.evaluations += records.all().map(|record| record.evaluations()).sum::<u64>();
        self.note_usage(usage);
    }
}

/// Warns that the CPU goes on after a GPU has failed. But one that was asked for by name and never ran is an error.
pub fn leave_device(error: Error, asked: Device, has_run: bool) -> Result<()> {
    if error.kind() != crate::error::ErrorKind::Device || (asked == Device::Gpu && !has_run) {
        return Err(error);
    }
    log::warn!("{error}; the rest of the batch is solved on the CPU");
    Ok(())
}
