//! `devices --check`: what a GPU gives and how fast, beside the CPU.

use std::time::Instant;

use serde::Serialize;

use crate::backend::{Backend, State};
use crate::gpu::{self, Float, Gpu, GpuBackend};
use crate::linalg::{largest, moved};
use crate::{Batch, Device, Error, Instances, Model, Options, Problem, Result, Status};

/// Elementary functions, a stencil, a matrix product, a direct and a transformed convolution, and a gather, which
/// between them use every kind of generated shader.
const FUNCTIONS: &str = "var x {i in 1..64, j in 1..64} := 1 + sin(i + 3 * j) / 2; var y {t in 1..2400} := sin(t^2);
    minimize f: sum {i in 1..64, j in 1..63} (exp(-x[i,j]) * log(1 + x[i,j+1]) + sin(x[i,j])^2 + x[i,j]^1.5 + atan(x[i,j]))
        + sum {i in 1..64, j in 1..64} (sum {k in 1..64} x[i,k] * x[k,j] / 64 - 1)^2
        + sum {i in 1..48, j in 1..48} (sum {p in 0..16, q in 0..16} cos(p * q) * x[i+p,j+q] / 17)^2
        + sum {t in 1..2000} (sum {p in 0..400} cos(p^2) * y[t+p] / 20)^2
        + sum {i in 1..64} x[i, 1 + i^2 mod 64] / x[i,i];";
/// A gradient may differ by so many rounding errors of its largest entry.
const ROUNDINGS: f64 = 100.0;

/// A membrane over an obstacle, which takes Newton's method with multigrid, and the refinement of f32.
const MEMBRANE: &str = "param N; param h := 1 / (N + 1);
    param room {i in 0..N+1, j in 0..N+1} := h * min(i, N + 1 - i, j, N + 1 - j);
    var v {i in 0..N+1, j in 0..N+1} >= -room[i,j], <= room[i,j];
    minimize f: sum {i in 0..N, j in 0..N} (((v[i+1,j] - v[i,j])^2 + (v[i,j+1] - v[i,j])^2) / 2 - 5 * h^2 * v[i,j]);";
const DECAY: &str = "param y {1..32}; var height >= 0, := 1; var rate >= 0, := 0.1; var floor_level := 0;
    minimize f: sum {t in 1..32} (height * exp(-rate * t) + floor_level - y[t])^2;";
const DECAY_LEN: usize = 32;
/// Both devices end in f64, so their objectives agree to this share.
const AGREEMENT: f64 = 1e-6;
/// The variables of the solve and the fits of the batch, for each byte a second of bandwidth, and their range. A
/// device then takes under a second for either.
const SIZE_BY_BANDWIDTH: f64 = 4e-6;
const SIZES: [f64; 2] = [5e3, 1e6];

#[derive(Default, Serialize)]
pub struct Report {
    /// What the check ended at, if it failed.
    pub failure: Option<String>,
    /// The gradient's greatest error, relative to its largest entry.
    gradient_error_f32: Option<f64>,
    gradient_error_f64: Option<f64>,
    bytes_per_second: Option<f64>,
    solve: Option<Timing>,
    batch: Option<Timing>,
}

#[derive(Serialize)]
struct Timing {
    /// The variables, or the fits.
    size: usize,
    cpu_seconds: f64,
    gpu_seconds: f64,
    /// The first run, which compiles.
    first_gpu_seconds: f64,
    speed_up: f64,
}

impl Report {
    /// `gpu` has to be the process's device.
    pub fn new(gpu: Result<Gpu>) -> Self {
        let mut report = Self::default();
        report.failure = gpu.and_then(|gpu| report.fill(&gpu)).err().map(|error| error.to_string());
        report
    }

    fn fill(&mut self, gpu: &Gpu) -> Result<()> {
        self.gradient_error_f32 = Some(gradient_error(gpu, Float::F32)?);
        self.gradient_error_f64 = gpu.adapter().has_f64.then(|| gradient_error(gpu, Float::F64)).transpose()?;
        let bandwidth = *self.bytes_per_second.insert(gpu::bandwidth(gpu)?);
        let size = (SIZE_BY_BANDWIDTH * bandwidth).clamp(SIZES[0], SIZES[1]) as usize;
        self.solve = Some(time_solve(size)?);
        self.batch = Some(time_batch(size / 2)?);
        Ok(())
    }

    pub fn lines(&self) -> Vec<String> {
        let errors = [(self.gradient_error_f32, "f32"), (self.gradient_error_f64, "f64")];
        let errors: Vec<_> =
            errors.iter().filter_map(|&(error, float)| Some(format!("{:.0e} in {float}", error?))).collect();
        let timing = |label: &str, timing: &Option<Timing>, unit: &str| {
            let Timing { size, cpu_seconds, gpu_seconds, first_gpu_seconds, speed_up } = timing.as_ref()?;
            Some(format!(
                "{label:11}speed-up {speed_up:.2} on {size} {unit}: {gpu_seconds:.3} s against the CPU's \
                 {cpu_seconds:.3} s ({first_gpu_seconds:.1} s the first time)"
            ))
        };
        let verdict = self.failure.as_ref().map_or("passed".into(), |failure| format!("FAILED: {failure}"));
        let lines = [
            (!errors.is_empty()).then(|| format!("gradient   agrees with the CPU's to {}", errors.join(" and "))),
            self.bytes_per_second.map(|rate| format!("bandwidth  {:.1} GB/s", 1e-9 * rate)),
            timing("solve", &self.solve, "variables"),
            timing("batch", &self.batch, "fits"),
            Some(format!("check      {verdict}")),
        ];
        lines.into_iter().flatten().collect()
    }
}

fn gradient_error(gpu: &Gpu, float: Float) -> Result<f64> {
    let mut problem = Problem::new(&Model::parse(FUNCTIONS)?)?;
    let (value, expected) = problem.values_at_start()?;
    let routine = problem.compiled().expect("it is a model").program.gradient();
    let [lower, upper] = [f64::NEG_INFINITY, f64::INFINITY].map(|bound| vec![bound; expected.len()]);
    let backend = &mut GpuBackend::new(gpu, float, gpu::Objective::Routine(&routine), &lower, &upper)?;
    let mut state = State::new(backend, None)?;
    backend.write_point(state.current.x, problem.start())?;
    state.evaluate(backend)?;
    let mut found = vec![0.0; expected.len()];
    backend.read(state.current.gradient, &mut found)?;
    let error = largest([largest(moved(&found, -1.0, &expected)) / largest(&expected), state.value / value - 1.0]);
    match error <= ROUNDINGS * float.epsilon() {
        true => Ok(error),
        false => Err(Error::device(format!("a gradient in {float} differs from the CPU's by {error:.1e}"))),
    }
}

/// What a run gave: each objective, or NaN where it did not converge, and whether the GPU did all that it should.
struct Results {
    objectives: Vec<f64>,
    used_gpu: bool,
}

fn time_solve(size: usize) -> Result<Timing> {
    let side = size.isqrt();
    let mut model = Model::parse(MEMBRANE)?;
    model.set("N", (side - 2) as f64)?;
    let mut problem = Problem::new(&model)?;
    compare("solve", side * side, |options| {
        let solution = problem.solve(options)?;
        let objective = if solution.status == Status::Converged { solution.objective } else { f64::NAN };
        Ok(Results {
            objectives: vec![objective],
            used_gpu: solution.gpu.is_some_and(|usage| usage.handover.is_none()),
        })
    })
}

fn time_batch(count: usize) -> Result<Timing> {
    let batch = Batch::new(&Model::parse(DECAY)?, &[("y", &[DECAY_LEN])])?;
    let mut random = fastrand::Rng::with_seed(0);
    let mut y = Vec::with_capacity(count * DECAY_LEN);
    for _ in 0..count {
        let [height, rate] = [1.0 + random.f64(), 0.1 + 0.1 * random.f64()];
        y.extend((1..=DECAY_LEN).map(|t| height * (-rate * t as f64).exp() + 0.1 * random.f64()));
    }
    compare("batch", count, |options| {
        let fits = batch.solve(&Instances::new(&[&y]), options)?;
        let ends = fits.objective.iter().zip(&fits.status);
        let objectives =
            ends.map(|(&value, &status)| if status == Status::Converged { value } else { f64::NAN }).collect();
        Ok(Results { objectives, used_gpu: fits.gpu.is_some_and(|usage| usage.iterations > 0) })
    })
}

/// Runs on the CPU, and twice on the GPU. Fails unless they agree.
fn compare(name: &str, size: usize, mut run: impl FnMut(&Options) -> Result<Results>) -> Result<Timing> {
    let mut timed = |device| {
        let began = Instant::now();
        run(&Options { device, ..Options::default() }).map(|results| (results, began.elapsed().as_secs_f64()))
    };
    let (expected, cpu_seconds) = timed(Device::Cpu)?;
    let (_, first_gpu_seconds) = timed(Device::Gpu)?;
    let (found, gpu_seconds) = timed(Device::Gpu)?;
    let error =
        largest(found.objectives.iter().zip(&expected.objectives).map(|(found, expected)| found / expected - 1.0));
    match (found.used_gpu, error <= AGREEMENT) {
        (false, _) => Err(Error::device(format!("the CPU had to finish the {name}"))),
        (_, false) => Err(Error::device(format!("the {name} differs from the CPU's by {error:.1e}"))),
        _ => Ok(Timing { size, cpu_seconds, gpu_seconds, first_gpu_seconds, speed_up: cpu_seconds / gpu_seconds }),
    }
}
