//! A program with general constraints in, a checked [`Solution`] out.
//!
//! The [`plan`] tries the [`penalty`] and the working-set ([`wsm`]) methods. They hand each iterate to the [`run`],
//! whose [`judge`] applies the KKT conditions to the model's own [`functions`], whatever a method believes of it.

mod algebra;
mod evidence;
mod functions;
mod judge;
mod kkt;
mod penalty;
mod plan;
mod probe;
mod run;
mod scaled;
mod scaling;
#[cfg(test)]
mod tests;
mod wsm;

use std::sync::Arc;

use self::functions::{Functions, Limits};
use self::judge::{CONDITIONS, Checked, ratio};
use self::plan::Plan;
use self::run::Run;
use super::ladder::Ending;
use super::monitor::{Callback, Monitor};
use super::{Options, Progress, Seconds, Solution, Status};
use crate::cpu::Workers;
use crate::error::{Error, Result};
use crate::model::Compiled;

/// How many violated constraints a message names.
const NAMED: usize = 3;

pub fn solve(
    compiled: &Compiled,
    [lower, upper]: [&Arc<Vec<f64>>; 2],
    start: &[f64],
    options: &Options,
    callback: &mut Callback,
) -> Result<Solution> {
    let mut forward = |progress: &Progress| callback(progress);
    let monitor = Monitor::new(options, if compiled.maximize { -1.0 } else { 1.0 }, &mut forward);
    let bounds = Limits { lower: lower.clone(), upper: upper.clone() };
    let start = bounds.project(start);
    let functions = Functions::new(&compiled.program, bounds, Workers::new(options.threads))?;
    validate(compiled, &functions.sides)?;
    let mut run = Run::new(functions, monitor, options.tol, &start).ok_or_else(|| {
        let cause = compiled.explain_not_finite(&start);
        Error::data(format!("the objective or a constraint is not finite at the start: {cause}"))
    })?;
    let mut plan = Plan::new(&mut run, options)?;
    let status = plan.carry_out(&mut run)?;

    let Run { functions, monitor, best, .. } = run;
    let devices = plan.devices;
    let is_held = |j: usize| functions.bounds.excess(j, best.x[j] - best.gradient[j]) != 0.0;
    let multipliers = (0..start.len()).map(|j| if is_held(j) { monitor.sense * best.gradient[j] + 0.0 } else { 0.0 });
    let solve = monitor.started.elapsed().saturating_sub(devices.setup).as_secs_f64();
    Ok(Solution {
        status,
        message: message(compiled, &functions, &best, status),
        objective: monitor.sense * best.objective + 0.0,
        optimality: best.optimality,
        infeasibility: best.infeasibility,
        multipliers: multipliers.collect(),
        constraint_multipliers: best.y.iter().map(|y| -monitor.sense * y + 0.0).collect(),
        x: best.x,
        iterations: monitor.iterations,
        evaluations: monitor.evaluations + functions.evaluations,
        methods: monitor.methods,
        precision: devices.precision,
        seconds: Seconds { setup: devices.setup.as_secs_f64(), solve },
        standard_errors: None,
        gpu: devices.usage,
        lower: lower.clone(),
        upper: upper.clone(),
        names: Some(compiled.names.clone()),
    })
}

/// Refuses sides that leave a constraint no value, as crossed bounds are refused.
fn validate(compiled: &Compiled, sides: &Limits) -> Result<()> {
    for (i, (&lower, &upper)) in sides.lower.iter().zip(sides.upper.iter()).enumerate() {
        if !(lower <= upper && lower < f64::INFINITY && upper > f64::NEG_INFINITY) {
            let name = compiled.names.constraint_label(i);
            return Err(Error::data(format!(
                "{name} must lie from {lower:?} to {upper:?}, which no finite value does"
            )));
        }
    }
    Ok(())
}

fn message(compiled: &Compiled, functions: &Functions, point: &Checked, status: Status) -> String {
    let violation = |i: usize| functions.sides.excess(i, point.rows[i]).abs();
    let mut violated: Vec<_> = (0..point.rows.len()).filter(|&i| violation(i) > 1e-6 * point.infeasibility).collect();
    violated.sort_by(|&a, &b| violation(b).total_cmp(&violation(a)));
    let named = |&i: &usize| format!("{} by {:.2e}", compiled.names.constraint_label(i), violation(i));
    let named = violated.iter().take(NAMED).map(named).collect::<Vec<_>>().join(", ");
    if status == Status::Infeasible {
        let finding = match functions.has_linear_rows {
            true => "no point satisfies the constraints",
            false => "no point near this one satisfies the constraints, though another start may find one",
        };
        return format!("{finding}; most violated: {named}");
    }
    let verdicts = CONDITIONS.into_iter().zip(point.verdicts);
    let (condition, verdict) = verdicts.max_by(|a, b| ratio(a.1).total_cmp(&ratio(b.1))).expect("three conditions");
    let message = Ending { status, verdict, stalled: false }.describe(condition);
    match status {
        Status::Converged => format!("the KKT conditions hold: {message}"),
        _ if point.is_feasible => message,
        _ => format!("{message}; most violated: {named}"),
    }
}
