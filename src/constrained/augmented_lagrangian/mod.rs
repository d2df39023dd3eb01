//! The method of multipliers, which grew out of the exterior penalty of Friedlander and Martínez (1989).
//!
//! Its [`subproblem`] has only bounds, so any box method minimises it on any device. Each minimum gives the next
//! multiplier estimates, and so the constraints come to hold at a finite weight.

mod subproblem;

use std::ops::ControlFlow;

use self::subproblem::Subproblem;
pub use self::subproblem::Subproblems;
use super::context::{Context, Flow};
use super::scaling::Scaling;
use crate::bounded::{Outcome, Placement, Start};
use crate::error::Result;
use crate::linalg::{dot, largest, moved};
use crate::options::{Method, Options, Precision};
use crate::progress::{IterationSummary, Monitor, Progress};
use crate::termination::Status;

/// The first weight is the paper's.
const FIRST_WEIGHT: f64 = 10.0;
const GREATEST_WEIGHT: f64 = 1e10;
/// The weight grows by the first factor if the estimates settle slowly, and by the second if it bounds nothing.
const WEIGHT_GROWTH: f64 = 5.0;
const WEIGHT_LEAP: f64 = 100.0;
/// The estimates settle slowly if their change is above this share of the last one.
const SETTLING: f64 = 0.25;
/// The tolerance of the first subproblem, and the factor by which it shrinks while the estimates settle.
const FIRST_TOL: f64 = 1e-2;
const TIGHTENING: f64 = 0.1;
/// The first subproblem's iterations, and those that each one which runs out of them adds.
const ITERATIONS: u64 = 500;
/// So many subproblems may pass before some measure of the error falls to this share of its least.
const PATIENCE: usize = 8;
const PROGRESS: f64 = 0.7;

pub struct AugmentedLagrangian<'a> {
    pub subproblems: &'a mut Subproblems,
    pub placement: Placement,
}

impl AugmentedLagrangian<'_> {
    /// Solves subproblems from `x` until the goal is reached, nothing more is gained, or `budget` iterations are taken.
    pub fn solve(&mut self, context: &mut Context, options: &Options, x: &[f64], budget: u64) -> Flow {
        let scaling = Scaling::for_gradients(context.functions, x)?;
        let mut x = scaling.scale_x(x);
        let subproblem = self.subproblems.get(context.functions, &scaling, !context.seeks_feasibility)?;
        let method = if options.method.handles_constraints() { Method::Auto } else { options.method };
        let mut inner = Options { method, max_iter: ITERATIONS, ..options.clone() };
        let mut estimates = vec![0.0; subproblem.sides.len()];
        let mut weight = FIRST_WEIGHT;
        let mut tol = FIRST_TOL;
        let mut last_change = f64::INFINITY;
        let mut least_errors = [f64::INFINITY; 3];
        let mut idle = 0;
        let end = context.monitor.iterations.saturating_add(budget);
        while !context.is_at_goal() && idle < PATIENCE && context.monitor.iterations < end {
            context.proceed()?;
            subproblem.set_estimates(&estimates, weight);
            inner.tol = Some(tol);
            inner.max_iter = inner.max_iter.min(end - context.monitor.iterations);
            let view = View { scaling: &scaling, offset: 0.5 * dot(&estimates, &estimates) / weight };
            let (status, minimum) = minimize(subproblem, context, &self.placement, &inner, &x, view)?;
            // The next subproblem starts where this one ended: on the CPU, or in the GPU's f64.
            match &context.monitor.gpu {
                Some(usage) if usage.handover.is_some() => self.placement = Placement::Cpu,
                Some(usage) if usage.f64_iterations > 0 => inner.precision = Precision::F64,
                _ => {}
            }

            let rows = scaling.scale_rows(&context.functions.values(&scaling.model_x(&minimum)).rows);
            let multiplier = |i: usize| weight * subproblem.sides.excess(i, rows[i] + estimates[i] / weight);
            let y: Vec<_> = (0..rows.len()).map(multiplier).collect();
            context.visit(&scaling.model_x(&minimum), &scaling.model_y(&y))?;
            // The change of the estimates measures both the violation and the complementarity.
            let change = largest(moved(&y, -1.0, &estimates)) / weight;
            let errors = [context.latest.infeasibility, context.latest.optimality, change];
            let has_gained = errors.iter().zip(least_errors).any(|(error, least)| *error < PROGRESS * least);
            least_errors = std::array::from_fn(|k| least_errors[k].min(errors[k]));
            idle = if has_gained || status == Status::IterationLimit { 0 } else { idle + 1 };
            log::debug!("the subproblem with weight {weight:e} and tolerance {tol:.0e} ended as {status}");
            match status {
                Status::Unbounded => {
                    weight = (WEIGHT_LEAP * weight).min(GREATEST_WEIGHT);
                    continue;
                }
                Status::IterationLimit => inner.max_iter += ITERATIONS,
                _ if change > SETTLING * last_change && change > TIGHTENING * tol && !context.seeks_feasibility => {
                    weight = (WEIGHT_GROWTH * weight).min(GREATEST_WEIGHT);
                }
                _ => tol *= TIGHTENING,
            }
            x = minimum;
            last_change = change;
            if !context.seeks_feasibility {
                estimates = y;
            }
        }
        Ok(())
    }
}

/// How the user sees a subproblem: in the model's units, and less the constant that completes its squares.
struct View<'a> {
    scaling: &'a Scaling,
    offset: f64,
}

/// Runs the box method from `x` to `options.tol`. Its iterations count as those of the whole solve.
fn minimize(
    subproblem: &mut Subproblem,
    context: &mut Context,
    placement: &Placement,
    options: &Options,
    x: &[f64],
    View { scaling, offset }: View,
) -> Result<(Status, Vec<f64>)> {
    let infeasibility = context.latest.infeasibility;
    let outer = &mut *context.monitor;
    let &mut Monitor { evaluations: evaluations_before, deadline, precision, .. } = outer;
    let gpu_usage = outer.gpu.take();
    let mut forward = |progress: &Progress| {
        let value = (progress.objective - offset) / scaling.objective;
        let optimality = progress.optimality / scaling.objective;
        outer.evaluations = evaluations_before + progress.evaluations;
        let summary = IterationSummary { method: progress.method, value, optimality, infeasibility };
        outer.report(summary, &mut || progress.x().map(|x| scaling.model_x(&x)));
        if outer.exhausted().is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    let mut inner = Monitor::new(options, 1.0, &mut forward);
    inner.deadline = deadline;
    inner.precision = precision;
    inner.gpu = gpu_usage;
    let outcome = subproblem.solver.solve(Start { x, cold: None }, placement, options, &mut inner)?;
    let Monitor { evaluations, gpu, precision, setup, .. } = inner;
    outer.evaluations = evaluations_before + evaluations;
    outer.gpu = gpu;
    outer.precision = precision;
    outer.setup += setup;
    Ok(match outcome {
        Outcome::Solved(point) => (point.status, point.x),
        Outcome::NotFinite(_) => (Status::Stalled, x.to_vec()),
    })
}
