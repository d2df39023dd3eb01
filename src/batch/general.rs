//! The solve of one instance by the ordinary methods, in a prepared problem that only gets new data.

use std::ops::ControlFlow;
use std::time::Instant;

use super::job::Job;
use super::solution::{BatchSolution, Outcome};
use crate::data::Data;
use crate::error::{ErrorKind, Result};
use crate::options::Options;
use crate::solution::Solution;
use crate::solve::Problem;
use crate::solve::starts::solve_from_starts;
use crate::termination::Status;

/// Solves an instance from its own starts, and adds the result.
pub fn solve(job: &Job, instance: usize, options: &Options, results: &mut BatchSolution) -> Result<()> {
    let start = job.start(instance);
    if let Some(status) = job.progress.stop().or(job.has_nan(instance).then_some(Status::Invalid)) {
        results.push_unsolved(status, start);
        return Ok(());
    }
    with_problem(job, instance, start, |problem| {
        match attempt(job, problem, job.instances.starts, options)? {
            Some(solution) => push(problem, &solution, results),
            None => results.push_unsolved(Status::Invalid, start),
        }
        Ok(())
    })
}

/// Lends out an instance as a problem. NaN in `start`, which may be empty, stands for the model's own value.
pub fn with_problem<T>(
    job: &Job,
    instance: usize,
    start: &[f64],
    work: impl FnOnce(&mut Problem<'static>) -> Result<T>,
) -> Result<T> {
    let inputs = job.batch.compiled().inputs.iter().zip(job.data(instance));
    let inputs = inputs.map(|(input, values)| Ok((input.name.as_str(), Data::dense(&input.shape, values.to_vec())?)));
    job.batch.pool.lend(&inputs.collect::<Result<Vec<_>>>()?, start, work)
}

/// `None` if the instance has bad data.
pub fn attempt(job: &Job, problem: &mut Problem, starts: u32, options: &Options) -> Result<Option<Solution>> {
    let time_limit = job.progress.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
    let progress = job.progress;
    let outcome = solve_from_starts(problem, starts, &Options { time_limit, ..options.clone() }, |_| {
        if progress.stop() == Some(Status::Interrupted) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    match outcome {
        Err(error) if error.kind() == ErrorKind::Data => Ok(None),
        outcome => outcome.map(Some),
    }
}

pub fn push(problem: &Problem, solution: &Solution, results: &mut BatchSolution) {
    let &Solution { status, ref x, objective, iterations, .. } = solution;
    let covariance = solution.covariance.as_deref();
    let bounds = problem.bounds();
    results.push(Outcome { status, x, bounds, objective, iterations, covariance });
    results.infeasibility = results.infeasibility.max(solution.infeasibility);
    results.evaluations += solution.evaluations;
    solution.methods.iter().for_each(|&method| results.note_method(method));
    solution.gpu.iter().for_each(|usage| results.note_usage(usage));
    results.gpu_instances += usize::from(solution.gpu.is_some());
    results.precision = solution.precision;
}
