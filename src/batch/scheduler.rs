//! The division of a batch among the threads and the GPU. The caller may hand the instances over in several parts.

use std::ops::Range;
use std::time::Instant;

use super::chunk::Chunk;
use super::device::GpuSolver;
use super::finish::finish;
use super::general;
use super::instances::{BatchModel, Instances};
use super::job::{Job, pieces, start_of};
use super::progress::{Callback, SharedProgress};
use super::solution::BatchSolution;
use crate::cpu::Workers;
use crate::derivatives::SmallModel;
use crate::error::{Error, ErrorKind, Result};
use crate::options::{Device, Method, Options, Precision};
use crate::solve::starts::check_count;
use crate::solve::strategy::{Strategy, Structure, allows_lanes, choose};
use crate::termination::Status;

/// A chunk has about so many solves: enough that lanes seldom idle at its end, and few enough to stay in the cache.
const CHUNK_SOLVES: usize = 256;

/// The instance data and starts that are held at one time take about so many numbers.
const ROUND_LEN: usize = 1 << 23;

/// An instance with so many variables keeps all the threads busy by itself.
const LARGE: usize = 1 << 16;

/// What stays the same from part to part.
pub struct Scheduler<'a> {
    batch: &'a BatchModel,
    /// `None` if instances go through the ordinary methods.
    small: Option<&'a SmallModel>,
    /// The method in the lanes.
    method: Method,
    device: Option<GpuSolver>,
    has_used_device: bool,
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
        let mut small = batch.small.as_ref().filter(|small| allows_lanes(small, options));
        let structure = match small {
            Some(model) => Structure::Small { model, solves: count.saturating_mul(starts as usize) },
            None => Structure::Bounded { variable_count: batch.variable_count() },
        };
        let Strategy { gpu, candidate, methods } = choose(structure, options)?;
        let gpu = gpu.or_else(|| candidate?.open());
        let mut device = None;
        let mut options = options.clone();
        match (gpu, small) {
            (None, _) => {
                options.device = Device::Cpu;
                options.precision = Precision::F64;
            }
            (Some(_), None) => {}
            (Some(gpu), Some(compiled)) => match GpuSolver::new(&gpu, compiled, &options) {
                Ok(None) if options.device == Device::Gpu => small = None,
                Err(error) if options.device != Device::Gpu => log::warn!("{error}; solving on the CPU"),
                found => device = found?,
            },
        }
        Ok(Self {
            batch,
            small,
            method: methods[0],
            device,
            has_used_device: false,
            workers: Workers::new(options.threads),
            deadline: options.time_limit.and_then(|limit| began.checked_add(limit)),
            stopped: None,
            setup_seconds: began.elapsed().as_secs_f64(),
            options,
        })
    }

    pub fn solve(&mut self, instances: &Instances, callback: &mut Callback) -> Result<BatchSolution> {
        let began = Instant::now();
        let count = self.batch.count(instances)?;
        let options = self.options.clone();
        let mut forward = |finished| callback(finished);
        let progress = SharedProgress::new(self.deadline, &mut forward);
        let job = Job { batch: self.batch, instances, options: &options, progress: &progress };
        let mut results = BatchSolution::new(self.batch.names(), count);
        results.methods.extend(self.small.map(|_| self.method));
        let len = self.batch.variable_count();
        let instance_len =
            self.small.map_or(len * len.min(64), |small| small.data_len + instances.starts as usize * (len + 4));
        progress.stop();
        for round in pieces(0..count, (ROUND_LEN / instance_len).max(self.workers.count())) {
            let solved = match self.small {
                Some(small) => self.solve_small(&job, small, round, &mut results)?,
                None if self.options.device == Device::Cpu => self.solve_general(&job, round),
                None => round.map(|instance| self.solve_general_on_gpu(&job, instance)).collect(),
            };
            for part in solved {
                results.append(part?);
            }
        }
        self.stopped = progress.stop();
        results.seconds.setup = std::mem::take(&mut self.setup_seconds);
        results.seconds.solve = began.elapsed().as_secs_f64();
        Ok(results)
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

    /// Ranges of at most `most` instances, and enough of them that the threads finish together.
    fn share(&self, round: Range<usize>, most: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        let len = round.len().div_ceil(4 * self.workers.count()).min(most).max(1);
        pieces(round, len)
    }

    fn solve_general(&self, job: &Job, round: Range<usize>) -> Vec<Result<BatchSolution>> {
        let is_alone = self.batch.variable_count() >= LARGE || round.len() == 1;
        let (workers, threads) = if is_alone { (Workers::ONE, self.options.threads) } else { (self.workers, Some(1)) };
        let options = Options { threads, ..self.options.clone() };
        workers.map(self.share(round, 16), |instances| {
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
            self.leave_device(error)?;
            general::solve(job, instance, &self.options, &mut results)?;
        }
        self.has_used_device |= results.gpu.is_some();
        job.progress.add_finished(1);
        Ok(results)
    }

    /// Goes on with the CPU after a GPU has failed. But one that was asked for by name and never ran is an error.
    fn leave_device(&mut self, error: Error) -> Result<()> {
        if error.kind() != ErrorKind::Device || (self.options.device == Device::Gpu && !self.has_used_device) {
            return Err(error);
        }
        log::warn!("{error}; the rest of the batch is solved on the CPU");
        self.device = None;
        self.options.device = Device::Cpu;
        self.options.precision = Precision::F64;
        Ok(())
    }

    fn solve_small(
        &mut self,
        job: &Job,
        small: &SmallModel,
        round: Range<usize>,
        results: &mut BatchSolution,
    ) -> Result<Vec<Result<BatchSolution>>> {
        let ranges = self.share(round, CHUNK_SOLVES / job.instances.starts as usize);
        let prepare = |instances| Chunk::new(job, small, instances);
        let Some(device) = &mut self.device else {
            return Ok(self.workers.map(ranges, |instances| finish(prepare(instances), job)));
        };
        let mut parts = self.workers.map(ranges, prepare);
        let outcome = device.advance(job, &mut parts, self.workers);
        let usage = device.take_usage();
        self.has_used_device |= usage.readbacks > 0;
        results.note_usage(&usage);
        match outcome {
            Ok(()) if self.options.precision == Precision::F32 => results.precision = Precision::F32,
            Ok(()) => {}
            Err(error) => self.leave_device(error)?,
        }
        Ok(self.workers.map(parts, |chunk| finish(chunk, job)))
    }
}

#[cfg(test)]
mod tests {
    use std::ops::ControlFlow;

    use super::*;
    use crate::gpu::Gpu;
    use crate::model::Model;

    /// The square roots of 1 to 1000, in parts on one device, which is lost before the part with the number `lost`.
    fn roots(gpu: &Gpu, lost: usize) -> Vec<Result<BatchSolution>> {
        let model = Model::parse("param y; var x >= 0, := 1; minimize f: (x^2 - y)^2;").unwrap();
        let batch = crate::Batch::new(&model, &[("y", &[])]).unwrap().model;
        let options = Options::default();
        let mut scheduler = Scheduler::new(&batch, &options, 1, 1).unwrap();
        scheduler.device = GpuSolver::new(gpu, batch.small.as_ref().unwrap(), &options).unwrap();
        scheduler.options.device = Device::Gpu;
        let y: Vec<_> = (1..=1000).map(f64::from).collect();
        let solve = |part| {
            if part == lost {
                gpu.destroy();
            }
            let results = scheduler.solve(&Instances::new(&[&y]), &mut |_| ControlFlow::Continue(()))?;
            assert!(results.status.iter().all(|&status| status == Status::Converged));
            assert!(results.x.iter().zip(&y).all(|(x, y)| (x / y.sqrt() - 1.0).abs() < 1e-12));
            Ok(results)
        };
        (0..3).map(solve).collect()
    }

    fn steps_on_gpu(results: &Result<BatchSolution>) -> u64 {
        results.as_ref().unwrap().gpu.as_ref().map_or(0, |usage| usage.iterations)
    }

    #[test]
    fn a_batch_whose_gpu_is_lost_finishes_on_the_cpu() {
        let parts = roots(&Gpu::open_private(), 1);
        assert_eq!(parts.iter().map(|part| steps_on_gpu(part) > 0).collect::<Vec<_>>(), [true, false, false]);
        let never_ran = roots(&Gpu::open_private(), 0);
        assert_eq!(never_ran[0].as_ref().unwrap_err().kind(), ErrorKind::Device);
    }

    #[test]
    fn a_batch_larger_than_a_binding_gives_the_same_bits() {
        let [split, whole] = [Gpu::open_with_small_limits(), Gpu::open_private()].map(|gpu| roots(&gpu, 3).remove(0));
        assert_eq!(steps_on_gpu(&split), steps_on_gpu(&whole));
        let [split, whole] = [split.unwrap(), whole.unwrap()];
        assert_eq!(split.x, whole.x);
        assert!(split.gpu.unwrap().dispatches > whole.gpu.unwrap().dispatches);
    }
}
