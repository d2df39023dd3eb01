//! An objective that is compiled once, and then minimised over any box from any start.

use std::sync::Arc;

use super::contest::Verdict;
use super::covariance::covariance;
use super::fallback::{Fallback, Placement};
use super::resident::Residents;
use crate::backend::Backend;
use crate::bounds::Bounds;
use crate::cpu::{self, CpuBackend, Function, Workers};
use crate::derivatives::Derivatives;
use crate::error::Result;
use crate::gpu::{self, Float, Gpu, GpuBackend};
use crate::linalg::Covariance;
use crate::options::{Method, Options, Precision};
use crate::program::{Graph, Program};
use crate::progress::Monitor;
use crate::solution::FinalPoint;
use crate::termination::Checker;

/// The user's own shader function, and the numbers that it reads.
pub struct Wgsl {
    pub source: String,
    pub data: Vec<f64>,
}

impl Wgsl {
    fn objective(&self) -> gpu::Objective<'_> {
        gpu::Objective::Wgsl { source: &self.source, data: &self.data }
    }
}

#[derive(Clone, Copy)]
pub struct Start<'a> {
    pub x: &'a [f64],
    /// If `x` is a warm start, the one that the problem came with. It sets the scales of the default stopping rule, or
    /// each solve would ask for more digits than the last.
    pub cold: Option<&'a [f64]>,
}

pub enum Outcome {
    Solved(FinalPoint),
    NotFinite(NotFinite),
}

/// What keeps a solve from beginning at the point `x`.
pub enum NotFinite {
    Objective { x: Vec<f64> },
    Slope { x: Vec<f64>, variable: usize, slope: f64 },
}

pub struct BoxSolver<'f> {
    pub derivatives: Derivatives,
    cpu: CpuBackend<'f>,
    residents: Residents,
    verdict: Option<((Method, Precision), Verdict)>,
    wgsl: Option<Arc<Wgsl>>,
}

impl<'f> BoxSolver<'f> {
    pub fn for_program(program: Program, bounds: &Bounds) -> Result<Self> {
        let derivatives = Derivatives::new(program);
        let gradient = derivatives.gradient().expect("a program has a gradient");
        let cpu = CpuBackend::new(cpu::Objective::Routine(gradient), &bounds.lower, &bounds.upper)?;
        Ok(Self { derivatives, cpu, residents: Residents::default(), verdict: None, wgsl: None })
    }

    pub fn for_function(function: Box<Function<'f>>, bounds: &Bounds) -> Self {
        let cpu = CpuBackend::new(cpu::Objective::Function(function), &bounds.lower, &bounds.upper);
        let cpu = cpu.expect("a function has nothing to compile");
        Self {
            derivatives: Derivatives::opaque(bounds.len()),
            cpu,
            residents: Residents::default(),
            verdict: None,
            wgsl: None,
        }
    }

    /// The CPU cannot evaluate a shader, so its checks call one too, in the adapter's widest arithmetic. A failure
    /// there makes the value NaN. That shader keeps these bounds.
    pub fn for_wgsl(gpu: &Gpu, wgsl: &Arc<Wgsl>, bounds: &Bounds) -> Result<Self> {
        let float = if gpu.adapter().has_f64 { Float::F64 } else { Float::F32 };
        let mut backend = GpuBackend::new(gpu, float, wgsl.objective(), &bounds.lower, &bounds.upper)?;
        let point = (&mut backend as &mut dyn Backend).point()?;
        let function = move |x: &[f64], gradient: &mut [f64]| {
            let trial = backend.write_point(point.x, x).and_then(|()| backend.evaluate(point, 0.0));
            trial.and_then(|trial| backend.read(point.gradient, gradient).map(|()| trial.value)).unwrap_or(f64::NAN)
        };
        Ok(Self { wgsl: Some(wgsl.clone()), ..Self::for_function(Box::new(function), bounds) })
    }

    pub fn set_bounds(&mut self, bounds: &Bounds) {
        self.cpu.set_bounds(bounds);
    }

    /// Takes the inputs that the program's graph now has. A GPU gets them when it is next used.
    pub fn set_inputs(&mut self, graph: &Graph) {
        self.derivatives.set_inputs(graph);
        self.cpu.set_inputs(graph);
    }

    pub fn solve(
        &mut self,
        start: Start,
        placement: &Placement,
        options: &Options,
        monitor: &mut Monitor,
    ) -> Result<Outcome> {
        self.cpu.set_workers(Workers::new(options.threads));
        let outcome = self.minimize(start, placement, options, monitor);
        self.cpu.release_vectors(0);
        self.cpu.release_history();
        self.derivatives.release_factor();
        outcome
    }

    fn minimize(
        &mut self,
        start: Start,
        placement: &Placement,
        options: &Options,
        monitor: &mut Monitor,
    ) -> Result<Outcome> {
        let Self { derivatives, cpu, residents, verdict, wgsl } = self;
        let mut checker = Checker::new(cpu, options.tol, start.cold.unwrap_or(start.x), monitor.deadline)?;
        if !checker.begin(start.x, start.cold.is_some())? {
            monitor.evaluations += checker.state.evaluations;
            return Ok(Outcome::NotFinite(not_finite(&checker)));
        }
        let objective = derivatives.gradient().map(gpu::Objective::Routine).or(wgsl.as_deref().map(Wgsl::objective));
        let mut fallback = Fallback { options, derivatives, objective, residents, verdict };
        let termination = fallback.solve(placement, &mut checker, monitor)?;
        let Checker { cpu, state, .. } = checker;
        monitor.evaluations += state.evaluations;
        cpu.release_history();
        cpu.multipliers(state.current)?;
        Ok(Outcome::Solved(FinalPoint {
            status: termination.status,
            message: termination.describe(),
            x: cpu.values(state.current.x).to_vec(),
            objective: state.value,
            optimality: state.measures.optimality,
            infeasibility: 0.0,
            violations: Vec::new(),
            multipliers: cpu.values(state.current.gradient).to_vec(),
            constraint_multipliers: Vec::new(),
            covariance: None,
        }))
    }

    /// The objective and its gradient at a point of the box.
    pub fn evaluate(&mut self, x: &[f64]) -> Result<(f64, Vec<f64>)> {
        let point = (&mut self.cpu as &mut dyn Backend).point()?;
        self.cpu.write(point.x, x)?;
        let value = self.cpu.evaluate(point, 0.0)?.value;
        let gradient = self.cpu.values(point.gradient).to_vec();
        self.cpu.release_vectors(0);
        Ok((value, gradient))
    }

    /// See [`covariance`].
    pub fn covariance(&mut self, x: &[f64], equalities: &[Vec<f64>]) -> Result<Covariance> {
        let covariance = covariance(&mut self.cpu, &self.derivatives, x, equalities);
        self.cpu.release_vectors(0);
        covariance
    }
}

fn not_finite(Checker { cpu, state, .. }: &Checker) -> NotFinite {
    let x = cpu.values(state.current.x).to_vec();
    if !state.value.is_finite() {
        return NotFinite::Objective { x };
    }
    let gradient = cpu.values(state.current.gradient);
    let is_cause = |&i: &usize| !gradient[i].is_finite() && !cpu.is_active(state.current, i);
    let variable = (0..gradient.len()).find(is_cause).unwrap_or(0);
    NotFinite::Slope { x, variable, slope: gradient[variable] }
}
