//! A model with general constraints that is compiled once, and then solved with any data, box and start.

use super::attempts::Attempts;
use super::augmented_lagrangian::{AugmentedLagrangian, Subproblems};
use super::context::Context;
use super::scaled::Scaled;
use crate::bounds::Bounds;
use crate::cpu::Workers;
use crate::derivatives::Functions;
use crate::error::{Error, Result};
use crate::gpu::Gpu;
use crate::model::{Compiled, Names};
use crate::options::{Method, Options};
use crate::program::{Graph, Program};
use crate::progress::Monitor;
use crate::solution::FinalPoint;
use crate::termination::{KktPoint, Status, Termination};

/// A message names so many of the violated constraints, among those with this share of the greatest violation.
const NAMED: usize = 3;
const NOTABLE: f64 = 1e-6;

pub struct ConstrainedSolver {
    functions: Functions,
    /// Whether `scaled` has been looked for.
    is_analysed: bool,
    scaled: Option<Scaled>,
    subproblems: Subproblems,
}

/// What a factorisation of the Newton equations takes.
#[derive(Clone, Copy)]
pub struct Factorization {
    /// False if only the Jacobian is sparse enough.
    pub has_hessian: bool,
    /// In multiplications.
    pub work: f64,
}

impl ConstrainedSolver {
    pub fn new(program: &Program) -> Result<Self> {
        let functions = Functions::new(program)?;
        Ok(Self { functions, is_analysed: false, scaled: None, subproblems: Subproblems::default() })
    }

    pub fn set_bounds(&mut self, bounds: &Bounds) {
        self.functions.bounds = bounds.clone();
    }

    /// Takes the inputs that the program's graph now has.
    pub fn set_inputs(&mut self, graph: &Graph) {
        self.functions.set_inputs(graph);
    }

    /// `None` if the constraints are too large and dense to factorise.
    pub fn factorization(&mut self) -> Result<Option<Factorization>> {
        if !self.is_analysed {
            self.scaled = Scaled::new(&mut self.functions)?;
            self.is_analysed = true;
        }
        Ok(self
            .scaled
            .as_ref()
            .map(|scaled| Factorization { has_hessian: scaled.has_hessian, work: scaled.kkt.work() }))
    }

    /// `methods` are those that may run, the main one first.
    pub fn solve(
        &mut self,
        compiled: &Compiled,
        start: &[f64],
        methods: &[Method],
        gpu: Option<Gpu>,
        options: &Options,
        monitor: &mut Monitor,
    ) -> Result<FinalPoint> {
        let Self { functions, scaled, subproblems, .. } = self;
        functions.workers = Workers::new(options.threads);
        functions.evaluations = 0;
        validate(&compiled.names, &functions.sides)?;
        let start = functions.bounds.project(start);
        let mut context = Context::new(functions, monitor, options.tol, &start).ok_or_else(|| {
            let cause = compiled.explain_not_finite(&start);
            Error::data(format!("the objective or a constraint is not finite at the start: {cause}"))
        })?;
        let scaled = scaled.as_mut().filter(|_| methods != [Method::AugmentedLagrangian]);
        let mut attempts =
            Attempts::new(&mut context, methods, scaled, AugmentedLagrangian { subproblems, gpu }, options);
        context.monitor.setup = context.monitor.started.elapsed();
        let status = attempts.carry_out(&mut context)?;

        let Context { functions, monitor, best, .. } = context;
        monitor.evaluations += functions.evaluations;
        let is_blocked = |j: usize| functions.bounds.excess(j, best.x[j] - best.gradient[j]) != 0.0;
        Ok(FinalPoint {
            status,
            message: message(&compiled.names, functions, &best, status),
            objective: best.objective,
            optimality: best.optimality,
            infeasibility: best.infeasibility,
            multipliers: (0..start.len()).map(|j| if is_blocked(j) { best.gradient[j] } else { 0.0 }).collect(),
            constraint_multipliers: best.y.iter().map(|y| -y).collect(),
            standard_errors: None,
            x: best.x,
        })
    }
}

/// Refuses sides that leave a constraint no value, as crossed bounds are refused.
fn validate(names: &Names, sides: &Bounds) -> Result<()> {
    for (i, (&lower, &upper)) in sides.lower.iter().zip(sides.upper.iter()).enumerate() {
        if !(lower <= upper && lower < f64::INFINITY && upper > f64::NEG_INFINITY) {
            let name = names.constraint_label(i);
            return Err(Error::data(format!(
                "{name} must lie from {lower:?} to {upper:?}, which no finite value does"
            )));
        }
    }
    Ok(())
}

fn message(names: &Names, functions: &Functions, point: &KktPoint, status: Status) -> String {
    let violation = |i: usize| functions.sides.excess(i, point.rows[i]).abs();
    let mut violated: Vec<_> =
        (0..point.rows.len()).filter(|&i| violation(i) > NOTABLE * point.infeasibility).collect();
    violated.sort_by(|&a, &b| violation(b).total_cmp(&violation(a)));
    let named = |&i: &usize| format!("{} by {:.2e}", names.constraint_label(i), violation(i));
    let named = violated.iter().take(NAMED).map(named).collect::<Vec<_>>().join(", ");
    if status == Status::Infeasible {
        let finding = match functions.has_linear_rows {
            true => "no point satisfies the constraints",
            false => "no point near this one satisfies the constraints, though another start may find one",
        };
        return format!("{finding}; most violated: {named}");
    }
    let (condition, comparison) = point.worst_condition();
    let message = Termination { status, comparison, stalled: false }.describe(condition);
    match status {
        Status::Converged => format!("the KKT conditions hold: {message}"),
        _ if point.is_feasible => message,
        _ => format!("{message}; most violated: {named}"),
    }
}
