//! Solves a model with convex kinks by way of its smooth [`Reformulation`], and reports in the model's own terms.

use super::solvers::Solvers;
use crate::bounded::{Outcome, Start};
use crate::bounds::Bounds;
use crate::derivatives::Functions;
use crate::error::Result;
use crate::linalg::largest;
use crate::options::Options;
use crate::program::Program;
use crate::progress::{Callback, Monitor, Progress};
use crate::reformulation::Reformulation;
use crate::solution::FinalPoint;
use crate::termination::Status;

/// Within the augmented Lagrangian, the model as written is evaluated once in so many iterations. On a GPU, one of them
/// takes less time than a copy of its point.
const EVALUATION_INTERVAL: u64 = 8;

/// In the choice of the best point, a violation below this share of the constraint's value or of 1 is none.
const NEGLIGIBLE: f64 = 1e-7;

pub struct SmoothModel {
    reformulation: Reformulation,
    program: Program,
    solvers: Solvers,
    /// Those of the model as it is written.
    functions: Functions,
}

/// A point of the user's, with the values there of the model as it is written.
struct Evaluated {
    x: Vec<f64>,
    objective: f64,
    violations: Vec<f64>,
    is_feasible: bool,
}

impl Evaluated {
    fn at(functions: &mut Functions, x: Vec<f64>) -> Self {
        let values = functions.values(&x);
        let violations: Vec<_> =
            values.rows.iter().enumerate().map(|(i, &row)| functions.sides.excess(i, row).abs()).collect();
        let holds = |(violation, row): (&f64, &f64)| *violation <= NEGLIGIBLE * row.abs().max(1.0);
        let is_feasible = violations.iter().zip(&values.rows).all(holds);
        Self { x, objective: values.objective, violations, is_feasible }
    }

    fn infeasibility(&self) -> f64 {
        largest(&self.violations)
    }

    fn is_better_than(&self, other: &Self) -> bool {
        let rank = |point: &Self| (if point.is_feasible { 0.0 } else { point.infeasibility() }, point.objective);
        self.objective.is_finite() && rank(self) < rank(other)
    }
}

impl SmoothModel {
    /// `None` if the program, with its present inputs and these bounds, has no convex kink. What was compiled for
    /// `earlier` inputs and bounds is kept, if they led to the same code.
    pub fn new(original: &Program, bounds: &Bounds, earlier: Option<Self>) -> Result<Option<Self>> {
        let Some(reformulation) = Reformulation::new(original, bounds) else { return Ok(None) };
        let Some(mut model) = earlier.filter(|earlier| earlier.reformulation.has_same_code(&reformulation)) else {
            let program = reformulation.smooth_program(original);
            let functions = Functions::new(original)?;
            return Ok(Some(Self { reformulation, program, solvers: Solvers::default(), functions }));
        };
        reformulation.copy_inputs(original, &mut model.program);
        model.solvers.set_inputs(&model.program.graph);
        model.functions.set_inputs(&original.graph);
        Ok(Some(Self { reformulation, ..model }))
    }

    /// `None` if the smooth problem is not finite at the start. The model itself may be, or else can tell why not.
    pub fn solve(
        &mut self,
        bounds: &Bounds,
        start: Start,
        options: &Options,
        monitor: &mut Monitor,
    ) -> Result<Option<FinalPoint>> {
        let Self { reformulation, program, solvers, functions } = self;
        let mut best = Evaluated::at(functions, bounds.project(start.x));
        let Some(lifted) = reformulation.lifted(&best.x) else { return Ok(None) };
        let cold = start.cold.and_then(|cold| reformulation.lifted(&bounds.project(cold)));
        let smooth_bounds = reformulation.bounds();
        let sense = monitor.sense;
        let has_constraints = program.constraint_count() > 0;
        let mut infeasibility = best.infeasibility();
        let translate = |progress: &Progress, callback: &mut Callback| {
            let mut read_x = || progress.x().map(|z| reformulation.original(&smooth_bounds.project(&z)));
            let mut objective = progress.objective;
            let is_due = has_constraints && progress.iterations.is_multiple_of(EVALUATION_INTERVAL);
            if (is_due || progress.method.handles_constraints())
                && let Ok(x) = read_x()
            {
                let point = Evaluated::at(functions, x);
                objective = sense * point.objective;
                infeasibility = point.infeasibility();
                if point.is_better_than(&best) {
                    best = point;
                }
            }
            callback(&progress.translated(objective, infeasibility, &mut read_x))
        };
        let start = Start { x: &lifted, cold: cold.as_deref() };
        let solve = |monitor: &mut Monitor| solvers.solve(program, &smooth_bounds, start, options, monitor);
        let Outcome::Solved(mut point) = monitor.translating(translate, solve)? else { return Ok(None) };

        let last = Evaluated::at(functions, reformulation.original(&point.x));
        // A point that breaks only the new constraints is feasible to the user, so the solver's best may not be theirs.
        let is_settled = matches!(point.status, Status::Converged | Status::Infeasible | Status::Unbounded);
        let kept = if !is_settled && best.is_better_than(&last) { best } else { last };
        point.constraint_multipliers.truncate(kept.violations.len());
        Ok(Some(FinalPoint {
            objective: kept.objective,
            infeasibility: kept.infeasibility(),
            violations: if kept.is_feasible && point.status != Status::Infeasible {
                Vec::new()
            } else {
                kept.violations
            },
            multipliers: reformulation.original_multipliers(&point.x, &point.multipliers),
            x: kept.x,
            ..point
        }))
    }
}
