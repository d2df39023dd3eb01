//! Any smooth problem: Newton's method on a sequence of [`Subproblem`]s, whose barrier shrinks and whose multiplier
//! estimates improve. Steps pass a filter, and where that fails, a merit function.
//!
//! The constants that Wächter and Biegler (2006) have too are theirs.

use super::iterate::{Direction, Iterate, uniform_diagonal};
use super::line_search::{Accepted, LineSearch};
use super::polish::polish;
use super::preset::{LEAST_DELTA, Preset};
use super::subproblem::Subproblem;
use crate::bounds::Bounds;
use crate::constrained::context::{Context, Flow};
use crate::constrained::scaled::{FIRST_SHIFT, LEAST_SHIFT, Scaled};
use crate::derivatives::Values;
use crate::linalg::{dot, largest, moved};

const LEAST_BARRIER: f64 = 1e-20;
/// The barrier's weight shrinks by its own square root, kept between these factors.
const FASTEST_SHRINKING: f64 = 1e-3;
const SLOWEST_SHRINKING: f64 = 0.2;
/// A subproblem is solved when its error is this multiple of the barrier's weight, or this share of the violation.
const SOLVED: f64 = 10.0;
const SOLVED_OF_VIOLATION: f64 = 1e-9;
/// An error that stays above this share of its least has not fallen.
const PROGRESS: f64 = 0.9;
/// The steps that may gain nothing in one subproblem, and the subproblems in a row that may end so.
const MAX_IDLE: usize = 4;
/// The share of the point's size that a violation may owe to rounding.
const ROUNDING: f64 = 1e-13;
/// `delta` shrinks by the first factor if the violation has fallen to `FAST_FALL` of the last, and else by the second.
const DELTA_SHRINKING: f64 = 0.3;
const DELTA_FAST_SHRINKING: f64 = 0.03;
const FAST_FALL: f64 = 0.1;
/// Within a subproblem, `delta` shrinks tenfold whenever it allows so many times the first violation.
const VIOLATION_GROWTH: f64 = 10.0;
/// The barrier's weight and the violation below which the active bounds are guessed.
const POLISH_BARRIER: f64 = 1e-5;
const POLISH_VIOLATION: f64 = 1e-3;
/// The relative residual above which a direction is solved again with a greater shift.
const ACCURATE: f64 = 1e-5;
/// A shift from which a failed search shows that no step will do.
const HOPELESS_SHIFT: f64 = 1e6;
/// The `delta` that the merit function takes over with is the violation over the multipliers, within these limits.
const LEAST_MULTIPLIER: f64 = 100.0;
const GREATEST_MERIT_DELTA: f64 = 1e-2;
/// A dual stays within this factor of its value on the central path.
const DUAL_SPREAD: f64 = 1e10;
/// The linear damping. The search for a feasible point has no objective to hold its variables, and needs more.
const LINEAR_DAMPING: f64 = 1e-5;
const FEASIBILITY_DAMPING: f64 = 1e-2;
/// The share of its magnitude, or of its range, by which the start keeps off a bound. Where a function is not finite
/// that far in, the push is cut by each further factor in turn.
const PUSH: f64 = 1e-2;
const PUSH_CUTS: [f64; 3] = [1.0, 1e-3, 1e-8];
/// The first multipliers are least-squares estimates with this regularisation, unless one of them is above the limit.
const ESTIMATE_DELTA: f64 = 1e-8;
const GREATEST_ESTIMATE: f64 = 1e3;

pub fn solve(context: &mut Context, scaled: &mut Scaled, x: &[f64], preset: Preset) -> Flow {
    let Some(mut solver) = Solver::new(context, scaled, x, preset) else { return Ok(()) };
    while solver.is_making_progress() {
        if solver.subproblem_has_ended(scaled) {
            if solver.finishes_by_polishing(context, scaled)? || solver.subproblem.barrier <= LEAST_BARRIER {
                break;
            }
            solver.begin_next_subproblem(scaled, context.seeks_feasibility);
        } else if !context.seeks_feasibility {
            solver.limit_violation();
        }
        context.proceed()?;
        let Some((direction, shift)) = solver.newton_direction(context, scaled) else { break };
        let Some(accepted) = solver.search(context, scaled, &direction) else {
            solver.become_cautious(scaled, shift);
            continue;
        };
        solver.take_step(accepted, &direction.v[..scaled.variable_count], shift);
        scaled.report(context, &solver.point.v, &solver.point.y)?;
        if context.is_at_goal() {
            return solver.land_on_bounds(context, scaled);
        }
        scaled.linearize(context.functions, &solver.point.v);
    }
    Ok(())
}

struct Solver {
    preset: Preset,
    point: Iterate,
    values: Values,
    subproblem: Subproblem,
    line_search: LineSearch,
    /// The least shift of the Hessian, which rises where steps have to be cut.
    damping: f64,
    /// The point when the barrier last shrank.
    earlier: Iterate,
    /// At the start (or 1, if that is more), and when the last subproblem ended.
    first_violation: f64,
    last_violation: f64,
    /// In this subproblem: the steps, the least error, and the steps since that or the merit last fell.
    steps: usize,
    least_error: f64,
    idle: usize,
    /// The subproblems in a row that were given up.
    given_up: usize,
}

impl Solver {
    fn new(context: &mut Context, scaled: &mut Scaled, x: &[f64], preset: Preset) -> Option<Self> {
        let (point, values) = start(context, scaled, x, preset)?;
        let mut linear_damping = vec![0.0; point.v.len()];
        let slope = if context.seeks_feasibility { FEASIBILITY_DAMPING } else { LINEAR_DAMPING };
        point.bounds.iter().for_each(|bound| linear_damping[bound.index] += slope * bound.sign);
        let Preset { barrier, delta, uses_filter, .. } = preset;
        let subproblem = Subproblem { barrier, delta, estimates: point.y.clone(), linear_damping };
        Some(Self {
            line_search: LineSearch::new(subproblem.filter_entry(scaled, &point, &values), uses_filter),
            earlier: point.clone(),
            first_violation: largest(scaled.residuals(&values, &point.v)).max(1.0),
            preset,
            point,
            values,
            subproblem,
            damping: 0.0,
            last_violation: f64::INFINITY,
            steps: 0,
            least_error: f64::INFINITY,
            idle: 0,
            given_up: 0,
        })
    }

    fn violation(&self, scaled: &Scaled) -> f64 {
        largest(scaled.residuals(&self.values, &self.point.v))
    }

    fn is_making_progress(&self) -> bool {
        self.steps < self.preset.patience && self.given_up < MAX_IDLE
    }

    /// Whether the subproblem is solved, or has to be given up.
    fn subproblem_has_ended(&mut self, scaled: &Scaled) -> bool {
        let error = self.subproblem.error(scaled, &self.point, &self.values);
        if error < PROGRESS * self.least_error {
            self.least_error = error;
            self.idle = 0;
        }
        self.given_up += usize::from(self.idle >= MAX_IDLE);
        let goal = (SOLVED * self.subproblem.barrier).max(SOLVED_OF_VIOLATION * self.violation(scaled));
        self.steps > 0 && (self.given_up > 0 || error <= goal)
    }

    fn finishes_by_polishing(&self, context: &mut Context, scaled: &mut Scaled) -> Flow<bool> {
        let is_near = self.subproblem.barrier < POLISH_BARRIER && self.violation(scaled) < POLISH_VIOLATION;
        if context.seeks_feasibility || !is_near {
            return Ok(false);
        }
        let is_finished = polish(context, scaled, &self.point, &self.earlier)?;
        if !is_finished {
            scaled.linearize(context.functions, &self.point.v);
        }
        Ok(is_finished)
    }

    /// An interior point that passes is still a little off its active bounds.
    fn land_on_bounds(&self, context: &mut Context, scaled: &mut Scaled) -> Flow {
        if !(context.seeks_feasibility || self.point.bounds.is_empty()) {
            polish(context, scaled, &self.point, &self.earlier)?;
        }
        Ok(())
    }

    /// The barrier shrinks once the constraints have caught up with it. Until then, `delta` shrinks fast.
    fn begin_next_subproblem(&mut self, scaled: &Scaled, keeps_estimates: bool) {
        let violation = self.violation(scaled);
        let Subproblem { barrier, delta, estimates, .. } = &mut self.subproblem;
        let has_caught_up = violation <= SOLVED * *barrier + ROUNDING * largest(&self.point.v);
        let cannot_catch_up = *delta <= LEAST_DELTA && violation > PROGRESS * self.last_violation;
        if has_caught_up || cannot_catch_up || keeps_estimates || self.given_up > 0 {
            *barrier *= barrier.sqrt().clamp(FASTEST_SHRINKING, SLOWEST_SHRINKING);
            self.earlier = self.point.clone();
        }
        if !keeps_estimates {
            let is_on_course = has_caught_up || violation < FAST_FALL * self.last_violation;
            *delta = (if is_on_course { DELTA_SHRINKING } else { DELTA_FAST_SHRINKING } * *delta).max(LEAST_DELTA);
            estimates.clone_from(&self.point.y);
        }
        self.last_violation = violation;
        self.steps = 0;
        self.least_error = f64::INFINITY;
        self.idle = 0;
        self.line_search.reset();
        self.line_search.uses_filter = self.preset.uses_filter;
    }

    /// The subproblem allows the violation `delta (y - e)`, which an objective that falls fast enough makes large.
    fn limit_violation(&mut self) {
        let Subproblem { delta, estimates, .. } = &mut self.subproblem;
        let allowed = *delta * largest(moved(&self.point.y, -1.0, estimates));
        if *delta > LEAST_DELTA && allowed > VIOLATION_GROWTH * self.first_violation {
            *delta *= 0.1;
            self.line_search.reset();
        }
    }

    /// The direction, and the shift of the Hessian that made it an accurate descent.
    fn newton_direction(&self, context: &mut Context, scaled: &mut Scaled) -> Option<(Direction, f64)> {
        let Self { point, subproblem, values, .. } = self;
        let hessian_weight = scaled.set_hessian(context.functions, &point.v, &point.y);
        let diagonal = point.barrier_diagonal(&scaled.bounds);
        let gradient = subproblem.gradient(scaled, point);
        let residual = subproblem.primal_residual(scaled, point, values);
        let mut least = self.damping.max(LEAST_SHIFT / largest(&point.v[..scaled.variable_count]).max(1.0));
        loop {
            let shift = scaled.factorize_convexified(hessian_weight, &diagonal, least, subproblem.delta)?;
            context.is_nonconvex |= shift > least;
            let direction = point.direction(scaled, &gradient, &residual, |_| subproblem.barrier);
            if direction.error < ACCURATE {
                return Some((direction, shift));
            }
            least = 100.0 * shift;
        }
    }

    fn search(&mut self, context: &mut Context, scaled: &mut Scaled, direction: &Direction) -> Option<Accepted> {
        self.steps += 1;
        self.line_search.search(context.functions, scaled, &self.subproblem, &self.point, &self.values, direction)
    }

    /// After a failed search: first the merit function takes over from the filter, and then the damping rises.
    fn become_cautious(&mut self, scaled: &Scaled, shift: f64) {
        if std::mem::take(&mut self.line_search.uses_filter) {
            // The merit function takes long steps only if the penalty is no stronger than the multipliers.
            let matching = self.violation(scaled) / largest(&self.point.y).max(LEAST_MULTIPLIER);
            self.subproblem.delta = self.subproblem.delta.max(matching.min(GREATEST_MERIT_DELTA));
            self.steps = 0;
        } else if shift < HOPELESS_SHIFT {
            self.damping = (1e3 * shift).max(FIRST_SHIFT);
        } else {
            self.given_up += 1;
            self.damping = 0.0;
        }
    }

    fn take_step(&mut self, accepted: Accepted, direction: &[f64], shift: f64) {
        if accepted.is_flat {
            self.idle += 1;
        } else {
            self.idle = 0;
            self.given_up = 0;
        }
        self.damping = match accepted.cuts {
            0 => 0.1 * self.damping,
            1 | 2 => self.damping,
            _ => {
                // A tenth of the curvature that would have made the step as short as it had to be. It at least doubles
                // the shift, and at most adds two digits to it.
                let curvature = accepted.slope.abs() / (accepted.length * dot(direction, direction));
                (0.1 * curvature).max(2.0 * shift).min((100.0 * shift).max(FIRST_SHIFT))
            }
        };
        self.point = accepted.point;
        self.values = accepted.values;
        for bound in &mut self.point.bounds {
            let central = self.subproblem.barrier / bound.slack;
            bound.dual = bound.dual.max(central / DUAL_SPREAD).min(central * DUAL_SPREAD);
        }
    }
}

/// `x` and the slacks moved off their bounds, with least-squares multipliers if those are moderate.
fn start(context: &mut Context, scaled: &mut Scaled, x: &[f64], preset: Preset) -> Option<(Iterate, Values)> {
    let n = scaled.variable_count;
    let no_rows = vec![0.0; scaled.row_count()];
    let x = scaled.scaling.scale_x(x);
    let (push, mut v, values) = PUSH_CUTS.into_iter().find_map(|cut| {
        let push = cut * PUSH.min(SOLVED * preset.barrier);
        let v: Vec<_> = x.iter().enumerate().map(|(j, &x)| pushed(&scaled.bounds, j, x, push)).collect();
        Some(scaled.values(context.functions, &v)).filter(Values::is_finite).map(|values| (push, v, values))
    })?;
    v.extend(values.rows.iter().enumerate().map(|(i, &row)| pushed(&scaled.bounds, n + i, row, push)));
    scaled.linearize(context.functions, &v);
    let mut point = Iterate::new(&scaled.bounds, v, no_rows.clone());
    if preset.barrier < Preset::STANDARD.barrier {
        point.bounds.iter_mut().for_each(|bound| bound.dual = preset.barrier / bound.slack);
    }
    if !context.seeks_feasibility && scaled.factorize(0.0, &uniform_diagonal(&scaled.bounds, 1.0), 0.0, ESTIMATE_DELTA)
    {
        let mut unbalanced = scaled.lagrangian_gradient(&no_rows);
        point.bounds.iter().for_each(|bound| unbalanced[bound.index] -= bound.sign * bound.dual);
        let y = moved(&no_rows, -1.0, &scaled.kkt.solve(&unbalanced, &no_rows).y);
        point.y = if largest(&y) <= GREATEST_ESTIMATE { y } else { no_rows };
    }
    Some((point, values))
}

fn pushed(bounds: &Bounds, k: usize, value: f64, share: f64) -> f64 {
    let lower = bounds.lower[k];
    let upper = bounds.upper[k];
    let margin = |bound: f64| if bound.is_finite() { share * bound.abs().max(1.0).min(upper - lower) } else { 0.0 };
    value.max(lower + margin(lower)).min(upper - margin(upper))
}
