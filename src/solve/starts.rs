//! Seeded starts inside a box, and the choice of the best of their results.

use std::ops::ControlFlow;
use std::time::Instant;

use super::problem::Problem;
use crate::error::{Error, ErrorKind, Result};
use crate::model::Compiled;
use crate::options::Options;
use crate::progress::Progress;
use crate::solution::Solution;
use crate::termination::Status;

pub const MAX_STARTS: u32 = 100_000;

/// A bound that is further from the first start than this many times its size says nothing about the scale.
const REMOTE: f64 = 1e6;

/// Where there is no such bound, starts reach this many times that size to either side.
const SPREAD: f64 = 2.0;

/// The shares of the objective by which a solve that has not converged, and a later start, must be better to win.
const UNCONVERGED_HANDICAP: f64 = 1e-9;
const LATER_HANDICAP: f64 = 1e-11;

pub fn check_count(starts: u32) -> Result<()> {
    match starts {
        1..=MAX_STARTS => Ok(()),
        _ => Err(Error::options(format!("starts must be from 1 to {MAX_STARTS}, but is {starts}"))),
    }
}

/// Start `number` of an instance, whose start 0 is `first`. Nothing else seeds it, so every instance gets the same
/// positions within its own box, and more starts only add to fewer.
pub fn seeded<'a>(number: u32, [lower, upper, first]: [&'a [f64]; 3]) -> impl Iterator<Item = f64> + 'a {
    let mut random = fastrand::Rng::with_seed(number.into());
    lower.iter().zip(upper).zip(first).map(move |((&lower, &upper), &first)| {
        let first = first.max(lower).min(upper);
        if number == 0 {
            return first;
        }
        let size = if first == 0.0 { 1.0 } else { first.abs() };
        let side = |bound: f64| match (bound - first).abs() <= REMOTE * size.max(1.0) {
            true => bound,
            false => first + SPREAD * size.copysign(bound - first),
        };
        let share = random.f64();
        (side(lower) * (1.0 - share) + side(upper) * share).max(lower).min(upper)
    })
}

/// Less is better. Between values that differ by little more than rounding, a converged one wins, and then the first
/// start. It is a total order, so the winner does not depend on which start finishes first.
pub fn rank(value: f64, status: Status, number: u32) -> (f64, u32) {
    let handicap = if status == Status::Converged { 0.0 } else { UNCONVERGED_HANDICAP }
        + if number == 0 { 0.0 } else { LATER_HANDICAP };
    (value + handicap * value.abs(), number)
}

/// Solves a problem from its start and from `starts - 1` seeded ones, within one time limit, and keeps the best.
/// The problem is left with the last start.
pub fn solve_from_starts(
    problem: &mut Problem,
    starts: u32,
    options: &Options,
    mut callback: impl FnMut(&Progress) -> ControlFlow<()> + Send,
) -> Result<Solution> {
    check_count(starts)?;
    let began = Instant::now();
    let sense = problem.compiled().map_or(1.0, Compiled::sense);
    let key = |solution: &Solution, number| {
        let is_feasible = solution.status == Status::Converged || solution.infeasibility == 0.0;
        (
            if is_feasible { 0.0 } else { solution.infeasibility },
            rank(sense * solution.objective, solution.status, number),
        )
    };
    let mut best = problem.solve_with(options, &mut callback);
    let mut kept = 0;
    if starts == 1 || best.as_ref().is_err_and(|error| error.kind() != ErrorKind::Data) {
        return best;
    }
    problem.validate()?;
    let first = problem.start().to_vec();
    for number in 1..starts {
        if best.as_ref().is_ok_and(is_cut_short) {
            break;
        }
        let [lower, upper] = problem.bounds();
        problem.set_start(seeded(number, [lower, upper, &first]).collect())?;
        let time_limit = options.time_limit.map(|limit| limit.saturating_sub(began.elapsed()));
        let mut other = match problem.solve_with(&Options { time_limit, ..options.clone() }, &mut callback) {
            // The objective need not be finite all over the box.
            Err(error) if error.kind() == ErrorKind::Data => continue,
            other => other?,
        };
        let Ok(best) = &mut best else {
            best = Ok(other);
            kept = number;
            continue;
        };
        if key(&other, number) < key(best, kept) {
            std::mem::swap(best, &mut other);
            kept = number;
        }
        absorb(best, other);
    }
    best
}

fn is_cut_short(solution: &Solution) -> bool {
    matches!(solution.status, Status::Interrupted | Status::TimeLimit)
}

/// Counts the work that went into a start that lost.
fn absorb(best: &mut Solution, other: Solution) {
    best.evaluations += other.evaluations;
    best.seconds.solve += other.seconds.solve;
    best.seconds.setup += other.seconds.setup;
    if let (Some(total), Some(usage)) = (&mut best.gpu, &other.gpu) {
        total.absorb(usage);
    }
    if is_cut_short(&other) {
        best.message = format!("not every start was finished; from the best so far, {}", best.message);
        best.status = other.status;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn starts_fill_the_box_and_stay_near_the_first_where_it_is_open() {
        let sides = [&[2.0, 0.0, -1e20, 5.0][..], &[4.0, f64::INFINITY, 1e20, 5.0], &[9.0, 10.0, 0.0, 0.0]];
        assert_eq!(seeded(0, sides).collect::<Vec<_>>(), [4.0, 10.0, 0.0, 5.0]);
        let points: Vec<Vec<_>> = (1..200).map(|number| seeded(number, sides).collect()).collect();
        for (i, [least, most]) in [[2.0, 4.0], [0.0, 30.0], [-2.0, 2.0], [5.0, 5.0]].into_iter().enumerate() {
            let values = points.iter().map(|point| point[i]);
            let margin = 0.05 * (most - least);
            assert!((least..=least + margin).contains(&values.clone().fold(f64::MAX, f64::min)));
            assert!((most - margin..=most).contains(&values.fold(f64::MIN, f64::max)));
        }
    }
}
