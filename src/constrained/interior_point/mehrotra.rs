//! Linear and convex quadratic programs: the proximal method of multipliers, with one predictor-corrector step
//! (Mehrotra 1992) for each update of the multipliers, after Pougkakiotis and Gondzio (2021).

use super::iterate::{Bound, Direction, Iterate, uniform_diagonal};
use super::polish::polish;
use super::ray::straightened;
use crate::constrained::context::{Context, Flow, Stop};
use crate::constrained::scaled::Scaled;
use crate::linalg::{largest, moved};
use crate::termination::is_unbounded_ray;

/// The level of the [`Regularization`] shrinks with each step, and grows while the factorisation is inaccurate.
const FIRST_LEVEL: f64 = 1e-8;
const LEAST_LEVEL: f64 = 1e-13;
const LEVEL_SHRINKING: f64 = 0.2;
const LEVEL_GROWTH: f64 = 30.0;
/// The relative residual that a predictor may have. Above `HIGH_LEVEL` more is allowed, since a still higher level
/// would spoil the step more than the residual does.
const ACCURATE: f64 = 1e-5;
const TOLERABLE: f64 = 1e-3;
const HIGH_LEVEL: f64 = 1e-7;
const GREATEST_BALANCE: f64 = 1e8;
/// The share of a slack or a dual that one step may use.
const BOUNDARY: f64 = 0.995;
/// The least factor by which one step aims to shrink the complementarity.
const LEAST_CENTRING: f64 = 1e-6;
/// After a predictor that is shorter than this, its second-order term is far larger than any that the step will meet.
const SHORT_PREDICTOR: f64 = 0.1;
/// Gondzio's correctors are tried on a step that is shorter than this, and kept if they lengthen it by this factor.
const MAX_CORRECTORS: usize = 2;
const LONG_STEP: f64 = 0.8;
const LENGTHENING: f64 = 1.02;
/// The iterations that may pass before the error falls to this share of its least.
const PATIENCE: usize = 30;
const PROGRESS: f64 = 0.9;
/// The relative error below which the active bounds are guessed, and its fall before the next guess.
const POLISH_FROM: f64 = 1e-7;
const POLISH_AGAIN: f64 = 0.03;
/// The iterations after the first that passes, for a better guess.
const MAX_EXTRA_ITERATIONS: usize = 2;
/// After so many short steps in a row, while the relative error is large, the point is re-centred this much wider.
const MAX_SHORT_STEPS: usize = 3;
const SHORT_STEP: f64 = 0.15;
const LARGE_ERROR: f64 = 1e-3;
const RECENTRING_WIDTH: f64 = 100.0;
const MAX_RECENTRINGS: usize = 4;
/// A bound that is so many times further away than the nearest gets a smaller dual, or it would dominate the
/// complementarity.
const REMOTE: f64 = 100.0;
/// Once the point has grown by this factor, each step is checked for a ray.
const FAR: f64 = 1e3;

/// Starts from a point whose slacks and duals are `width` times their usual size.
pub fn solve(context: &mut Context, scaled: &mut Scaled, width: f64) -> Flow {
    let Some(mut solver) = Solver::new(context, scaled, width) else { return Ok(()) };
    while solver.idle < if context.best.passes() { MAX_EXTRA_ITERATIONS } else { PATIENCE } {
        let residuals = Residuals::at(context, scaled, &solver.point);
        if solver.finishes_by_polishing(context, scaled, &residuals)? {
            break;
        }
        solver.note_progress(&residuals);
        context.proceed()?;
        let Some(predictor) = solver.predictor(scaled, &residuals) else { break };
        let Some(direction) = solver.corrected(scaled, &residuals, &predictor) else { break };
        let length = solver.take_step(&direction, context.functions.objective_degree > 1);
        scaled.report(context, &solver.point.v, &solver.point.y)?;
        solver.check_for_ray(context, scaled, &direction)?;
        solver.recentre_after_short_steps(length, &residuals);
    }
    Ok(())
}

/// The dual regularisation is `level / balance`, and the weight of the proximal term in `v` is `level * balance`.
///
/// A factorisation is accurate only if their product is large enough, yet each holds back the steps on its own side.
/// The balance follows the ratio of those steps, as the primal weight does in Applegate and others (2021).
struct Regularization {
    level: f64,
    balance: f64,
}

/// What the Newton equations have to remove at a point.
struct Residuals {
    gradient: Vec<f64>,
    rows: Vec<f64>,
    /// The sum of the primal residual, the dual residual and the duality gap.
    total: f64,
    /// The greatest of the three, each against the size of its kind.
    relative: f64,
}

impl Residuals {
    fn at(context: &mut Context, scaled: &mut Scaled, point: &Iterate) -> Self {
        let values = scaled.values(context.functions, &point.v);
        scaled.linearize(context.functions, &point.v);
        let gradient = scaled.lagrangian_gradient(&point.y);
        let rows = scaled.residuals(&values, &point.v);
        let primal = largest(&rows).max(largest(point.bounds.iter().map(|bound| bound.residual)));
        let dual = point.dual_error(&scaled.bounds, &gradient);
        let gap = point.complementarity() * point.bounds.len() as f64;
        let size = largest(&point.v);
        let slope = largest(&scaled.gradient);
        let value = values.objective.abs().min(size * slope);
        let relative = largest([primal / (1.0 + size), dual / (1.0 + slope), gap / (1.0 + value)]);
        Self { gradient, rows, total: primal + dual + gap, relative }
    }
}

struct Solver {
    point: Iterate,
    previous: Iterate,
    regularization: Regularization,
    start_size: f64,
    polish_below: f64,
    least_error: f64,
    idle: usize,
    extra_iterations: usize,
    short_steps: usize,
    recentrings: usize,
}

impl Solver {
    fn new(context: &mut Context, scaled: &mut Scaled, width: f64) -> Option<Self> {
        let mut point = least_squares_start(context, scaled)?;
        recentre(&mut point, width);
        Some(Self {
            previous: point.clone(),
            start_size: largest(&point.v).max(1.0),
            point,
            regularization: Regularization { level: FIRST_LEVEL, balance: 1.0 },
            polish_below: POLISH_FROM,
            least_error: f64::INFINITY,
            idle: 0,
            extra_iterations: 0,
            short_steps: 0,
            recentrings: 0,
        })
    }

    fn finishes_by_polishing(
        &mut self,
        context: &mut Context,
        scaled: &mut Scaled,
        residuals: &Residuals,
    ) -> Flow<bool> {
        let is_solved = context.is_at_goal();
        if residuals.relative >= self.polish_below && !is_solved {
            return Ok(false);
        }
        self.polish_below = POLISH_AGAIN * residuals.relative;
        self.extra_iterations += usize::from(is_solved);
        Ok(polish(context, scaled, &self.point, &self.previous)? || self.extra_iterations > MAX_EXTRA_ITERATIONS)
    }

    fn note_progress(&mut self, residuals: &Residuals) {
        self.idle += 1;
        if residuals.total < PROGRESS * self.least_error {
            self.least_error = residuals.total;
            self.idle = 0;
        }
    }

    /// Factorises, and solves for the affine-scaling step. The regularisation shrinks, unless that spoils the step.
    fn predictor(&mut self, scaled: &mut Scaled, residuals: &Residuals) -> Option<Direction> {
        let barrier = self.point.barrier_diagonal(&scaled.bounds);
        let Regularization { level, balance } = &mut self.regularization;
        *level = (LEVEL_SHRINKING * *level).max(LEAST_LEVEL);
        while *level < 1.0 {
            // A large variable has further to go.
            let diagonal = barrier.iter().zip(&self.point.v).map(|(own, v)| own + *level * *balance / v.abs().max(1.0));
            if scaled.factorize(scaled.weight, &diagonal.collect::<Vec<_>>(), 0.0, *level / *balance) {
                let predictor = self.point.direction(scaled, &residuals.gradient, &residuals.rows, |_| 0.0);
                if predictor.error < if *level > HIGH_LEVEL { TOLERABLE } else { ACCURATE } {
                    return Some(predictor);
                }
            }
            *level *= LEVEL_GROWTH;
        }
        None
    }

    /// Mehrotra's corrector, and then those of Gondzio (1996).
    fn corrected(&mut self, scaled: &mut Scaled, residuals: &Residuals, predictor: &Direction) -> Option<Direction> {
        let point = &self.point;
        let [primal, dual] = point.lengths(predictor, 1.0);
        let now = point.complementarity();
        let reduction = point.moved(predictor, [primal, dual, dual]).complementarity() / now;
        let goal = now * reduction.powi(3).clamp(LEAST_CENTRING, 1.0);
        let trust = if primal.min(dual) < SHORT_PREDICTOR { primal * dual } else { 1.0 };
        let second_order = predictor.slacks.iter().zip(&predictor.duals);
        let mut targets: Vec<_> = second_order.map(|(slack, dual)| goal - trust * slack * dual).collect();
        let mut best = point.direction(scaled, &residuals.gradient, &residuals.rows, |k| targets[k]);
        for _ in 0..MAX_CORRECTORS {
            let lengths = point.lengths(&best, 1.0);
            if lengths[0].min(lengths[1]) > LONG_STEP {
                break;
            }
            // Aim for a longer step, and pull the products that would stray there back to within a digit of the goal.
            let [primal, dual] = lengths.map(|length| (1.5 * length + 0.2).min(1.0));
            for (target, bound) in targets.iter_mut().zip(point.moved(&best, [primal, dual, dual]).bounds) {
                let product = bound.slack * bound.dual;
                *target += (product.max(0.1 * goal).min(10.0 * goal) - product).max(-10.0 * goal);
            }
            let corrected = point.direction(scaled, &residuals.gradient, &residuals.rows, |k| targets[k]);
            let longer = point.lengths(&corrected, 1.0);
            if longer[0] * longer[1] < LENGTHENING * lengths[0] * lengths[1] {
                break;
            }
            best = corrected;
        }
        let ratio = largest(&best.y) / largest(&best.v);
        if ratio.is_normal() {
            let balance = &mut self.regularization.balance;
            *balance = (*balance * ratio).sqrt().clamp(1.0 / GREATEST_BALANCE, GREATEST_BALANCE);
        }
        best.error.is_finite().then_some(best)
    }

    /// Returns the greater of the primal and the dual length.
    fn take_step(&mut self, direction: &Direction, is_quadratic: bool) -> f64 {
        let [primal, dual] = self.point.lengths(direction, BOUNDARY);
        // If the gradient moves with `x`, only equal lengths are sure to reduce its residual.
        let [primal, dual] = if is_quadratic { [primal.min(dual); 2] } else { [primal, dual] };
        let next = self.point.moved(direction, [primal, dual, dual]);
        self.previous = std::mem::replace(&mut self.point, next);
        primal.max(dual)
    }

    fn check_for_ray(&self, context: &mut Context, scaled: &mut Scaled, direction: &Direction) -> Flow {
        if largest(&self.point.v) > FAR * self.start_size
            && let Some(ray) = straightened(scaled, &direction.v)
            && is_unbounded_ray(context.functions, &context.best.x, scaled.scaling.model_x(&ray))
        {
            return Err(Stop::Unbounded);
        }
        Ok(())
    }

    fn recentre_after_short_steps(&mut self, length: f64, residuals: &Residuals) {
        let is_short = length < SHORT_STEP && residuals.relative > LARGE_ERROR;
        self.short_steps = if is_short { self.short_steps + 1 } else { 0 };
        if self.short_steps == MAX_SHORT_STEPS && self.recentrings < MAX_RECENTRINGS {
            recentre(&mut self.point, RECENTRING_WIDTH);
            self.short_steps = 0;
            self.recentrings += 1;
            self.least_error = f64::INFINITY;
        }
    }
}

/// Estimates of `v` and `y`, whose slacks and duals may yet be negative.
fn least_squares_start(context: &mut Context, scaled: &mut Scaled) -> Option<Iterate> {
    let len = scaled.bounds.len();
    let no_rows = vec![0.0; scaled.row_count()];
    scaled.factorize_convexified(scaled.weight, &uniform_diagonal(&scaled.bounds, 1.0), 0.0, FIRST_LEVEL)?;
    let anchor = scaled.bounds.project(&vec![0.0; len]);
    let residuals = scaled.residuals(&scaled.values(context.functions, &anchor), &anchor);
    let v = moved(&anchor, -1.0, &scaled.kkt.solve(&vec![0.0; len], &residuals).v);
    scaled.linearize(context.functions, &v);
    let y = moved(&no_rows, -1.0, &scaled.kkt.solve(&scaled.lagrangian_gradient(&no_rows), &no_rows).y);

    let gradient = scaled.lagrangian_gradient(&y);
    let mut point = Iterate::new(&scaled.bounds, v, y);
    point.bounds.iter_mut().for_each(|bound| bound.dual = bound.sign * gradient[bound.index]);
    Some(point)
}

/// Moves every slack and dual away from 0, by `width` times their usual size. Steps are short until these are at
/// least as large as at the solution.
fn recentre(point: &mut Iterate, width: f64) {
    let mean = |of: &dyn Fn(&Bound) -> f64| point.bounds.iter().map(of).sum::<f64>() / point.bounds.len().max(1) as f64;
    let outside = largest(point.bounds.iter().map(|bound| (bound.slack + bound.residual).min(0.0)));
    let least_slack = width * (1.5 * outside).max(mean(&|bound| point.v[bound.index].abs())).max(1.0);
    let least_dual = width * (2.0 * mean(&|bound| bound.dual.abs())).max(1.0);
    for bound in &mut point.bounds {
        let distance = bound.slack + bound.residual;
        bound.slack = distance.max(0.0) + least_slack;
        bound.residual = distance - bound.slack;
        bound.dual = (bound.dual.max(0.0) + least_dual) * (REMOTE * least_slack / bound.slack).min(1.0);
    }
}
