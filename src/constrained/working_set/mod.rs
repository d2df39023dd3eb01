//! The working-set method of Zhong and Zhou: a descent in which every iterate is feasible.
//!
//! Each iteration projects the gradient on the active [`cone`], steps, and makes a [`correction`]. While the working
//! set changes, the step is the paper's. Once it repeats, the step is Newton's within it, since steepest descent
//! alone takes thousands of iterations for the digits that the stopping rule asks.

mod cone;
mod correction;

use self::cone::{Active, Projection, active_set, face_diagonal, project};
use self::correction::{Feasible, correct};
use super::context::{Context, Flow};
use super::scaled::{LEAST_SHIFT, Scaled};
use crate::linalg::{dot, largest, moved};

/// The shares of its slope's promise that a step must gain: the paper's in (3.2), and that for a Newton step.
const SUFFICIENT: f64 = 0.5;
const SUFFICIENT_NEWTON: f64 = 1e-4;
const MAX_TRIALS: usize = 50;
/// How many lengths are tried beyond the first constraint in the way.
const MAX_OVERSHOOTS: usize = 4;
/// The iterations that may pass with no gain in the objective or in the direction's length.
const PATIENCE: usize = 30;
/// A gain takes the direction's length to this share of its least, or the objective down by more than rounding.
const PROGRESS: f64 = 0.9;
const ROUNDING: f64 = 1e-14;
/// Where there is no curvature, the shift keeps a Newton step within so many times the point's size. It stays between
/// these limits.
const STEP_LIMIT: f64 = 100.0;
const LEAST_NEWTON_SHIFT: f64 = 1e-3 * LEAST_SHIFT;
const GREATEST_NEWTON_SHIFT: f64 = 1e4 * LEAST_SHIFT;
const NEWTON_DELTA: f64 = 1e-12;
/// How often a Newton direction is solved again with more constraints, which may leave almost nothing of the descent.
const MAX_NEWTON_SOLVES: usize = 10;
const LEAST_COSINE: f64 = 1e-8;

/// A direction to search along.
struct SearchDirection {
    v: Vec<f64>,
    working: Vec<bool>,
    length: f64,
    sufficient: f64,
}

/// Descends from `x` for at most `budget` iterations. False if the correction cannot make `x` feasible.
pub fn solve(context: &mut Context, scaled: &mut Scaled, x: &[f64], budget: u64) -> Flow<bool> {
    let v = [scaled.scaling.scale_x(x), scaled.bounds.project(&vec![0.0; scaled.bounds.len()])[x.len()..].to_vec()]
        .concat();
    let equalities = (0..v.len()).map(|k| scaled.bounds.is_fixed(k)).collect();
    let Some(mut here) = correct(context.functions, scaled, v, equalities) else { return Ok(false) };
    let mut previous: Option<(Vec<f64>, Projection)> = None;
    let mut length = 1.0;
    let mut idle = 0;
    let mut least = [f64::INFINITY; 2];
    for _ in 0..=budget {
        scaled.linearize(context.functions, &here.v);
        let active = active_set(scaled, &here.v);
        let Some(projection) = project(scaled, &active) else { break };
        let n = scaled.variable_count;
        let y = &projection.step.y;
        match previous {
            Some(_) => scaled.report(context, &here.v, y)?,
            None => context.visit(&scaled.scaling.model_x(&here.v), &scaled.scaling.model_y(y))?,
        }
        let value = here.values.objective;
        let steepness = largest(&projection.step.v[..n]);
        idle = if value < least[0] - ROUNDING * value.abs() || steepness < PROGRESS * least[1] { 0 } else { idle + 1 };
        least = [least[0].min(value), least[1].min(steepness)];
        if context.is_at_goal() || idle > PATIENCE {
            break;
        }
        context.proceed()?;

        let mut found = None;
        if let Some((old_v, old)) = previous.as_ref().filter(|(_, old)| old.working == projection.working) {
            // The step of Barzilai and Borwein, from the curvature along the last step.
            let step = moved(&here.v[..n], -1.0, old_v);
            let change = moved(&old.step.v[..n], -1.0, &projection.step.v);
            length =
                Some(dot(&step, &step) / dot(&step, &change)).filter(|t| t.is_normal() && *t > 0.0).unwrap_or(length);
            found = newton(context, scaled, &here, &active, &projection)
                .and_then(|direction| search(context, scaled, &here, y, &direction));
        }
        if found.is_none() {
            let v = projection.step.v.clone();
            let working = projection.working.clone();
            found = search(context, scaled, &here, y, &SearchDirection { v, working, length, sufficient: SUFFICIENT });
            length = found.as_ref().map_or(length, |(_, taken)| (4.0 * taken).max(0.25 * length));
        }
        let Some((next, _)) = found else { break };
        previous = Some((std::mem::replace(&mut here, next).v, projection));
    }
    Ok(true)
}

/// Newton's direction within the working set. A false active constraint that it would cross joins the set.
fn newton(
    context: &mut Context,
    scaled: &mut Scaled,
    here: &Feasible,
    active: &[Active],
    projection: &Projection,
) -> Option<SearchDirection> {
    if !scaled.has_hessian {
        return None;
    }
    let hessian_weight = scaled.set_hessian(context.functions, &here.v, &projection.step.y);
    let mut working = projection.working.clone();
    let no_rows = vec![0.0; scaled.row_count()];
    let descent: Vec<_> = scaled.lagrangian_gradient(&projection.step.y).into_iter().map(|slope| -slope).collect();
    let least_shift = (largest(&projection.step.v) / STEP_LIMIT / largest(&here.v).max(1.0)).min(GREATEST_NEWTON_SHIFT);
    for _ in 0..MAX_NEWTON_SOLVES {
        scaled.factorize_convexified(
            hessian_weight,
            &face_diagonal(&working),
            least_shift.max(LEAST_NEWTON_SHIFT),
            NEWTON_DELTA,
        )?;
        let v = scaled.kkt.solve(&descent, &no_rows).v;
        let crossed: Vec<_> = active.iter().filter(|entry| entry.sign * v[entry.index] < 0.0).collect();
        if crossed.is_empty() {
            let n = scaled.variable_count;
            let is_descent =
                dot(&descent[..n], &v) > LEAST_COSINE * largest(&projection.step.v[..n]) * largest(&v[..n]);
            return is_descent.then_some(SearchDirection { v, working, length: 1.0, sufficient: SUFFICIENT_NEWTON });
        }
        crossed.iter().for_each(|entry| working[entry.index] = true);
    }
    None
}

/// Halves the step until its corrected end gains enough. Returns that point and the length.
fn search(
    context: &mut Context,
    scaled: &mut Scaled,
    here: &Feasible,
    y: &[f64],
    direction: &SearchDirection,
) -> Option<(Feasible, f64)> {
    let n = scaled.variable_count;
    let bounds = scaled.bounds.clone();
    let room = |k: usize| (bounds.ahead(k, direction.v[k]) - here.v[k]) / direction.v[k];
    let blockers = (0..here.v.len()).map(|k| (k, room(k))).filter(|&(_, room)| room > 0.0);
    let (blocker, breakpoint) = blockers.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or((0, f64::INFINITY));
    let gradient = scaled.lagrangian_gradient(y);
    let size = largest(&here.v[..n]);
    let noise = ROUNDING * (here.values.objective.abs() + size * largest(y).max(largest(&scaled.gradient)));
    let mut length = direction.length;
    let mut found = None;
    for trial in 0..MAX_TRIALS {
        let mut v = moved(&here.v, length, &direction.v);
        let mut working = direction.working.clone();
        if length == breakpoint {
            v[blocker] = bounds.ahead(blocker, direction.v[blocker]);
            working[blocker] = true;
        }
        let inside = bounds.project(&v[..n]);
        let promised = dot(&gradient, &moved(&inside, -1.0, &here.v));
        if inside == here.v[..n] && length != breakpoint {
            break;
        }
        let gains = |next: &Feasible| {
            next.values.objective - here.values.objective <= direction.sufficient * promised.min(0.0) + noise
        };
        found = correct(context.functions, scaled, v, working).filter(gains).map(|next| (next, length));
        if found.is_some() || context.proceed().is_err() {
            break;
        }
        let lands = length > breakpoint && (trial + 1 >= MAX_OVERSHOOTS || 0.5 * length < breakpoint);
        length = if lands { breakpoint } else { 0.5 * length };
    }
    // The corrections have left the Jacobian of another point.
    scaled.linearize_rows(context.functions, &here.v);
    found
}
