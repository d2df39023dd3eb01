//! A batch and options in; then any number of chunks of instances in, and their solutions out.

use std::ops::Range;
use std::time::Instant;

use super::device::OnDevice;
use super::parcel::{Parcel, Small};
use super::starts::check_count;
use super::watch::{Callback, Watch};
use super::{Batch, BatchSolution, Instances, general};
use crate::cpu::Workers;
use crate::error::{ErrorKind, Result};
use crate::method::Method;
use crate::solve::{Device, Options, Precision, Status, choose_gpu};

/// A parcel has about so many solves: enough that lanes seldom idle at its end, and few enough to stay in the cache.
const PARCEL_SOLVES: usize = 256;

/// The records and starts that are held at one time take about so many numbers.
const ROUND_LEN: usize = 1 << 23;

/// An instance with so many variables keeps all the threads busy by itself.
const LARGE: usize = 1 << 16;

/// What stays the same from chunk to chunk.
pub struct Run<'a> {
    batch: &'a Batch,
    /// `None` if instances go through the ordinary methods.
    small: Option<&'a Small>,
    device: Option<OnDevice>,
    has_used_device: bool,
    options: Options,
    workers: Workers,
    deadline: Option<Instant>,
    stopped: Option<Status>,
    setup_seconds: f64,
}

/// What the threads share while they solve one chunk.
pub(super) struct Job<'a, 'w> {
    pub batch: &'a Batch,
    pub instances: &'a Instances<'a>,
    pub options: &'a Options,
    pub watch: &'a Watch<'w>,
}

impl Job<'_, '_> {
    /// The values of each varying parameter.
    pub fn data(&self, instance: usize) -> impl Iterator<Item = &[f64]> {
        self.instances.data.iter().zip(self.batch.data_lens()).map(move |(all, len)| &all[instance * len..][..len])
    }

    pub fn has_nan(&self, instance: usize) -> bool {
        self.data(instance).any(|values| values.iter().fold(false, |found, value| found | value.is_nan()))
    }

    /// The start that the caller gave, or nothing.
    pub fn start(&self, instance: usize) -> &[f64] {
        start_of(self.batch, self.instances.start, instance)
    }
}

fn start_of<'a>(batch: &Batch, start: Option<&'a [f64]>, instance: usize) -> &'a [f64] {
    let len = batch.variable_count();
    start.map_or(&[], |all| if all.len() == len { all } else { &all[instance * len..][..len] })
}

impl<'a> Run<'a> {
    /// `count` and `starts` are those of the whole batch, and decide whether a GPU is worth its while.
    pub fn new(batch: &'a Batch, options: &Options, count: usize, starts: u32) -> Result<Self> {
        options.validate()?;
        check_count(starts)?;
        let began = Instant::now();
        let takes_method = |small: &&Small| {
            options.method == Method::Auto || (options.method, small.method) == (Method::Lm, Method::Lm)
        };
        let (mut small, mut device) = (batch.small.as_ref().filter(takes_method), None);
        let work = count.saturating_mul(starts as usize).saturating_mul(batch.variable_count());
        if let Some(compiled) = small
            && let Some(gpu) = choose_gpu(options, work)?
        {
            match OnDevice::new(&gpu, compiled, options) {
                Ok(None) if options.device == Device::Gpu => small = None,
                Err(error) if options.device != Device::Gpu => log::warn!("{error}; solving on the CPU"),
                found => device = found?,
            }
        }
        Ok(Self {
            batch,
            small,
            device,
            has_used_device: false,
            options: options.clone(),
            workers: Workers::new(options.threads),
            deadline: options.time_limit.and_then(|limit| began.checked_add(limit)),
            stopped: None,
            setup_seconds: began.elapsed().as_secs_f64(),
        })
    }

    pub fn solve(&mut self, instances: &Instances, callback: &mut Callback) -> Result<BatchSolution> {
        let (began, count, options) = (Instant::now(), self.batch.count(instances)?, self.options.clone());
        let mut forward = |finished| callback(finished);
        let watch = Watch::new(self.deadline, &mut forward);
        let job = Job { batch: self.batch, instances, options: &options, watch: &watch };
        let mut results = BatchSolution::new(self.batch.names(), count);
        results.methods.extend(self.small.map(|small| small.method));
        let len = self.batch.variable_count();
        let instance_len =
            self.small.map_or(len * len.min(64), |small| small.record_len + instances.starts as usize * (len + 4));
        watch.stop();
        for round in pieces(0..count, (ROUND_LEN / instance_len).max(self.workers.count())) {
            let solved = match self.small {
                Some(small) => self.solve_small(&job, small, round, &mut results)?,
                None => self.solve_general(&job, round),
            };
            for part in solved {
                results.append(part?);
            }
        }
        self.stopped = watch.stop();
        results.seconds.setup = std::mem::take(&mut self.setup_seconds);
        results.seconds.solve = began.elapsed().as_secs_f64();
        Ok(results)
    }

    /// Why no further chunk will be solved.
    pub fn stopped(&self) -> Option<Status> {
        self.stopped
    }

    /// The results of so many instances that are not begun.
    pub fn skip(&self, count: usize, start: Option<&[f64]>, status: Status) -> BatchSolution {
        let mut results = BatchSolution::new(self.batch.names(), count);
        (0..count).for_each(|instance| results.push_unsolved(status, start_of(self.batch, start, instance)));
        results
    }

    /// Ranges of at most `most` instances, and enough of them that the threads finish together.
    fn share(&self, round: Range<usize>, most: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        let len = round.len().div_ceil(4 * self.workers.count()).min(most).max(1);
        pieces(round, len)
    }

    fn solve_general(&self, job: &Job, round: Range<usize>) -> Vec<Result<BatchSolution>> {
        let is_alone = self.batch.variable_count() >= LARGE || self.options.device == Device::Gpu || round.len() == 1;
        let (workers, threads) = if is_alone { (Workers::ONE, self.options.threads) } else { (self.workers, Some(1)) };
        let options = Options { threads, ..self.options.clone() };
        workers.map(self.share(round, 16), |instances| {
            let mut results = BatchSolution::new(self.batch.names(), instances.len());
            for instance in instances {
                general::solve(job, instance, &options, &mut results)?;
                job.watch.add_finished(1);
            }
            Ok(results)
        })
    }

    fn solve_small(
        &mut self,
        job: &Job,
        small: &Small,
        round: Range<usize>,
        results: &mut BatchSolution,
    ) -> Result<Vec<Result<BatchSolution>>> {
        let ranges = self.share(round, PARCEL_SOLVES / job.instances.starts as usize);
        let prepare = |instances| Parcel::new(job, small, instances);
        let Some(device) = &mut self.device else {
            return Ok(self.workers.map(ranges, |instances| prepare(instances).finish(job)));
        };
        let mut parcels = self.workers.map(ranges, prepare);
        let outcome = device.advance(job, &mut parcels, self.workers);
        let usage = device.take_usage();
        self.has_used_device |= usage.readbacks > 0;
        results.note_usage(&usage);
        match outcome {
            Ok(()) if self.options.precision == Precision::F32 => results.precision = Precision::F32,
            Ok(()) => {}
            // A GPU that was asked for by name and never ran is an error, and not a quiet solve on the CPU.
            Err(error) if !self.has_used_device && self.options.device == Device::Gpu => return Err(error),
            Err(error) if error.kind() != ErrorKind::Device => return Err(error),
            Err(error) => {
                log::warn!("{error}; the rest of the batch is solved on the CPU");
                self.device = None;
            }
        }
        Ok(self.workers.map(parcels, |parcel| parcel.finish(job)))
    }
}

pub fn pieces(whole: Range<usize>, len: usize) -> impl Iterator<Item = Range<usize>> {
    whole.clone().step_by(len).map(move |first| first..whole.end.min(first + len))
}
