//! `solve`, for one problem.

use std::time::Instant;

use super::arguments::Solve;
use super::history::{HistoryFiles, ends_in};
use super::load;
use super::output::{exit_status, say};
use super::plot::FieldPicture;
use super::progress::ProgressLine;
use super::signals::{catch_interrupts, unless_interrupted};
use crate::files::{AtomicFile, Labels, Point, PointFormat, write_point};
use crate::solve::starts::solve_from_starts;
use crate::workers::Workers;
use crate::{Problem, Progress, Result, Solution};

/// The summary lists the variables of a model with at most so many.
const LISTED_VARIABLES: usize = 12;

pub fn run(arguments: &Solve, json: bool) -> Result<u8> {
    let began = Instant::now();
    arguments.options().validate()?;
    let problem = load::problem(&arguments.input, Workers::new(arguments.threads))?;
    catch_interrupts();
    // A path that cannot be written must not cost a solve.
    let out = match (&arguments.out, problem.compiled()) {
        (Some(path), Some(compiled)) => Some((PointFormat::of(path, &*compiled.names)?, AtomicFile::create(path)?)),
        _ => None,
    };
    let picture = arguments.plot.as_deref().filter(|path| !ends_in(path, "svg")).zip(problem.compiled());
    let picture = picture.map(|(path, compiled)| FieldPicture::create(path, &*compiled.names)).transpose()?;
    let mut history = HistoryFiles::create(arguments)?;
    let solution = solve(problem, arguments, began, |progress| history.push(progress))?;

    let written = out.zip(solution.names.as_deref()).map(|((format, file), names)| {
        let Solution { x, lower, upper, multipliers, .. } = &solution;
        let mut summary = solution.summary();
        let constraint_multipliers = &solution.constraint_multipliers;
        if format == PointFormat::Json && !constraint_multipliers.is_empty() {
            summary["constraint_names"] =
                (0..constraint_multipliers.len()).map(|i| names.constraint_label(i)).collect();
            summary["constraint_multipliers"] = constraint_multipliers.as_slice().into();
        }
        write_point(file, format, &Point { x, lower, upper, multipliers }, names, summary)
    });
    if json {
        say(solution.summary())
    } else {
        summarise(&solution)
    }
    let recorded = history.finish(&solution);
    let drawn = picture.map(|picture| picture.write(&solution));
    written.transpose().and(recorded).and(drawn.transpose())?;
    Ok(exit_status(solution.status))
}

/// Solves under a progress line, until a signal comes. The time since `began` counts as set-up, and towards the limit.
pub fn solve(
    mut problem: Problem,
    arguments: &Solve,
    began: Instant,
    mut record: impl FnMut(&Progress) + Send,
) -> Result<Solution> {
    let mut options = arguments.options();
    options.time_limit = options.time_limit.map(|limit| limit.saturating_sub(began.elapsed()));
    let mut line = ProgressLine::new();
    let mut solution = solve_from_starts(&mut problem, arguments.starts, &options, |progress| {
        line.show(progress);
        record(progress);
        unless_interrupted()
    })?;
    drop(problem);
    solution.seconds.setup = (began.elapsed().as_secs_f64() - solution.seconds.solve).max(0.0);
    Ok(solution)
}

pub fn summarise(solution: &Solution) {
    let Solution { status, message, objective, optimality, iterations, evaluations, precision, x, .. } = solution;
    let on_bounds = (0..x.len()).filter(|&i| x[i] == solution.lower[i] || x[i] == solution.upper[i]).count();
    let methods: Vec<_> = solution.methods.iter().map(ToString::to_string).collect();
    say(format!("{status}: {message}"));
    say(format!("  objective    {objective:?}"));
    say(format!("  optimality   {optimality:.2e}"));
    say(format!("  variables    {}, {on_bounds} on a bound", x.len()));
    if let count @ 1.. = solution.constraint_multipliers.len() {
        say(format!("  constraints  {count}, violated by at most {:.2e}", solution.infeasibility));
    }
    say(format!("  iterations   {iterations}, with {evaluations} evaluations"));
    match &solution.gpu {
        None => say(format!("  method       {} on the CPU, in {precision}", methods.join(", then "))),
        Some(usage) => {
            say(format!("  method       {}", methods.join(", then ")));
            usage.describe(*iterations).iter().for_each(|share| say(format!("  device       {share}")));
        }
    }
    say(format!("  seconds      {:.3} to set up, {:.3} to solve", solution.seconds.setup, solution.seconds.solve));
    if let Some(names) = solution.names.as_ref().filter(|_| x.len() <= LISTED_VARIABLES) {
        // Nothing tells whether another objective is a likelihood, so its errors are only in the JSON.
        let is_fit = solution.covariance.as_ref().is_some_and(|covariance| covariance.misfit.is_some());
        for (i, value) in x.iter().enumerate() {
            let error =
                solution.standard_errors.as_ref().filter(|_| is_fit).map(|errors| format!(" +/- {:.2e}", errors[i]));
            say(format!("{} = {value:?}{}", names.label(i), error.unwrap_or_default()));
        }
    }
}
