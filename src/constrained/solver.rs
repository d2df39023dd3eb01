//! A model with general constraints that is compiled once, and then solved with any data, box and start.

use super::attempts::Attempts;
use super::augmented_lagrangian::{AugmentedLagrangian, Subproblems};
use super::context::Context;
use super::scaled::Scaled;
use crate::bounded::{NotFinite, Outcome, Placement, Start};
use crate::bounds::Bounds;
use crate::cpu::Workers;
use crate::derivatives::Functions;
use crate::error::Result;
use crate::options::{Method, Options};
use crate::program::{Graph, Program};
use crate::progress::Monitor;
use crate::solution::FinalPoint;
use crate::termination::{KktPoint, Status, Termination};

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

    /// The gradients of the equality constraints.
    pub fn equalities(&mut self, x: &[f64]) -> Vec<Vec<f64>> {
        let sides = self.functions.sides.clone();
        self.functions.dense_jacobian(x, (0..sides.len()).filter(|&row| sides.is_fixed(row)))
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
        Start { x: start, cold }: Start,
        methods: &[Method],
        placement: Placement,
        options: &Options,
        monitor: &mut Monitor,
    ) -> Result<Outcome> {
        let Self { functions, scaled, subproblems, .. } = self;
        functions.workers = Workers::new(options.threads);
        scaled.iter_mut().for_each(|scaled| scaled.kkt.workers = functions.workers);
        functions.evaluations = 0;
        let start = functions.bounds.project(start);
        let cold = functions.bounds.project(cold.unwrap_or(&start));
        let Some(mut context) = Context::new(functions, monitor, options.tol, &start, &cold) else {
            return Ok(Outcome::NotFinite(NotFinite::Objective { x: start }));
        };
        let scaled = scaled.as_mut().filter(|_| methods != [Method::AugmentedLagrangian]);
        let mut attempts =
            Attempts::new(&mut context, methods, scaled, AugmentedLagrangian { subproblems, placement }, options);
        context.monitor.setup = context.monitor.started.elapsed();
        let status = attempts.carry_out(&mut context)?;

        let Context { functions, monitor, best, .. } = context;
        monitor.evaluations += functions.evaluations;
        let is_blocked = |j: usize| functions.bounds.excess(j, best.x[j] - best.gradient[j]) != 0.0;
        let violated = if best.is_feasible && status != Status::Infeasible { 0 } else { best.rows.len() };
        Ok(Outcome::Solved(FinalPoint {
            status,
            message: message(functions, &best, status),
            objective: best.objective,
            optimality: best.optimality,
            infeasibility: best.infeasibility,
            violations: (0..violated).map(|i| functions.sides.excess(i, best.rows[i]).abs()).collect(),
            multipliers: (0..start.len()).map(|j| if is_blocked(j) { best.gradient[j] } else { 0.0 }).collect(),
            constraint_multipliers: best.y.iter().map(|y| -y).collect(),
            covariance: None,
            x: best.x,
        }))
    }
}

fn message(functions: &Functions, point: &KktPoint, status: Status) -> String {
    let (measure, comparison) = point.deciding();
    let message = Termination { status, comparison, measure }.describe();
    match status {
        Status::Converged => format!("the KKT conditions hold: {message}"),
        Status::Infeasible if functions.has_linear_rows => "no point satisfies the constraints".into(),
        Status::Infeasible => {
            "no point near this one satisfies the constraints, though another start may find one".into()
        }
        _ => message,
    }
}
