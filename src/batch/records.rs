//! The attempts of some instances, as they go to a GPU and as they come back.

use std::ops::Range;

use super::job::Job;
use crate::gpu::Float;
use crate::linalg::Misfit;
use crate::termination::Status;

/// The fields of an attempt's *record*, which the host writes before a solve and reads after it.
pub const RECORD_STATUS: usize = 0;
pub const RECORD_STEPS: usize = 1;
pub const RECORD_EVALUATIONS: usize = 2;
pub const RECORD_POINT: usize = 3;

/// Where the inverse of the curvature begins in an attempt's *summary*. See `shaders/batch/summary.wgsl`.
pub const SUMMARY_INVERSE: usize = 4;

/// The statuses. An attempt is *declined* if it is invalid, or if the device's numbers cannot hold it.
pub const NEW: usize = 0;
pub const RUNNING: usize = 1;
pub const CONVERGED: usize = 2;
pub const STALLED: usize = 3;
pub const DECLINED: usize = 4;

pub struct Records {
    pub instances: Range<usize>,
    starts: usize,
    pub record_len: usize,
    /// A record for each attempt. In its point, NaN stands for the model's start and `f64::MAX` for a bound.
    pub fields: Vec<f64>,
    /// Empty, or a summary for each of the first attempts.
    pub summaries: Vec<f64>,
    pub summary_len: usize,
}

#[derive(Clone, Copy)]
pub struct Record<'a>(&'a [f64]);

/// What a GPU has found at a solution.
pub struct Summary<'a> {
    pub value: f64,
    pub misfit: Misfit,
    /// The lower triangle of the inverse of the curvature.
    pub inverse: &'a [f64],
}

impl Records {
    /// Attempts that are yet to begin, from the model's start.
    pub fn new(job: &Job, instances: Range<usize>) -> Self {
        let starts = job.instances.starts as usize;
        let mut record = vec![0.0; RECORD_POINT];
        record.resize(RECORD_POINT + job.batch.variable_count(), f64::NAN);
        let fields = record.repeat(instances.len() * starts);
        Self { instances, starts, record_len: record.len(), fields, summaries: Vec::new(), summary_len: 0 }
    }

    pub fn attempt_count(&self) -> usize {
        self.instances.len() * self.starts
    }

    fn attempt(&self, instance: usize, number: u32) -> usize {
        (instance - self.instances.start) * self.starts + number as usize
    }

    pub fn set_start(&mut self, instance: usize, number: u32, start: &[f64]) {
        let first = self.attempt(instance, number) * self.record_len + RECORD_POINT;
        self.fields[first..][..start.len()].copy_from_slice(start);
    }

    /// Takes what a device has written, from an attempt on.
    pub fn update(&mut self, first: usize, found: &[f64], float: Float) {
        let absent = float.absent_bound();
        let own = self.fields[first * self.record_len..].chunks_exact_mut(self.record_len);
        for (own, found) in own.zip(found.chunks_exact(self.record_len)) {
            own[RECORD_EVALUATIONS] += found[RECORD_EVALUATIONS];
            if [NEW, DECLINED].contains(&(found[RECORD_STATUS] as usize)) {
                continue;
            }
            own[RECORD_STATUS] = found[RECORD_STATUS];
            // A point that was not left keeps the digits that the device rounded away.
            if found[RECORD_STEPS] > own[RECORD_STEPS] {
                own[RECORD_STEPS] = found[RECORD_STEPS];
                for (own, &x) in own[RECORD_POINT..].iter_mut().zip(&found[RECORD_POINT..]) {
                    *own = if x.abs() >= absent { f64::MAX.copysign(x) } else { x };
                }
            }
        }
    }

    pub fn of(&self, instance: usize, number: u32) -> Record<'_> {
        Record(&self.fields[self.attempt(instance, number) * self.record_len..][..self.record_len])
    }

    pub fn all(&self) -> impl Iterator<Item = Record<'_>> {
        self.fields.chunks_exact(self.record_len).map(Record)
    }

    /// `None` unless the device vouches for it.
    pub fn summary(&self, instance: usize) -> Option<Summary<'_>> {
        let first = self.attempt(instance, 0) * self.summary_len;
        match self.summaries.get(first..first + self.summary_len)?.split_first_chunk::<SUMMARY_INVERSE>()? {
            (&[1.0, value, sum, count], inverse) => Some(Summary { value, misfit: Misfit { sum, count }, inverse }),
            _ => None,
        }
    }
}

impl<'a> Record<'a> {
    pub fn steps(self) -> u64 {
        self.0[RECORD_STEPS] as u64
    }

    pub fn evaluations(self) -> u64 {
        self.0[RECORD_EVALUATIONS] as u64
    }

    /// `None` if the attempt has yet to be made, or can simply go on.
    pub fn status(self, job: &Job) -> Option<Status> {
        match self.0[RECORD_STATUS] as usize {
            NEW => None,
            RUNNING => job.progress.stop(),
            CONVERGED => Some(Status::Converged),
            _ => Some(Status::Stalled),
        }
    }

    /// Only for an attempt that has taken a step.
    pub fn point(self, [lower, upper]: [&'a [f64]; 2]) -> impl Iterator<Item = f64> + 'a {
        self.0[RECORD_POINT..].iter().zip(lower).zip(upper).map(|((x, &lower), &upper)| x.max(lower).min(upper))
    }
}
