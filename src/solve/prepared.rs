//! An objective with all that its solves have compiled: derivatives, tapes, pipelines and device memory.

use std::sync::Arc;

use super::messages::{check_sides, most_violated};
use super::smooth::SmoothModel;
use super::solvers::{Solvers, solve_box};
use super::strategy::{Structure, choose};
use crate::bounded::{BoxSolver, Outcome, Placement, Start, Wgsl};
use crate::bounds::Bounds;
use crate::cpu::Precomputation;
use crate::data::Data;
use crate::error::Result;
use crate::gpu::Gpu;
use crate::method::made;
use crate::model::Compiled;
use crate::options::Options;
use crate::progress::Monitor;

pub enum Prepared<'a> {
    Model(Box<PreparedModel>),
    Closure(Box<BoxSolver<'a>>),
    Wgsl(Box<PreparedWgsl>),
}

impl Prepared<'_> {
    pub fn compiled(&self) -> Option<&Compiled> {
        if let Self::Model(model) = self { Some(&model.compiled) } else { None }
    }

    pub fn solve(
        &mut self,
        bounds: &Bounds,
        start: Start,
        options: &Options,
        monitor: &mut Monitor,
    ) -> Result<Outcome> {
        match self {
            Self::Model(model) => model.solve(bounds, start, options, monitor),
            Self::Closure(solver) => {
                choose(Structure::Closure, options)?;
                solver.set_bounds(bounds);
                solve_box(solver, start, &Placement::Cpu, options, monitor)
            }
            Self::Wgsl(wgsl) => {
                let gpu = choose(Structure::Wgsl, options)?.gpu.expect("a shader has a GPU");
                solve_box(wgsl.solver(&gpu, bounds)?, start, &Placement::Gpu(gpu), options, monitor)
            }
        }
    }
}

/// Each part is compiled when it is first needed.
pub struct PreparedModel {
    pub compiled: Compiled,
    precomputation: Option<Precomputation>,
    solvers: Solvers,
    /// `None` if the model has no convex kink.
    smooth: Option<SmoothModel>,
    /// The bounds that `smooth` was looked for with, unless the inputs have changed since.
    analysed_for: Option<Bounds>,
}

impl PreparedModel {
    pub fn new(compiled: Compiled) -> Self {
        Self { compiled, precomputation: None, solvers: Solvers::default(), smooth: None, analysed_for: None }
    }

    pub fn set_inputs(&mut self, inputs: &[(&str, Data)]) -> Result<()> {
        self.compiled.rebind(inputs, &mut self.precomputation)?;
        self.solvers.set_inputs(&self.compiled.program.graph);
        self.analysed_for.take_if(|_| !inputs.is_empty());
        Ok(())
    }

    /// The solver of the objective as it is written, over this box and without any general constraints.
    pub fn box_solver(&mut self, bounds: &Bounds) -> Result<&mut BoxSolver<'static>> {
        self.solvers.box_solver(&self.compiled.program, bounds)
    }

    fn solve(&mut self, bounds: &Bounds, start: Start, options: &Options, monitor: &mut Monitor) -> Result<Outcome> {
        check_sides(&self.compiled)?;
        let program = &self.compiled.program;
        if !self.analysed_for.take().is_some_and(|earlier| earlier.is_shared_with(bounds)) {
            self.smooth = SmoothModel::new(program, bounds, self.smooth.take())?;
        }
        self.analysed_for = Some(bounds.clone());
        let smooth = self.smooth.as_mut().map(|smooth| smooth.solve(bounds, start, options, monitor));
        let mut outcome = match smooth.transpose()?.flatten() {
            Some(point) => Outcome::Solved(point),
            None => {
                let mut outcome = self.solvers.solve(program, bounds, start, options, monitor)?;
                if let Outcome::Solved(point) = &mut outcome {
                    point.covariance = self.solvers.covariance(program, bounds, &point.x)?.map(Arc::new);
                }
                outcome
            }
        };
        if let Outcome::Solved(point) = &mut outcome {
            point.message += &most_violated(&self.compiled.names, &point.violations);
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
