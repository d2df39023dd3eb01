//! The models whose instances are each solved whole, by one thread or by one team of a GPU.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use super::chunk::{CHUNK_SOLVES, Chunk};
use super::finish::finish;
use super::instances::{BatchModel, LinearModel};
use super::job::{Job, pieces};
use super::kernels::Kernels;
use super::linear;
use super::records::Records;
use super::solution::BatchSolution;
use crate::derivatives::SmallModel;
use crate::error::{Error, Result};
use crate::gpu::{Float, Gpu, Target};
use crate::options::{Method, Options, Precision};

/// With fewer variables a linear fit is as fast in the lanes. With more, the triangle of each solve leaves the cache.
const LINEAR_VARIABLES: RangeInclusive<usize> = 9..=400;

/// Above so many variables, a banded matrix is better left to the methods that use its band.
const LEAST_BANDED: usize = 100;
const BAND_SHARE: usize = 8;

#[derive(Clone)]
pub enum Engine {
    Small(Arc<SmallModel>),
    Linear(Arc<LinearModel>),
}

impl Engine {
    /// `None` if the instances have to take turns in the ordinary methods.
    pub fn choose(batch: &BatchModel, options: &Options) -> Result<Option<Self>> {
        let len = batch.variable_count();
        let is_wide = |model: &&Arc<LinearModel>| len < LEAST_BANDED || model.matrix.bandwidth() > len / BAND_SHARE;
        let unsuited = "the method bvls needs a sum of squares with bounds alone, whose residuals are linear in the \
            variables, with one matrix of up to some millions of entries for all instances";
        let linear = match options.method {
            Method::Bvls => Some(batch.linear().ok_or_else(|| Error::options(unsuited))?),
            Method::Auto if LINEAR_VARIABLES.contains(&len) => batch.linear().filter(is_wide),
            _ => None,
        };
        let small = || match options.method {
            Method::Auto => batch.small().cloned().map(Self::Small),
            Method::Lm => batch.small().filter(|small| small.estimator.is_some()).cloned().map(Self::Small),
            _ => None,
        };
        Ok(linear.cloned().map(Self::Linear).or_else(small))
    }

    pub fn method(&self) -> Method {
        match self {
            Self::Small(small) if small.estimator.is_none() => Method::Newton,
            Self::Small(_) => Method::Lm,
            Self::Linear(_) => Method::Bvls,
        }
    }

    /// The work of about a tenth of a solve, in additions.
    pub fn cost(&self) -> usize {
        match self {
            Self::Small(small) => small.cost(),
            Self::Linear(model) => model.matrix.lengths.len().pow(3) / 10,
        }
    }

    /// The results of some instances, which go on from their `records` if a GPU has worked on them.
    pub fn solve(&self, job: &Job, instances: Range<usize>, records: Option<&Records>) -> Result<BatchSolution> {
        match self {
            Self::Small(small) => finish(&Chunk::new(job, small, instances.collect(), records), job),
            Self::Linear(model) => Ok(linear::solve(job, model, instances, records)),
        }
    }

    /// The precisions of a GPU's passes.
    pub fn floats(&self, gpu: &Gpu, options: &Options) -> &'static [Float] {
        match (options.precision, self) {
            (Precision::Auto, Self::Small(_)) if gpu.adapter().has_f64 => &[Float::F32, Float::F64],
            // An active set that f32 had found would save f64 no pivot.
            (Precision::Auto, Self::Linear(_)) if gpu.adapter().has_f64 => &[Float::F64],
            (Precision::F64, _) => &[Float::F64],
            _ => &[Float::F32],
        }
    }

    /// `None` if an instance is too large for a shader.
    pub fn kernels(&self, target: Target, options: &Options) -> Result<Option<Kernels>> {
        match self {
            Self::Small(small) => Kernels::levenberg_marquardt(small, target, options),
            Self::Linear(model) => Kernels::bvls(model, target, options),
        }
    }

    /// The records with which a GPU begins. It works out the model's own start, and the host those that were given or
    /// are seeded.
    pub fn starts(&self, job: &Job, instances: Range<usize>) -> Records {
        let mut records = Records::new(job, instances.clone());
        let Self::Small(small) = self else { return records };
        if job.instances.starts == 1 {
            if job.instances.start.is_some() {
                instances.for_each(|instance| records.set_start(instance, 0, job.start(instance)));
            }
            return records;
        }
        for instances in pieces(instances, CHUNK_SOLVES.div_ceil(job.instances.starts as usize)) {
            let chunk = Chunk::new(job, small, instances.collect(), None);
            for (number, attempt) in chunk.attempts.iter().enumerate() {
                records.set_start(chunk.instances[attempt.instance], attempt.number, chunk.point(number));
            }
        }
        records
    }
}
