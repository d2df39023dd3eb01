//! The attempts of a parcel in, the best finish of each instance out.
//!
//! Each SIMD lane works on one attempt, and takes the next waiting one as soon as it is done.

use pulp::{Simd, WithSimd};

use super::machine::Machine;
use super::parcel::Parcel;
use super::run::Job;
use super::starts::rank;
use crate::method::Method;
use crate::method::lm::damped::{Damped, FIRST_DAMPING, expansion_len};
use crate::method::lm::triangle;
use crate::simd::{Lanes, MAX_WIDTH, Mask};
use crate::solve::{Precision, Status};

/// The first damping at a point that a GPU has brought close to a solution.
const FINISHING_DAMPING: f64 = 1e-8;

/// A solve has run away once a variable is so many times the size of its start, or the objective below `-ABYSS`.
const RUNAWAY: f64 = 1e30;
const ABYSS: f64 = 1e300;

/// How many evaluations pass between two looks at the clock.
const POLL_INTERVAL: u64 = 16;

/// How an attempt ended. `Unbounded` is only a suspicion.
#[derive(Clone, Copy)]
pub struct Finish {
    pub status: Status,
    pub steps: u64,
    rank: (f64, u32),
}

pub struct Finishes {
    best: Vec<Option<Finish>>,
    /// For each instance: the best point, and the outputs of the tape there.
    rows: Vec<f64>,
    /// For each instance: why not all of its attempts were finished.
    pub cut_short: Vec<Option<Status>>,
    pub evaluations: u64,
    variable_count: usize,
}

impl Finishes {
    fn row_len(variable_count: usize) -> usize {
        variable_count + expansion_len(variable_count) + 2
    }

    /// The best finish of an instance, its point, and the outputs of the tape there.
    pub fn of(&self, instance: usize) -> (Option<Finish>, &[f64], &[f64]) {
        let row_len = Self::row_len(self.variable_count);
        let (x, outputs) = self.rows[instance * row_len..][..row_len].split_at(self.variable_count);
        (self.best[instance], x, outputs)
    }
}

pub struct Solver<'a, 'w> {
    pub job: &'a Job<'a, 'w>,
    pub parcel: &'a Parcel<'a>,
}

/// What a lane is doing.
#[derive(Clone, Copy)]
struct Seat {
    attempt: usize,
    /// The status to end with after one evaluation, unless the point has converged.
    only_judged: Option<Status>,
    /// The magnitude that counts as a runaway.
    horizon: f64,
    was_nudged: bool,
}

struct Group<'a, S: Simd> {
    simd: S,
    parcel: &'a Parcel<'a>,
    machine: Machine<'a, S>,
    damped: Damped<S>,
    /// At the best points.
    misfit: [Lanes<S>; 2],
    seats: [Option<Seat>; MAX_WIDTH],
    finishes: Finishes,
}

impl WithSimd for Solver<'_, '_> {
    type Output = Finishes;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Finishes {
        let Self { job, parcel } = self;
        let mut group = Group::new(simd, parcel);
        let mut waiting = 0..parcel.attempts.len();
        let mut stop = None;
        for turn in 0_u64.. {
            if turn % POLL_INTERVAL == 0 {
                stop = job.watch.stop();
            }
            for lane in 0..Lanes::<S>::WIDTH {
                while group.seats[lane].is_none() {
                    let Some(attempt) = waiting.next() else { break };
                    // What a GPU has worked on is worth the few steps that finish it.
                    match (stop, &parcel.attempts[attempt]) {
                        (Some(_), new) if new.on_device.is_none() => group.finishes.cut_short[new.instance] = stop,
                        _ => group.seat(lane, attempt, job.options.precision),
                    }
                }
            }
            if group.seats.iter().all(Option::is_none) {
                break;
            }
            group.evaluate();
            group.retire(job, stop);
            group.damped.propose();
        }
        group.finishes
    }
}

impl<'a, S: Simd> Group<'a, S> {
    #[inline(always)]
    fn new(simd: S, parcel: &'a Parcel) -> Self {
        let small = parcel.small;
        let count = parcel.instances.len();
        let variable_count = small.variable_count;
        let best = vec![None; count];
        let cut_short = vec![None; count];
        let rows = vec![0.0; count * Finishes::row_len(variable_count)];
        Self {
            simd,
            parcel,
            machine: Machine::new(simd, &small.tape),
            damped: Damped::new(simd, variable_count, small.method == Method::Lm, f64::EPSILON),
            misfit: [Lanes::splat(simd, 0.0); 2],
            seats: [None; MAX_WIDTH],
            finishes: Finishes { best, rows, cut_short, evaluations: 0, variable_count },
        }
    }

    #[inline(always)]
    fn only(&self, lane: usize) -> Mask<S> {
        Lanes::from_fn(self.simd, |lane| lane as f64).equals(lane as f64)
    }

    #[inline(always)]
    fn seat(&mut self, lane: usize, number: usize, precision: Precision) {
        let attempt = &self.parcel.attempts[number];
        let start = self.parcel.point(number);
        // Idle lanes copy the first attempt, since any other numbers might send a function down its slow path.
        let lanes = if self.finishes.evaluations == 0 && lane == 0 { self.damped.is_new } else { self.only(lane) };
        let cells = &mut self.machine.arguments()[start.len()..];
        for (cell, &value) in cells.iter_mut().zip(self.parcel.record(attempt.instance)) {
            *cell = lanes.select(value, *cell);
        }
        let [lower, upper] = self.parcel.bounds(attempt.instance);
        let damping = if attempt.on_device == Some(Status::Converged) { FINISHING_DAMPING } else { FIRST_DAMPING };
        self.damped.begin(lanes, [lower, upper, start], attempt.steps, damping);
        let only_judged = match attempt.on_device {
            Some(Status::Converged | Status::Stalled) => (precision == Precision::F32).then_some(Status::Stalled),
            other => other,
        };
        let horizon = RUNAWAY * start.iter().fold(1.0, |size, x| x.abs().max(size));
        self.seats[lane] = Some(Seat { attempt: number, only_judged, horizon, was_nudged: false });
    }

    #[inline(always)]
    fn evaluate(&mut self) {
        let Self { machine, damped, .. } = self;
        machine.arguments()[..damped.trial.len()].copy_from_slice(&damped.trial);
        machine.run();
        for (number, found) in damped.found.iter_mut().enumerate() {
            *found = machine.output(number);
        }
        let moved = damped.consider();
        for (number, part) in (damped.found.len()..).zip(&mut self.misfit) {
            *part = moved.select(machine.output(number), *part);
        }
        self.finishes.evaluations += self.seats.iter().flatten().count() as u64;
    }

    /// Frees the lanes that are done, and notes how they ended.
    #[inline(always)]
    fn retire(&mut self, job: &Job, stop: Option<Status>) {
        let verdicts = self.damped.judge(job.options.tol);
        let mut size = self.damped.here[0].below(-ABYSS).select(f64::INFINITY, 0.0);
        for x in &self.damped.x {
            size = size.max(x.abs());
        }
        let converged = verdicts.converged.select(1.0, 0.0).to_array();
        let stalled = verdicts.stalled.select(1.0, 0.0).to_array();
        let is_new = self.damped.is_new.select(1.0, 0.0).to_array();
        let sizes = size.to_array();
        let steps = self.damped.steps.to_array();
        for lane in 0..Lanes::<S>::WIDTH {
            let Some(seat) = self.seats[lane] else { continue };
            let attempt = &self.parcel.attempts[seat.attempt];
            let steps = steps[lane] as u64;
            let status = match () {
                () if is_new[lane] != 0.0 => {
                    let goes_on = !seat.was_nudged && self.nudge(lane);
                    self.seats[lane] = goes_on.then_some(Seat { was_nudged: true, ..seat });
                    continue;
                }
                () if converged[lane] != 0.0 => Status::Converged,
                () if sizes[lane] > seat.horizon => Status::Unbounded,
                () if steps >= job.options.max_iter => Status::IterationLimit,
                () if stalled[lane] != 0.0 => Status::Stalled,
                () => {
                    match seat.only_judged.or(stop.filter(|_| attempt.on_device.is_none() || steps > attempt.steps + 8))
                    {
                        Some(status) => status,
                        None => continue,
                    }
                }
            };
            self.note(lane, seat.attempt, status, steps);
            self.seats[lane] = None;
        }
    }

    /// Moves the variables whose derivatives are not finite at the start a little way into the box, as `x log(x)`
    /// needs near 0. False if the objective itself is not finite.
    #[inline(always)]
    fn nudge(&mut self, lane: usize) -> bool {
        let lanes = self.only(lane);
        let len = self.damped.x.len();
        let Damped { found, trial, lower, upper, .. } = &mut self.damped;
        for i in 0..len {
            let is_finite = (found[1 + i] + found[1 + len + triangle(i) + i]).abs().below(f64::INFINITY);
            let shift = trial[i].abs().max(1.0) * 1e-8;
            let moved = (trial[i] + shift).at_most(upper[i]).select(trial[i] + shift, (trial[i] - shift).max(lower[i]));
            trial[i] = (lanes & !is_finite).select(moved, trial[i]);
        }
        found[0].to_array()[lane].is_finite()
    }

    #[inline(always)]
    fn note(&mut self, lane: usize, attempt: usize, status: Status, steps: u64) {
        let attempt = &self.parcel.attempts[attempt];
        let finishes = &mut self.finishes;
        if matches!(status, Status::Interrupted | Status::TimeLimit) {
            finishes.cut_short[attempt.instance] = Some(status);
        }
        let rank = rank(self.damped.here[0].to_array()[lane], status, attempt.number);
        if finishes.best[attempt.instance].is_none_or(|best| rank < best.rank) {
            finishes.best[attempt.instance] = Some(Finish { status, steps, rank });
            let row = &mut finishes.rows[attempt.instance * Finishes::row_len(finishes.variable_count)..];
            for (entry, lanes) in row.iter_mut().zip(self.damped.x.iter().chain(&self.damped.here).chain(&self.misfit))
            {
                *entry = lanes.to_array()[lane];
            }
        }
    }
}
