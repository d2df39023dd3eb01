//! The active-set truncated Newton method of Cheng, Chen and Li (2014).
//!
//! Active variables go to their bound. Free ones solve `(H + E) d = -g`, by conjugate gradients or by a factorisation,
//! and a nonmonotone search follows. The diagonal `E` has two parts, which both vanish at a solution:
//! - `|g| / distance` to the bound that the gradient presses on, after Coleman and Li (1996). It stops a step short of
//!   the bounds, where a projection would spoil it and pin variables that later take many steps to come free.
//! - The *damping*, weighted by each variable's *scale*, which is about `|H_ii|`. It rises until the matrix is
//!   positive definite, and after a step that had to be shortened.

mod nonmonotone;
mod solver;
mod sparsity;

use self::nonmonotone::NonmonotoneSearch;
use self::solver::Solver;
pub use self::solver::least_work;
pub use self::sparsity::{Sparsity, has_few_terms};
use super::line_search::LineSearch;
use super::stepper::{Setting, Stepper};
use crate::backend::{Backend, Direction, Pass, State, Trial, vectors};
use crate::error::Result;
use crate::linalg::NewtonSystem;
use crate::options::Method;
use crate::program::{Unary, Value};

/// A variable is active if this share of a scaled gradient step would take it to its bound.
const ACTIVE_THRESHOLD: f64 = 1e-2;
const MAX_DAMPING: f64 = 1e12;
/// After so many full steps that each only halve the optimality, the first part of `E` is cut to a hundredth.
const HALVINGS: u32 = 4;
const CUT: f64 = 0.01;
/// The ratio of the optimality after a step to that before it, if it counts as a halving.
const HALVING: std::ops::Range<f64> = 0.45..0.55;
/// What a first failure raises the damping towards.
const FIRST_DAMPING: f64 = 1e-3;
/// The least damping of each try at a step. The last is close to a scaled gradient step.
const TRIES: [f64; 3] = [0.0, 1e-4, 10.0];
/// A new step starts with no more damping than this, or one bad step would shorten many.
const MAX_CARRIED_DAMPING: f64 = 1e4;
/// A shortened step raises the damping to at most this multiple of the curvature along it.
const MAX_DAMPING_INCREASE: f64 = 100.0;
/// Each good step in a row doubles what the damping is divided by, up to this.
const MAX_DAMPING_DECREASE: f64 = 1e3;
/// Equations that are not definite with this much damping have more than rounding to blame.
const INDEFINITE_DAMPING: f64 = 1e-6;
/// Newton steps make progress at once or not at all.
const PATIENCE: u64 = 20;

pub struct Newton<'a> {
    solver: Solver<'a>,
    system: NewtonSystem,
    nonmonotone: NonmonotoneSearch,
    damping: f64,
    /// The damping of the latest step, and what the next good step divides it by.
    last_damping: f64,
    damping_decrease: f64,
    halvings: u32,
    /// Whether the Hessian has been clearly indefinite since this was last cleared.
    pub was_indefinite: bool,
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
            let [scale, shift] = kernel.vectors();
            let [damping, typical, caution] = kernel.scalars();
            let barrier = coordinate
                .gradient
                .equals(0.0)
                .select(0.0, coordinate.gradient.abs() / coordinate.room(-coordinate.gradient));
            kernel.set(
                shift,
                coordinate
                    .is_active(ACTIVE_THRESHOLD / scale)
                    .select(-1.0, caution * barrier + damping * metric(scale, typical)),
            );
        })?;
        let complete = Pass::new(backend, |kernel, coordinate| {
            let [scale, shift, direction] = kernel.vectors();
            let [typical] = kernel.scalars();
            let free = shift.below(0.0).select(0.0, direction);
            kernel.set(direction, shift.below(0.0).select(coordinate.to_bound(), free));
            kernel.sum(free.equals(0.0).select(0.0, -free * coordinate.gradient));
            kernel.sum(free * metric(scale, typical) * free);
        })?;
        let [scale, shift, direction] = vectors(backend)?;
        let solver = Solver::new(backend, setting)?;
        let system = NewtonSystem { scale, shift, direction, typical: 1.0 };
        let nonmonotone = NonmonotoneSearch::default();
        Ok(Self {
            solver,
            system,
            nonmonotone,
            damping: 0.0,
            last_damping: FIRST_DAMPING,
            damping_decrease: 4.0,
            halvings: 0,
            was_indefinite: false,
            classify,
            complete,
        })
    }

    /// The counted work so far.
    pub fn work(&self) -> f64 {
        self.solver.work
    }

    /// The work of a step by multigrid or by a factorisation, if the Hessian allows either for at `most` so much.
    pub fn step_work(&mut self, len: usize, most: f64) -> Result<Option<f64>> {
        self.solver.step_work(len, most)
    }

    /// Whether the Hessian is diagonal, or sparse with couplings that outweigh all else in it.
    pub fn is_preferred(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        self.solver.is_preferred(backend, state, self.system)
    }

    /// Frees some memory until the next step.
    pub fn rest(&mut self, backend: &mut dyn Backend) {
        self.solver.rest(backend);
    }

    /// Solves the equations, with as much more damping as makes them positive definite. False if none does.
    fn find_direction(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        let NewtonSystem { scale, shift, typical, .. } = self.system;
        self.damping = self.damping.max(4.0 * f64::EPSILON);
        let caution = if self.halvings < HALVINGS { 1.0 } else { CUT };
        while self.damping <= MAX_DAMPING && !state.is_out_of_time() {
            let [] = self.classify.run(backend, state.current, &[scale, shift], &[self.damping, typical, caution])?;
            if self.solver.solve(backend, state, self.system)? {
                self.last_damping = self.damping;
                return Ok(true);
            }
            self.was_indefinite |= self.damping >= INDEFINITE_DAMPING;
            self.damping_decrease = 2.0;
            self.damping = (4.0 * self.damping).max((self.damping * self.last_damping).sqrt());
        }
        Ok(false)
    }

    /// Sends the active variables to their bounds, and searches along the whole direction.
    fn search(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<Option<Trial>> {
        let NewtonSystem { scale, shift, direction, typical } = self.system;
        let [descent, size] = self.complete.run(backend, state.current, &[scale, shift, direction], &[typical])?;
        let mut search = LineSearch::new(backend, state, Direction::Stored(direction), 0.0);
        // A membrane has no curved valley to cut across. A step uphill there is an overshoot in a few steep cells, which
        // the next step repeats in the other direction.
        search.slack = if self.solver.has_multigrid() { 0.0 } else { self.nonmonotone.slack(state) };
        let found = search.run_twice(backend, state)?;
        Ok(found.inspect(|trial| {
            self.adapt(search.length, trial.value <= state.value + search.noise, descent / size);
            self.count_halvings(search.length, trial.measures.optimality / state.measures.optimality);
        }))
    }

    /// Where the least value lies just on a bound, with a multiplier of 0, `E` equals the curvature however near the
    /// variable comes, and each step goes half way.
    fn count_halvings(&mut self, length: f64, ratio: f64) {
        let is_halving = ratio < HALVING.end && (ratio > HALVING.start || self.halvings >= HALVINGS);
        self.halvings = if length >= 1.0 && is_halving { self.halvings + 1 } else { 0 };
    }

    /// `curvature` is that of the equations along the step, in units of the metric. Adding as much to the damping
    /// would about halve the step.
    fn adapt(&mut self, length: f64, fell: bool, curvature: f64) {
        if length < 1.0 && curvature.is_finite() {
            self.damping =
                (self.damping + curvature.max(0.0) * (1.0 / length - 1.0).min(MAX_DAMPING_INCREASE)).min(MAX_DAMPING);
            self.damping_decrease = 2.0;
        } else if fell {
            self.damping /= self.damping_decrease * length;
            self.damping_decrease = (2.0 * self.damping_decrease).min(MAX_DAMPING_DECREASE);
        }
    }
}

impl Stepper for Newton<'_> {
    fn method(&self) -> Method {
        Method::Newton
    }

    fn step(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        if !self.solver.prepare(backend, state, &mut self.system)? {
            return Ok(false);
        }
        for least_damping in TRIES {
            self.damping = self.damping.min(MAX_CARRIED_DAMPING).max(least_damping);
            if self.find_direction(backend, state)?
                && let Some(trial) = self.search(backend, state)?
            {
                self.nonmonotone.accept(backend, state, &trial)?;
                return Ok(true);
            }
        }
        self.damping = 0.0;
        Ok(self.settle(backend, state)? && self.step(backend, state)?)
    }

    fn settle(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        self.nonmonotone.restore(backend, state)
    }

    fn needs_cpu(&self) -> bool {
        self.solver.needs_cpu()
    }

    fn patience(&self, _: u64) -> u64 {
        PATIENCE
    }
}
