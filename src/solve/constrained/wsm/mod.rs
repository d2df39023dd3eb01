//! The working-set method of Zhong and Zhou: a descent in which every iterate is feasible.
//!
//! Each iteration projects the gradient on the active [`cone`], steps, and makes a [`correction`]. While the working
//! set changes, the step is the paper's. Once it repeats, the step is Newton's within it, since steepest descent
//! alone takes thousands of iterations for the digits that the stopping rule asks.

mod cone;
mod correction;

use self::cone::{Active, Projection, active_set, face_stiffness, project};
use self::correction::{Feasible, correct};
use super::algebra::{dot, largest, moved};
use super::run::{Flow, Run};
use super::scaled::{LEAST_SHIFT, Scaled};

/// The shares of its slope's promise that a step must gain: the paper's in (3.2), and that for a Newton step.
const SUFFICIENT: f64 = 0.5;
const SUFFICIENT_NEWTON: f64 = 1e-4;
const MAX_TRIALS: usize = 50;
/// How many lengths are tried beyond the first constraint in the way.
const MAX_OVERSHOOTS: usize = 4;
/// The iterations that may pass with no gain in the objective or in the direction's length.
const PATIENCE: usize = 30;

/// A direction to search along.
struct Heading {
    v: Vec<f64>,
    working: Vec<bool>,
    length: f64,
    sufficient: f64,
}

/// Descends from `x` for at most `budget` iterations. False if the correction cannot make `x` feasible.
pub fn solve(run: &mut Run, scaled: &mut Scaled, x: &[f64], budget: u64) -> Flow<bool> {
    let v = [scaled.scaling.scale_x(x), scaled.limits.project(&vec![0.0; scaled.limits.len()])[x.len()..].to_vec()]
        .concat();
    let equalities = (0..v.len()).map(|k| scaled.limits.is_fixed(k)).collect();
    let Some(mut here) = correct(&mut run.functions, scaled, v, equalities) else { return Ok(false) };
    let mut previous: Option<(Vec<f64>, Projection)> = None;
    let mut length = 1.0;
    let mut idle = 0;
    let mut records = [f64::INFINITY; 2];
    for _ in 0..=budget {
        scaled.linearize(&mut run.functions, &here.v);
        let active = active_set(scaled, &here.v);
        let Some(projection) = project(scaled, &active) else { break };
        let n = scaled.variable_count;
        let y = &projection.step.y;
        match previous {
            Some(_) => scaled.report(run, &here.v, y)?,
            None => run.visit(&scaled.scaling.model_x(&here.v), &scaled.scaling.model_y(y))?,
        }
        let value = here.values.objective;
        let steepness = largest(&projection.step.v[..n]);
        idle = if value < records[0] - 1e-14 * value.abs() || steepness < 0.9 * records[1] { 0 } else { idle + 1 };
        records = [records[0].min(value), records[1].min(steepness)];
        if run.is_at_goal() || idle > PATIENCE {
            break;
        }
        run.proceed()?;

        let mut found = None;
        if let Some((old_v, old)) = previous.as_ref().filter(|(_, old)| old.working == projection.working) {
            // The step of Barzilai and Borwein, from the curvature along the last step.
            let step = moved(&here.v[..n], -1.0, old_v);
            let change = moved(&old.step.v[..n], -1.0, &projection.step.v);
            length =
                Some(dot(&step, &step) / dot(&step, &change)).filter(|t| t.is_normal() && *t > 0.0).unwrap_or(length);
            found = newton(run, scaled, &here, &active, &projection)
                .and_then(|heading| search(run, scaled, &here, y, &heading));
        }
        if found.is_none() {
            let v = projection.step.v.clone();
            let working = projection.working.clone();
            found = search(run, scaled, &here, y, &Heading { v, working, length, sufficient: SUFFICIENT });
            length = found.as_ref().map_or(length, |(_, taken)| (4.0 * taken).max(0.25 * length));
        }
        let Some((next, _)) = found else { break };
        previous = Some((std::mem::replace(&mut here, next).v, projection));
    }
    Ok(true)
}

/// Newton's direction within the working set. A false active constraint that it would cross joins the set.
fn newton(
    run: &Run,
    scaled: &mut Scaled,
    here: &Feasible,
    active: &[Active],
    projection: &Projection,
) -> Option<Heading> {
    if !scaled.has_hessian() {
        return None;
    }
    let curvature = scaled.curve(&run.functions, &here.v, &projection.step.y);
    let mut working = projection.working.clone();
    let no_rows = vec![0.0; scaled.row_count()];
    let descent: Vec<_> = scaled.lagrangian_gradient(&projection.step.y).into_iter().map(|slope| -slope).collect();
    // Where there is no curvature, the step is still within some multiple of the point's size.
    let least_shift = (1e-2 * largest(&projection.step.v) / largest(&here.v).max(1.0)).min(1e4 * LEAST_SHIFT);
    for _ in 0..10 {
        scaled.factorize_convexified(
            curvature,
            &face_stiffness(&working),
            least_shift.max(1e-3 * LEAST_SHIFT),
            1e-12,
        )?;
        let v = scaled.kkt.solve(&descent, &no_rows).v;
        let crossed: Vec<_> = active.iter().filter(|entry| entry.sign * v[entry.index] < 0.0).collect();
        if crossed.is_empty() {
            // Constraints that joined may have left almost nothing of the descent.
            let n = scaled.variable_count;
            let is_descent = dot(&descent[..n], &v) > 1e-8 * largest(&projection.step.v[..n]) * largest(&v[..n]);
            return is_descent.then_some(Heading { v, working, length: 1.0, sufficient: SUFFICIENT_NEWTON });
        }
        crossed.iter().for_each(|entry| working[entry.index] = true);
    }
    None
}

/// Halves the step until its corrected end gains enough. Returns that point and the length.
fn search(
    run: &mut Run,
    scaled: &mut Scaled,
    here: &Feasible,
    y: &[f64],
    heading: &Heading,
) -> Option<(Feasible, f64)> {
    let n = scaled.variable_count;
    let limits = scaled.limits.clone();
    let room = |k: usize| (limits.ahead(k, heading.v[k]) - here.v[k]) / heading.v[k];
    let blockers = (0..here.v.len()).map(|k| (k, room(k))).filter(|&(_, room)| room > 0.0);
    let (blocker, reach) = blockers.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or((0, f64::INFINITY));
    let gradient = scaled.lagrangian_gradient(y);
    let size = largest(&here.v[..n]);
    let noise = 1e-14 * (here.values.objective.abs() + size * largest(y).max(largest(&scaled.gradient)));
    let mut length = heading.length;
    let mut found = None;
    for trial in 0..MAX_TRIALS {
        let mut v = moved(&here.v, length, &heading.v);
        let mut held = heading.working.clone();
        if length == reach {
            v[blocker] = limits.ahead(blocker, heading.v[blocker]);
            held[blocker] = true;
        }
        let inside = limits.project(&v[..n]);
        let promised = dot(&gradient, &moved(&inside, -1.0, &here.v));
        if inside == here.v[..n] && length != reach {
            break;
        }
        let gains = |next: &Feasible| {
            next.values.objective - here.values.objective <= heading.sufficient * promised.min(0.0) + noise
        };
        found = correct(&mut run.functions, scaled, v, held).filter(gains).map(|next| (next, length));
        if found.is_some() || run.proceed().is_err() {
            break;
        }
        let lands = length > reach && (trial + 1 >= MAX_OVERSHOOTS || 0.5 * length < reach);
        length = if lands { reach } else { 0.5 * length };
    }
    // The corrections have left the Jacobian of another point.
    scaled.linearize_rows(&run.functions, &here.v);
    found
}
