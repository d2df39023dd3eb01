//! Each method for the box problem on each device, `auto`'s choices, and the files of `--log` and `--plot`.

use std::ops::ControlFlow;

use boxmin::{Device, Identification, Method, Model, Options, Problem, Secant, Solution, Status};

use crate::support::{Folder, assert_known_failures, boxmin, data, example, on, own, solve, table};

fn by(method: Method, device: Device) -> Options {
    let mut options = on(device);
    options.method = method;
    options
}

/// Every method, and both variants of those that have two.
fn variants(device: Device) -> Vec<Options> {
    let methods = [Method::PasLbfgs, Method::Qnas, Method::PasLbfgs, Method::Qnas, Method::Newton, Method::Face];
    let mut all: Vec<_> =
        methods.into_iter().chain([Method::Lbfgs, Method::Auto]).map(|method| by(method, device)).collect();
    all[0].secant = Secant::Plain;
    all[1].identification = Identification::Gradient;
    all
}

/// A problem of 10,000 variables whose solution is 1 in each, with 2,500 on each side of the box.
fn generated(base: u8, term: u8, degenerate: f64) -> Model {
    let mut model = Model::open(own("benches/models/generated.mod")).unwrap();
    for (name, value) in [("base", f64::from(base)), ("term", f64::from(term)), ("degenerate", degenerate)] {
        model.set(name, value).unwrap();
    }
    model
}

fn distance_from_one(solution: &Solution) -> f64 {
    solution.x.iter().map(|x| (x - 1.0).abs()).fold(0.0, f64::max)
}

/// The chained Rosenbrock function, whose valley a nonmonotone search climbs out of.
fn valley(x: &[f64], gradient: &mut [f64]) -> f64 {
    gradient.fill(0.0);
    let mut value = 0.0;
    for i in 1..x.len() {
        let wall = x[i] - x[i - 1] * x[i - 1];
        let floor = x[i - 1] - 1.0;
        value += 100.0 * wall * wall + floor * floor;
        gradient[i] += 200.0 * wall;
        gradient[i - 1] += 2.0 * floor - 400.0 * wall * x[i - 1];
    }
    value
}

#[test]
fn each_method_reaches_the_torsion_optimum() {
    for mut options in variants(Device::Cpu) {
        options.tol = Some(1e-8);
        let solution = solve(&example("torsion", 100.0), &options);
        assert_eq!(solution.status, Status::Converged, "{options:?}");
        assert!((solution.objective + 0.418_391_026_664_26).abs() < 1e-9, "{options:?}: {}", solution.objective);
        assert!(options.method == Method::Auto || solution.methods == [options.method]);
    }
}

#[test]
fn each_method_reaches_the_same_optimum_on_a_gpu() {
    let model = example("torsion", 16.0);
    let optimum = solve(&model, &on(Device::Cpu)).objective;
    for method in [Method::PasLbfgs, Method::Qnas, Method::Newton, Method::Face] {
        let mut options = by(method, Device::Gpu);
        options.tol = Some(1e-8);
        let solution = solve(&model, &options);
        assert!(solution.status == Status::Converged && (solution.objective - optimum).abs() < 1e-12, "{method}");
        assert!(solution.gpu.is_some_and(|gpu| 2 * gpu.iterations > solution.iterations), "{method}");
    }
}

#[test]
fn the_steps_on_a_membrane_do_not_grow_with_its_grid() {
    let cube = "param N; var v {0..N, 0..N+1, 0..N+2} >= 0, <= 0.03;
        minimize f: sum {i in 0..N-1, j in 0..N, k in 0..N+1} ((v[i+1,j,k] - v[i,j,k])^2 + (v[i,j+1,k] - v[i,j,k])^2
            + (v[i,j,k+1] - v[i,j,k])^2 - (if i = 0 then -N else 1) * v[i,j,k] / N^2);";
    let mut cube = Model::parse(cube).unwrap();
    cube.set("N", 31.0).unwrap();
    for model in [example("torsion", 75.0), example("torsion", 300.0), cube] {
        let solution = solve(&model, &on(Device::Cpu));
        assert_eq!((solution.status, &solution.methods[..]), (Status::Converged, &[Method::Newton][..]));
        assert!(solution.iterations <= 25, "{}", solution.iterations);
    }
}

#[test]
fn newton_does_not_wander_on_a_steep_minimal_surface() {
    let mut model = Model::open(own("benches/models/surface.mod")).unwrap();
    model.set("N", 400.0).unwrap();
    let mut options = on(Device::Cpu);
    options.tol = Some(2.5e-8);
    options.max_iter = 25;
    assert_eq!(solve(&model, &options).status, Status::Converged);
}

#[test]
fn each_method_identifies_the_exact_active_set() {
    for (base, term) in [(1, 1), (2, 2), (1, 3)] {
        let model = generated(base, term, 0.0);
        for options in variants(Device::Cpu) {
            let solution = solve(&model, &options);
            assert_eq!(solution.status, Status::Converged, "base {base}, {options:?}");
            // Every other bound is at least 0.3 from the solution, so the counts settle the sets.
            assert!(distance_from_one(&solution) < 1e-5, "base {base}, {options:?}");
            assert_eq!([solution.at_lower().count(), solution.at_upper().count()], [2501, 2499], "{options:?}");
        }
    }
}

#[test]
fn degenerate_problems_converge() {
    for (base, term, degenerate) in [(1, 3, 1.0), (2, 1, 0.5)] {
        let model = generated(base, term, degenerate);
        for mut options in variants(Device::Cpu) {
            options.tol = Some(1e-6);
            let solution = solve(&model, &options);
            assert_eq!(solution.status, Status::Converged, "base {base}, {options:?}");
            assert!(distance_from_one(&solution) < 1e-4, "base {base}, {options:?}");
        }
    }
}

#[test]
fn a_closure_is_only_called_inside_its_box() {
    // With 300 variables newton takes conjugate gradients, and with 6 a factorisation.
    for (len, mut options) in
        [6, 300].into_iter().flat_map(|len| variants(Device::Cpu).into_iter().map(move |o| (len, o)))
    {
        let lower: Vec<_> = (0..len).map(|i| [0.5, -2.0, 0.7][i % 3]).collect();
        let upper: Vec<_> = (0..len).map(|i| [0.9, 2.0, 0.7 + 1e-10][i % 3]).collect();
        let mut problem = Problem::from_fn(vec![-1.0; len], |x, gradient| {
            assert!((0..len).all(|i| lower[i] <= x[i] && x[i] <= upper[i]));
            valley(x, gradient)
        });
        problem.set_bounds(lower.clone(), upper.clone()).unwrap();
        options.tol = Some(1e-7);
        assert_eq!(problem.solve(&options).unwrap().status, Status::Converged, "{len}, {options:?}");
    }
}

#[test]
fn a_nonmonotone_search_returns_the_best_point_that_it_saw() {
    let mut options = by(Method::Newton, Device::Cpu);
    let mut restored = 0;
    for max_iter in 1..12 {
        options.max_iter = max_iter;
        let mut values = Vec::new();
        let solution = Problem::from_fn(vec![-1.2, 1.0], valley).solve_with(&options, |progress| {
            values.push(progress.objective);
            ControlFlow::Continue(())
        });
        let solution = solution.unwrap();
        assert_eq!(solution.objective, values.iter().copied().fold(f64::INFINITY, f64::min));
        assert_eq!(solution.objective, valley(&solution.x, &mut [0.0; 2]));
        restored += usize::from(values.last() > Some(&solution.objective));
    }
    assert!(restored > 0, "no solve ended on a step uphill");
}

#[test]
fn newton_leaves_negative_curvature_on_both_devices() {
    let text = "var x {i in 1..400} := 0.01 * sin(i) + 0.02; minimize f: sum {i in 1..400} i * (x[i]^2 - 1)^2;";
    for device in [Device::Cpu, Device::Gpu] {
        let solution = solve(&Model::parse(text).unwrap(), &by(Method::Newton, device));
        assert!(solution.status == Status::Converged && solution.objective < 1e-12, "{device}: {}", solution.message);
        assert!(solution.iterations < 60, "{device}: {}", solution.iterations);
    }
}

#[test]
fn auto_finishes_what_lbfgs_cannot_whatever_the_threads() {
    let text = "var x {1..3000} >= -1, <= 0.9; param scale {i in 1..3000} := 10^(4 * sin(i / 150));
        minimize f: sum {i in 2..3000} scale[i] * (x[i] - x[i-1])^2 + (x[1] - 1)^2 + (x[3000] + 2)^2;";
    let model = Model::parse(text).unwrap();
    let mut options = on(Device::Cpu);
    options.tol = Some(1e-9);
    options.max_iter = 2000;
    options.threads = Some(1);
    let solution = solve(&model, &options);
    assert_eq!((solution.status, &solution.methods[..]), (Status::Converged, &[Method::Lbfgs, Method::Newton][..]));
    options.threads = Some(3);
    assert_eq!(solve(&model, &options).x, solution.x);
    options.method = Method::Lbfgs;
    assert_eq!(solve(&model, &options).status, Status::IterationLimit);
}

#[test]
fn a_diagonal_banded_or_sparse_laplacian_hessian_takes_few_newton_steps_whatever_the_threads() {
    let separable = "var x {1..9000} >= 1e-6, <= 2, := 1; var y {1..9000};
        minimize f: sum {i in 1..9000} (10^(2 * sin(i)) * (x[i] * log(x[i]) + cos(i) * x[i]) + i * (y[i] - 1)^2);";
    let beam = "var u {1..4000} >= -0.1;
        minimize f: sum {i in 2..3999} ((u[i+1] - 2 * u[i] + u[i-1])^2 + (u[i+1] - u[i])^2 + 1e-7 * u[i]) + u[1]^2;";
    // A triangulated square, with its nodes numbered in no order.
    let mesh = "param node {i in 0..99, j in 0..99} := (7919 * (100 * i + j)) mod 10000; var u {0..9999} >= -0.1;
        minimize f: sum {i in 0..98, j in 0..98} ((2 + sin(i * j)) * (u[node[i,j]] - u[node[i+1,j]])^2
            + (u[node[i,j]] - u[node[i,j+1]])^2 + (u[node[i+1,j]] - u[node[i,j+1]])^2 + 1e-3 * u[node[i,j]])
            + sum {j in 0..99} u[node[0,j]]^2 + u[node[99,99]]^2;";
    // Its positive couplings rule multigrid out.
    let plate = "var u {1..70, 1..70} >= -0.1; minimize f: sum {i in 2..69, j in 2..69}
        ((u[i+1,j] + u[i-1,j] + u[i,j+1] + u[i,j-1] - 4 * u[i,j])^2 + 1e-5 * u[i,j])
        + sum {i in 1..70} (u[i,1]^2 + u[i,70]^2 + u[1,i]^2 + u[70,i]^2);";
    for text in [separable, beam, mesh, plate] {
        let model = Model::parse(text).unwrap();
        let mut options = on(Device::Cpu);
        options.tol = Some(1e-9);
        options.threads = Some(1);
        let solution = solve(&model, &options);
        assert_eq!((solution.status, &solution.methods[..]), (Status::Converged, &[Method::Newton][..]), "{text}");
        assert!(solution.iterations <= 40, "{} for {text}", solution.iterations);
        options.threads = Some(3);
        assert!(solve(&model, &options).x == solution.x, "{text}");
    }
}

#[test]
fn auto_makes_lbfgs_indifferent_to_the_units_of_the_variables() {
    let in_units = |decades: f64| {
        let text = format!(
            "param unit {{j in 1..300}} := 10^({decades} * sin(j)); var x {{j in 1..300}} >= -0.05 / unit[j];
             param A {{i in 1..900, j in 1..300}} := unit[j] * sin(i * j + j^2);
             minimize f: sum {{i in 1..900}} (sum {{j in 1..300}} A[i,j] * x[j] - cos(i^2))^2;"
        );
        solve(&Model::parse(&text).unwrap(), &on(Device::Cpu))
    };
    let [even, uneven] = [0.0, 2.0].map(in_units);
    assert_eq!((uneven.status, &uneven.methods[..]), (Status::Converged, &[Method::Lbfgs][..]));
    assert!((uneven.objective / even.objective - 1.0).abs() < 1e-9);
    assert!(uneven.iterations <= 60 + 2 * even.iterations, "{} and {}", uneven.iterations, even.iterations);
}

/// A few columns have only one or two small entries, which is too rare for the rows of the Hessian to differ widely.
#[test]
fn auto_learns_the_units_of_a_sparse_problem_from_its_steps() {
    let text = "param column {i in 1..6000, k in 1..5} := 1 + floor(1e7 * abs(sin(i * k + k^2))) mod 3000;
        param A {i in 1..6000, k in 1..5} := sin(i^2 + i * k^2); var x {1..3000} >= 0;
        minimize f: sum {i in 1..6000} (sum {k in 1..5} A[i,k] * x[column[i,k]] - cos(i^2))^2;";
    let model = Model::parse(text).unwrap();
    let run = |method, device| {
        let mut options = by(method, device);
        options.tol = Some(1e-5);
        solve(&model, &options)
    };
    let plain = run(Method::Lbfgs, Device::Cpu);
    for device in [Device::Cpu, Device::Gpu] {
        let auto = run(Method::Auto, device);
        assert_eq!((auto.status, &auto.methods[..]), (Status::Converged, &[Method::Lbfgs][..]));
        assert!((auto.objective / plain.objective - 1.0).abs() < 1e-9);
        assert!(2 * auto.evaluations < plain.evaluations, "{device}: {} and {}", auto.evaluations, plain.evaluations);
    }
}

#[test]
fn auto_does_not_take_a_smooth_error_for_a_difference_of_units() {
    let text = "param other {i in 1..3000, k in 1..3} := 1 + (i + floor(1e7 * abs(sin(i * k + k^2))) mod 20) mod 3000;
        var x {1..3000} >= 0; minimize f: sum {i in 1..3000}
            ((x[i] - sin(i / 90) - cos(i^2))^2 + 10 * sum {k in 1..3} (x[i] - x[other[i,k]])^2);";
    let model = Model::parse(text).unwrap();
    let [auto, plain] = [Method::Auto, Method::Lbfgs].map(|method| {
        let mut options = by(method, Device::Cpu);
        options.tol = Some(1e-5);
        solve(&model, &options)
    });
    assert_eq!(auto.status, Status::Converged);
    assert!(auto.iterations <= plain.iterations, "{} and {}", auto.iterations, plain.iterations);
}

/// At the start the edges of this surface are steep, and have far less curvature than they end with.
#[test]
fn units_from_an_early_point_do_not_hold_lbfgs_back() {
    let text = "var v {i in 1..32, j in 1..32} := if min(i, j) = 1 or max(i, j) = 32 then 1 + (8 * i + 4 * j) / 31;
        minimize f: sum {i in 1..31, j in 1..31} sqrt(1 + 480 * ((v[i,j] - v[i+1,j+1])^2 + (v[i+1,j] - v[i,j+1])^2)) / 961
            + (sum {i in 1..32, j in 1..32} v[i,j])^2 / 32^4;";
    let model = Model::parse(text).unwrap();
    let [auto, plain] = [Method::Auto, Method::Lbfgs].map(|method| solve(&model, &by(method, Device::Cpu)));
    assert_eq!(auto.status, Status::Converged);
    assert!(auto.iterations <= 2 * plain.iterations, "{} and {}", auto.iterations, plain.iterations);
}

/// Points that cannot keep their distances pass many saddles. One Newton step costs a hundred of `lbfgs` on the way.
#[test]
fn auto_spends_little_on_the_dense_indefinite_hessian_of_all_pairs() {
    let text =
        "var p {i in 1..200, k in 1..2} >= -5, <= 5, := sin(k * i^2); minimize f: sum {i in 1..200, j in i+1..200}
        (sqrt((p[i,1] - p[j,1])^2 + (p[i,2] - p[j,2])^2) - 2 - sin(i * j))^2;";
    let mut options = on(Device::Cpu);
    options.max_iter = 170;
    let mut newton_steps = Vec::new();
    let solution = Problem::new(&Model::parse(text).unwrap()).unwrap().solve_with(&options, |progress| {
        newton_steps.extend((progress.method == Method::Newton).then_some(progress.iterations));
        ControlFlow::Continue(())
    });
    assert_eq!(solution.unwrap().iterations, 170);
    assert!(newton_steps.len() <= 3 && newton_steps.iter().all(|&step| step > 110), "{newton_steps:?}");
}

#[test]
fn auto_chooses_by_structure() {
    let fit = "var a := 1; var b := 1; minimize f: sum {i in 1..9} (a * exp(-b * i) - 3 / 2^i)^2;";
    let smoothing = "var v {1..70, 1..70} >= 0; minimize f: sum {i in 2..70, j in 2..70}
        ((v[i,j] - sin(i * j))^2 + (v[i,j] - v[i-1,j])^2 + (v[i,j] - v[i,j-1])^2);";
    let [fit, smoothing] = [fit, smoothing].map(|text| Model::parse(text).unwrap());
    let mut options = on(Device::Cpu);
    options.tol = Some(1e-5);
    assert_eq!(solve(&fit, &options).methods, [Method::Lm]);
    assert_eq!(solve(&smoothing, &options).methods, [Method::Lbfgs]);
    // Its band is not Laplacian-like, but so cheap to factorise that `newton` finishes.
    assert_eq!(solve(&example("chain", 10_000.0), &options).methods, [Method::Lbfgs, Method::Newton]);
}

#[test]
#[ignore = "needs BOXMIN_DATA"]
fn auto_solves_the_cute_models_without_general_constraints() {
    let data = data();
    let mut options = on(Device::Cpu);
    options.tol = Some(1e-5);
    let kinds = [("bound", 70, "drcavty1 drcavty2 flosp2hh palmer5a"), ("unconstrained", 86, "fletchbv indef")];
    for (kind, count, known) in kinds {
        let rows: Vec<_> =
            table(data.join("cute/reference.tsv")).into_iter().filter(|row| row["kind"] == kind).collect();
        let mut missed = Vec::new();
        for name in rows.iter().map(|row| &row["name"]) {
            let mut problem = Problem::new(&Model::open(data.join(format!("cute/{name}.mod"))).unwrap()).unwrap();
            options.max_iter = if problem.start().len() < 100 { 20_000 } else { 3000 };
            let solution = problem.solve(&options).unwrap();
            // A second solve with no steps measures the returned point afresh.
            let mut no_steps = options.clone();
            no_steps.max_iter = 0;
            problem.set_start(solution.x).unwrap();
            let is_stationary = problem.solve(&no_steps).unwrap().optimality <= 1e-5;
            assert_eq!(solution.status == Status::Converged, is_stationary, "{name}");
            missed.extend((!is_stationary).then_some(name));
        }
        assert_eq!(rows.len(), count);
        assert_known_failures(kind, missed, known);
    }
}

#[test]
fn the_log_has_a_row_for_each_iteration_and_the_plot_names_its_method() {
    let folder = Folder::new();
    let model = own("examples/models/torsion.mod");
    let log = folder.path("log.csv");
    let plot = folder.path("plot.svg");
    let run = boxmin(&["solve", &model, "--set", "N=20", "--method", "face", "--log", &log, "--plot", &plot, "--json"]);
    let rows: Vec<(u64, u64, f64, String, f64, f64, f64)> =
        csv::Reader::from_path(&log).unwrap().deserialize().map(Result::unwrap).collect();
    assert!(rows.iter().map(|row| row.0).eq(1..=run.number("iterations") as u64));
    let (.., method, objective, _, _) = rows.last().unwrap();
    assert!(method == "face" && (objective - run.number("objective")).abs() < 1e-15);
    let picture = std::fs::read_to_string(&plot).unwrap();
    assert!(["<svg", ">face</text>", ">optimality</text>"].iter().all(|part| picture.contains(part)), "{picture}");

    let no_steps = boxmin(&["solve", &model, "--set", "N=20", "--max-iter", "0", "--log", &log, "--plot", &plot]);
    assert_eq!((no_steps.code, std::fs::read_to_string(&log).unwrap().lines().count()), (1, 1));
    boxmin(&["solve", &model, "--set", "N=20", "--plot", &folder.path("plot.gif")]).refuses(&["--plot", ".svg"]);
    boxmin(&["solve", &model, "--set", "N=20", "--log", &folder.path("missing/log.csv")]).refuses(&["log.csv"]);
    boxmin(&["solve", &model, "--set", "N=20", "--log", &log, "--out", &log]).refuses(&["--log", "--out"]);
}
