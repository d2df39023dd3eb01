//! Linear and convex quadratic programs: the proximal method of multipliers, with one predictor-corrector step
//! (Mehrotra 1992) for each update of the multipliers, after Pougkakiotis and Gondzio (2021).

use super::barrier::{Direction, Interior, uniform_stiffness};
use super::polish::polish;
use crate::solve::constrained::algebra::{largest, moved};
use crate::solve::constrained::run::{Flow, Run};
use crate::solve::constrained::scaled::Scaled;

/// The range of the softness, which is also the weight of the proximal term.
const SOFTNESS: (f64, f64) = (1e-13, 1e-7);
/// The share of a gap or a dual that one step may use.
const BOUNDARY: f64 = 0.995;
const MAX_CORRECTORS: usize = 2;
/// The iterations that may pass without a new least error.
const PATIENCE: usize = 30;
/// The relative error below which the active bounds are guessed.
const POLISH_FROM: f64 = 1e-7;

pub fn solve(run: &mut Run, scaled: &mut Scaled) -> Flow {
    let Some(mut point) = start(run, scaled) else { return Ok(()) };
    let (mut softness, mut least_error, mut idle) = (SOFTNESS.1, f64::INFINITY, 0);
    let (mut earlier, mut polish_below) = (point.clone(), POLISH_FROM);
    let mut first_errors = None;
    while idle < PATIENCE {
        let values = scaled.values(&mut run.functions, &point.v);
        scaled.linearize(&mut run.functions, &point.v);
        let (gradient, residuals) = (scaled.lagrangian_gradient(&point.y), scaled.residuals(&values, &point.v));
        let errors = errors(scaled, &point, &gradient, &residuals);
        let first = *first_errors.get_or_insert(largest(errors).max(1.0));
        let size = 1.0 + values.objective.abs().min(largest(&point.v) * largest(&scaled.gradient));
        let error = largest([
            errors[0] / (1.0 + largest(&point.v)),
            errors[1] / (1.0 + largest(&scaled.gradient)),
            errors[2] / size,
        ]);
        let is_solved = run.is_at_goal();
        if error < polish_below || is_solved {
            polish_below = 0.03 * error;
            let held = point.holding_bounds(&earlier);
            polish(run, scaled, (&point.v, &point.y), held, &point.stiffness(&scaled.limits))?;
            if is_solved || run.is_at_goal() {
                break;
            }
        }
        let progress = errors.iter().sum::<f64>() / first;
        (least_error, idle) = if progress < 0.9 * least_error { (progress, 0) } else { (least_error, idle + 1) };
        run.proceed()?;

        softness = (0.2 * softness).max(SOFTNESS.0);
        let Some(direction) = direction(scaled, &point, &gradient, &residuals, &mut softness) else { break };
        let [mut primal, mut dual] = point.lengths(&direction, BOUNDARY);
        if run.functions.objective_degree > 1 {
            // The gradient moves with `x`, so only equal lengths are sure to reduce its residual.
            primal = primal.min(dual);
            dual = primal;
        }
        log::trace!(
            "cvx err={error:.1e} {:.1e} {:.1e} {:.1e} soft={softness:.0e} a={primal:.2} {dual:.2} lin={:.0e}",
            errors[0],
            errors[1],
            errors[2],
            direction.error
        );
        let next = point.moved(&direction, [primal, dual, dual]);
        earlier = std::mem::replace(&mut point, next);
        scaled.report(run, &point.v, &point.y)?;
    }
    Ok(())
}

/// The primal residual, the dual residual and the duality gap.
fn errors(scaled: &Scaled, point: &Interior, gradient: &[f64], residuals: &[f64]) -> [f64; 3] {
    let mut forces = gradient.to_vec();
    point.walls.iter().for_each(|wall| forces[wall.index] -= wall.sign * wall.dual);
    let dual = largest((0..forces.len()).filter(|&k| !scaled.limits.is_fixed(k)).map(|k| forces[k]));
    let primal = largest(residuals).max(largest(point.walls.iter().map(|wall| wall.lag)));
    [primal, dual, point.complementarity() * point.walls.len() as f64]
}

/// Least-squares estimates of `v` and `y`, with gaps and duals moved well away from 0.
fn start(run: &mut Run, scaled: &mut Scaled) -> Option<Interior> {
    let (len, no_rows) = (scaled.limits.len(), vec![0.0; scaled.row_count()]);
    scaled.factorize_convexified(scaled.weight, &uniform_stiffness(&scaled.limits, 1.0), 0.0, SOFTNESS.1)?;
    let anchor = scaled.limits.project(&vec![0.0; len]);
    let residuals = scaled.residuals(&scaled.values(&mut run.functions, &anchor), &anchor);
    let v = moved(&anchor, -1.0, &scaled.kkt.solve(&vec![0.0; len], &residuals).v);
    scaled.linearize(&mut run.functions, &v);
    let y = moved(&no_rows, -1.0, &scaled.kkt.solve(&scaled.lagrangian_gradient(&no_rows), &no_rows).y);

    let gradient = scaled.lagrangian_gradient(&y);
    let mut point = Interior::new(&scaled.limits, v, y);
    let count = point.walls.len().max(1) as f64;
    let mean = |values: &[f64]| point.walls.iter().map(|wall| values[wall.index].abs()).sum::<f64>() / count;
    let least_gap = (1.5 * largest(point.walls.iter().map(|wall| wall.gap.min(0.0)))).max(mean(&point.v)).max(1.0);
    let least_dual = (2.0 * mean(&gradient)).max(1.0);
    for wall in &mut point.walls {
        let gap = wall.gap.max(0.0) + least_gap;
        // A bound that is very far away must not dominate the complementarity.
        wall.dual = ((wall.sign * gradient[wall.index]).max(0.0) + least_dual) * (100.0 * least_gap / gap).min(1.0);
        (wall.gap, wall.lag) = (gap, wall.gap - gap);
    }
    Some(point)
}

/// The predictor and its correctors. The softness grows until the factorisation is accurate.
fn direction(
    scaled: &mut Scaled,
    point: &Interior,
    gradient: &[f64],
    residuals: &[f64],
    softness: &mut f64,
) -> Option<Direction> {
    let stiffness = point.stiffness(&scaled.limits);
    let predictor = loop {
        if scaled.factorize(scaled.weight, &stiffness, *softness, *softness) {
            let predictor = point.direction(scaled, gradient, residuals, |_| 0.0);
            if predictor.error < 1e-8 || (*softness > SOFTNESS.1 && predictor.error < 1e-3) {
                break predictor;
            }
        }
        *softness = Some(30.0 * *softness).filter(|&softness| softness < 1.0)?;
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
    best.error.is_finite().then_some(best)
}
