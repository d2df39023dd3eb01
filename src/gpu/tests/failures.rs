//! A device that is lost or too small gives an error, never a panic or a wrong number.

use super::{SMALL, chain, shared, workbench};
use crate::backend::{Backend, Direction, Step};
use crate::gpu::{Float, Gpu, GpuBackend, Objective, bytes_needed};
use crate::program::{Affine, FullReduction, Graph, Kernel, Routine, Source, Stage};
use crate::{ErrorKind, Result};

#[track_caller]
fn assert_refused<T>(outcome: Result<T>, expected: &str) {
    let error = outcome.err().expect("an error");
    assert!(error.kind() == ErrorKind::Device && error.to_string().contains(expected), "{error:?}");
}

/// The sum of an input.
fn sum_of(values: Vec<f64>) -> Routine {
    let mut graph = Graph::default();
    let len = values.len();
    let input = graph.known_array(values, Source::Input);
    let [x, gradient, scalars, results] = [1, 1, 0, 1].map(|len| graph.array(len, Source::Variable));
    let reductions = vec![FullReduction::sum(graph.load(input, Affine::axis(0)), results, 0)];
    Routine {
        graph,
        stages: vec![Stage { reductions, ..Stage::over(&[len]) }],
        vectors: vec![x, gradient],
        scalars,
        results,
    }
}

#[test]
fn every_call_on_a_lost_device_is_an_error() {
    let gpu = Gpu::open_private();
    let objective = chain(1);
    let new = || GpuBackend::new(&gpu, Float::F32, Objective::Routine(&objective), &[0.0], &[1.0]);
    let backend: &mut dyn Backend = &mut new().unwrap();
    let from = backend.point().unwrap();
    let to = backend.point().unwrap();
    let routine = backend.load(&objective).unwrap();
    assert!(backend.evaluate(from, 0.0).unwrap().value > 0.0);
    gpu.destroy();
    assert_refused(backend.evaluate(from, 0.0), "lost");
    let direction = Direction::Stored(from.gradient);
    assert_refused(backend.try_step(Step { from, to, direction, length: 1.0, threshold: 0.0, record: None }), "lost");
    assert_refused(backend.run(routine, &[from.x, from.gradient], &[], &mut [0.0]), "lost");
    assert_refused(backend.read(from.x, &mut [0.0]), "lost");
    assert_refused(backend.write(from.x, &[0.0]), "lost");
    assert_refused(backend.multipliers(from), "lost");
    assert_refused(backend.reserve_history(3), "lost");
    // Loading a routine a second time does not reach the device, so this is another one.
    assert_refused(backend.load(&sum_of(vec![1.0])), "lost");
    assert_refused(backend.vector(), "lost");
    assert_refused(new(), "lost");
}

#[test]
fn work_that_is_silently_dropped_is_an_error_at_the_next_read() {
    // The submission that reads, and one before it that nothing waited for.
    for sound in [1, 0] {
        let gpu = Gpu::open_private();
        let objective = chain(9);
        let mut backend =
            GpuBackend::new(&gpu, Float::F32, Objective::Routine(&objective), &[0.0; 9], &[1.0; 9]).unwrap();
        let backend: &mut dyn Backend = &mut backend;
        let point = backend.point().unwrap();
        backend.evaluate(point, 0.0).unwrap();
        gpu.drop_work(sound, 1);
        backend.multipliers(point).unwrap();
        assert_refused(backend.evaluate(point, 0.0), "had not run");
        assert_refused(backend.vector(), "lost");
    }
}

#[test]
fn numbers_that_f32_cannot_hold_are_refused() {
    let new = |objective: &Routine, lower, upper| {
        GpuBackend::new(&shared(), Float::F32, Objective::Routine(objective), &[lower], &[upper])
    };
    assert_refused(new(&sum_of(vec![1.0, -1e39]), 0.0, 1.0), "-1e39");
    assert_refused(new(&chain(1), 1e39, 1e40), "1e39");
    let objective = sum_of(vec![1.0, 2.0]);
    let mut backend = new(&objective, -1e300, 1e300).unwrap();
    let x = backend.vector().unwrap();
    assert_refused(backend.write_point(x, &[1e100]), "1e100");
    let kernel = Kernel::new(1);
    kernel.sum(kernel.vectors::<1>()[0] * 1e60);
    assert_refused(backend.load(&kernel.finish()), "1e60");
}

#[test]
fn a_failure_to_allocate_states_the_size_needed() {
    let mut backend = workbench(&SMALL, Float::F32, 100_000);
    assert_refused(backend.reserve_history(60), "needs at least 47 MiB");
    assert_refused(backend.reserve_history(usize::MAX), "too long");
    backend.reserve_history(1).unwrap();
}

#[test]
fn a_gather_across_more_pages_than_bindings_is_refused() {
    let mut routine = sum_of(vec![1.0; 200_000]);
    let input = routine.graph.known_array(vec![1.0; 200_000], Source::Constant);
    let scattered: Vec<_> = (0..200_000).map(|i| i * 7919 % 200_000).collect();
    routine.stages[0].reductions[0].value = routine.graph.load_through(input, scattered, Affine::axis(0));
    assert_refused(workbench(&SMALL, Float::F32, 1).load(&routine), "reads too widely");
}

#[test]
fn the_estimate_of_memory_counts_vectors_history_and_data() {
    let estimate = bytes_needed(Float::F64, Objective::Routine(&chain(100_000)), 100_000, 4, 11);
    // Four vectors, two bounds, the targets, and eleven pairs in f32.
    let arrays = 100_000 * (7 * 8 + 11 * 8);
    assert!((arrays..arrays + arrays / 100).contains(&estimate), "{estimate}");
}

#[test]
fn work_that_is_too_long_for_the_watchdog_goes_in_many_submissions() {
    let [short, long] = [Gpu::open_with_submission_cost(20_000), Gpu::open_private()].map(|gpu| {
        super::stages::check_every_kind(&gpu, Float::F32, 5000);
        super::products::cases().into_iter().for_each(|(case, _)| case.check(&gpu, Float::F32));
        super::steps::check_steps(&gpu, Float::F32, 5000);
        super::user_objective::check_chain(&gpu, Float::F32, 1000);
        gpu.take_requests().submissions
    });
    assert!(short > 3 * long, "{short} and {long}");
}
