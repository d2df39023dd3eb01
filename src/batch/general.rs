//! One instance in, its solution by the ordinary methods out. The program is compiled once, and only gets new data.

use std::ops::ControlFlow;
use std::time::Instant;

use super::BatchSolution;
use super::run::Job;
use super::solution::Outcome;
use super::starts::solve_from_starts;
use crate::data::Data;
use crate::error::{ErrorKind, Result};
use crate::method::lm;
use crate::solve::{Options, Problem, Solution, Status};

/// Solves an instance from its own starts, and adds the result.
pub fn solve(job: &Job, instance: usize, options: &Options, results: &mut BatchSolution) -> Result<()> {
    let start = job.start(instance);
    if let Some(status) = job.watch.stop().or(job.has_nan(instance).then_some(Status::Invalid)) {
        results.push_unsolved(status, start);
        return Ok(());
    }
    let mut problem = problem(job, instance, start)?;
    match attempt(job, &mut problem, job.instances.starts, options)? {
        Some(solution) => push(&problem, &solution, results)?,
        None => results.push_unsolved(Status::Invalid, start),
    }
    Ok(())
}

/// An instance as a problem. NaN in `start`, which may be empty, stands for the model's own value.
pub fn problem(job: &Job, instance: usize, start: &[f64]) -> Result<Problem<'static>> {
    let mut compiled = job.batch.compiled.clone();
    for (input, values) in job.batch.compiled.inputs.iter().zip(job.data(instance)) {
        compiled.rebind(&input.name, &Data::dense(&input.shape, values.to_vec())?)?;
    }
    let mut problem = Problem::from_compiled(compiled);
    if !start.is_empty() {
        let given = start.iter().zip(problem.start()).map(|(&given, &own)| if given.is_nan() { own } else { given });
        problem.set_start(given.collect())?;
    }
    Ok(problem)
}

/// `None` if the instance has bad data.
pub fn attempt(job: &Job, problem: &mut Problem, starts: u32, options: &Options) -> Result<Option<Solution>> {
    let time_limit = job.watch.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
    let watch = job.watch;
    let outcome = solve_from_starts(problem, starts, &Options { time_limit, ..options.clone() }, |_| {
        if watch.stop() == Some(Status::Interrupted) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    match outcome {
        Err(error) if error.kind() == ErrorKind::Data => Ok(None),
        outcome => outcome.map(Some),
    }
}

pub fn push(problem: &Problem, solution: &Solution, results: &mut BatchSolution) -> Result<()> {
    let &Solution { status, ref x, objective, iterations, .. } = solution;
    let bounds = problem.bounds();
    let program = problem.compiled().map(|compiled| &compiled.program);
    // `J'J` knows nothing of general constraints.
    let program = program.filter(|program| program.constraint_count() == 0);
    let fit = program.map(|program| lm::covariance(program, x, bounds)).transpose()?.flatten();
    let (covariance, residual_count) = fit.as_ref().map_or((None, 0), |fit| (Some(&fit.0), fit.1.count as usize));
    results.push(Outcome { status, x, bounds, objective, iterations, covariance, residual_count });
    results.infeasibility = results.infeasibility.max(solution.infeasibility);
    results.evaluations += solution.evaluations;
    solution.methods.iter().for_each(|&method| results.note_method(method));
    solution.gpu.iter().for_each(|usage| results.note_usage(usage));
    results.precision = solution.precision;
    Ok(())
}
