//! An objective with all that its solves have compiled: derivatives, tapes, pipelines and device memory.

use std::sync::Arc;

use super::strategy::{Strategy, Structure, choose};
use crate::bounded::{BoxSolver, NotFinite, Outcome, Start, Wgsl};
use crate::bounds::Bounds;
use crate::constrained::ConstrainedSolver;
use crate::cpu::Precomputation;
use crate::data::Data;
use crate::error::{Error, Result};
use crate::files::Labels;
use crate::gpu::Gpu;
use crate::method::made;
use crate::model::Compiled;
use crate::options::{Method, Options};
use crate::progress::Monitor;
use crate::solution::FinalPoint;

pub enum Prepared<'a> {
    Model(Box<PreparedModel>),
    Closure(Box<BoxSolver<'a>>),
    Wgsl(Box<PreparedWgsl>),
}

impl Prepared<'_> {
    pub fn compiled(&self) -> Option<&Compiled> {
        if let Self::Model(model) = self { Some(&model.compiled) } else { None }
    }

    pub fn label(&self, variable: usize) -> String {
        self.compiled().map_or_else(|| format!("x[{variable}]"), |compiled| compiled.names.label(variable))
    }

    pub fn solve(
        &mut self,
        bounds: &Bounds,
        start: Start,
        options: &Options,
        monitor: &mut Monitor,
    ) -> Result<FinalPoint> {
        let outcome = match self {
            Self::Model(model) => model.solve(bounds, start, options, monitor)?,
            Self::Closure(solver) => {
                choose(Structure::Closure, options)?;
                solver.set_bounds(bounds);
                solve_box(solver, start, None, options, monitor)?
            }
            Self::Wgsl(wgsl) => {
                let gpu = choose(Structure::Wgsl, options)?.gpu.expect("a shader has a GPU");
                solve_box(wgsl.solver(&gpu, bounds)?, start, Some(&gpu), options, monitor)?
            }
        };
        match outcome {
            Outcome::Solved(point) => Ok(point),
            Outcome::NotFinite(cause) => Err(self.not_finite(cause)),
        }
    }

    pub fn not_finite(&self, cause: NotFinite) -> Error {
        Error::data(match cause {
            NotFinite::Objective { x } => {
                let cause = self.compiled().map(|compiled| format!(": {}", compiled.explain_not_finite(&x)));
                format!("the objective is not finite at the start{}", cause.unwrap_or_default())
            }
            NotFinite::Slope { variable, slope } => {
                format!("the gradient is not finite at the start: the slope in {} is {slope:?}", self.label(variable))
            }
        })
    }
}

fn solve_box(
    solver: &mut BoxSolver,
    start: Start,
    gpu: Option<&Gpu>,
    options: &Options,
    monitor: &mut Monitor,
) -> Result<Outcome> {
    monitor.setup = monitor.started.elapsed();
    solver.solve(start, gpu, options, monitor)
}

/// Each part is compiled when it is first needed.
pub struct PreparedModel {
    pub compiled: Compiled,
    precomputation: Option<Precomputation>,
    bounded: Option<BoxSolver<'static>>,
    constrained: Option<ConstrainedSolver>,
}

impl PreparedModel {
    pub fn new(compiled: Compiled) -> Self {
        Self { compiled, precomputation: None, bounded: None, constrained: None }
    }

    pub fn set_inputs(&mut self, inputs: &[(&str, Data)]) -> Result<()> {
        self.compiled.rebind(inputs, &mut self.precomputation)?;
        let graph = &self.compiled.program.graph;
        self.bounded.iter_mut().for_each(|solver| solver.set_inputs(graph));
        self.constrained.iter_mut().for_each(|solver| solver.set_inputs(graph));
        Ok(())
    }

    /// The solver of the objective over this box, without any general constraints.
    pub fn box_solver(&mut self, bounds: &Bounds) -> Result<&mut BoxSolver<'static>> {
        let solver = made(&mut self.bounded, || BoxSolver::for_program(self.compiled.program.clone(), bounds))?;
        solver.set_bounds(bounds);
        Ok(solver)
    }

    fn solve(&mut self, bounds: &Bounds, start: Start, options: &Options, monitor: &mut Monitor) -> Result<Outcome> {
        let program = &self.compiled.program;
        let variable_count = bounds.len();
        if program.constraint_count() > 0 || options.method.handles_constraints() {
            let solver = made(&mut self.constrained, || ConstrainedSolver::new(program))?;
            solver.set_bounds(bounds);
            let Strategy { gpu, methods } = choose(Structure::Constrained { variable_count, solver }, options)?;
            return solver.solve(&self.compiled, start.x, &methods, gpu, options, monitor).map(Outcome::Solved);
        }
        let gpu = choose(Structure::Bounded { variable_count }, options)?.gpu;
        let solver = self.box_solver(bounds)?;
        let mut outcome = solve_box(solver, start, gpu.as_ref(), options, monitor)?;
        if let Outcome::Solved(point) = &mut outcome
            && monitor.methods.contains(&Method::Lm)
        {
            let fit = solver.covariance(&point.x)?;
            point.standard_errors = fit.map(|(covariance, _)| covariance.standard_errors().collect());
        }
        Ok(outcome)
    }
}

pub struct PreparedWgsl {
    wgsl: Arc<Wgsl>,
    /// With the GPU and the bounds that it was made for.
    solver: Option<(BoxSolver<'static>, Gpu, Bounds)>,
}

impl PreparedWgsl {
    pub fn new(wgsl: Wgsl) -> Self {
        Self { wgsl: Arc::new(wgsl), solver: None }
    }

    fn solver(&mut self, gpu: &Gpu, bounds: &Bounds) -> Result<&mut BoxSolver<'static>> {
        self.solver.take_if(|(_, own_gpu, own_bounds)| !(own_gpu.is_same(gpu) && own_bounds.is_shared_with(bounds)));
        let make = || Ok((BoxSolver::for_wgsl(gpu, &self.wgsl, bounds)?, gpu.clone(), bounds.clone()));
        Ok(&mut made(&mut self.solver, make)?.0)
    }
}
