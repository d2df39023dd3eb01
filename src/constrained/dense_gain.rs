//! The last word on a small problem: sequential quadratic programming from the best feasible point.

use std::time::Instant;

use super::context::{Context, Flow};
use crate::bounds::Bounds;
use crate::linalg::Operator;
use crate::sqp::{self, Iterate, LocalProblem};
use crate::termination::Finding;

/// A point that still improves gets so many runs of the method.
const RUNS: usize = 4;

/// The best point must be feasible.
pub fn refine(context: &mut Context) -> Flow {
    let row_count = context.functions.sides.len();
    context.functions.jacobian_pattern()?;
    context.functions.compile_hessian_product()?;
    let first = context.best.clone();
    for _ in 0..RUNS {
        let is_stationary = context.best.passes();
        // Multipliers that are far from right would lend the model a curvature that it does not have.
        let mut y = if is_stationary { context.best.y.clone() } else { vec![0.0; row_count] };
        let first_y = y.clone();
        let iterations = context.monitor.iterations;
        let baseline = context.baseline;
        let mut problem = LocalConstrained { context, flow: Ok(()) };
        let Some(start) = problem.evaluate(problem.context.best.x.clone()) else { break };
        let finding = sqp::refine(&mut problem, start, &mut y, baseline, is_stationary);
        let flow = problem.flow;
        if y != first_y
            && let Some(point) = context.check(&context.best.x.clone(), &y)
        {
            context.best = point;
        }
        context.best.gain = Some(finding.comparison());
        flow?;
        if matches!(finding, Finding::Settled(_)) || context.monitor.iterations == iterations {
            // Where the constraints are degenerate, their linearisation promises a gain that no feasible point has.
            let is_refuted = first.objective - context.best.objective > finding.comparison().allowed;
            if !context.best.is_feasible || (first.passes() && !context.best.passes() && !is_refuted) {
                context.best = first;
            }
            break;
        }
    }
    Ok(())
}

struct LocalConstrained<'a, 'c, 'm> {
    context: &'a mut Context<'c, 'm>,
    /// Why the latest step was refused.
    flow: Flow,
}

impl LocalProblem for LocalConstrained<'_, '_, '_> {
    fn bounds(&self) -> &Bounds {
        &self.context.functions.bounds
    }

    fn sides(&self) -> Bounds {
        self.context.functions.sides.clone()
    }

    fn evaluate(&mut self, x: Vec<f64>) -> Option<Iterate> {
        let functions = &mut *self.context.functions;
        let values = Some(functions.values(&x)).filter(|values| values.is_finite())?;
        let gradient = functions.gradient(&x, 1.0, &vec![0.0; values.rows.len()]);
        let is_usable = |i: usize| gradient[i].is_finite() || functions.bounds.is_active(i, x[i], gradient[i], 0.0);
        (0..x.len()).all(is_usable).then_some(Iterate { x, value: values.objective, gradient, rows: values.rows })
    }

    fn rows(&mut self, x: &[f64]) -> Vec<f64> {
        self.context.functions.values(x).rows
    }

    fn jacobian(&mut self, x: &[f64]) -> Vec<Vec<f64>> {
        let functions = &mut *self.context.functions;
        functions.dense_jacobian(x, 0..functions.sides.len())
    }

    fn hessian<'a>(&'a mut self, x: &'a [f64], y: &'a [f64]) -> Box<dyn Operator + 'a> {
        Box::new(self.context.functions.hessian_product(x, y))
    }

    fn deadline(&self) -> Option<Instant> {
        self.context.monitor.deadline
    }

    fn advance(&mut self, to: &Iterate, y: &[f64]) -> bool {
        self.flow = self.context.proceed().and_then(|()| self.context.descend_to(&to.x, y, to.value));
        self.flow.is_ok()
    }
}
