//! Solves whose GPU fails, and what a second solve costs.

use std::ops::ControlFlow;

use super::strategy::OWN_GPU;
use crate::cpu::COMPILED_STAGES;
use crate::gpu::Gpu;
use crate::{Batch, Device, ErrorKind, Instances, Method, Model, Options, Precision, Problem, Status};

fn torsion(size: f64) -> Problem<'static> {
    let mut model = Model::parse(include_str!("../../examples/models/torsion.mod")).unwrap();
    model.set("N", size).unwrap();
    Problem::new(&model).unwrap()
}

#[test]
fn a_solve_that_loses_its_gpu_finishes_on_the_cpu() {
    let expected = torsion(20.0).solve(&Options::default()).unwrap().objective;
    for precision in [Precision::Auto, Precision::F64] {
        let gpu = Gpu::open_private();
        OWN_GPU.set(Some(gpu.clone()));
        let options = Options { device: Device::Gpu, precision, ..Options::default() };
        let solution = torsion(20.0).solve_with(&options, |progress| {
            if progress.iterations == 5 {
                gpu.destroy();
            }
            ControlFlow::Continue(())
        });
        let solution = solution.unwrap();
        assert_eq!((solution.status, solution.gpu.unwrap().iterations), (Status::Converged, 5));
        assert!((solution.objective - expected).abs() < 1e-12);
    }
}

#[test]
fn a_problem_too_large_for_the_gpu_moves_to_the_cpu_unless_the_gpu_was_named() {
    OWN_GPU.set(Some(Gpu::open_with_small_limits()));
    let options = Options { method: Method::Lbfgs, history: 1000, tol: Some(1e-4), ..Options::default() };
    let solution = torsion(80.0).solve(&options).unwrap();
    assert_eq!((solution.status, solution.gpu), (Status::Converged, None));
    let error = torsion(80.0).solve(&Options { device: Device::Gpu, ..options }).unwrap_err();
    assert!(error.kind() == ErrorKind::Device && error.to_string().contains("MiB"), "{error}");
}

const LEN: usize = 3000;
const SMOOTHING: &str = "param n; param y {1..n}; param z {1..n}; var x {1..n} >= 0;
    minimize f: sum {i in 1..n} (x[i] - log(y[i]) - z[i])^2 + 9 * sum {i in 2..n} (x[i] - x[i-1])^2;";
const BUDGET: &str = "s.t. budget: sum {i in 1..n} x[i]^2 <= n / 10;";

fn signal(frequency: f64) -> Vec<f64> {
    (0..LEN).map(|i| (frequency * i as f64).sin().exp()).collect()
}

fn smoothing(constraints: &str, frequency: f64) -> Model {
    let mut model = Model::parse(&format!("{SMOOTHING} {constraints}")).unwrap();
    model.set("y", signal(frequency)).unwrap();
    model.set("z", vec![0.125; LEN]).unwrap();
    model
}

#[test]
fn a_second_solve_with_new_data_compiles_nothing_and_equals_a_first() {
    let box_methods = [Method::Auto, Method::Lbfgs, Method::Newton, Method::Face].map(|method| ("", method));
    let others = [Method::Auto, Method::AugmentedLagrangian].map(|method| (BUDGET, method));
    for (constraints, method) in box_methods.into_iter().chain(others) {
        let options = Options { method, threads: Some(1), ..Options::default() };
        let mut problem = Problem::with_inputs(&smoothing(constraints, 0.01), &["y", "z"]).unwrap();
        problem.set_data("y", signal(0.02)).unwrap();
        problem.solve(&options).unwrap();
        assert!(COMPILED_STAGES.take() > 0);
        problem.set_data("y", signal(0.03)).unwrap();
        let second = problem.solve(&options).unwrap();
        assert_eq!((COMPILED_STAGES.get(), second.status), (0, Status::Converged), "{method}");
        let mut fresh = Problem::with_inputs(&smoothing(constraints, 0.03), &["y", "z"]).unwrap();
        assert!(second.x == fresh.solve(&options).unwrap().x, "{method}");
    }
}

#[test]
fn a_second_solve_on_a_gpu_uploads_only_the_new_data_and_the_start() {
    let gpu = Gpu::open_private();
    OWN_GPU.set(Some(gpu.clone()));
    let options = Options { method: Method::Lbfgs, precision: Precision::F32, tol: Some(1e-2), ..Options::default() };
    let mut problem = Problem::with_inputs(&smoothing("", 0.01), &["y", "z"]).unwrap();
    problem.solve(&options).unwrap();
    let first = gpu.take_requests();
    problem.set_data("y", signal(0.02)).unwrap();
    let solution = problem.solve(&options).unwrap();
    let second = gpu.take_requests();
    assert_eq!((solution.status, second.shaders, second.buffers), (Status::Converged, 0, 0));
    // The weights of each step are uploaded too, and take less than a vector in all.
    let vectors = [first, second].map(|requests| requests.bytes_uploaded / (LEN * size_of::<f32>()));
    assert_eq!(vectors, [5, 2]);
    let fresh = Problem::new(&smoothing("", 0.02)).unwrap().solve(&options).unwrap();
    assert!((solution.objective / fresh.objective - 1.0).abs() < 1e-4);
}

#[test]
fn large_instances_and_further_starts_compile_nothing_more() {
    let options = Options { threads: Some(1), ..Options::default() };
    let batch = Batch::new(&smoothing("", 0.01), &[("y", &[LEN])]).unwrap();
    let y = [signal(0.01), signal(0.02)].concat();
    let data = [&y[..]];
    let mut instances = Instances::new(&data);
    instances.starts = 2;
    batch.solve(&instances, &options).unwrap();
    assert!(COMPILED_STAGES.take() > 0);
    assert_eq!(batch.solve(&instances, &options).unwrap().status, [Status::Converged; 2]);
    assert_eq!(COMPILED_STAGES.get(), 0);
}

/// A fit by absolute deviations, whose rewriting depends on the sign of `weight` and on no other input.
fn deviations(frequency: f64, cap: f64) -> Problem<'static> {
    let text = "param n; param y {1..n}; param weight; param cap; var a; var b;
        maximize f: -weight * sum {i in 1..n} abs(a + b * i / n - y[i]) - abs(b); s.t. top: a + b <= cap;";
    let mut model = Model::parse(text).unwrap();
    model.set("y", signal(frequency)[..50].to_vec()).unwrap();
    model.set("weight", 1.0).unwrap();
    model.set("cap", cap).unwrap();
    Problem::with_inputs(&model, &["y", "weight", "cap"]).unwrap()
}

#[test]
fn a_rewritten_model_follows_new_data_bounds_and_starts() {
    let options = Options::default();
    let mut problem = deviations(0.01, 9.0);
    problem.solve(&options).unwrap();
    let first = COMPILED_STAGES.take();
    problem.set_data("y", signal(0.02)[..50].to_vec()).unwrap();
    problem.set_data("cap", 2.0).unwrap();
    let second = problem.solve(&options).unwrap();
    assert!(2 * COMPILED_STAGES.take() < first);
    assert_eq!((second.status, &second.x), (Status::Converged, &deviations(0.02, 2.0).solve(&options).unwrap().x));
    assert!((second.x[0] + second.x[1] - 2.0).abs() < 1e-9 && second.constraint_multipliers[0] > 0.0);

    // The first box keeps the corner of `abs(b)` inside it, and the second does not.
    for most in [0.25, -0.5] {
        problem.set_bounds(vec![-9.0; 2], vec![9.0, most]).unwrap();
        problem.set_start(second.x.clone()).unwrap();
        let boxed = problem.solve(&options).unwrap();
        assert_eq!((boxed.status, boxed.x[1]), (Status::Converged, most));
        assert!(boxed.multipliers[1] > 0.0);
    }
}

#[test]
fn the_progress_of_a_rewritten_model_is_that_of_the_model_as_written() {
    let y = signal(0.02);
    let mut seen = 0;
    let solution = deviations(0.02, 2.0).solve_with(&Options::default(), |progress| {
        let [a, b] = progress.x().unwrap()[..] else { panic!("the user has two variables") };
        let misfit: f64 = (1..=50).map(|i| (a + b * i as f64 / 50.0 - y[i - 1]).abs()).sum();
        assert!((progress.objective + misfit + b.abs()).abs() < 1e-10);
        assert!((progress.infeasibility - (a + b - 2.0).max(0.0)).abs() < 1e-14);
        seen += 1;
        ControlFlow::Continue(())
    });
    assert!(seen > 0 && solution.unwrap().iterations == seen);
}

#[test]
fn bounds_and_the_start_follow_new_data_until_they_are_replaced() {
    let mut model = Model::parse("param cap; var x <= cap, := cap / 2; minimize f: (x - 9)^2;").unwrap();
    model.set("cap", 1.0).unwrap();
    let mut problem = Problem::with_inputs(&model, &["cap"]).unwrap();
    let solved = |problem: &mut Problem| (problem.start()[0], problem.solve(&Options::default()).unwrap().x[0]);
    assert_eq!(solved(&mut problem), (0.5, 1.0));
    problem.set_data("cap", 4.0).unwrap();
    assert_eq!(solved(&mut problem), (2.0, 4.0));
    for (name, values, cause) in
        [("cap", vec![f64::NAN], "NaN"), ("cap", vec![1.0; 2], "length 2"), ("cup", vec![1.0], "`cap`")]
    {
        let error = problem.set_data(name, values).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(solved(&mut problem), (2.0, 4.0));
    problem.set_bounds(vec![0.0], vec![3.0]).unwrap();
    problem.set_start(vec![1.0]).unwrap();
    problem.set_data("cap", 8.0).unwrap();
    assert_eq!(solved(&mut problem), (1.0, 3.0));
}

#[test]
fn a_start_beyond_the_box_is_judged_as_its_projection_is() {
    let solve = |start: f64| {
        let text = format!(
            "var x {{1..5}} >= -3, <= 3, := {start};
             minimize f: sum {{i in 2..5}} (100 * (x[i] - x[i-1]^2)^2 + (1 - x[i-1])^2) + sum {{i in 1..5}} (x[i] - 0.5)^4 / 1000;"
        );
        Problem::new(&Model::parse(&text).unwrap()).unwrap().solve(&Options::default()).unwrap()
    };
    assert_eq!(solve(1e14).x, solve(3.0).x);
}
