//! The results of instances that a GPU has solved whole, of which the CPU checks only a seeded sample.

use std::ops::Range;

use super::chunk::Chunk;
use super::finish::finish;
use super::job::Job;
use super::records::{Records, Summary};
use super::solution::{BatchSolution, Outcome};
use crate::derivatives::SmallModel;
use crate::error::Result;
use crate::linalg::Covariance;
use crate::method::lm::ERROR_SHARE;
use crate::termination::Status;

/// The sample has about so many instances at least, and at least one in `MAX_PERIOD`.
const LEAST_SAMPLE: usize = 256;
const MAX_PERIOD: usize = 128;

/// The share by which a standard error may differ from the CPU's.
const ERROR_TOLERANCE: f64 = 0.01;

/// The share by which an objective may differ, in addition to a small part of one standard error's worth.
const OBJECTIVE_TOLERANCE: f64 = 1e-4;

#[derive(Clone, Copy)]
pub struct Sample {
    period: usize,
    /// The instances in earlier parts of the batch.
    pub skipped: usize,
}

impl Sample {
    /// For a batch of `count` instances.
    pub fn new(count: usize) -> Self {
        Self { period: (count / LEAST_SAMPLE).clamp(1, MAX_PERIOD), skipped: 0 }
    }

    fn contains(self, instance: usize) -> bool {
        fastrand::Rng::with_seed((self.skipped + instance) as u64).usize(..self.period) == 0
    }

    /// The CPU also takes each instance that the GPU does not vouch for. `None` if one of the sample fails its check.
    pub fn results(
        self,
        job: &Job,
        small: &SmallModel,
        records: &Records,
        instances: Range<usize>,
    ) -> Result<Option<BatchSolution>> {
        let len = small.variable_count;
        let all_bounds = small.bounds.compute(job.instances.data, &instances.clone().collect::<Vec<_>>());
        let bounds = |instance: usize| {
            <[_; 2]>::from(all_bounds[(instance - instances.start) * 2 * len..][..2 * len].split_at(len))
        };
        let vouched = |instance| records.summary(instance).filter(|summary| keeps_freedom(summary, bounds(instance)));
        let for_cpu = instances.clone().filter(|&instance| self.contains(instance) || vouched(instance).is_none());
        let chunk = Chunk::new(job, small, for_cpu.collect(), Some(records));
        let checked = finish(&chunk, job)?;
        job.progress.add_finished(instances.len() - chunk.instances.len());

        let mut results = BatchSolution::new(job.batch.names(), instances.len());
        let mut rows = chunk.instances.iter().enumerate().peekable();
        let mut covariance = Covariance::new(len, small.estimator);
        let sense = job.batch.compiled().sense();
        let mut x = Vec::new();
        for instance in instances.clone() {
            let row = rows.next_if(|&(_, &other)| other == instance).map(|(row, _)| row);
            let Some(summary) = vouched(instance) else {
                row.into_iter().for_each(|row| results.push_row(&checked, row));
                continue;
            };
            let record = records.of(instance, 0);
            let bounds = bounds(instance);
            x.clear();
            x.extend(record.point(bounds));
            covariance.take_inverse(summary.inverse, summary.misfit, bounds);
            let outcome = Outcome {
                status: Status::Converged,
                x: &x,
                bounds,
                objective: sense * summary.value + 0.0,
                iterations: record.steps(),
                covariance: Some(&covariance),
            };
            if row.is_some_and(|row| !agrees(&outcome, &covariance, &checked, row)) && job.progress.stop().is_none() {
                return Ok(None);
            }
            // The GPU's numbers stand, so that no result depends on whether it was in the sample.
            results.push(outcome);
            results.checked[instance - instances.start] = row.is_some();
        }
        results.absorb_totals(&checked);
        Ok(Some(results))
    }
}

/// False if rounding has closed a narrow box, which leaves that variable no variance.
fn keeps_freedom(summary: &Summary, [lower, upper]: [&[f64]; 2]) -> bool {
    let variance = |i: usize| summary.inverse[crate::program::triangle(i) + i];
    (0..lower.len()).all(|i| variance(i) > 0.0 || lower[i] == upper[i])
}

fn agrees(claimed: &Outcome, covariance: &Covariance, checked: &BatchSolution, row: usize) -> bool {
    let len = claimed.x.len();
    let exact = checked.x[row * len..].iter().zip(&checked.standard_errors[row * len..]);
    let is_close = |((x, error), (exact_x, &exact_error)): ((&f64, f64), (&f64, &f64))| {
        (x - exact_x).abs() <= ERROR_SHARE * exact_error && (error - exact_error).abs() <= ERROR_TOLERANCE * exact_error
    };
    let objective = checked.objective[row];
    checked.status[row] == Status::Converged
        && claimed.x.iter().zip(covariance.standard_errors()).zip(exact).all(is_close)
        && (claimed.objective - objective).abs() <= OBJECTIVE_TOLERANCE * objective.abs() + 0.1 * covariance.scale
}
