//! Some instances of a small model that one thread solves together: their data, and an attempt for each start.

use std::ops::Range;

use pulp::{Arch, Simd, WithSimd};

use super::job::{Job, pieces};
use crate::cpu::InstanceMachine;
use crate::derivatives::SmallModel;
use crate::simd::{Lanes, MAX_WIDTH};
use crate::solve::starts::seeded;
use crate::termination::Status;

/// The solve of one instance from one start, as far as it has come.
pub struct Attempt {
    /// Within the chunk.
    pub instance: usize,
    pub number: u32,
    pub steps: u64,
    /// How a GPU ended it, if one did.
    pub gpu_status: Option<Status>,
}

pub struct Chunk<'a> {
    pub small: &'a SmallModel,
    pub instances: Range<usize>,
    /// Empty if the batch had stopped before the chunk was begun.
    pub instance_data: Vec<f64>,
    /// Those of the valid instances, in order, and the point of each.
    pub attempts: Vec<Attempt>,
    pub points: Vec<f64>,
    pub evaluations: u64,
}

impl<'a> Chunk<'a> {
    pub fn new(job: &Job, small: &'a SmallModel, instances: Range<usize>) -> Self {
        let attempts = Vec::new();
        let points = Vec::new();
        let mut chunk =
            Self { small, instances: instances.clone(), instance_data: Vec::new(), attempts, points, evaluations: 0 };
        if job.progress.stop().is_none() {
            chunk.instance_data = Arch::new().dispatch(Setup { job, small, instances: instances.clone() });
            instances.enumerate().for_each(|(own, instance)| chunk.plan(job, own, instance));
        }
        chunk
    }

    pub fn data(&self, instance: usize) -> &[f64] {
        &self.instance_data[instance * self.small.data_len..][..self.small.data_len]
    }

    pub fn bounds(&self, instance: usize) -> [&[f64]; 2] {
        let data = self.data(instance);
        let len = self.small.variable_count;
        [&data[..len], &data[len..2 * len]]
    }

    pub fn point(&self, attempt: usize) -> &[f64] {
        &self.points[attempt * self.small.variable_count..][..self.small.variable_count]
    }

    /// Adds the attempts of an instance, unless it is invalid.
    fn plan(&mut self, job: &Job, own: usize, instance: usize) {
        let len = self.small.variable_count;
        let (bounds, rest) = self.instance_data[own * self.small.data_len..].split_at_mut(2 * len);
        let (lower, upper) = bounds.split_at(len);
        let start = &mut rest[..len];
        for (start, &given) in start.iter_mut().zip(job.start(instance)).filter(|(_, given)| !given.is_nan()) {
            *start = given;
        }
        let is_sound = |i: usize| lower[i] <= upper[i] && start[i].clamp(lower[i], upper[i]).is_finite();
        if (0..len).all(is_sound) && !job.has_nan(instance) {
            for number in 0..job.instances.starts {
                self.attempts.push(Attempt { instance: own, number, steps: 0, gpu_status: None });
                self.points.extend(seeded(number, [lower, upper, start]));
            }
        }
    }
}

/// Computes the data of some instances, one after another.
struct Setup<'a, 'w> {
    job: &'a Job<'a, 'w>,
    small: &'a SmallModel,
    instances: Range<usize>,
}

impl WithSimd for Setup<'_, '_> {
    type Output = Vec<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<f64> {
        let Self { job, small, instances } = self;
        let mut machine = InstanceMachine::new(simd, &small.setup);
        let mut instance_data = vec![0.0; instances.len() * small.data_len];
        let groups =
            pieces(instances, Lanes::<S>::WIDTH).zip(instance_data.chunks_mut(Lanes::<S>::WIDTH * small.data_len));
        for (group, instance_data) in groups {
            let mut cells = machine.arguments().iter_mut();
            for (all, len) in job.instances.data.iter().zip(job.batch.data_lens()) {
                let firsts: [_; MAX_WIDTH] = std::array::from_fn(|lane| (group.start + lane).min(group.end - 1) * len);
                for (position, cell) in (0..len).zip(&mut cells) {
                    *cell = Lanes::from_fn(simd, |lane| all[firsts[lane] + position]);
                }
            }
            machine.run();
            for entry in 0..small.data_len {
                for (lane, value) in machine.output(entry).to_array().into_iter().enumerate().take(group.len()) {
                    instance_data[lane * small.data_len + entry] = value;
                }
            }
        }
        instance_data
    }
}
