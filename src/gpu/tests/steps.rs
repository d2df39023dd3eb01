//! The fixed kernels against the CPU back end, and what a step costs.

use fastrand::Rng;

use super::{SMALL, chain, contents, floats, numbers, on_cpu, same, shared, vector_of};
use crate::backend::{Backend, Direction, Measures, Point, Products, Record, Step, Trial, Vector, Weights};
use crate::gpu::{Float, Gpu, GpuBackend, Objective};
use crate::program::{Affine, Graph, Kernel, Program, Source, Term, Unary};

/// Every kind of interval in turn, and a start inside it or on either bound.
fn box_and_start(len: usize) -> [Vec<f64>; 3] {
    let infinity = f64::INFINITY;
    let kinds = [(-0.5, 0.75), (-infinity, infinity), (0.0, infinity), (-infinity, 0.125), (0.25, 0.25), (-2.0, 2.0)];
    let (lower, upper): (Vec<_>, Vec<_>) = kinds.into_iter().cycle().take(len).unzip();
    let start = numbers(&mut Rng::with_seed(2), len).into_iter().enumerate();
    let start = start.map(|(i, x)| x.clamp(lower[i], upper[i])).collect();
    [lower, upper, start]
}

/// Numbers that are compared on one scale: that of the largest, or `least_scale`.
struct Entry {
    name: String,
    values: Vec<f64>,
    least_scale: f64,
}

/// Calls every method, as a solve would, and lists all that comes back.
fn transcript(
    backend: &mut dyn Backend,
    start: &[f64],
    slots: usize,
    step_count: usize,
    has_units: bool,
) -> Vec<Entry> {
    let mut entries = Vec::new();
    let mut note = |name: String, values: Vec<f64>, least_scale: f64| entries.push(Entry { name, values, least_scale });
    let [mut from, mut to] = [(); 2].map(|()| backend.point().unwrap());
    backend.write_point(from.x, start).unwrap();
    backend.reserve_history(slots).unwrap();
    let stored = vector_of(backend, &numbers(&mut Rng::with_seed(3), start.len()));
    let units: Vec<_> = [0.5, 1.0, 2.0].into_iter().cycle().take(start.len()).collect();
    let units = Some(vector_of(backend, &units)).filter(|_| has_units);
    let mut trial = backend.evaluate(from, 0.03125).unwrap();
    let mut filled = Vec::new();
    for number in 0..=step_count {
        let Trial { value, slope_before, slope_after, measures } = trial;
        let Measures { optimality, gradient_norm, gradient_sum, largest } = measures;
        note(format!("sums {number}"), vec![value, slope_before, slope_after, gradient_sum], 1.0);
        note(format!("maxima {number}"), vec![optimality, gradient_norm, largest], 1.0);
        note(format!("x {number}"), contents(backend, from.x), 1.0);
        note(format!("gradient {number}"), contents(backend, from.gradient), 1.0);

        let pairs: Vec<_> = filled.iter().map(|&slot| Weights { slot, s: 0.0625, y: -0.03125 }).collect();
        let combination = Direction::Combination {
            threshold: 0.03125,
            gradient: -0.0625,
            pairs: &pairs,
            units: units.filter(|_| number == 3),
        };
        let (direction, length) =
            [(combination, 1.0), (Direction::Stored(stored), 0.125), (combination, 0.5)][number % 3];
        // Downwards from the last slot, and one step is not recorded.
        let slot = (number != 2).then(|| slots - 1 - filled.len() * (slots / (step_count + 1)));
        filled.extend(slot);
        let mut products: Vec<_> = filled.iter().map(|&slot| Products { slot, ..Products::default() }).collect();
        let record = slot.map(|slot| Record { slot, s_scale: 2.0, y_scale: 0.25, products: &mut products });
        trial = backend.try_step(Step { from, to, direction, length, threshold: 0.015625, record }).unwrap();
        let values = products.iter().flat_map(|of| [of.s_dot_y, of.y_dot_y, of.s_dot_gradient, of.y_dot_gradient]);
        note(format!("products {number}"), values.collect(), 0.1);
        (from, to) = (to, from);
    }
    backend.multipliers(from).unwrap();
    note("multipliers".into(), contents(backend, from.gradient), 1.0);
    let mut x = vec![0.0; start.len()];
    backend.read_point(from.x, &mut x).unwrap();
    note("point".into(), x, 1.0);
    entries
}

fn chain_on(gpu: &Gpu, float: Float, len: usize) -> (GpuBackend, Vec<f64>) {
    let [lower, upper, start] = box_and_start(len);
    (GpuBackend::new(gpu, float, Objective::Routine(&chain(len)), &lower, &upper).unwrap(), start)
}

fn check_transcript(gpu: &Gpu, float: Float, len: usize, slots: usize, step_count: usize) {
    let [lower, upper, start] = box_and_start(len);
    let mut backend = chain_on(gpu, float, len).0;
    let has_units = backend.takes_units();
    let expected = transcript(&mut on_cpu(&chain(len), &lower, &upper), &start, slots, step_count, has_units);
    let found = transcript(&mut backend, &start, slots, step_count, has_units);
    // Among millions of entries, the two sides round a few of the history's to different neighbours in f32.
    let flips = if len > 1 << 20 && float == Float::F64 { 1e-8 } else { 0.0 };
    for (found, Entry { name, values, least_scale }) in found.iter().zip(expected) {
        let scale = values.iter().fold(least_scale, |scale, value| value.abs().max(scale));
        for (i, (found, expected)) in found.values.iter().zip(values).enumerate() {
            let close = (found - expected).abs() <= (50.0 * float.epsilon() + flips) * scale;
            assert!(close, "{name}, entry {i}: {found} for {expected}, with {len} variables in {float}");
        }
    }
}

pub fn check_steps(gpu: &Gpu, float: Float, len: usize) {
    check_transcript(gpu, float, len, 11, 4);
}

/// `sqrt(x)` has an infinite slope at 0, where a variable rests, or is fixed, or is free.
pub fn check_infinite_slopes(gpu: &Gpu, float: Float) {
    let mut graph = Graph::default();
    let variables = graph.array(3, Source::Variable);
    let x = graph.load(variables, Affine::axis(0));
    let terms = vec![Term { extents: vec![3], value: graph.unary(Unary::Sqrt, x) }];
    let [lower, upper, start] = [variables; 3];
    let objective = Program { graph, variables, terms, lower, upper, start, constraints: None }.gradient();
    let outcome = |backend: &mut dyn Backend| {
        let from = backend.point().unwrap();
        let to = backend.point().unwrap();
        backend.write_point(from.x, &[0.0, 0.0, 4.0]).unwrap();
        backend.reserve_history(1).unwrap();
        let start = backend.evaluate(from, 0.0).unwrap();
        let mut products = [Products::default()];
        let record = Some(Record { slot: 0, s_scale: 1.0, y_scale: 1.0, products: &mut products });
        let direction = Direction::Combination { threshold: 0.5, gradient: -12.0, pairs: &[], units: None };
        let trial = backend.try_step(Step { from, to, direction, length: 1.0, threshold: 0.5, record }).unwrap();
        backend.multipliers(to).unwrap();
        (start, trial, products, contents(backend, to.x), contents(backend, to.gradient))
    };
    let on_gpu = |lower: &[f64]| GpuBackend::new(gpu, float, Objective::Routine(&objective), lower, &[9.0, 0.0, 9.0]);
    let found = outcome(&mut on_gpu(&[0.0; 3]).unwrap());
    assert_eq!(found, outcome(&mut on_cpu(&objective, &[0.0; 3], &[9.0, 0.0, 9.0])));
    assert_eq!((found.1.value, found.1.slope_after), (1.0, -1.5));
    let (start, trial, ..) = outcome(&mut on_gpu(&[f64::NEG_INFINITY, 0.0, 0.0]).unwrap());
    assert!(same(start.measures.gradient_sum, f64::INFINITY) && trial.measures.largest == 1.0);
}

#[test]
fn steps_match_the_cpu_at_lengths_around_the_workgroup_sizes() {
    for float in floats(&shared()) {
        [1, 127, 129, 1024, 1025].into_iter().for_each(|len| check_steps(&shared(), float, len));
    }
}

#[test]
fn steps_match_the_cpu_when_vectors_and_history_are_split() {
    floats(&SMALL).into_iter().for_each(|float| check_transcript(&SMALL, float, 12_345, 5, 3));
}

#[test]
fn a_history_may_be_longer_than_a_batch_of_slots() {
    check_transcript(&shared(), Float::F32, 1025, 100, 4);
}

#[test]
#[ignore = "takes 6 GB of memory and a minute"]
fn seventeen_million_variables_in_f64_match_the_cpu() {
    check_transcript(&Gpu::open_with_default_limits(), Float::F64, 17_000_000, 11, 2);
}

#[test]
fn an_infinite_slope_on_a_bound_spoils_nothing() {
    floats(&shared()).into_iter().for_each(|float| check_infinite_slopes(&shared(), float));
}

#[test]
fn two_runs_give_the_same_bits() {
    for float in floats(&shared()) {
        let run = || {
            let (mut backend, start) = chain_on(&shared(), float, 20_000);
            let values = transcript(&mut backend, &start, 11, 2, false).into_iter().flat_map(|entry| entry.values);
            values.map(f64::to_bits).collect::<Vec<_>>()
        };
        assert!(run() == run());
    }
}

/// Takes one recorded step with a full history.
fn full_step(backend: &mut dyn Backend, [from, to]: [Point; 2], slots: usize) {
    let pairs: Vec<_> = (1..slots).map(|slot| Weights { slot, s: 1.0, y: 1.0 }).collect();
    let mut products: Vec<_> = (0..slots).rev().map(|slot| Products { slot, ..Products::default() }).collect();
    let record = Some(Record { slot: 0, s_scale: 1.0, y_scale: 1.0, products: &mut products });
    let direction = Direction::Combination { threshold: 0.0, gradient: -0.1, pairs: &pairs, units: None };
    backend.try_step(Step { from, to, direction, length: 1.0, threshold: 0.0, record }).unwrap();
}

#[test]
fn a_step_is_one_small_readback_whatever_the_size_and_the_history() {
    let cases = |float| [(float, 129, 11), (float, 20_000, 11), (float, 129, 100)];
    for (float, len, slots) in floats(&shared()).into_iter().flat_map(cases) {
        let mut backend = chain_on(&shared(), float, len).0;
        let meter = backend.meter();
        let backend: &mut dyn Backend = &mut backend;
        backend.reserve_history(slots).unwrap();
        let points = [(); 2].map(|()| backend.point().unwrap());
        full_step(backend, points, slots);
        let counts = meter.counts();
        assert_eq!((counts.dispatches, counts.readbacks), (5, 1));
        assert_eq!(counts.bytes_read_back, ((36 + 16 * slots) * float.byte_len()) as u64);
        assert_eq!(counts.kernel_seconds, []);
    }
}

#[test]
fn a_step_on_the_torsion_model_takes_five_dispatches() {
    let text = include_str!("../../../examples/models/torsion.mod").replace("default 1000", "default 100");
    let program = crate::Model::parse(&text).unwrap().lower(&[]).unwrap().program;
    let objective = program.gradient();
    let len = program.variable_count();
    let lower = vec![-1.0; len];
    let upper = vec![1.0; len];
    let mut backend = GpuBackend::new(&shared(), Float::F32, Objective::Routine(&objective), &lower, &upper).unwrap();
    let meter = backend.meter();
    let backend: &mut dyn Backend = &mut backend;
    backend.reserve_history(11).unwrap();
    let points = [(); 2].map(|()| backend.point().unwrap());
    full_step(backend, points, 11);
    assert_eq!((meter.counts().dispatches, meter.counts().readbacks), (5, 1));
}

pub fn check_timing(gpu: &Gpu) {
    let mut backend = chain_on(gpu, Float::F32, 129).0;
    backend.time_kernels().unwrap();
    let meter = backend.meter();
    let backend: &mut dyn Backend = &mut backend;
    backend.reserve_history(3).unwrap();
    let points = [(); 2].map(|()| backend.point().unwrap());
    let kernel = Kernel::new(129);
    let [x, lower] = kernel.vectors();
    kernel.set(x, x.max(lower));
    let routine = backend.load(&kernel.finish()).unwrap();
    backend.run(routine, &[points[0].x, Vector::LOWER], &[], &mut []).unwrap();
    backend.multipliers(points[0]).unwrap();
    assert_eq!(meter.counts().readbacks, 0);
    full_step(backend, points, 3);
    let counts = meter.counts();
    assert_eq!(counts.readbacks, 1);
    let names: Vec<_> = counts.kernel_seconds.iter().map(|(name, _)| name.as_str()).collect();
    let expected = ["stage 1", "multipliers", "combine", "reduce", "measure"];
    assert_eq!(names, if gpu.adapter().has_timestamps { &expected[..] } else { &[] });
    assert!(counts.kernel_seconds.iter().all(|&(_, seconds)| seconds >= 0.0));
}

#[test]
fn kernel_times_and_routines_without_results_cost_no_readback() {
    check_timing(&shared());
}

#[test]
fn a_point_stays_in_its_box_and_on_its_bounds_through_f32() {
    let intervals = [(0.1, 0.7), (0.1, 0.1), (0.1, 0.1 + 1e-12), (1e-50, 1.0), (-0.3, 1e300), (-1e-42, 1e-42)];
    let (lower, upper): (Vec<_>, Vec<_>) = intervals.into_iter().unzip();
    let mut backend = GpuBackend::new(&shared(), Float::F32, Objective::Routine(&chain(6)), &lower, &upper).unwrap();
    let x = backend.vector().unwrap();
    let mut round_trip = |values: &[f64]| {
        let mut back = [0.0; 6];
        backend.write_point(x, values).unwrap();
        backend.read_point(x, &mut back).unwrap();
        (back, contents(&mut backend, x))
    };
    let (back, on_device) = round_trip(&lower);
    assert_eq!(back[..], lower);
    assert!([0, 3, 4].into_iter().all(|i| on_device[i] >= lower[i]) && (on_device[3] as f32).is_normal());
    let top = [0.7, 0.1, 0.1 + 1e-12, 1.0, 1024.0, 1e-42];
    assert_eq!(round_trip(&top).0, top);
    let (back, _) = round_trip(&[0.1 + 1e-12, 0.1, 0.1 + 1e-13, 1e-49, -0.3 + 1e-12, 0.0]);
    assert!((0..6).all(|i| (lower[i]..=upper[i]).contains(&back[i])));
}
