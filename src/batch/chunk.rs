//! Some instances of a small model that one thread solves together: their data, and an attempt for each start.

use super::job::Job;
use super::records::Records;
use crate::derivatives::SmallModel;
use crate::solve::starts::seeded;
use crate::termination::Status;

/// A chunk has about so many solves: enough that lanes seldom idle at its end, and few enough to stay in the cache.
pub const CHUNK_SOLVES: usize = 256;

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
    pub instances: Vec<usize>,
    /// Empty if the batch had stopped before the instances were begun.
    pub instance_data: Vec<f64>,
    /// Those of the valid instances, in order, and the point of each.
    pub attempts: Vec<Attempt>,
    pub points: Vec<f64>,
}

impl<'a> Chunk<'a> {
    /// Attempts go on from their `records`, if a GPU has worked on them.
    pub fn new(job: &Job, small: &'a SmallModel, instances: Vec<usize>, records: Option<&Records>) -> Self {
        let is_begun = records.is_some() || job.progress.stop().is_none();
        let planned = if is_begun { instances.len() } else { 0 };
        let instance_data = small.data.compute(job.instances.data, &instances[..planned]);
        let attempts = Vec::with_capacity(planned * job.instances.starts as usize);
        let points = Vec::with_capacity(attempts.capacity() * small.variable_count);
        let mut chunk = Self { small, instances, instance_data, attempts, points };
        (0..planned).for_each(|own| chunk.plan(job, own, records));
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
    fn plan(&mut self, job: &Job, own: usize, records: Option<&Records>) {
        let instance = self.instances[own];
        let len = self.small.variable_count;
        let (bounds, rest) = self.instance_data[own * self.small.data_len..].split_at_mut(2 * len);
        let (lower, upper) = bounds.split_at(len);
        let start = &mut rest[..len];
        if !job.begin(instance, [lower, upper], start) {
            return;
        }
        for number in 0..job.instances.starts {
            let record = records.map(|records| records.of(instance, number));
            let steps = record.map_or(0, |record| record.steps());
            let gpu_status = record.and_then(|record| record.status(job));
            self.attempts.push(Attempt { instance: own, number, steps, gpu_status });
            match record.filter(|_| steps > 0) {
                Some(record) => self.points.extend(record.point([lower, upper])),
                None => self.points.extend(seeded(number, [lower, upper, start])),
            }
        }
    }
}
