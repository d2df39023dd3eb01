//! The gain of a Newton step from a KKT point of a large problem, by the interior-point method's factor.
//!
//! The KKT conditions compare each slope with its terms, which uncentred data make huge. This finds the gain that they
//! would miss, and takes it. A bound or a side has the curvature `|multiplier| / distance` (Coleman and Li 1996).

use super::context::{Context, Flow};
use super::scaled::{LEAST_SHIFT, Scaled};
use crate::linalg::{dot, moved, refined_step};
use crate::termination::{Comparison, GainScales, KktPoint};

const MAX_STEPS: usize = 20;
/// The shares of the Hessian's diagonal that are added in turn, until a singular matrix has a factor.
const DAMPINGS: [f64; 3] = [1e-15, 1e-12, 1e-8];
const DELTA: f64 = 1e-10;
/// The lengths that are tried, each a quarter of the last, and the corrections of each towards the constraints.
const TRIALS: i32 = 6;
const CORRECTIONS: usize = 3;

/// A step in the scaled variables and slacks, from `v`.
struct NewtonStep {
    v: Vec<f64>,
    direction: Vec<f64>,
    /// In the model's units.
    y: Vec<f64>,
    gain: f64,
    scales: GainScales,
}

/// The best point must pass the KKT conditions. It stands unless a step shows it to be wrong.
pub fn refine(context: &mut Context, scaled: &mut Scaled) -> Flow {
    context.functions.compile_hessian_product()?;
    scaled.weight = 1.0;
    scaled.rescale(context.functions, &context.best.x);
    for count in 0.. {
        let step = newton_step(context, scaled);
        context.may_be_saddle = step.is_none();
        let Some(step) = step else { break };
        let gain = Comparison { measured: step.gain, allowed: step.scales.allowed() };
        if gain.passes() {
            // This gain is for one active set, so the conditions have to hold too.
            context.best.gain = context.best.passes().then_some(gain);
            break;
        }
        let better = (0..TRIALS).find_map(|k| trial(context, scaled, &step, 0.25_f64.powi(k)));
        if count > 0 || better.is_some() {
            let allowed = if better.is_some() { gain.allowed } else { step.scales.allowed_at_last(0.0) };
            context.best.gain = Some(Comparison { measured: step.gain, allowed }).filter(|gain| !gain.passes());
        }
        let Some(point) = better.filter(|_| count < MAX_STEPS) else { break };
        context.proceed()?;
        context.descend_to(&point.x, &point.y, point.objective)?;
    }
    Ok(())
}

/// `None` if the Hessian is not positive definite along the constraints.
fn newton_step(context: &mut Context, scaled: &mut Scaled) -> Option<NewtonStep> {
    let Context { functions, best, baseline, .. } = context;
    let scaling = scaled.scaling.clone();
    let len = scaled.variable_count;
    let v = scaled.bounds.project(&[scaling.scale_x(&best.x), scaling.scale_rows(&best.rows)].concat());
    let y: Vec<_> = best.y.iter().zip(&scaling.rows).map(|(y, row)| y * scaling.objective / row).collect();
    scaled.linearize(functions, &v);
    let weight = scaled.set_hessian(functions, &v, &y);
    let mut gradient = scaled.lagrangian_gradient(&y);
    let of_bound = |k: usize| match scaled.bounds.is_fixed(k) {
        true => f64::INFINITY,
        false => scaled.bounds.barrier_curvature(k, v[k], gradient[k]),
    };
    let barrier: Vec<_> = (0..v.len()).map(of_bound).collect();
    let own = |k: usize| (k < len).then(|| scaled.hessian.row(k).last().filter(|&(j, _)| j == k)).flatten();
    let diagonal: Vec<_> = (0..v.len()).map(|k| own(k).map_or(0.0, |(_, entry)| entry.abs())).collect();
    DAMPINGS.into_iter().find(|damping| {
        let shift = |k: usize| if diagonal[k] > 0.0 || k >= len { damping * diagonal[k] } else { LEAST_SHIFT };
        scaled.factorize(weight, &(0..v.len()).map(|k| barrier[k] + shift(k)).collect::<Vec<_>>(), 0.0, DELTA)
    })?;

    let is_free = |k: &usize| barrier[*k].is_finite();
    (0..v.len()).filter(|k| !is_free(k)).for_each(|k| gradient[k] = 0.0);
    let free_sum = |term: &dyn Fn(usize) -> f64| (0..len).filter(is_free).map(term).sum::<f64>() / scaling.objective;
    let quadratic_terms = free_sum(&|k| 0.5 * diagonal[k] * v[k] * v[k]);
    let scales = GainScales {
        value: best.objective,
        decrease: baseline.value - best.objective,
        linear_terms: free_sum(&|k| (scaled.gradient[k] * v[k]).abs()),
        quadratic_terms,
        start_terms: quadratic_terms,
    };
    let mut hessian = functions.hessian_product(&best.x, &best.y);
    let mut times = |vector: &[f64]| {
        let product = scaling.model_x(&hessian(&scaling.model_x(vector)));
        let curved = |k: usize| product.get(k).map_or(0.0, |entry| scaling.objective * entry) + barrier[k] * vector[k];
        (0..vector.len()).map(|k| if is_free(&k) { curved(k) } else { 0.0 }).collect::<Vec<_>>()
    };
    let no_rows = vec![0.0; y.len()];
    let mut solve = |residual: &[f64]| scaled.kkt.solve(residual, &no_rows).v;
    let allowed = scaling.objective * scales.allowed();
    let (direction, gain) = refined_step(&gradient, &mut times, diagonal, &mut solve, allowed);
    let mut y = y;
    if gain > allowed {
        y = moved(&y, -1.0, &scaled.kkt.solve(&moved(&gradient, 1.0, &times(&direction)), &no_rows).y);
    }
    Some(NewtonStep { v, direction, y: scaling.model_y(&y), gain: gain / scaling.objective, scales })
}

/// The point at this length, if it is feasible and better by more than the rule allows.
fn trial(context: &mut Context, scaled: &mut Scaled, step: &NewtonStep, length: f64) -> Option<KktPoint> {
    let mut v = scaled.bounds.project(&moved(&step.v, length, &step.direction));
    for _ in 0..CORRECTIONS {
        let residuals = scaled.residuals(&scaled.values(context.functions, &v), &v);
        v = scaled.bounds.project(&moved(&v, -1.0, &scaled.kkt.solve(&vec![0.0; v.len()], &residuals).v));
    }
    let point = context.check(&scaled.scaling.model_x(&v), &step.y).filter(|point| point.is_feasible)?;
    // What a greater violation within the tolerance buys is no gain.
    let sides = &context.functions.sides;
    let excess = |point: &KktPoint| (0..sides.len()).map(|i| sides.excess(i, point.rows[i])).collect::<Vec<_>>();
    let bought = dot(&step.y, &moved(&excess(&point), -1.0, &excess(&context.best))).max(0.0);
    (context.best.objective - point.objective - bought > step.scales.allowed()).then_some(point)
}
