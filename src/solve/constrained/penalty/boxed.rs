//! The augmented Lagrangian as one more program, minimised over the box by any method on any device.
//!
//! With multiplier estimates `e` and a weight `w`, the program is `f + w/2 * sum of excess^2`, where the excess is
//! that of `c + e / w` over its sides. With `e = 0` that is (3.6) of Friedlander and Martínez. Each minimum gives the
//! next estimates, `w * excess`, and so the constraints come to hold at a finite weight.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use crate::backend::Backend;
use crate::backend::State;
use crate::cpu::{self, CpuBackend, Workers};
use crate::error::Result;
use crate::gpu::{self, Gpu};
use crate::method::Method;
use crate::program::{Affine, ArrayId, Binary, Output, Program, Routine, Source, Stage, Term, Unary};
use crate::solve::constrained::algebra::{dot, largest, moved};
use crate::solve::constrained::functions::Limits;
use crate::solve::constrained::judge::Checked;
use crate::solve::constrained::run::{Flow, Run};
use crate::solve::constrained::scaling::Scaling;
use crate::solve::ladder::Ladder;
use crate::solve::monitor::{Iterate, Monitor};
use crate::solve::referee::Referee;
use crate::solve::stopping::Rule;
use crate::solve::{GpuUsage, Options, Precision, Progress, Status};

/// The first weight, which is the paper's, and the greatest.
const WEIGHTS: (f64, f64) = (10.0, 1e10);
/// Stands for an absent side, since shaders may not see infinities.
const FAR: f64 = 1e30;
/// The first subproblem's iterations, and those that each one which runs out of them adds.
const ITERATIONS: u64 = 500;
/// The subproblems that may pass with no gain.
const PATIENCE: usize = 8;

/// Where the subproblems are solved, and what that has cost.
pub struct Devices {
    pub gpu: Option<Gpu>,
    pub usage: Option<GpuUsage>,
    pub precision: Precision,
    pub setup: Duration,
}

/// The penalised program, of the scaled variables.
struct Penalized {
    program: Program,
    routine: Routine,
    /// The scaled sides less `e / w`, lower and upper; and `w / 2`.
    inputs: [ArrayId; 3],
    bounds: Limits,
    sides: Limits,
    scaling: Scaling,
}

impl Penalized {
    fn new(run: &Run, scaling: Scaling) -> Self {
        let mut program = run.functions.program.clone();
        let n = program.variable_count();
        let m = program.constraint_count();
        let limits = scaling.limits(&run.functions);
        let part = |range: std::ops::Range<usize>| Limits {
            lower: limits.lower[range.clone()].to_vec().into(),
            upper: limits.upper[range].to_vec().into(),
        };
        let bounds = part(0..n);
        let sides = part(n..n + m);
        let graph = &mut program.graph;
        [program.lower, program.upper] =
            [&bounds.lower, &bounds.upper].map(|side| graph.known_array(side.clone(), Source::Constant));
        if scaling.columns.iter().any(|&column| column != 1.0) {
            let scaled = graph.array(n, Source::Variable);
            let at = Affine::row_major(&[n]);
            let columns = graph.known_array(scaling.columns.clone(), Source::Constant);
            let [column, variable] = [columns, scaled].map(|array| graph.load(array, at));
            let unscaled = Output::set(graph.multiply(column, variable), program.variables, at);
            graph.stages.insert(0, Stage::folding(&[n], 0, unscaled));
            program.variables = scaled;
        }
        let factor = if run.seeks_feasibility { 0.0 } else { scaling.objective };
        program.terms.iter_mut().for_each(|term| term.value = graph.scale(factor, term.value));
        let inputs = [m, m, 1].map(|len| graph.known_array(vec![0.0; len], Source::Input));
        if let Some(constraints) = program.constraints.take() {
            let rows = graph.known_array(scaling.rows.clone(), Source::Constant);
            let arrays = [rows, constraints.values, inputs[0], inputs[1]];
            let [row, value, lower, upper] = arrays.map(|array| graph.load(array, Affine::row_major(&[m])));
            let value = graph.multiply(row, value);
            let zero = graph.constant(0.0);
            let parts = [(lower, Binary::Min), (upper, Binary::Max)].map(|(side, outward)| {
                let beyond = graph.subtract(value, side);
                graph.binary(outward, beyond, zero)
            });
            let excess = graph.sum(parts);
            let half_weight = graph.load(inputs[2], Affine::constant(0));
            let square = graph.unary(Unary::Square, excess);
            program.terms.push(Term { extents: vec![m], value: graph.multiply(half_weight, square) });
        }
        Self { routine: program.gradient(), program, inputs, bounds, sides, scaling }
    }

    fn set(&mut self, estimates: &[f64], weight: f64) {
        let shifted =
            |side: &[f64]| moved(side, -1.0 / weight, estimates).iter().map(|side| side.clamp(-FAR, FAR)).collect();
        let values = [shifted(&self.sides.lower), shifted(&self.sides.upper), vec![0.5 * weight]];
        for (array, values) in self.inputs.into_iter().zip(values.map(Arc::new)) {
            self.program.graph.set_values(array, values.clone());
            self.routine.graph.set_values(array, values);
        }
    }

    /// Runs the box method from `x` to `options.tol`. Its iterations count as the run's own, and show the value of
    /// the augmented Lagrangian, which is that of the program less `offset`.
    fn minimize(
        &self,
        run: &mut Run,
        devices: &mut Devices,
        options: &Options,
        x: &mut [f64],
        offset: f64,
    ) -> Result<Status> {
        let cpu = CpuBackend::new(cpu::Objective::Routine(&self.routine), &self.bounds.lower, &self.bounds.upper)?;
        let mut cpu = cpu;
        cpu.set_workers(Workers::new(options.threads));
        let state = State::new(&mut cpu as &mut dyn Backend, run.monitor.deadline)?;
        let mut referee = Referee { cpu, state, start: Arc::new(x.to_vec()) };
        if !(referee.go_to(x)? || (referee.state.value.is_finite() && referee.leave_singularity()?)) {
            return Ok(Status::Stalled);
        }
        let State { value: start_value, measures: start, .. } = referee.state;
        let rule = Rule { tol: options.tol, start_value, start, start_gradient_norm: start.gradient_norm };
        let gpu = devices.gpu.clone().map(|gpu| (gpu, gpu::Objective::Routine(&self.routine)));
        let setting = options.setting(Some(&self.program));
        let usage = devices.usage.take();
        let Devices { precision, setup, .. } = &*devices;
        let mut ladder =
            Ladder { options, setting, gpu, ends_on_cpu: true, usage, precision: *precision, setup: *setup };

        let outer = &mut run.monitor;
        let infeasibility = run.latest.infeasibility;
        let scaling = &self.scaling;
        let evaluations = outer.evaluations;
        let mut forward = |progress: &Progress| {
            let value = (progress.objective - offset) / scaling.objective;
            let optimality = progress.optimality / scaling.objective;
            outer.evaluations = evaluations + progress.evaluations;
            let iterate = Iterate { method: progress.method, value, optimality, infeasibility };
            outer.report(iterate, &mut || progress.x().map(|x| scaling.model_x(&x)));
            if outer.exhausted().is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        let mut inner = Monitor::new(options, 1.0, &mut forward);
        let ending = ladder.climb(&mut referee, &rule, &mut inner);
        let spent = inner.evaluations + referee.state.evaluations;
        run.monitor.evaluations = evaluations + spent;
        devices.usage = ladder.usage;
        devices.precision = ladder.precision;
        devices.setup = ladder.setup;
        x.copy_from_slice(referee.cpu.values(referee.state.current.x));
        Ok(ending?.status)
    }
}

/// Solves subproblems from `x` until the run is at its goal, gains no more, or has taken `budget` iterations.
pub fn solve(run: &mut Run, devices: &mut Devices, options: &Options, x: &[f64], budget: u64) -> Result<Flow> {
    let scaling = Scaling::for_gradients(&mut run.functions, x)?;
    let mut x = scaling.scale_x(x);
    let mut penalized = Penalized::new(run, scaling);
    let method = if matches!(options.method, Method::Penalty | Method::Wsm) { Method::Auto } else { options.method };
    let mut inner = Options { method, max_iter: ITERATIONS, time_limit: None, ..options.clone() };
    let mut estimates = vec![0.0; penalized.sides.len()];
    let mut weight = WEIGHTS.0;
    let mut tol = 1e-2;
    let mut last_change = f64::INFINITY;
    let mut records = [f64::INFINITY; 3];
    let mut idle = 0;
    let end = run.monitor.iterations.saturating_add(budget);
    while !run.is_at_goal() && idle < PATIENCE && run.monitor.iterations < end {
        if let Err(stop) = run.proceed() {
            return Ok(Err(stop));
        }
        penalized.set(&estimates, weight);
        inner.tol = Some(tol);
        let from = x.clone();
        let offset = 0.5 * dot(&estimates, &estimates) / weight;
        let status = penalized.minimize(run, devices, &inner, &mut x, offset)?;
        if devices.precision == Precision::F64 && inner.precision == Precision::Auto {
            // f32 has gone as far as it can. What follows it is the GPU's f64, or else the CPU.
            devices.gpu.take_if(|gpu| !gpu.adapter().has_f64);
            inner.precision = Precision::F64;
        }

        let Penalized { scaling, sides, .. } = &penalized;
        let rows = scaling.scale_rows(&run.functions.values(&scaling.model_x(&x)).rows);
        let y: Vec<_> = (0..rows.len()).map(|i| weight * sides.excess(i, rows[i] + estimates[i] / weight)).collect();
        if let Err(stop) = run.visit(&scaling.model_x(&x), &scaling.model_y(&y)) {
            return Ok(Err(stop));
        }
        // The change of the estimates measures both the violation and the complementarity.
        let change = largest(moved(&y, -1.0, &estimates)) / weight;
        let Checked { infeasibility, optimality, .. } = run.latest;
        let measures = [infeasibility, optimality, change];
        let has_gained = measures.iter().zip(records).any(|(measure, record)| *measure < 0.7 * record);
        records = std::array::from_fn(|k| records[k].min(measures[k]));
        idle = if has_gained || status == Status::IterationLimit { 0 } else { idle + 1 };
        log::debug!("the subproblem with weight {weight:e} and tolerance {tol:.0e} ended as {status}");
        match status {
            Status::Unbounded => {
                x = from;
                weight = (100.0 * weight).min(WEIGHTS.1);
                continue;
            }
            Status::IterationLimit => inner.max_iter += ITERATIONS,
            _ if change > 0.25 * last_change && change > 0.1 * tol && !run.seeks_feasibility => {
                weight = (5.0 * weight).min(WEIGHTS.1);
            }
            _ => tol *= 0.1,
        }
        last_change = change;
        if !run.seeks_feasibility {
            estimates = y;
        }
    }
    Ok(Ok(()))
}
