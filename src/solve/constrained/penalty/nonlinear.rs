//! Any smooth problem: Newton's method on a sequence of augmented Lagrangians with a shrinking barrier.
//!
//! For multiplier estimates `e` and a softness `d`, the inverse of the penalty's weight, a subproblem is
//!
//! ```text
//! minimise f + e . r + |r|^2 / 2d - mu * sum of log(gap)      where r = c(x) - s
//! ```
//!
//! As in Ma, Judd, Orban and Saunders (2018), `r = d (y - e)` is a variable of its own, so a large weight does not
//! make the steps short. They are accepted by the filter of Wächter and Biegler (2006). Where that fails, the
//! primal-dual merit function of Forsgren and Gill (1998) takes over, for which every step is a descent.

use super::barrier::{Direction, Interior, uniform_stiffness};
use super::polish::polish;
use super::search::{Search, Standing};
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

/// How a solve begins.
#[derive(Clone, Copy, Debug)]
pub struct Opening {
    pub barrier: f64,
    pub softness: f64,
    pub uses_filter: bool,
    /// The iterations that one subproblem may take.
    pub patience: usize,
}

impl Opening {
    /// Close to Newton's method on the constraints themselves.
    pub const BOLD: Self = Self { barrier: 0.1, softness: 1e-6, uses_filter: true, patience: 1000 };
    /// The classical method of multipliers, which gets round places where the constraints' gradients mislead.
    pub const CAREFUL: Self = Self { barrier: 0.1, softness: 0.1, uses_filter: false, patience: 1000 };
    /// For a start that is worth staying close to.
    pub const WARM: Self = Self { barrier: 1e-4, softness: 1e-6, uses_filter: true, patience: 1000 };
    /// With no objective, this minimises the squares of the violations.
    pub const FEASIBILITY: Self = Self { barrier: 1e-3, softness: 1.0, uses_filter: false, patience: 300 };
}

pub struct Subproblem {
    pub barrier: f64,
    pub softness: f64,
    pub estimates: Vec<f64>,
    /// For each entry of `v`, the slope of a small term that keeps the barrier from driving it off to infinity.
    tilts: Vec<f64>,
}

impl Subproblem {
    /// `c - s - r`.
    pub fn mismatch(&self, scaled: &Scaled, point: &Interior, values: &Values) -> Vec<f64> {
        moved(&scaled.residuals(values, &point.v), -self.softness, &moved(&point.y, -1.0, &self.estimates))
    }

    pub fn standing(&self, scaled: &Scaled, point: &Interior, values: &Values) -> Standing {
        let (mismatch, change) = (self.mismatch(scaled, point, values), moved(&point.y, -1.0, &self.estimates));
        let walls = point.walls.iter().map(|wall| self.tilts[wall.index].abs() * wall.gap - wall.gap.ln());
        let penalty = self.softness * (dot(&self.estimates, &change) + 0.5 * dot(&change, &change));
        let value = values.objective + self.barrier * walls.sum::<f64>() + penalty;
        Standing {
            value,
            mismatch: mismatch.iter().map(|entry| entry.abs()).sum(),
            merit: value + dot(&point.y, &mismatch) + dot(&mismatch, &mismatch) / self.softness,
        }
    }

    /// The derivatives of the value and of the merit along a Newton direction.
    pub fn slopes(&self, scaled: &Scaled, point: &Interior, mismatch: &[f64], direction: &Direction) -> [f64; 2] {
        let walls = point.walls.iter().zip(&direction.gaps);
        let walls = walls.map(|(wall, gap)| (self.tilts[wall.index].abs() - 1.0 / wall.gap) * gap).sum::<f64>();
        let value =
            dot(&scaled.gradient, &direction.v) + self.barrier * walls + self.softness * dot(&point.y, &direction.y);
        let multipliers = dot(&direction.y, mismatch) - dot(&point.y, mismatch);
        [value, value + multipliers - 2.0 * dot(mismatch, mismatch) / self.softness]
    }

    pub fn gradient(&self, scaled: &Scaled, point: &Interior) -> Vec<f64> {
        moved(&scaled.lagrangian_gradient(&point.y), self.barrier, &self.tilts)
    }

    /// How far the point is from solving the subproblem. Large multipliers and values excuse their own rounding.
    fn error(&self, scaled: &Scaled, point: &Interior, values: &Values) -> f64 {
        let mut forces = self.gradient(scaled, point);
        point.walls.iter().for_each(|wall| forces[wall.index] -= wall.sign * wall.dual);
        let duals = point.y.iter().map(|y| y.abs()).chain(point.walls.iter().map(|wall| wall.dual));
        let scale = (0.01 * duals.sum::<f64>() / (point.y.len() + point.walls.len()).max(1) as f64).max(1.0);
        let dual = largest((0..forces.len()).filter(|&k| !scaled.limits.is_fixed(k)).map(|k| forces[k]));
        let products = largest(point.walls.iter().map(|wall| wall.gap * wall.dual - self.barrier));
        let primal = largest(self.mismatch(scaled, point, values)) - 1e-14 * largest(&point.v);
        (dual.max(products) / scale - 1e-14 * largest(&scaled.gradient)).max(primal)
    }
}

pub fn solve(run: &mut Run, scaled: &mut Scaled, x: &[f64], opening: Opening) -> Flow {
    let Some((mut point, mut values)) = start(run, scaled, x, opening) else { return Ok(()) };
    let mut tilts = vec![0.0; point.v.len()];
    let tilt = if run.seeks_feasibility { 1e-2 } else { 1e-5 };
    point.walls.iter().for_each(|wall| tilts[wall.index] += tilt * wall.sign);
    let Opening { barrier, softness, .. } = opening;
    let mut subproblem = Subproblem { barrier, softness, estimates: point.y.clone(), tilts };
    let mut search = Search::new(subproblem.standing(scaled, &point, &values), opening.uses_filter);
    let first_violation = largest(scaled.residuals(&values, &point.v));
    let (mut earlier, mut last_violation, mut steps) = (point.clone(), f64::INFINITY, 0);
    let (mut least_shift, mut stuck) = (LEAST_SHIFT, 0);

    while steps < opening.patience && stuck < 6 {
        let violation = largest(scaled.residuals(&values, &point.v));
        let is_solved =
            steps > 0 && (stuck > 0 || subproblem.error(scaled, &point, &values) <= SOLVED * subproblem.barrier);
        if is_solved {
            let is_nearly_feasible = violation <= SOLVED * subproblem.barrier + 1e-13 * largest(&point.v);
            if !run.seeks_feasibility && subproblem.barrier < POLISH_FROM && violation < 1e-3 {
                polish(
                    run,
                    scaled,
                    (&point.v, &point.y),
                    point.holding_bounds(&earlier),
                    &point.stiffness(&scaled.limits),
                )?;
                if run.is_at_goal() {
                    break;
                }
                scaled.linearize(&mut run.functions, &point.v);
            }
            let is_exhausted = subproblem.softness <= LEAST_SOFTNESS && violation > 0.9 * last_violation;
            if subproblem.barrier <= LEAST_BARRIER {
                break;
            }
            if is_nearly_feasible || is_exhausted || run.seeks_feasibility || stuck > 0 {
                let barrier = subproblem.barrier;
                subproblem.barrier = (0.2 * barrier).min(barrier.powf(1.5)).max(1e-3 * barrier);
                earlier = point.clone();
            }
            if !run.seeks_feasibility {
                let factor = if is_nearly_feasible || violation < 0.1 * last_violation { 0.3 } else { 0.03 };
                subproblem.softness = (factor * subproblem.softness).max(LEAST_SOFTNESS);
                subproblem.estimates = point.y.clone();
            }
            (last_violation, steps) = (violation, 0);
            search.reset();
        } else if subproblem.softness * largest(moved(&point.y, -1.0, &subproblem.estimates))
            > 10.0 * first_violation.max(1.0)
            && !run.seeks_feasibility
            && subproblem.softness > LEAST_SOFTNESS
        {
            // The objective outruns the penalty.
            subproblem.softness *= 0.1;
            search.reset();
        }

        run.proceed()?;
        steps += 1;
        let (curvature, stiffness) =
            (scaled.curve(&run.functions, &point.v, &point.y), point.stiffness(&scaled.limits));
        let (gradient, mismatch) = (subproblem.gradient(scaled, &point), subproblem.mismatch(scaled, &point, &values));
        let mut shift = least_shift / largest(&point.v).max(1.0);
        let direction = loop {
            let Some(needed) = scaled.factorize_convexified(curvature, &stiffness, shift, subproblem.softness) else {
                return Ok(());
            };
            let direction = point.direction(scaled, &gradient, &mismatch, |_| subproblem.barrier);
            shift = needed;
            if direction.error < 1e-5 {
                break direction;
            }
            shift *= 100.0;
        };
        let found = search.run(&mut run.functions, scaled, &subproblem, (&point, &values), &direction);
        log::trace!(
            "nl mu={:.0e} soft={:.0e} err={:.1e} viol={violation:.1e} shift={shift:.0e} |d|={:.1e} a={:.1e} filter={} lin={:.0e}",
            subproblem.barrier,
            subproblem.softness,
            subproblem.error(scaled, &point, &values),
            largest(&direction.v),
            found.as_ref().map_or(0.0, |f| f.length),
            search.uses_filter,
            direction.error
        );
        let Some(found) = found else {
            if search.uses_filter {
                search.uses_filter = false;
                subproblem.softness = subproblem.softness.max((violation / largest(&point.y).max(100.0)).min(1e-2));
                steps = 0;
            } else if shift < 1e4 {
                least_shift = (1e3 * shift).max(1e-4);
            } else {
                (stuck, least_shift) = (stuck + 1, LEAST_SHIFT);
            }
            continue;
        };
        stuck = if found.is_negligible { stuck + 1 } else { 0 };
        // A step that had to be cut hard was too long for the model, so the next one is damped.
        least_shift =
            if found.cuts > 3 { (10.0 * shift).clamp(1e-6, 1e4) } else { (0.1 * least_shift).max(LEAST_SHIFT) };
        (point, values) = (found.point, found.values);
        for wall in &mut point.walls {
            let central = subproblem.barrier / wall.gap;
            wall.dual = wall.dual.max(1e-10 * central).min(1e10 * central);
        }
        scaled.report(run, &point.v, &point.y)?;
        if run.is_at_goal() {
            if !run.seeks_feasibility && !point.walls.is_empty() {
                polish(
                    run,
                    scaled,
                    (&point.v, &point.y),
                    point.holding_bounds(&earlier),
                    &point.stiffness(&scaled.limits),
                )?;
            }
            break;
        }
        scaled.linearize(&mut run.functions, &point.v);
    }
    Ok(())
}

/// `x` and the slacks moved off their bounds, with least-squares multipliers if those are moderate.
fn start(run: &mut Run, scaled: &mut Scaled, x: &[f64], opening: Opening) -> Option<(Interior, Values)> {
    let (n, no_rows) = (scaled.variable_count, vec![0.0; scaled.row_count()]);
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
    let (lower, upper) = (limits.lower[k], limits.upper[k]);
    let margin = |bound: f64| if bound.is_finite() { share * bound.abs().max(1.0).min(upper - lower) } else { 0.0 };
    value.max(lower + margin(lower)).min(upper - margin(upper))
}
