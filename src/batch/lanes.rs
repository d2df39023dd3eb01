//! The attempts of a chunk in the CPU's SIMD lanes, and the best finish of each instance.
//!
//! Each lane works on one attempt, and takes the next waiting one as soon as it is done.

use pulp::{Simd, WithSimd};

use super::chunk::Chunk;
use super::job::Job;
use crate::cpu::InstanceMachine;
use crate::method::lm::{ERROR_SHARE, FINISHING_DAMPING, FIRST_DAMPING, LevenbergMarquardt, error_decrement};
use crate::options::Precision;
use crate::program::{Estimator, model_len, triangle};
use crate::simd::{Lanes, MAX_WIDTH, Mask};
use crate::solve::starts::rank;
use crate::termination::{OFF_SINGULARITY, RUNAWAY_GROWTH, RUNAWAY_VALUE, Status};

/// After a stop, an attempt that a GPU has worked on gets so many steps to finish.
const FINISHING_STEPS: u64 = 8;

/// How many evaluations pass between two looks at the clock.
const POLL_INTERVAL: u64 = 16;

/// How an attempt ended. `Unbounded` is only a suspicion.
#[derive(Clone, Copy)]
pub struct Finish {
    pub status: Status,
    pub steps: u64,
    /// Whether the Hessian curves down in a free direction, or Fisher's information may have cut the steps short.
    pub is_doubtful: bool,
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
        variable_count + model_len(variable_count) + 2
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
    pub chunk: &'a Chunk<'a>,
}

/// What a lane is doing.
#[derive(Clone, Copy)]
struct LaneState {
    attempt: usize,
    /// The status to end with after one evaluation, unless the point has converged.
    only_checked: Option<Status>,
    /// The magnitude that counts as a runaway.
    horizon: f64,
    was_nudged: bool,
}

struct Group<'a, S: Simd> {
    simd: S,
    chunk: &'a Chunk<'a>,
    machine: InstanceMachine<'a, S>,
    lm: LevenbergMarquardt<S>,
    /// At the best points.
    misfit: [Lanes<S>; 2],
    lane_states: [Option<LaneState>; MAX_WIDTH],
    finishes: Finishes,
}

impl WithSimd for Solver<'_, '_> {
    type Output = Finishes;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Finishes {
        let Self { job, chunk } = self;
        let mut group = Group::new(simd, chunk);
        let mut waiting = 0..chunk.attempts.len();
        let mut stop = None;
        for turn in 0_u64.. {
            if turn % POLL_INTERVAL == 0 {
                stop = job.progress.stop();
            }
            for lane in 0..Lanes::<S>::WIDTH {
                while group.lane_states[lane].is_none() {
                    let Some(attempt) = waiting.next() else { break };
                    // What a GPU has worked on is worth the few steps that finish it.
                    match (stop, &chunk.attempts[attempt]) {
                        (Some(_), new) if new.gpu_status.is_none() => group.finishes.cut_short[new.instance] = stop,
                        _ => group.assign(lane, attempt, job.options.precision),
                    }
                }
            }
            if group.lane_states.iter().all(Option::is_none) {
                break;
            }
            group.evaluate();
            group.retire(job, stop);
            if group.lane_states.iter().any(Option::is_some) {
                group.lm.propose();
            }
        }
        group.finishes
    }
}

impl<'a, S: Simd> Group<'a, S> {
    #[inline(always)]
    fn new(simd: S, chunk: &'a Chunk) -> Self {
        let small = chunk.small;
        let count = chunk.instances.len();
        let variable_count = small.variable_count;
        let best = vec![None; count];
        let cut_short = vec![None; count];
        let rows = vec![0.0; count * Finishes::row_len(variable_count)];
        Self {
            simd,
            chunk,
            machine: InstanceMachine::new(simd, &small.tape),
            lm: LevenbergMarquardt::new(simd, variable_count, small.estimator, f64::EPSILON),
            misfit: [Lanes::splat(simd, 0.0); 2],
            lane_states: [None; MAX_WIDTH],
            finishes: Finishes { best, rows, cut_short, evaluations: 0, variable_count },
        }
    }

    #[inline(always)]
    fn only(&self, lane: usize) -> Mask<S> {
        Lanes::from_fn(self.simd, |lane| lane as f64).equals(lane as f64)
    }

    #[inline(always)]
    fn assign(&mut self, lane: usize, number: usize, precision: Precision) {
        let attempt = &self.chunk.attempts[number];
        let start = self.chunk.point(number);
        // Idle lanes copy the first attempt, since any other numbers might send a function down its slow path.
        let is_first = self.finishes.evaluations == 0 && lane == 0;
        let lanes = if is_first { self.lm.is_new } else { self.only(lane) };
        let data = &self.chunk.data(attempt.instance)[3 * start.len()..];
        for lane in if is_first { 0..Lanes::<S>::WIDTH } else { lane..lane + 1 } {
            Lanes::set_lane(&mut self.machine.arguments()[4 * start.len()..], lane, data);
        }
        let [lower, upper] = self.chunk.bounds(attempt.instance);
        let damping = if attempt.gpu_status == Some(Status::Converged) { FINISHING_DAMPING } else { FIRST_DAMPING };
        self.lm.begin(lanes, [lower, upper, start], attempt.steps, damping);
        let only_checked = match attempt.gpu_status {
            Some(Status::Converged | Status::Stalled) => (precision == Precision::F32).then_some(Status::Stalled),
            other => other,
        };
        let horizon = RUNAWAY_GROWTH * start.iter().fold(1.0, |size, x| x.abs().max(size));
        self.lane_states[lane] = Some(LaneState { attempt: number, only_checked, horizon, was_nudged: false });
    }

    #[inline(always)]
    fn evaluate(&mut self) {
        let Self { machine, lm, .. } = self;
        machine.arguments()[..lm.trial.len()].copy_from_slice(&lm.trial);
        machine.run();
        for (number, found) in lm.trial_model.iter_mut().enumerate() {
            *found = machine.output(number);
        }
        let moved = lm.consider();
        for (number, part) in (lm.trial_model.len()..).zip(&mut self.misfit) {
            *part = moved.select(machine.output(number), *part);
        }
        self.finishes.evaluations += self.lane_states.iter().flatten().count() as u64;
    }

    /// Frees the lanes that are done, and notes how they ended.
    #[inline(always)]
    fn retire(&mut self, job: &Job, stop: Option<Status>) {
        let assessed = self.lm.assess(job.options.tol);
        let mut size = self.lm.model[0].below(RUNAWAY_VALUE).select(f64::INFINITY, 0.0);
        for x in &self.lm.x {
            size = size.max(x.abs());
        }
        let converged = assessed.converged.select(1.0, 0.0).to_array();
        let estimator = self.chunk.small.estimator;
        let allowed = error_decrement(estimator, self.lm.model[0], self.misfit) * ERROR_SHARE.powi(2);
        let is_within_errors = assessed.decrement.at_most(allowed).select(1.0, 0.0).to_array();
        let stalled = assessed.stalled.select(1.0, 0.0).to_array();
        let is_new = self.lm.is_new.select(1.0, 0.0).to_array();
        let sizes = size.to_array();
        let steps = self.lm.steps.to_array();
        for lane in 0..Lanes::<S>::WIDTH {
            let Some(state) = self.lane_states[lane] else { continue };
            let attempt = &self.chunk.attempts[state.attempt];
            let steps = steps[lane] as u64;
            let is_final = state.only_checked == Some(Status::Stalled) && job.options.tol.is_none();
            let status = match () {
                () if is_new[lane] != 0.0 => {
                    let goes_on = !state.was_nudged && self.nudge(lane);
                    self.lane_states[lane] = goes_on.then_some(LaneState { was_nudged: true, ..state });
                    continue;
                }
                () if converged[lane] != 0.0 => Status::Converged,
                () if is_final && is_within_errors[lane] != 0.0 => Status::Converged,
                () if sizes[lane] > state.horizon => Status::Unbounded,
                () if steps >= job.options.max_iter => Status::IterationLimit,
                () if stalled[lane] != 0.0 => Status::Stalled,
                () => {
                    match state
                        .only_checked
                        .or(stop.filter(|_| attempt.gpu_status.is_none() || steps > attempt.steps + FINISHING_STEPS))
                    {
                        Some(status) => status,
                        None => continue,
                    }
                }
            };
            let is_doubtful = match estimator {
                None => self.lm.is_indefinite().select(1.0, 0.0).to_array()[lane] != 0.0,
                Some(Estimator::Poisson { .. }) => stalled[lane] != 0.0,
                Some(Estimator::LeastSquares) => false,
            };
            self.note(lane, state.attempt, status, steps, is_doubtful);
            self.lane_states[lane] = None;
        }
    }

    /// Moves the variables whose derivatives are not finite at the start a little way into the box, as `x log(x)`
    /// needs near 0. False if the objective itself is not finite.
    #[inline(always)]
    fn nudge(&mut self, lane: usize) -> bool {
        let lanes = self.only(lane);
        let len = self.lm.x.len();
        let LevenbergMarquardt { trial_model: found, trial, lower, upper, .. } = &mut self.lm;
        for i in 0..len {
            let is_finite = (found[1 + i] + found[1 + len + triangle(i) + i]).abs().below(f64::INFINITY);
            let shift = trial[i].abs().max(1.0) * OFF_SINGULARITY;
            let moved = (trial[i] + shift).at_most(upper[i]).select(trial[i] + shift, (trial[i] - shift).max(lower[i]));
            trial[i] = (lanes & !is_finite).select(moved, trial[i]);
        }
        found[0].to_array()[lane].is_finite()
    }

    #[inline(always)]
    fn note(&mut self, lane: usize, attempt: usize, status: Status, steps: u64, is_doubtful: bool) {
        let attempt = &self.chunk.attempts[attempt];
        let finishes = &mut self.finishes;
        if matches!(status, Status::Interrupted | Status::TimeLimit) {
            finishes.cut_short[attempt.instance] = Some(status);
        }
        let rank = rank(self.lm.model[0].to_array()[lane], status, attempt.number);
        if finishes.best[attempt.instance].is_none_or(|best| rank < best.rank) {
            finishes.best[attempt.instance] = Some(Finish { status, steps, is_doubtful, rank });
            let row = &mut finishes.rows[attempt.instance * Finishes::row_len(finishes.variable_count)..];
            let (x, outputs) = row.split_at_mut(finishes.variable_count);
            Lanes::get_lane(&self.lm.x, lane, x);
            Lanes::get_lane(&self.lm.model, lane, outputs);
            Lanes::get_lane(&self.misfit, lane, &mut outputs[self.lm.model.len()..]);
        }
    }
}
