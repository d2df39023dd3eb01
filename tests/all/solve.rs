//! Whole solves through the Rust API, on both devices.

use std::ops::ControlFlow;
use std::time::Duration;

use boxmin::{Batch, Device, ErrorKind, Instances, Method, Model, Options, Precision, Problem, Status};

use crate::support::{example, on, own, solve, table};

const TORSION_100: f64 = -0.418_391_026_664_26;

fn lbfgs(device: Device, precision: Precision) -> Options {
    let mut options = on(device);
    options.method = Method::Lbfgs;
    options.precision = precision;
    options
}

#[test]
fn the_hard_cases_give_their_expected_results() {
    let cases = table(own("tests/cases/expected.tsv"));
    assert_eq!(cases.len(), 12);
    for options in [on(Device::Auto), on(Device::Gpu), lbfgs(Device::Cpu, Precision::Auto)] {
        for case in &cases {
            let model = Model::open(own(&format!("tests/cases/{}.mod", case["name"]))).unwrap();
            let outcome = Problem::new(&model).and_then(|mut problem| problem.solve(&options));
            let context = format!("{} with {options:?}: {outcome:?}", case["name"]);
            let Ok(status) = case["status"].parse::<Status>() else {
                assert_eq!(outcome.expect_err(&context).kind(), ErrorKind::Data);
                continue;
            };
            let solution = outcome.expect(&context);
            assert_eq!(solution.status, status, "{context}");
            if status == Status::Converged {
                let near = |found: f64, expected: &str, tolerance: &str| {
                    (found - expected.parse::<f64>().unwrap()).abs() <= case[tolerance].parse().unwrap()
                };
                assert!(near(solution.objective, &case["objective"], "abs_tolerance"), "{context}");
                let mut pairs = solution.x.iter().zip(case["x"].split(','));
                assert!(pairs.all(|(&found, expected)| near(found, expected, "x_tolerance")), "{context}");
            }
        }
    }
}

#[test]
fn torsion_reaches_its_minimum_in_each_precision() {
    let model = example("torsion", 100.0);
    for (device, precision, tolerance) in [
        (Device::Cpu, Precision::Auto, 1e-9),
        (Device::Gpu, Precision::F32, 1e-5),
        (Device::Gpu, Precision::F64, 1e-9),
        (Device::Gpu, Precision::Auto, 1e-9),
    ] {
        let solution = solve(&model, &lbfgs(device, precision));
        assert!((solution.objective - TORSION_100).abs() < tolerance, "{device} {precision}: {}", solution.objective);
        assert!(precision == Precision::F32 || solution.status == Status::Converged, "{}", solution.message);
        assert_eq!(solution.gpu.is_some(), device == Device::Gpu);
    }
}

#[test]
fn a_gpu_iteration_reads_back_a_few_numbers_whatever_the_history() {
    for history in [3, 25] {
        let [short, long] = [20, 60].map(|iterations| {
            let mut options = lbfgs(Device::Gpu, Precision::F32);
            options.max_iter = iterations;
            options.history = history;
            solve(&example("torsion", 150.0), &options)
        });
        let before = short.gpu.unwrap();
        let after = long.gpu.unwrap();
        let trials = long.evaluations - short.evaluations;
        assert_eq!(after.iterations - before.iterations, 40);
        assert!(trials < 60 && after.readbacks - before.readbacks <= trials, "{before:?} {after:?}");
        assert!(after.dispatches - before.dispatches <= 12 * trials, "{before:?} {after:?}");
        assert!((after.bytes_read_back - before.bytes_read_back) / trials < long.x.len() as u64, "{after:?}");
    }
}

#[test]
fn the_devices_agree_at_lengths_around_the_workgroup_size() {
    for len in [2, 63, 64, 65, 255, 256, 257, 1025] {
        let model = example("chain", f64::from(len));
        let cpu = solve(&model, &lbfgs(Device::Cpu, Precision::Auto));
        for (precision, tolerance) in [(Precision::F32, 1e-5), (Precision::F64, 1e-10)] {
            let gpu = solve(&model, &lbfgs(Device::Gpu, precision));
            assert!((gpu.objective / cpu.objective - 1.0).abs() < tolerance, "{len}, {precision}: {gpu:?} {cpu:?}");
        }
    }
}

#[test]
fn two_runs_give_the_same_bits() {
    for method in [Method::Lbfgs, Method::Auto] {
        let run = |device, threads, size| {
            let mut options = on(device);
            options.method = method;
            options.threads = Some(threads);
            options.tol = Some(1e-7);
            solve(&example("torsion", size), &options).x
        };
        let first = run(Device::Cpu, 1, 200.0);
        assert!(first == run(Device::Cpu, 2, 200.0) && first == run(Device::Cpu, 5, 200.0));
        assert!(run(Device::Gpu, 1, 30.0) == run(Device::Gpu, 2, 30.0));
    }
}

#[test]
fn chain_reaches_its_reference() {
    let solution = solve(&example("chain", 10_000.0), &Options::default());
    assert_eq!(solution.status, Status::Converged);
    assert!((solution.objective - 11_629.116).abs() < 1e-3, "{}", solution.objective);
}

/// A seeded, strictly convex objective in a box with open, tight and fixed sides.
struct Bowl {
    centre: Vec<f64>,
    weights: Vec<f64>,
    lower: Vec<f64>,
    upper: Vec<f64>,
}

impl Bowl {
    fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let len = random.usize(1..40);
        let mut numbers = |width: f64| (0..len).map(|_| width * (random.f64() - 0.5)).collect::<Vec<_>>();
        let centre = numbers(6.0);
        let weights = numbers(6.0);
        let sides = numbers(2.0);
        let lower = sides.iter().enumerate().map(|(i, side)| if i % 5 == 0 { f64::NEG_INFINITY } else { *side });
        let upper = sides.iter().enumerate().map(|(i, side)| side + [1.0, f64::INFINITY, 0.0, 1e-9][i % 4]);
        Self {
            centre,
            weights: weights.iter().map(|w| w.exp()).collect(),
            lower: lower.collect(),
            upper: upper.collect(),
        }
    }

    fn value(&self, x: &[f64], gradient: &mut [f64]) -> f64 {
        assert!((0..x.len()).all(|i| self.lower[i] <= x[i] && x[i] <= self.upper[i]), "{x:?} is outside the box");
        let sum: f64 = x.iter().sum();
        let mut value = 0.5 * sum * sum;
        for (i, slope) in gradient.iter_mut().enumerate() {
            let offset = x[i] - self.centre[i];
            value += self.weights[i] * offset.cosh();
            *slope = self.weights[i] * offset.sinh() + sum;
        }
        value
    }

    fn problem(&self, factor: f64, shift: f64) -> Problem<'_> {
        let mut problem = Problem::from_fn(vec![3.0; self.centre.len()], move |x, gradient| {
            let value = self.value(x, gradient);
            gradient.iter_mut().for_each(|slope| *slope *= factor);
            factor * value + shift
        });
        problem.set_bounds(self.lower.clone(), self.upper.clone()).unwrap();
        problem
    }
}

const BOX_METHODS: [Method; 6] =
    [Method::Auto, Method::Lbfgs, Method::PasLbfgs, Method::Qnas, Method::Newton, Method::Face];

#[test]
fn every_exit_stays_in_the_box_and_reports_the_value_at_its_point() {
    for (seed, method) in (0..40).flat_map(|seed| BOX_METHODS.map(|method| (seed, method))) {
        let bowl = Bowl::new(seed);
        for exit in 0..5 {
            let mut options = Options::default();
            options.method = method;
            match exit {
                0 => options.max_iter = seed % 7,
                1 => options.time_limit = Some(Duration::ZERO),
                2 => options.tol = Some(0.0),
                _ => {}
            }
            let mut least = f64::INFINITY;
            let solution = bowl.problem(1.0, 0.0).solve_with(&options, |progress| {
                least = least.min(progress.objective);
                if exit == 3 && progress.iterations == 3 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            });
            let solution = solution.unwrap();
            let mut gradient = bowl.centre.clone();
            assert_eq!(
                solution.objective,
                bowl.value(&solution.x, &mut gradient),
                "seed {seed}, {method}, exit {exit}"
            );
            assert!(solution.objective <= least * (1.0 + 1e-8), "seed {seed}, {method}, exit {exit}");
            let gap = |i: usize| (-gradient[i]).clamp(bowl.lower[i] - solution.x[i], bowl.upper[i] - solution.x[i]);
            assert_eq!(solution.optimality, (0..gradient.len()).map(|i| gap(i).abs()).fold(0.0, f64::max));
            assert!(exit != 2 || (solution.status == Status::Converged) == (solution.optimality == 0.0));
        }
    }
}

#[test]
fn scaling_or_shifting_the_objective_does_not_move_the_answer() {
    for seed in 0..40 {
        let bowl = Bowl::new(seed);
        let plain = bowl.problem(1.0, 0.0).solve(&Options::default()).unwrap();
        for (factor, shift) in [(1.0, 0.0), (1e-12, 0.0), (1e12, 0.0), (1e-150, 0.0), (1e150, 0.0), (1.0, -1e12)] {
            let other = bowl.problem(factor, shift).solve(&Options::default()).unwrap();
            assert_eq!(other.status, Status::Converged, "seed {seed}, {factor:e} f + {shift:e}: {}", other.message);
            assert!(plain.x.iter().zip(&other.x).all(|(a, b)| (a - b).abs() < 1e-7), "seed {seed}, {factor:e} f");
        }
    }
}

#[test]
fn a_solve_from_its_own_solution_ends_at_once() {
    let mut problem = Problem::new(&example("torsion", 40.0)).unwrap();
    let first = problem.solve(&Options::default()).unwrap();
    problem.set_start(first.x.clone()).unwrap();
    let second = problem.solve(&Options::default()).unwrap();
    assert_eq!((second.status, second.iterations, &second.x), (Status::Converged, 0, &first.x));
}

#[test]
fn multipliers_are_rates_of_the_objective_in_its_own_sense() {
    let model = Model::parse("var x {1..3} >= 0, <= 1; maximize f: 3 * x[1] - 2 * x[2] - (x[3] - 0.5)^2;").unwrap();
    for device in [Device::Cpu, Device::Gpu] {
        let solution = solve(&model, &on(device));
        assert_eq!((solution.objective, &solution.multipliers[..]), (3.0, &[3.0, -2.0, 0.0][..]));
        assert_eq!((solution.at_upper().collect(), solution.at_lower().collect()), (vec![0], vec![1]));
        assert_eq!(solution.variable("x"), Some(&solution.x[..]));
    }
}

#[test]
fn only_an_objective_that_falls_without_limit_is_unbounded() {
    let status = |text: &str| solve(&Model::parse(text).unwrap(), &Options::default()).status;
    assert_eq!(status("var x := 1; minimize f: -x^2;"), Status::Unbounded);
    assert_eq!(status("var x; maximize f: exp(x);"), Status::Unbounded);
    assert_eq!(status("var x; var y; minimize f: 1e-9 * x + (y - 1)^2;"), Status::Unbounded);
    assert_eq!(status("var x; minimize f: (x - 1e40)^2;"), Status::Converged);
    assert_eq!(status("var x >= -1e25; minimize f: x;"), Status::Converged);
    assert_ne!(status("var x >= 1; minimize f: 1 / x;"), Status::Unbounded);
    assert_ne!(status("var x >= 1; minimize f: -log(x);"), Status::Converged);
}

#[test]
fn a_start_with_an_infinite_slope_is_left() {
    let solution = solve(&Model::parse("var x >= 0; minimize f: x - 4 * sqrt(x);").unwrap(), &Options::default());
    assert!(solution.status == Status::Converged && (solution.x[0] - 4.0).abs() < 1e-8, "{solution:?}");
}

#[test]
fn a_closure_leaves_a_saddle_and_follows_a_kink() {
    let saddle = Problem::from_fn(vec![0.0], |x, gradient| {
        gradient[0] = 4.0 * x[0] * (x[0] * x[0] - 4.0);
        1.0 + (x[0] * x[0] - 4.0).powi(2)
    });
    let kink = Problem::from_fn(vec![0.5, 0.5], |x, gradient| {
        let excess = x[0] + x[1] - 1.0;
        let slope = if excess == 0.0 { 0.0 } else { 100.0_f64.copysign(excess) };
        gradient.copy_from_slice(&[2.0 * x[0] + slope, 6.0 * x[1] + slope]);
        x[0] * x[0] + 3.0 * x[1] * x[1] + 100.0 * excess.abs()
    });
    for (mut problem, least) in [(saddle, 1.0), (kink, 0.75)] {
        let solution = problem.solve(&Options::default()).unwrap();
        assert!(solution.status == Status::Converged && (solution.objective - least).abs() < 1e-7, "{solution:?}");
    }
}

#[test]
fn a_wrong_gradient_stalls_and_is_not_called_converged() {
    let mut problem = Problem::from_fn(vec![1.0, 2.0], |x, gradient| {
        gradient.copy_from_slice(&[-2.0 * x[0], 1.0]);
        x[0] * x[0] + x[1] * x[1]
    });
    assert_eq!(problem.solve(&Options::default()).unwrap().status, Status::Stalled);
}

#[test]
fn bad_bounds_starts_and_options_are_errors_that_name_the_cause() {
    let attempt = |start: f64, lower: f64, upper: f64, change: fn(&mut Options)| {
        let mut problem = Problem::from_fn(vec![0.0, start], |_, _| 0.0);
        let mut options = Options::default();
        change(&mut options);
        problem.set_bounds(vec![0.0, lower], vec![1.0, upper])?;
        problem.solve(&options)
    };
    for (outcome, words) in [
        (attempt(0.0, 2.0, 1.0, |_| ()), "x[1] has the lower bound 2.0"),
        (attempt(0.0, f64::NAN, 1.0, |_| ()), "x[1] has a bound that is not a number"),
        (attempt(0.0, f64::INFINITY, f64::INFINITY, |_| ()), "no finite value"),
        (attempt(f64::NAN, 0.0, 1.0, |_| ()), "x[1] has the start value NaN"),
        (attempt(0.0, 0.0, 1.0, |options| options.tol = Some(-1.0)), "tol"),
        (attempt(0.0, 0.0, 1.0, |options| options.history = 0), "history"),
        (attempt(0.0, 0.0, 1.0, |options| options.threads = Some(0)), "threads"),
        (attempt(0.0, 0.0, 1.0, |options| options.device = Device::Gpu), "closure"),
        (Problem::from_fn(Vec::new(), |_, _| 0.0).solve(&Options::default()), "no variables"),
    ] {
        let message = outcome.unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
    }
}

#[test]
fn a_wgsl_objective_agrees_with_the_same_model() {
    let source = "fn term(i: u32) -> Term {
        let miss = x(i) - data(i);
        let rise = x(min(i + 1u, N - 1u)) - x(i);
        let fall = x(max(i, 1u) - 1u) - x(i);
        return Term(exp(miss) - miss + rise * rise, exp(miss) - 1.0 - 2.0 * (rise + fall));
    }";
    let text = "param n; param y {1..n}; var x {1..n} >= 0, <= 1;
        minimize f: sum {i in 1..n} (exp(x[i] - y[i]) - x[i] + y[i]) + sum {i in 2..n} (x[i] - x[i-1])^2;";
    let signal: Vec<_> = (0..300).map(|i| 2.0 * (f64::from(i) / 9.0).sin()).collect();
    let mut model = Model::parse(text).unwrap();
    model.set("y", signal.clone()).unwrap();
    let expected = solve(&model, &Options::default());

    let mut problem = Problem::from_wgsl(vec![0.0; 300], source, signal).unwrap();
    problem.set_bounds(vec![0.0; 300], vec![1.0; 300]).unwrap();
    for method in [Method::Auto, Method::Newton] {
        let mut options = on(Device::Gpu);
        options.method = method;
        let found = problem.solve(&options).unwrap();
        assert_eq!(found.status, Status::Converged, "{method}: {}", found.message);
        assert!(found.x.iter().zip(&expected.x).all(|(a, b)| (a - b).abs() < 1e-7), "{method}");
    }
    assert_eq!(problem.solve(&on(Device::Cpu)).unwrap_err().kind(), ErrorKind::Device);
}

#[test]
fn the_floor_of_a_narrow_valley_is_not_its_end() {
    let text = "param t {i in 1..150} := 7.4 + i / 31;
        param y {i in 1..150} := -2520 * (46.7 + t[i])^(-1 / 0.932) + 0.002 * sin(i^2);
        var a := -2000; var b := 50; var c := 0.8;
        minimize f: sum {i in 1..150} (a * (b + t[i])^(-1 / c) - y[i])^2;";
    let model = Model::parse(text).unwrap();
    let [by_lm, by_lbfgs] =
        [on(Device::Cpu), lbfgs(Device::Cpu, Precision::Auto)].map(|options| solve(&model, &options));
    assert_eq!([by_lm.status, by_lbfgs.status], [Status::Converged; 2]);
    assert!((by_lbfgs.objective / by_lm.objective - 1.0).abs() < 1e-6, "{by_lbfgs:?} {by_lm:?}");
}

#[test]
fn a_root_of_data_that_is_zero_has_no_slope() {
    let text = "param dose {i in 0..19} := i / 2;
        param y {i in 0..19} := 1 / (1 + (dose[i] / 3)^0.7) + sqrt(2 * dose[i]);
        var k >= 0.1, := 1; var n >= 0.1, := 0.5; var rate >= 0.1, := 1;
        minimize f: sum {i in 0..19} (1 / (1 + (dose[i] / k)^n) + sqrt(rate * dose[i]) - y[i])^2;";
    for (method, device) in [(Method::Auto, Device::Cpu), (Method::Newton, Device::Cpu), (Method::Lbfgs, Device::Gpu)] {
        let mut options = on(device);
        options.method = method;
        let solution = solve(&Model::parse(text).unwrap(), &options);
        assert!(solution.x.iter().zip([3.0, 0.7, 2.0]).all(|(a, b)| (a - b).abs() < 1e-7), "{solution:?}");
    }
}

#[test]
fn a_polynomial_far_from_the_origin_fits_as_well_as_a_centred_one() {
    let y: Vec<_> = (0..25).map(|i| (f64::from(i) / 5.0).sin()).collect();
    for (origin, degree) in [(1.7e9, 1), (45_000.0, 2), (2000.0, 3), (2000.0, 4)] {
        let model = |origin: f64| {
            let terms: Vec<_> =
                (0..=degree).rev().map(|power| format!("c[{power}] * ({origin} + i)^{power}")).collect();
            let fit = format!("minimize f: sum {{i in 0..24}} ({} - y[i])^2;", terms.join(" + "));
            let mut model = Model::parse(&format!("param y {{0..24}}; var c {{0..{degree}}} := 1; {fit}")).unwrap();
            model.set("y", y.clone()).unwrap();
            model
        };
        let least = solve(&model(-12.0), &Options::default()).objective;
        let single = solve(&model(origin), &Options::default());
        let batch = Batch::new(&model(origin), &[("y", &[25])]).unwrap();
        let batch = batch.solve(&Instances::new(&[&y]), &Options::default()).unwrap();
        for (status, objective) in [(single.status, single.objective), (batch.status[0], batch.objective[0])] {
            assert!(
                status == Status::Converged && objective < least * (1.0 + 1e-4),
                "{degree}: {status} {objective} {least}"
            );
        }
    }
}
