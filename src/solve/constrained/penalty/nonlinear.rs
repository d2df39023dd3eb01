//! Any smooth problem: Newton's method on a sequence of [`Subproblem`]s, whose barrier shrinks and whose
//! multiplier estimates improve. Steps pass a filter, and where that fails, a merit function.

use super::barrier::{Direction, Interior, uniform_stiffness};
use super::polish::polish;
use super::search::Search;
use super::subproblem::Subproblem;
use crate::solve::constrained::algebra::{dot, largest, moved};
use crate::solve::constrained::functions::{Limits, Values};
use crate::solve::constrained::run::{Flow, Run};
use crate::solve::constrained::scaled::{LEAST_SHIFT, Scaled};

const LEAST_BARRIER: f64 = 1e-20;
const LEAST_SOFTNESS: f64 = 1e-12;
/// A subproblem is solved when its error is this multiple of the barrier's weight.
const SOLVED: f64 = 10.0;
/// The barrier's weight below which the active bounds are guessed.
const POLISH_FROM: f64 = 1e-5;
/// The share of its magnitude, or of its range, by which the start keeps off a bound.
const PUSH: f64 = 1e-2;
/// The steps that may gain nothing in one subproblem, and the subproblems in a row that may end so.
const MAX_IDLE: usize = 4;

/// How a solve begins.
#[derive(Clone, Copy, Debug)]
pub struct Opening {
    barrier: f64,
    softness: f64,
    uses_filter: bool,
    /// The steps that one subproblem may take.
    patience: usize,
}

impl Opening {
    /// Close to Newton's method on the constraints themselves.
    pub const BOLD: Self = Self { barrier: 0.1, softness: 1e-6, uses_filter: true, patience: 400 };
    /// For a start that is worth staying close to.
    pub const WARM: Self = Self { barrier: 1e-4, patience: 2000, ..Self::BOLD };
    /// For constraints that are nearly dependent, as those of a differential equation on a fine grid.
    pub const STIFF: Self = Self { barrier: 1e-4, softness: LEAST_SOFTNESS, ..Self::BOLD };
    /// The classical method of multipliers, which gets round places where the constraints' gradients mislead.
    pub const CAREFUL: Self = Self { softness: 0.1, uses_filter: false, ..Self::BOLD };
    /// With no objective, this minimises the squares of the violations.
    pub const FEASIBILITY: Self = Self { barrier: 1e-3, softness: 1.0, uses_filter: false, patience: 300 };
}

struct Newton {
    point: Interior,
    values: Values,
    subproblem: Subproblem,
    search: Search,
    /// The least shift of the Hessian, which rises where steps have to be cut.
    damping: f64,
    /// The point when the barrier last shrank, and the violation when the last subproblem ended.
    earlier: Interior,
    last_violation: f64,
    /// In this subproblem: the steps, the least error, and the steps since that or the merit last fell.
    steps: usize,
    least_error: f64,
    idle: usize,
    /// The subproblems in a row that were given up.
    stuck: usize,
}

pub fn solve(run: &mut Run, scaled: &mut Scaled, x: &[f64], opening: Opening) -> Flow {
    let Some(mut newton) = Newton::new(run, scaled, x, opening) else { return Ok(()) };
    let first_violation = newton.violation(scaled).max(1.0);
    while newton.steps < opening.patience && newton.stuck < MAX_IDLE {
        if newton.ends_subproblem(scaled) {
            if !run.seeks_feasibility && newton.subproblem.barrier < POLISH_FROM && newton.violation(scaled) < 1e-3 {
                if polish(run, scaled, &newton.point, &newton.earlier)? {
                    break;
                }
                scaled.linearize(&mut run.functions, &newton.point.v);
            }
            if newton.subproblem.barrier <= LEAST_BARRIER {
                break;
            }
            newton.next_subproblem(scaled, run.seeks_feasibility);
            newton.search.uses_filter = opening.uses_filter;
        } else if !run.seeks_feasibility {
            newton.restrain(10.0 * first_violation);
        }
        run.proceed()?;
        let Some((direction, shift)) = newton.direction(run, scaled) else { break };
        if newton.step(run, scaled, &direction, shift) {
            scaled.report(run, &newton.point.v, &newton.point.y)?;
            if run.is_at_goal() {
                if !(run.seeks_feasibility || newton.point.walls.is_empty()) {
                    polish(run, scaled, &newton.point, &newton.earlier)?;
                }
                break;
            }
            scaled.linearize(&mut run.functions, &newton.point.v);
        }
    }
    Ok(())
}

impl Newton {
    fn new(run: &mut Run, scaled: &mut Scaled, x: &[f64], opening: Opening) -> Option<Self> {
        let (point, values) = start(run, scaled, x, opening)?;
        let mut tilts = vec![0.0; point.v.len()];
        let tilt = if run.seeks_feasibility { 1e-2 } else { 1e-5 };
        point.walls.iter().for_each(|wall| tilts[wall.index] += tilt * wall.sign);
        let Opening { barrier, softness, uses_filter, .. } = opening;
        let subproblem = Subproblem { barrier, softness, estimates: point.y.clone(), tilts };
        Some(Self {
            search: Search::new(subproblem.standing(scaled, &point, &values), uses_filter),
            earlier: point.clone(),
            point,
            values,
            subproblem,
            damping: 0.0,
            last_violation: f64::INFINITY,
            steps: 0,
            least_error: f64::INFINITY,
            idle: 0,
            stuck: 0,
        })
    }

    fn violation(&self, scaled: &Scaled) -> f64 {
        largest(scaled.residuals(&self.values, &self.point.v))
    }

    /// Whether the subproblem is solved, or has to be given up.
    fn ends_subproblem(&mut self, scaled: &Scaled) -> bool {
        let error = self.subproblem.error(scaled, &self.point, &self.values);
        if error < 0.9 * self.least_error {
            self.least_error = error;
            self.idle = 0;
        }
        self.stuck += usize::from(self.idle >= MAX_IDLE);
        let goal = (SOLVED * self.subproblem.barrier).max(1e-9 * self.violation(scaled));
        self.steps > 0 && (self.stuck > 0 || error <= goal)
    }

    /// The barrier shrinks once the constraints have caught up with it. Until then, the penalty's weight grows fast.
    fn next_subproblem(&mut self, scaled: &Scaled, keeps_estimates: bool) {
        let violation = self.violation(scaled);
        let Subproblem { barrier, softness, estimates, .. } = &mut self.subproblem;
        let has_caught_up = violation <= SOLVED * *barrier + 1e-13 * largest(&self.point.v);
        let cannot_catch_up = *softness <= LEAST_SOFTNESS && violation > 0.9 * self.last_violation;
        if has_caught_up || cannot_catch_up || keeps_estimates || self.stuck > 0 {
            *barrier *= barrier.sqrt().clamp(1e-3, 0.2);
            self.earlier = self.point.clone();
        }
        if !keeps_estimates {
            let factor = if has_caught_up || violation < 0.1 * self.last_violation { 0.3 } else { 0.03 };
            *softness = (factor * *softness).max(LEAST_SOFTNESS);
            estimates.clone_from(&self.point.y);
        }
        self.last_violation = violation;
        self.steps = 0;
        self.least_error = f64::INFINITY;
        self.idle = 0;
        self.search.reset();
    }

    /// Raises the penalty's weight if the objective outruns it, and buys a violation above `limit`.
    fn restrain(&mut self, limit: f64) {
        let Subproblem { softness, estimates, .. } = &mut self.subproblem;
        if *softness > LEAST_SOFTNESS && *softness * largest(moved(&self.point.y, -1.0, estimates)) > limit {
            *softness *= 0.1;
            self.search.reset();
        }
    }

    /// The Newton direction, and the shift of the Hessian that made it an accurate descent.
    fn direction(&self, run: &Run, scaled: &mut Scaled) -> Option<(Direction, f64)> {
        let Self { point, subproblem, values, .. } = self;
        let curvature = scaled.curve(&run.functions, &point.v, &point.y);
        let stiffness = point.stiffness(&scaled.limits);
        let gradient = subproblem.gradient(scaled, point);
        let mismatch = subproblem.mismatch(scaled, point, values);
        let mut least = self.damping.max(LEAST_SHIFT / largest(&point.v[..scaled.variable_count]).max(1.0));
        loop {
            let shift = scaled.factorize_convexified(curvature, &stiffness, least, subproblem.softness)?;
            let direction = point.direction(scaled, &gradient, &mismatch, |_| subproblem.barrier);
            if direction.error < 1e-5 {
                return Some((direction, shift));
            }
            least = 100.0 * shift;
        }
    }

    /// Moves along the direction. If no length will do, it prepares a more cautious direction and returns false.
    fn step(&mut self, run: &mut Run, scaled: &mut Scaled, direction: &Direction, shift: f64) -> bool {
        self.steps += 1;
        let here = (&self.point, &self.values);
        let Some(found) = self.search.run(&mut run.functions, scaled, &self.subproblem, here, direction) else {
            if std::mem::take(&mut self.search.uses_filter) {
                // The merit function takes long steps only if the penalty is no stronger than the multipliers.
                let matching = (self.violation(scaled) / largest(&self.point.y).max(100.0)).min(1e-2);
                self.subproblem.softness = self.subproblem.softness.max(matching);
                self.steps = 0;
            } else if shift < 1e6 {
                self.damping = (1e3 * shift).max(1e-4);
            } else {
                self.stuck = self.stuck + 1;
                self.damping = 0.0;
            }
            return false;
        };
        (self.stuck, self.idle) = if found.is_flat { (self.stuck, self.idle + 1) } else { (0, 0) };
        self.damping = match found.cuts {
            0 => 0.1 * self.damping,
            1 | 2 => self.damping,
            _ => {
                // A tenth of the curvature that would have made the step as short as it had to be.
                let step = &direction.v[..scaled.variable_count];
                let curvature = found.slope.abs() / (found.length * dot(step, step));
                (0.1 * curvature).max(2.0 * shift).min(100.0 * shift.max(1e-6))
            }
        };
        self.point = found.point;
        self.values = found.values;
        for wall in &mut self.point.walls {
            let central = self.subproblem.barrier / wall.gap;
            wall.dual = wall.dual.max(1e-10 * central).min(1e10 * central);
        }
        true
    }
}

/// `x` and the slacks moved off their bounds, with least-squares multipliers if those are moderate.
fn start(run: &mut Run, scaled: &mut Scaled, x: &[f64], opening: Opening) -> Option<(Interior, Values)> {
    let n = scaled.variable_count;
    let no_rows = vec![0.0; scaled.row_count()];
    let x = scaled.scaling.scale_x(x);
    let (push, mut v, values) = [1.0, 1e-3, 1e-8].into_iter().find_map(|share| {
        let push = share * PUSH.min(10.0 * opening.barrier);
        let v: Vec<_> = x.iter().enumerate().map(|(j, &x)| pushed(&scaled.limits, j, x, push)).collect();
        Some(scaled.values(&mut run.functions, &v)).filter(Values::is_finite).map(|values| (push, v, values))
    })?;
    v.extend(values.rows.iter().enumerate().map(|(i, &row)| pushed(&scaled.limits, n + i, row, push)));
    scaled.linearize(&mut run.functions, &v);
    let mut point = Interior::new(&scaled.limits, v, no_rows.clone());
    if opening.barrier < Opening::BOLD.barrier {
        point.walls.iter_mut().for_each(|wall| wall.dual = opening.barrier / wall.gap);
    }
    if !run.seeks_feasibility && scaled.factorize(0.0, &uniform_stiffness(&scaled.limits, 1.0), 0.0, 1e-8) {
        let mut forces = scaled.lagrangian_gradient(&no_rows);
        point.walls.iter().for_each(|wall| forces[wall.index] -= wall.sign * wall.dual);
        let y = moved(&no_rows, -1.0, &scaled.kkt.solve(&forces, &no_rows).y);
        point.y = if largest(&y) <= 1e3 { y } else { no_rows };
    }
    Some((point, values))
}

fn pushed(limits: &Limits, k: usize, value: f64, share: f64) -> f64 {
    let lower = limits.lower[k];
    let upper = limits.upper[k];
    let margin = |bound: f64| if bound.is_finite() { share * bound.abs().max(1.0).min(upper - lower) } else { 0.0 };
    value.max(lower + margin(lower)).min(upper - margin(upper))
}
