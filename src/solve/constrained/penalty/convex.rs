//! Linear and convex quadratic programs: the proximal method of multipliers, with one predictor-corrector step
//! (Mehrotra 1992) for each update of the multipliers, after Pougkakiotis and Gondzio (2021).

use super::barrier::{Direction, Interior, Wall, uniform_stiffness};
use super::polish::polish;
use super::ray::straightened;
use crate::solve::constrained::algebra::{largest, moved};
use crate::solve::constrained::evidence::is_endless_ray;
use crate::solve::constrained::run::{Flow, Run, Stop};
use crate::solve::constrained::scaled::Scaled;

/// The least and the first level of the [`Proximal`] terms.
const LEVELS: (f64, f64) = (1e-13, 1e-8);
/// The share of a gap or a dual that one step may use.
const BOUNDARY: f64 = 0.995;
const MAX_CORRECTORS: usize = 2;
/// The iterations that may pass without a new least error.
const PATIENCE: usize = 30;
/// The relative error below which the active bounds are guessed.
const POLISH_FROM: f64 = 1e-7;
/// The iterations after the first that passes, for a better guess.
const MAX_ENCORES: usize = 2;
/// After so many steps in a row shorter than this, the point is widened a hundredfold, at most so many times.
const CRAWL: (usize, f64) = (3, 0.15);
const MAX_WIDENINGS: usize = 4;
/// Once the point has grown by this factor, each step is checked for a ray.
const FAR: f64 = 1e3;

/// The softness is `level / balance`, and the weight of the proximal term in `v` is `level * balance`.
///
/// A factorisation is accurate only if their product is large enough, yet each holds back the steps on its own side.
/// The balance follows the ratio of those steps, as the primal weight does in Applegate and others (2021).
struct Proximal {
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

/// Starts from a point whose gaps and duals are `width` times their usual size.
pub fn solve(run: &mut Run, scaled: &mut Scaled, width: f64) -> Flow {
    let Some(mut point) = start(run, scaled) else { return Ok(()) };
    widen(&mut point, width);
    let far = FAR * largest(&point.v).max(1.0);
    let mut proximal = Proximal { level: LEVELS.1, balance: 1.0 };
    let mut earlier = point.clone();
    let mut polish_below = POLISH_FROM;
    let mut least_error = f64::INFINITY;
    let mut idle = 0;
    let mut encores = 0;
    let mut crawls = 0;
    let mut widenings = 0;
    while idle < if run.best.passes() { MAX_ENCORES } else { PATIENCE } {
        let residuals = Residuals::at(run, scaled, &point);
        let is_solved = run.is_at_goal();
        if residuals.relative < polish_below || is_solved {
            polish_below = 0.03 * residuals.relative;
            encores = encores + usize::from(is_solved);
            if polish(run, scaled, &point, &earlier)? || encores > MAX_ENCORES {
                break;
            }
        }
        (least_error, idle) =
            if residuals.total < 0.9 * least_error { (residuals.total, 0) } else { (least_error, idle + 1) };

        run.proceed()?;
        let Some(direction) = direction(scaled, &point, &residuals, &mut proximal) else { break };
        let [mut primal, mut dual] = point.lengths(&direction, BOUNDARY);
        if run.functions.objective_degree > 1 {
            // The gradient moves with `x`, so only equal lengths are sure to reduce its residual.
            (primal, dual) = (primal.min(dual), primal.min(dual));
        }
        let next = point.moved(&direction, [primal, dual, dual]);
        earlier = std::mem::replace(&mut point, next);
        scaled.report(run, &point.v, &point.y)?;
        if largest(&point.v) > far
            && let Some(ray) = straightened(scaled, &direction.v)
            && is_endless_ray(&mut run.functions, &run.best.x, scaled.scaling.model_x(&ray))
        {
            return Err(Stop::RunsOff);
        }

        crawls = if primal.max(dual) < CRAWL.1 && residuals.relative > 1e-3 { crawls + 1 } else { 0 };
        if crawls == CRAWL.0 && widenings < MAX_WIDENINGS {
            widen(&mut point, 100.0);
            crawls = 0;
            widenings = widenings + 1;
            least_error = f64::INFINITY;
        }
    }
    Ok(())
}

impl Residuals {
    fn at(run: &mut Run, scaled: &mut Scaled, point: &Interior) -> Self {
        let values = scaled.values(&mut run.functions, &point.v);
        scaled.linearize(&mut run.functions, &point.v);
        let gradient = scaled.lagrangian_gradient(&point.y);
        let rows = scaled.residuals(&values, &point.v);
        let primal = largest(&rows).max(largest(point.walls.iter().map(|wall| wall.lag)));
        let dual = point.dual_error(&scaled.limits, &gradient);
        let gap = point.complementarity() * point.walls.len() as f64;
        let size = largest(&point.v);
        let slope = largest(&scaled.gradient);
        let value = values.objective.abs().min(size * slope);
        let relative = largest([primal / (1.0 + size), dual / (1.0 + slope), gap / (1.0 + value)]);
        Self { gradient, rows, total: primal + dual + gap, relative }
    }
}

/// Least-squares estimates of `v` and `y`, whose gaps and duals may yet be negative.
fn start(run: &mut Run, scaled: &mut Scaled) -> Option<Interior> {
    let len = scaled.limits.len();
    let no_rows = vec![0.0; scaled.row_count()];
    scaled.factorize_convexified(scaled.weight, &uniform_stiffness(&scaled.limits, 1.0), 0.0, LEVELS.1)?;
    let anchor = scaled.limits.project(&vec![0.0; len]);
    let residuals = scaled.residuals(&scaled.values(&mut run.functions, &anchor), &anchor);
    let v = moved(&anchor, -1.0, &scaled.kkt.solve(&vec![0.0; len], &residuals).v);
    scaled.linearize(&mut run.functions, &v);
    let y = moved(&no_rows, -1.0, &scaled.kkt.solve(&scaled.lagrangian_gradient(&no_rows), &no_rows).y);

    let gradient = scaled.lagrangian_gradient(&y);
    let mut point = Interior::new(&scaled.limits, v, y);
    point.walls.iter_mut().for_each(|wall| wall.dual = wall.sign * gradient[wall.index]);

    Some(point)
}

/// Moves every gap and dual away from 0, by `factor` times their usual size. Steps are short until these are at
/// least as large as at the solution.
fn widen(point: &mut Interior, factor: f64) {
    let mean = |of: &dyn Fn(&Wall) -> f64| point.walls.iter().map(of).sum::<f64>() / point.walls.len().max(1) as f64;
    let outside = largest(point.walls.iter().map(|wall| (wall.gap + wall.lag).min(0.0)));
    let least_gap = factor * (1.5 * outside).max(mean(&|wall| point.v[wall.index].abs())).max(1.0);
    let least_dual = factor * (2.0 * mean(&|wall| wall.dual.abs())).max(1.0);
    for wall in &mut point.walls {
        let distance = wall.gap + wall.lag;
        wall.gap = distance.max(0.0) + least_gap;
        wall.lag = distance - wall.gap;
        // A bound that is very far away must not dominate the complementarity.
        wall.dual = (wall.dual.max(0.0) + least_dual) * (100.0 * least_gap / wall.gap).min(1.0);
    }
}

/// The predictor and its correctors. The proximal terms shrink, unless that spoils the factorisation.
fn direction(
    scaled: &mut Scaled,
    point: &Interior,
    residuals: &Residuals,
    proximal: &mut Proximal,
) -> Option<Direction> {
    let Residuals { gradient, rows: residuals, .. } = residuals;
    let barrier = point.stiffness(&scaled.limits);
    let Proximal { level, balance } = proximal;
    *level = (0.2 * *level).max(LEVELS.0);
    let predictor = loop {
        // A large variable has further to go.
        let stiffness = barrier.iter().zip(&point.v).map(|(own, v)| own + *level * *balance / v.abs().max(1.0));
        if scaled.factorize(scaled.weight, &stiffness.collect::<Vec<_>>(), 0.0, *level / *balance) {
            let predictor = point.direction(scaled, gradient, residuals, |_| 0.0);
            if predictor.error < if *level > 1e-7 { 1e-3 } else { 1e-5 } {
                break predictor;
            }
        }
        *level = Some(30.0 * *level).filter(|&level| level < 1.0)?;
    };
    let [primal, dual] = point.lengths(&predictor, 1.0);
    let now = point.complementarity();
    let reduction = point.moved(&predictor, [primal, dual, dual]).complementarity() / now;
    let goal = now * reduction.powi(3).clamp(1e-6, 1.0);
    // After a short predictor, its second-order term is far larger than any that the step will meet.
    let trust = if primal.min(dual) < 0.1 { primal * dual } else { 1.0 };
    let mut targets: Vec<_> =
        predictor.gaps.iter().zip(&predictor.duals).map(|(gap, dual)| goal - trust * gap * dual).collect();
    let mut best = point.direction(scaled, gradient, residuals, |k| targets[k]);

    // Gondzio (1996): aim for a longer step, and pull the products that would stray there back towards the goal.
    for _ in 0..MAX_CORRECTORS {
        let lengths = point.lengths(&best, 1.0);
        if lengths[0].min(lengths[1]) > 0.8 {
            break;
        }
        let [primal, dual] = lengths.map(|length| (1.5 * length + 0.2).min(1.0));
        for (target, wall) in targets.iter_mut().zip(point.moved(&best, [primal, dual, dual]).walls) {
            let product = wall.gap * wall.dual;
            *target += (product.max(0.1 * goal).min(10.0 * goal) - product).max(-10.0 * goal);
        }
        let corrected = point.direction(scaled, gradient, residuals, |k| targets[k]);
        let longer = point.lengths(&corrected, 1.0);
        if longer[0] * longer[1] < 1.02 * lengths[0] * lengths[1] {
            break;
        }
        best = corrected;
    }
    let ratio = largest(&best.y) / largest(&best.v);
    if ratio.is_normal() {
        *balance = (*balance * ratio).sqrt().clamp(1e-8, 1e8);
    }
    best.error.is_finite().then_some(best)
}
