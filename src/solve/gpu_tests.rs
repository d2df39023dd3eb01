//! How a solve is shared between a GPU and the CPU.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use super::strategy::{OWN_CANDIDATE, OWN_GPU};
use crate::bounded::{Clock, OWN_CLOCKS};
use crate::gpu::Gpu;
use crate::{Device, GpuUsage, Method, Model, Options, Precision, Problem, Solution, Status};

const TORSION: &str = include_str!("../../examples/models/torsion.mod");
const STRING: &str = "param N; var u {i in 0..N+1} >= if i = 0 or i = N + 1 then 0 else -0.1, <= 0;
    minimize f: sum {i in 0..N} ((u[i+1] - u[i])^2 / 2 + 2 * u[i] / N^2);";
/// Smoothing with a penalty on edges, which is far from quadratic and takes `lbfgs` hundreds of steps.
const EDGES: &str = "param N; var x {1..N, 1..N} >= 0, <= 1, := 0.5;
    minimize f: sum {i in 2..N-1, j in 1..N} ((x[i-1,j] + x[i,j] + x[i+1,j]) / 3 - (1 + sin(i * j / 40)) / 1.9)^2
        + sum {i in 2..N, j in 2..N} sqrt((x[i,j] - x[i-1,j])^2 + (x[i,j] - x[i,j-1])^2 + 1e-3) / 50;";

fn problem(text: &str, size: u32) -> Problem<'static> {
    let mut model = Model::parse(text).unwrap();
    model.set("N", f64::from(size)).unwrap();
    Problem::new(&model).unwrap()
}

fn on(gpu: Option<&Gpu>, problem: &mut Problem, method: Method) -> Solution {
    OWN_GPU.set(gpu.cloned());
    let device = if gpu.is_some() { Device::Gpu } else { Device::Cpu };
    let solution = problem.solve(&Options { device, method, ..Options::default() }).unwrap();
    assert_eq!(solution.status, Status::Converged, "{}", solution.message);
    solution
}

/// Asserts that the GPU takes every step, and about as many as the CPU, to the same point.
#[track_caller]
fn all_on(gpu: &Gpu, problem: &mut Problem, method: Method) -> GpuUsage {
    let [expected, found] = [None, Some(gpu)].map(|gpu| on(gpu, problem, method));
    let usage = found.gpu.clone().unwrap();
    assert!((found.objective / expected.objective - 1.0).abs() < 1e-11, "{} {}", found.objective, expected.objective);
    assert!(
        found
            .x
            .iter()
            .zip(&expected.x)
            .all(|(found, expected)| (found - expected).abs() < 1e-4 * expected.abs().max(1.0))
    );
    assert!(usage.iterations == found.iterations && usage.handover.is_none(), "{usage:?} of {}", found.iterations);
    assert!(2 * found.iterations <= 3 * expected.iterations, "{} for {}", found.iterations, expected.iterations);
    assert_eq!(found.methods, expected.methods);
    usage
}

#[test]
fn newton_with_multigrid_stays_on_a_gpu_with_or_without_f64() {
    for gpu in [Gpu::open_private(), Gpu::open_without_f64()] {
        let mut torsion = problem(TORSION, 65);
        let usage = all_on(&gpu, &mut torsion, Method::Auto);
        assert!(usage.readbacks <= 5 * usage.iterations && usage.refined_iterations > 0, "{usage:?}");
        gpu.take_requests();
        let [first, second] = [(); 2].map(|()| on(Some(&gpu), &mut torsion, Method::Auto).x);
        assert!(first == second && gpu.take_requests().buffers == 0);
    }
}

#[test]
fn lbfgs_in_f32_reaches_the_answer_of_f64_from_a_few_gradients() {
    let usage = all_on(&Gpu::open_without_f64(), &mut problem(EDGES, 40), Method::Lbfgs);
    assert!(usage.refined_iterations > 50 && usage.f64_iterations == 0, "{usage:?}");
    // Besides one for each trial step, there is one for each of the CPU's gradients.
    assert!(usage.readbacks <= usage.iterations * 5 / 4, "{usage:?}");
}

#[test]
fn an_accurate_start_keeps_its_digits() {
    let mut edges = problem(EDGES, 24);
    let near = edges.solve(&Options { tol: Some(1e-8), ..Options::default() }).unwrap();
    edges.set_start(near.x).unwrap();
    OWN_GPU.set(Some(Gpu::open_without_f64()));
    let solution = edges.solve(&Options { tol: Some(1e-10), ..Options::default() }).unwrap();
    assert!(solution.status == Status::Converged && solution.iterations > 0);
    assert_eq!(solution.gpu.unwrap().refined_iterations, solution.iterations);
}

#[test]
fn a_separable_objective_and_badly_scaled_variables_take_no_more_steps_on_a_gpu() {
    let separable =
        "param N; var x {1..N} >= 0.01, := 1; minimize f: sum {i in 1..N} (x[i] * log(x[i]) - 5 * sin(i) * x[i]);";
    let scaled = "param N; param unit {i in 1..N} := 10^(2 * sin(i)); var x {1..N} >= 0;
        minimize f: sum {i in 1..N} (unit[i] * x[i] - cos(i))^2 + (sum {i in 1..N} unit[i] * x[i])^2 / N;";
    let gpu = Gpu::open_without_f64();
    all_on(&gpu, &mut problem(separable, 4000), Method::Auto);
    all_on(&gpu, &mut problem(scaled, 4000), Method::Auto);
}

#[test]
fn the_cpu_takes_over_for_a_factorisation_unless_a_precision_is_named() {
    let mut string = problem(STRING, 4000);
    let expected = on(None, &mut string, Method::Auto);
    for method in [Method::Auto, Method::Newton] {
        let found = on(Some(&Gpu::open_private()), &mut string, method);
        assert!(found.x == expected.x && found.summary()["device"] == "cpu");
        assert!(found.gpu.unwrap().describe(found.iterations)[1].contains("because the Hessian needs a factorisation"));
    }
    let options = Options { device: Device::Gpu, precision: Precision::F64, max_iter: 9, ..Options::default() };
    let usage = string.solve(&options).unwrap().gpu.unwrap();
    assert_eq!((usage.f64_iterations, usage.handover), (9, None));
}

#[test]
fn the_cpu_finishes_a_solve_whose_work_is_dropped() {
    let mut torsion = problem(TORSION, 20);
    let expected = on(None, &mut torsion, Method::Lbfgs).objective;
    for sound in [0, 9] {
        let gpu = Gpu::open_private();
        gpu.drop_work(sound, usize::MAX);
        let found = on(Some(&gpu), &mut torsion, Method::Lbfgs);
        assert!((found.objective - expected).abs() < 1e-12);
        assert!(found.gpu.is_none_or(|usage| usage.iterations < 9 && usage.handover.unwrap().contains("had not run")));
    }
}

/// A clock that moves on by so many seconds each time it is read.
fn ticking(seconds: f64) -> Clock {
    let count = AtomicU32::new(0);
    Arc::new(move || seconds * f64::from(count.fetch_add(1, Ordering::Relaxed)))
}

/// Solves with the device `auto`, where the CPU takes 0.1 s for anything and the GPU `gpu_seconds`.
fn contest(gpu: &Gpu, problem: &mut Problem, gpu_seconds: f64) -> Solution {
    let clock = ticking(gpu_seconds);
    OWN_GPU.set(None);
    OWN_CANDIDATE.set(Some(gpu.clone()));
    OWN_CLOCKS.set(Some([ticking(0.1), clock.clone()]));
    let solution = problem.solve_with(&Options::default(), |_| {
        // The trial holds the clock while it runs. The real CPU would otherwise finish first.
        while Arc::strong_count(&clock) > 2 {
            std::thread::sleep(Duration::from_millis(5));
        }
        ControlFlow::Continue(())
    });
    OWN_CANDIDATE.set(None);
    solution.unwrap()
}

#[test]
fn auto_keeps_a_fast_gpu_and_leaves_a_slow_one() {
    let gpu = Gpu::open_without_f64();
    let expected = on(None, &mut problem(EDGES, 24), Method::Auto);
    let mut edges = problem(EDGES, 24);
    let fast = contest(&gpu, &mut edges, 0.001);
    assert!(fast.status == Status::Converged && (fast.objective / expected.objective - 1.0).abs() < 1e-11);
    assert!(5 * fast.gpu.as_ref().unwrap().iterations > 4 * fast.iterations, "{:?} of {}", fast.gpu, fast.iterations);
    // The next solve of the problem needs no contest.
    let again = contest(&gpu, &mut edges, 9.0);
    assert!(again.gpu.unwrap().iterations > fast.gpu.unwrap().iterations * 4 / 5);

    // One loses at an evaluation, and the other is not faster by enough over the steps.
    for seconds in [0.2, 0.09] {
        let slow = contest(&gpu, &mut problem(EDGES, 24), seconds);
        assert!(slow.gpu.is_none() && slow.x == expected.x && slow.evaluations == expected.evaluations);
    }
}

#[test]
fn auto_does_not_try_a_gpu_while_the_cpu_factorises() {
    let gpu = Gpu::open_private();
    let solution = contest(&gpu, &mut problem(STRING, 4000), 0.001);
    assert_eq!((solution.status, solution.gpu, gpu.take_requests().shaders), (Status::Converged, None, 0));
}
