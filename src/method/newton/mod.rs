//! The active-set truncated Newton method of Cheng, Chen and Li (2014).
//!
//! Active variables go to their bound. Free ones solve `(H + E) d = -g`, by conjugate gradients or by a factorisation,
//! and a nonmonotone search follows. The diagonal `E` has two parts, which both vanish at a solution:
//! - `|g| / distance` to the bound that the gradient presses on, after Coleman and Li (1996). It stops a step short of
//!   the bounds, where a projection would spoil it and pin variables that later take many steps to come free.
//! - The *damping*, weighted by each variable's *scale*, which is about `|H_ii|`. It rises until the matrix is
//!   positive definite, and after a step that had to be shortened.

mod conjugate;
mod factor;
mod multigrid;
mod probes;
mod solver;
mod watchdog;

use self::solver::Solver;
pub use self::solver::{large_grid, least_work};
use self::watchdog::Watchdog;
use super::search::Search;
use super::{Method, Setting, Stepper};
use crate::backend::State;
use crate::backend::{Backend, Direction, Trial, Vector};
use crate::backend::{Pass, vectors};
use crate::error::Result;
use crate::program::{Unary, Value};

/// A variable is active if this share of a scaled gradient step would take it to its bound.
const ACTIVE_THRESHOLD: f64 = 1e-2;
const MAX_DAMPING: f64 = 1e12;
/// After so many full steps that each only halve the optimality, the first part of `E` is cut to a hundredth.
const HALVINGS: u32 = 4;

/// The vectors of the Newton equations.
#[derive(Clone, Copy)]
struct System {
    scale: Vector,
    /// `E`, or -1 for an active variable, which is left out.
    extra: Vector,
    direction: Vector,
    /// A mean of the scales.
    typical: f64,
}

pub struct Newton<'a> {
    solver: Solver<'a>,
    system: System,
    watchdog: Watchdog,
    damping: f64,
    /// The damping of the latest step, and what the next good step divides it by.
    last_damping: f64,
    relief: f64,
    halvings: u32,
    classify: Pass,
    complete: Pass,
}

/// What the damping multiplies. Small scales are raised, or a variable of little curvature would run wild.
fn metric<'k>(scale: Value<'k>, typical: Value<'k>) -> Value<'k> {
    scale.max(scale.apply(Unary::Sqrt) * typical.apply(Unary::Sqrt))
}

impl<'a> Newton<'a> {
    pub fn new(backend: &mut dyn Backend, setting: Setting<'a>) -> Result<Self> {
        let classify = Pass::new(backend, |kernel, coordinate| {
            let [scale, extra] = kernel.vectors();
            let [damping, typical, caution] = kernel.scalars();
            let barrier = coordinate
                .gradient
                .equals(0.0)
                .select(0.0, coordinate.gradient.abs() / coordinate.room(-coordinate.gradient));
            kernel.set(
                extra,
                coordinate
                    .is_active(ACTIVE_THRESHOLD / scale)
                    .select(-1.0, caution * barrier + damping * metric(scale, typical)),
            );
        })?;
        let complete = Pass::new(backend, |kernel, coordinate| {
            let [scale, extra, direction] = kernel.vectors();
            let [typical] = kernel.scalars();
            let free = extra.below(0.0).select(0.0, direction);
            kernel.set(direction, extra.below(0.0).select(coordinate.to_bound(), free));
            kernel.sum(free.equals(0.0).select(0.0, -free * coordinate.gradient));
            kernel.sum(free * metric(scale, typical) * free);
        })?;
        let [scale, extra, direction] = vectors(backend)?;
        let solver = Solver::new(backend, setting)?;
        let system = System { scale, extra, direction, typical: 1.0 };
        let watchdog = Watchdog::default();
        Ok(Self {
            solver,
            system,
            watchdog,
            damping: 0.0,
            last_damping: 1e-3,
            relief: 4.0,
            halvings: 0,
            classify,
            complete,
        })
    }

    /// The counted work so far.
    pub fn work(&self) -> f64 {
        self.solver.work
    }

    /// The work of a step by multigrid or by a factorisation, if the Hessian allows either.
    pub fn step_work(&mut self, len: usize) -> Result<Option<f64>> {
        self.solver.step_work(len)
    }

    /// Whether the problem is like a membrane: a grid on which the ties between neighbours outweigh all else.
    pub fn is_membrane(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        self.solver.is_membrane(backend, state, &mut self.system)
    }

    /// Frees some memory until the next step.
    pub fn rest(&mut self) {
        self.solver.rest();
    }

    /// Solves the equations, with as much more damping as makes them positive definite. False if none does.
    fn aim(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        let System { scale, extra, typical, .. } = self.system;
        self.damping = self.damping.max(4.0 * backend.epsilon());
        let caution = if self.halvings < HALVINGS { 1.0 } else { 0.01 };
        while self.damping <= MAX_DAMPING && !state.is_out_of_time() {
            let [] = self.classify.run(backend, state.current, &[scale, extra], &[self.damping, typical, caution])?;
            if self.solver.solve(backend, state, self.system)? {
                self.last_damping = self.damping;
                return Ok(true);
            }
            self.relief = 2.0;
            self.damping = (4.0 * self.damping).max((self.damping * self.last_damping).sqrt());
        }
        Ok(false)
    }

    /// Sends the active variables to their bounds, and searches along the whole direction.
    fn search(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<Option<Trial>> {
        let System { scale, extra, direction, typical } = self.system;
        let [descent, size] = self.complete.run(backend, state.current, &[scale, extra, direction], &[typical])?;
        let mut search = Search::new(backend, state, Direction::Stored(direction), 0.0);
        search.slack = self.watchdog.slack(state);
        let found = search.run_twice(backend, state)?;
        Ok(found.inspect(|trial| {
            self.adapt(search.length, trial.value <= state.value + search.noise, descent / size);
            self.count_halvings(search.length, trial.measures.optimality / state.measures.optimality);
        }))
    }

    /// Where the least value lies just on a bound, with a multiplier of 0, `E` equals the curvature however near the
    /// variable comes, and each step goes half way.
    fn count_halvings(&mut self, length: f64, ratio: f64) {
        let is_halving = ratio < 0.55 && (ratio > 0.45 || self.halvings >= HALVINGS);
        self.halvings = if length >= 1.0 && is_halving { self.halvings + 1 } else { 0 };
    }

    /// `curvature` is that of the equations along the step, in units of the metric. Adding as much to the damping
    /// would about halve the step.
    fn adapt(&mut self, length: f64, fell: bool, curvature: f64) {
        if length < 1.0 && curvature.is_finite() {
            self.damping = (self.damping + curvature.max(0.0) * (1.0 / length - 1.0).min(100.0)).min(MAX_DAMPING);
            self.relief = 2.0;
        } else if fell {
            self.damping /= self.relief * length;
            self.relief = (2.0 * self.relief).min(1e3);
        }
    }
}

impl Stepper for Newton<'_> {
    fn method(&self) -> Method {
        Method::Newton
    }

    fn step(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        self.solver.prepare(backend, state, &mut self.system)?;
        // The last tries are close to scaled gradient steps.
        for least_damping in [0.0, 1e-4, 10.0] {
            self.damping = self.damping.min(1e4).max(least_damping);
            if self.aim(backend, state)?
                && let Some(trial) = self.search(backend, state)?
            {
                self.watchdog.accept(backend, state, &trial)?;
                return Ok(true);
            }
        }
        self.damping = 0.0;
        Ok(self.settle(backend, state)? && self.step(backend, state)?)
    }

    fn settle(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        self.watchdog.restore(backend, state)
    }

    fn patience(&self, _: u64) -> u64 {
        20
    }
}
