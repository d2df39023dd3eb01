//! The GPU against the CPU and the pointwise reference. A machine with no adapter fails these tests.

mod failures;
mod newton;
mod operations;
mod portability;
mod products;
mod stages;
mod steps;
mod tint;
mod translate;
mod user_objective;

use std::sync::{Arc, LazyLock};

use fastrand::Rng;

use super::{Float, Gpu, GpuBackend, Objective};
use crate::backend::{Backend, Vector};
use crate::cpu::{self, CpuBackend};
use crate::program::{Affine, Graph, Program, Routine, Source, Term, Unary};

/// The process's device, with all that the adapter offers.
fn shared() -> Gpu {
    Gpu::open(true).unwrap().expect("the GPU tests need an adapter, such as Mesa's software Vulkan")
}

/// A page of this device holds 4096 numbers in f64, and twice that in f32.
static SMALL: LazyLock<Gpu> = LazyLock::new(Gpu::open_with_small_limits);

fn floats(gpu: &Gpu) -> Vec<Float> {
    if gpu.adapter().has_f64 { vec![Float::F32, Float::F64] } else { vec![Float::F32] }
}

/// Numbers in (-1, 1) that both precisions hold.
fn numbers(random: &mut Rng, len: usize) -> Vec<f64> {
    (0..len).map(|_| f64::from(2.0 * random.f32() - 1.0)).collect()
}

/// The gradient of `sum of (x[i] - 2 sin(i))^2 + 0.1 exp(x[i]) + (x[i+1] - x[i]^2)^2`.
fn chain(len: usize) -> Routine {
    let mut graph = Graph::default();
    let variables = graph.array(len, Source::Variable);
    let targets: Vec<_> = (1..=len).map(|i| 2.0 * (i as f64).sin()).collect();
    let data = graph.known_array(targets, Source::Constant);
    let [x, next, target] = [(variables, 0), (variables, 1), (data, 0)]
        .map(|(array, shift)| graph.load(array, Affine::axis(0).shifted(shift)));
    let miss = graph.subtract(x, target);
    let exp = graph.unary(Unary::Exp, x);
    let square = graph.unary(Unary::Square, x);
    let parts = [graph.unary(Unary::Square, miss), graph.scale(0.1, exp)];
    let link = graph.subtract(next, square);
    let mut terms = vec![Term { extents: vec![len], value: graph.sum(parts) }];
    terms.extend((len > 1).then(|| Term { extents: vec![len - 1], value: graph.unary(Unary::Square, link) }));
    Program { graph, variables, terms, lower: data, upper: data, start: data, constraints: None }.gradient()
}

fn on_cpu(objective: &Routine, lower: &[f64], upper: &[f64]) -> CpuBackend<'static> {
    CpuBackend::new(cpu::Objective::Routine(objective), &Arc::new(lower.to_vec()), &Arc::new(upper.to_vec())).unwrap()
}

/// A back end for running other routines on, whose own objective does nothing.
fn workbench(gpu: &Gpu, float: Float, len: usize) -> GpuBackend {
    let mut graph = Graph::default();
    let vectors = vec![graph.array(len, Source::Variable), graph.array(len, Source::Variable)];
    let idle = Routine::on_vectors(graph, Vec::new(), vectors);
    GpuBackend::new(gpu, float, Objective::Routine(&idle), &vec![-1.0; len], &vec![1.0; len]).unwrap()
}

fn vector_of(backend: &mut dyn Backend, values: &[f64]) -> Vector {
    let vector = backend.vector().unwrap();
    backend.write(vector, values).unwrap();
    vector
}

fn contents(backend: &mut dyn Backend, vector: Vector) -> Vec<f64> {
    let mut values = vec![0.0; backend.len()];
    backend.read(vector, &mut values).unwrap();
    values
}

fn same(a: f64, b: f64) -> bool {
    a == b || (a.is_nan() && b.is_nan())
}
