//! The solvers of one program. Each is compiled when it is first needed.

use super::strategy::{Structure, choose};
use crate::bounded::{BoxSolver, Outcome, Placement, Start};
use crate::bounds::Bounds;
use crate::constrained::ConstrainedSolver;
use crate::derivatives::MAX_VARIABLES;
use crate::error::Result;
use crate::linalg::Covariance;
use crate::method::made;
use crate::options::Options;
use crate::program::{Graph, Program, degrees};
use crate::progress::Monitor;

#[derive(Default)]
pub struct Solvers {
    bounded: Option<BoxSolver<'static>>,
    constrained: Option<ConstrainedSolver>,
}

impl Solvers {
    /// Takes the inputs that the program's graph now has.
    pub fn set_inputs(&mut self, graph: &Graph) {
        self.bounded.iter_mut().for_each(|solver| solver.set_inputs(graph));
        self.constrained.iter_mut().for_each(|solver| solver.set_inputs(graph));
    }

    /// The solver of the objective over this box, without any general constraints.
    pub fn box_solver(&mut self, program: &Program, bounds: &Bounds) -> Result<&mut BoxSolver<'static>> {
        let solver = made(&mut self.bounded, || BoxSolver::for_program(program.clone(), bounds))?;
        solver.set_bounds(bounds);
        Ok(solver)
    }

    pub fn solve(
        &mut self,
        program: &Program,
        bounds: &Bounds,
        start: Start,
        options: &Options,
        monitor: &mut Monitor,
    ) -> Result<Outcome> {
        let variable_count = bounds.len();
        if program.constraint_count() > 0 || options.method.handles_constraints() {
            let solver = made(&mut self.constrained, || ConstrainedSolver::new(program))?;
            solver.set_bounds(bounds);
            let strategy = choose(Structure::Constrained { variable_count, solver }, options)?;
            return solver.solve(start, &strategy.methods, strategy.placement(), options, monitor);
        }
        let placement = choose(Structure::Bounded { variable_count }, options)?.placement();
        solve_box(self.box_solver(program, bounds)?, start, &placement, options, monitor)
    }

    /// At a solution. `None` if there are many variables, or the objective is linear.
    pub fn covariance(&mut self, program: &Program, bounds: &Bounds, x: &[f64]) -> Result<Option<Covariance>> {
        if x.len() > MAX_VARIABLES || degrees(program).0 <= 1 {
            return Ok(None);
        }
        let equalities = self.constrained.as_mut().map(|solver| solver.equalities(x)).unwrap_or_default();
        self.box_solver(program, bounds)?.covariance(x, &equalities).map(Some)
    }
}

pub fn solve_box(
    solver: &mut BoxSolver,
    start: Start,
    placement: &Placement,
    options: &Options,
    monitor: &mut Monitor,
) -> Result<Outcome> {
    monitor.setup = monitor.started.elapsed();
    solver.solve(start, placement, options, monitor)
}
