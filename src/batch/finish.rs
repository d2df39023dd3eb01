//! The results of a chunk of small instances, from its lanes or else from the ordinary methods.

use pulp::Arch;

use super::chunk::Chunk;
use super::general;
use super::inverse::Inverses;
use super::job::Job;
use super::lanes::{Finish, Solver};
use super::probe::Probes;
use super::solution::{BatchSolution, Outcome};
use crate::error::Result;
use crate::linalg::{Covariance, Misfit};
use crate::options::{Device, Options, Precision};
use crate::program::{model_len, triangle};
use crate::termination::Status;

/// The ordinary methods may end higher than a lane by these shares of the objective and of the terms that cancel in it,
/// which the stopping rule allows them. Any more, and they have jumped away from a better point.
const HIGHER_SHARE: f64 = 1e-7;
const ROUNDING_SHARE: f64 = 1e-14;

/// Finishes every attempt in f64, and keeps the best of each instance.
pub fn finish(chunk: &Chunk, job: &Job) -> Result<BatchSolution> {
    let mut results = BatchSolution::new(job.batch.names(), chunk.instances.len());
    if chunk.instance_data.is_empty() {
        let status = job.progress.stop().unwrap_or(Status::Interrupted);
        chunk.instances.iter().for_each(|&instance| results.push_unsolved(status, job.start(instance)));
        return Ok(results);
    }
    let finishes = Arch::new().dispatch(Solver { job, chunk });
    let inverses = Arch::new().dispatch(Inverses { chunk, finishes: &finishes });
    // A tolerance replaces the default rule.
    let has_doubts = job.options.tol.is_none();
    let has_way_down = match has_doubts {
        true => Arch::new().dispatch(Probes { chunk, finishes: &finishes }),
        false => vec![false; chunk.instances.len()],
    };
    let len = chunk.small.variable_count;
    let sense = job.batch.compiled().sense();
    let mut covariance = Covariance::new(len, chunk.small.estimator);
    results.evaluations = finishes.evaluations;
    for (own, &instance) in chunk.instances.iter().enumerate() {
        let (finish, x, outputs) = finishes.of(own);
        let Some(finish @ Finish { status, steps, .. }) = finish else {
            match finishes.cut_short[own] {
                // The ordinary methods move a variable with no start off a bound where the objective is not finite.
                None if !job.batch.compiled().unstarted.is_empty() => {
                    general::solve(job, instance, &on_cpu(job.options), &mut results)?;
                }
                status => results.push_unsolved(status.unwrap_or(Status::Invalid), job.start(instance)),
            }
            continue;
        };
        let status = finishes.cut_short[own].unwrap_or(status);
        let (model, misfit) = outputs.split_at(model_len(len));
        let misfit = Misfit { sum: misfit[0], count: misfit[1] };
        match &inverses[own * triangle(len)..][..triangle(len)] {
            [first, ..] if first.is_nan() => covariance.compute(&model[1 + len..], misfit, chunk.bounds(own)),
            inverse => covariance.take_inverse(inverse, misfit, chunk.bounds(own)),
        }
        let is_doubtful = has_doubts
            && match status {
                Status::Converged => finish.is_doubtful || covariance.has_lost_digits || has_way_down[own],
                _ => status == Status::Stalled,
            };
        // With f32 alone, the CPU takes no steps.
        let is_unsettled = is_doubtful || status == Status::Unbounded;
        if status == Status::Unbounded || (is_doubtful && job.options.precision != Precision::F32) {
            let terms: f64 = (0..len).map(|i| (model[1 + len + triangle(i) + i] * x[i] * x[i]).abs()).sum();
            let ceiling = model[0] + HIGHER_SHARE * model[0].abs() + ROUNDING_SHARE * terms;
            if hand_over(job, instance, (status, steps), x, ceiling, &mut results)? {
                continue;
            }
        }
        results.push(Outcome {
            status: if is_unsettled { Status::Stalled } else { status },
            x,
            bounds: chunk.bounds(own),
            objective: sense * model[0] + 0.0,
            iterations: steps,
            covariance: Some(&covariance),
        });
    }
    job.progress.add_finished(chunk.instances.len());
    Ok(results)
}

fn on_cpu(options: &Options) -> Options {
    Options { device: Device::Cpu, precision: Precision::Auto, ..options.clone() }
}

/// Gives an instance that its lane could not settle, or not be sure of, to the ordinary methods. True if their result
/// has been added, which it is unless they end above `ceiling`.
fn hand_over(
    job: &Job,
    instance: usize,
    (status, steps): (Status, u64),
    x: &[f64],
    ceiling: f64,
    results: &mut BatchSolution,
) -> Result<bool> {
    // Only a solve that sees the start can tell how far the objective has fallen.
    let (start, steps) = if status == Status::Unbounded { (job.start(instance), 0) } else { (x, steps) };
    let max_iter = job.options.max_iter.saturating_sub(steps);
    let options = Options { max_iter, ..on_cpu(job.options) };
    general::with_problem(job, instance, start, |problem| {
        let Some(mut solution) = general::attempt(job, problem, 1, &options)? else { return Ok(false) };
        if status != Status::Unbounded && job.batch.compiled().sense() * solution.objective > ceiling {
            return Ok(false);
        }
        solution.iterations += steps;
        general::push(problem, &solution, results);
        Ok(true)
    })
}
