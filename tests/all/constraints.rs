//! General constraints: the papers' problems, the meaning of each status, and the public collections.

use std::ops::ControlFlow;

use boxmin::{Device, Method, Model, Options, Precision, Problem, Solution, Status};

use crate::support::{Folder, assert_known_failures, boxmin, data, on, own, solve, table};

/// Newton steps on the augmented Lagrangian, the working-set method, and a box method on the augmented Lagrangian.
const METHODS: [Method; 3] = [Method::Penalty, Method::Wsm, Method::Lbfgs];

/// Problem 71 of Hock and Schittkowski.
const HS71: &str = "
    var a >= 1, <= 5, := 1; var b >= 1, <= 5, := 5; var c >= 1, <= 5, := 5; var d >= 1, <= 5, := 1;
    minimize f: a * d * (a + b + c) + c;
    s.t. product: a * b * c * d >= 25;
    s.t. sphere: a^2 + b^2 + c^2 + d^2 = 40;";

fn by(method: Method) -> Options {
    let mut options = on(Device::Cpu);
    options.method = method;
    options
}

fn solve_text(text: &str, method: Method) -> Solution {
    solve(&Model::parse(text).unwrap(), &by(method))
}

fn paper(name: &str, parameters: &[(&str, f64)]) -> Model {
    let mut model = Model::open(own(&format!("examples/papers/{name}.mod"))).unwrap();
    for &(name, value) in parameters {
        model.set(name, value).unwrap();
    }
    model
}

#[track_caller]
fn assert_near(found: &[f64], expected: &[f64], tolerance: f64) {
    let is_near = |(found, expected): (&f64, &f64)| (found - expected).abs() <= tolerance;
    assert!(found.len() == expected.len() && found.iter().zip(expected).all(is_near), "{found:?} is not {expected:?}");
}

#[track_caller]
fn assert_solved(solution: &Solution, optimum: f64, case: impl std::fmt::Debug) {
    let Solution { status, objective, message, methods, .. } = solution;
    let is_right = *status == Status::Converged && (objective - optimum).abs() <= 1e-7 * optimum.abs() + 1e-30;
    assert!(is_right, "{case:?} by {methods:?}: {status} at {objective:e}, not {optimum:e}: {message}");
}

#[test]
fn each_method_for_constraints_reports_its_own_name() {
    for (method, name) in [
        (Method::InteriorPoint, "interior-point"),
        (Method::AugmentedLagrangian, "augmented-lagrangian"),
        (Method::Penalty, "penalty"),
    ] {
        let solution = solve_text(HS71, name.parse().unwrap());
        assert_solved(&solution, 17.014017289, name);
        assert_eq!(solution.methods[0], method);
        assert_eq!(solution.methods.iter().any(|&inner| inner != method), method == Method::AugmentedLagrangian);
    }
}

#[test]
fn wsm_ends_at_the_points_of_zhong_and_zhou() {
    let cases = [
        (1, [0.0, 0.0], [0.0011, 0.0033]),
        (1, [0.5, 1.5], [1.0, 1.0]),
        (1, [0.0, 1.0], [0.0011, 0.0033]),
        (2, [1.0, -1.0], [1.0, 1.0]),
        (2, [1.25, 7.0_f64.sqrt() / 4.0], [1.0, 1.0]),
        (3, [-1.0, -8.0], [-3.1757, -7.8198]),
        (3, [-5.0, 0.0], [-3.1302, -1.5821]),
        (4, [-1.0, -1.0], [0.0898, -0.7127]),
    ];
    for (example, [first, second], end) in cases {
        let model = paper(&format!("zhong_zhou_{example}"), &[("start1", first), ("start2", second)]);
        let solution = solve(&model, &by(Method::Wsm));
        assert_eq!((solution.status, &solution.methods[..]), (Status::Converged, &[Method::Wsm][..]));
        assert_near(&solution.x, &end, 1e-4);
    }
}

#[test]
fn wsm_descends_through_feasible_points() {
    for model in [paper("zhong_zhou_2", &[]), Model::parse(HS71).unwrap()] {
        let mut values = Vec::new();
        let solution = Problem::new(&model).unwrap().solve_with(&by(Method::Wsm), |progress| {
            // An infeasible start has to be made feasible first.
            if progress.infeasibility <= 1e-10 {
                values.push(progress.objective);
            } else {
                assert!(values.is_empty(), "{}", progress.infeasibility);
            }
            ControlFlow::Continue(())
        });
        assert_eq!(solution.unwrap().status, Status::Converged);
        assert!(values.len() > 2 && values.is_sorted_by(|old, new| *new <= old + 1e-10), "{values:?}");
    }
}

#[test]
fn the_lp_of_friedlander_and_martinez_is_solved_on_both_devices() {
    let small = [50, 100, 200, 300, 400, 500].into_iter().flat_map(|n| METHODS.map(|method| (n, by(method))));
    for (n, options) in small.chain([Device::Cpu, Device::Gpu].map(|device| (100_000, on(device)))) {
        let solution = solve(&paper("friedlander_martinez", &[("n", n.into())]), &options);
        assert_solved(&solution, 10.0 * f64::from(n) / 3.0 + 40.0 / 9.0, n);
        assert_near(&solution.x[..4], &[10.0, 0.0, 5.0, 2.5], 1e-6);
        assert_eq!(solution.gpu.is_some_and(|gpu| gpu.iterations > 0), options.device == Device::Gpu);
    }
}

#[test]
fn a_gpu_solves_nonlinear_constraints_in_each_precision() {
    let mut options = on(Device::Gpu);
    assert_solved(&solve(&Model::parse(HS71).unwrap(), &options), 17.014_017_289, "auto");
    options.precision = Precision::F32;
    options.tol = Some(1e-3);
    let solution = solve(&Model::parse(HS71).unwrap(), &options);
    assert_eq!((solution.status, solution.precision), (Status::Converged, Precision::F32), "{}", solution.message);
    assert_near(&[solution.objective], &[17.014], 1e-2);
}

#[test]
fn multipliers_are_rates_of_change_in_the_models_sense() {
    for (sense, sign) in [("minimize", 1.0), ("maximize", -1.0)] {
        let model = |[bound, disc, line]: [f64; 3]| {
            format!(
                "var x; var y; var z >= {bound}; var w; {sense} f: {sign} * ((x - 3)^2 + (y - 2)^2 + z + w^2);
                 s.t. disc: 1 <= x^2 + y^2 + z <= {disc}; s.t. line: x + w = {line}; s.t. idle: x + y >= -9;"
            )
        };
        let sides = [0.5, 4.0, 3.0];
        let rates: [f64; 3] = std::array::from_fn(|k| {
            let [above, below] = [1e-4, -1e-4].map(|shift| {
                let moved = std::array::from_fn(|i| sides[i] + if i == k { shift } else { 0.0 });
                solve_text(&model(moved), Method::Auto).objective
            });
            (above - below) / 2e-4
        });
        for method in METHODS {
            let solution = solve_text(&model(sides), method);
            assert_near(&solution.multipliers, &[0.0, 0.0, rates[0], 0.0], 1e-5);
            assert_near(&solution.constraint_multipliers, &[rates[1], rates[2], 0.0], 1e-5);
            assert_eq!(solution.at_lower().collect::<Vec<_>>(), [2]);
        }
    }
}

#[test]
fn a_json_point_names_the_constraints_multipliers_and_is_a_start() {
    let folder = Folder::new();
    let model = folder.file("area.mod", "var x >= 0; var y >= 0; maximize a: x * y; s.t. fence: 2 * x + y <= 100;");
    let point = folder.path("point.json");
    assert_eq!(boxmin(&["solve", &model, "--out", &point]).code, 0);
    let written: serde_json::Value = serde_json::from_slice(&std::fs::read(&point).unwrap()).unwrap();
    assert_eq!(written["constraint_names"][0], "fence");
    assert_near(&[written["constraint_multipliers"][0].as_f64().unwrap()], &[25.0], 1e-6);
    assert_near(&[boxmin(&["solve", &model, "--start", &point, "--json"]).number("objective")], &[1250.0], 1e-6);
}

#[test]
fn awkward_problems_converge_at_the_right_value() {
    let cases = [
        ("var x; var y; minimize f: 1e-12 * (x + y); s.t. c: 1e10 * (x^2 + y^2) <= 2e10;", -2e-12),
        ("var x; var y; minimize f: 1e12 * (x + y); s.t. c: 1e-10 * (x^2 + y^2) <= 2e-10;", -2e12),
        ("var x; var y; minimize f: (x - 3e-9)^2 + (y - 1e-9)^2; s.t. c: x + y <= 2e-9;", 2e-18),
        ("var x; var y; minimize f: x + y; s.t. c: x^2 + y^2 <= 2e16;", -2e8),
        ("var x >= 0; var y >= 0; maximize f: x; s.t. c: 1e-12 * x + y <= 1;", 1e12),
        // Infinite slopes at the start, and then none at all.
        ("var x >= 0; var y >= 0; maximize f: sqrt(x) + sqrt(y); s.t. c: x + 2 * y <= 3;", 4.5_f64.sqrt()),
        ("var x; var y; minimize f: x * y; s.t. c: x^2 + y^2 = 2;", -1.0),
        ("var x; var y; minimize f: x^2 + y^2; s.t. c: x + y = 2; s.t. again: 2 * x + 2 * y = 4;", 2.0),
        ("var x := 1; var y; minimize f: 0; s.t. c: x^2 + y^2 = 4; s.t. d: y = x^3;", 0.0),
        ("var x >= 2; var y <= 9; minimize f: (x - 1)^2 + (y - x)^2;", 1.0),
        // The start is a saddle, and then the solution.
        ("var x >= 0; var y >= 0; maximize f: x * y; s.t. c: 2 * x + y <= 100;", 1250.0),
        ("var x; var y; minimize f: x * y; s.t. c: x^2 + y^2 <= 2;", -1.0),
        ("var x; var y; minimize f: x^4 + y^2; s.t. c: x^2 + y^2 <= 2;", 0.0),
        (HS71, 17.014_017_289),
    ];
    for (text, optimum) in cases {
        METHODS.into_iter().for_each(|method| assert_solved(&solve_text(text, method), optimum, text));
    }
}

#[test]
fn an_infeasible_problem_names_its_violated_constraints() {
    let cases = [
        "var x; var y; minimize f: x; s.t. idle: x - y <= 100; s.t. high: x + y >= 2; s.t. low: x + y <= 1;",
        "var x; var y; minimize f: x; s.t. idle: x - y <= 100; s.t. high: x + y >= 3; s.t. low: x^2 + y^2 <= 1;",
        "var x >= 0, <= 1; var y >= 0, <= 1; minimize f: 0; s.t. high: x + y >= 3; s.t. low: x - y <= -4;",
    ];
    for (text, method) in cases.into_iter().flat_map(|text| METHODS.map(|method| (text, method))) {
        let Solution { status, message, infeasibility, .. } = solve_text(text, method);
        assert_eq!(status, Status::Infeasible, "{text} by {method}: {message}");
        assert!(message.contains("high by") && message.contains("low by") && !message.contains("idle"), "{message}");
        assert!(infeasibility >= 0.5);
    }
}

#[test]
fn a_ray_is_unbounded() {
    let cases = [
        "var x >= 0; var y >= 0; maximize f: x + y; s.t. c: x - 2 * y <= 1;",
        "var x; var y; var z >= 0; minimize f: (z - 1)^2 - x; s.t. c: x - 3 * y + z = 1;",
        "var x := 1; var y := 1; minimize f: -x * y; s.t. c: x + y >= 1; s.t. d: x - y <= 2;",
    ];
    for (text, method) in cases.into_iter().flat_map(|text| METHODS.map(|method| (text, method))) {
        assert_eq!(solve_text(text, method).status, Status::Unbounded, "{text} by {method}");
    }
}

#[test]
fn budgets_and_the_callback_stop_every_method() {
    let mut problem = Problem::new(&Model::parse(HS71).unwrap()).unwrap();
    for mut options in METHODS.map(by) {
        let stop = |iterations| if iterations < 2 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) };
        let solution = problem.solve_with(&options, |progress| stop(progress.iterations)).unwrap();
        assert_eq!((solution.status, solution.iterations), (Status::Interrupted, 2));
        for max_iter in [0, 2] {
            options.max_iter = max_iter;
            let solution = problem.solve(&options).unwrap();
            assert_eq!((solution.status, solution.iterations), (Status::IterationLimit, max_iter));
            assert!(solution.infeasibility <= 12.0 && solution.x.iter().all(|x| (1.0..=5.0).contains(x)));
        }
        options.time_limit = Some(std::time::Duration::ZERO);
        assert_eq!(problem.solve(&options).unwrap().status, Status::TimeLimit);
    }
}

#[test]
fn tol_bounds_the_reported_measures() {
    for mut options in METHODS.map(by) {
        options.tol = Some(1e-9);
        let solution = solve(&Model::parse(HS71).unwrap(), &options);
        assert!(solution.status == Status::Converged && solution.optimality.max(solution.infeasibility) <= 1e-9);
        options.tol = Some(1e-30);
        let solution = solve(&Model::parse(HS71).unwrap(), &options);
        let is_exact = solution.optimality.max(solution.infeasibility) <= 1e-30;
        assert_eq!(solution.status, if is_exact { Status::Converged } else { Status::Stalled });
        assert_near(&[solution.objective], &[17.014_017_289], 1e-6);
    }
}

#[test]
fn bad_input_is_refused() {
    let folder = Folder::new();
    let run = |text: &str, options: &[&str]| boxmin(&[&["solve", &folder.file("bad.mod", text)], options].concat());
    run("var x; var y; minimize f: x; s.t. crossed: 2 <= x + y <= 1;", &[]).refuses(&["crossed", "2.0", "1.0"]);
    run("var x; var y; minimize f: x; s.t. c: log(x + y) <= 1;", &[]).refuses(&["not finite at the start", "log"]);
    run(HS71, &["--method", "wsm", "--device", "gpu"]).refuses(&["wsm", "CPU"]);
}

#[test]
#[ignore = "needs BOXMIN_DATA"]
fn the_linear_and_quadratic_collections_are_solved() {
    let data = data();
    let mut options = on(Device::Cpu);
    options.max_iter = 60;
    for (folder, extension) in [("netlib", "mps"), ("qps", "qps")] {
        for row in table(data.join(folder).join("reference.tsv")) {
            let model = Model::open(data.join(folder).join(&row["name"]).with_extension(extension)).unwrap();
            assert_solved(&solve(&model, &options), row["optimum"].parse().unwrap(), &row["name"]);
        }
    }
}

#[test]
#[ignore = "needs BOXMIN_DATA"]
fn netlib_programs_with_their_sense_reversed_are_unbounded() {
    let data = data();
    let folder = Folder::new();
    let mut options = on(Device::Cpu);
    options.max_iter = 100;
    for name in ["adlittle", "blend", "bore3d", "brandy", "scagr7", "stocfor1", "vtpbase"] {
        let text = std::fs::read_to_string(data.join(format!("netlib/{name}.mps"))).unwrap();
        let model = Model::open(folder.file("reversed.mps", text.replacen("ROWS", "OBJSENSE MAX\nROWS", 1))).unwrap();
        assert_eq!(solve(&model, &options).status, Status::Unbounded, "{name}");
    }
}

#[test]
#[ignore = "needs BOXMIN_DATA"]
fn the_small_constrained_models_of_cute_are_solved() {
    let data = data();
    let mut options = on(Device::Cpu);
    options.tol = Some(1e-6);
    options.max_iter = 500;
    let mut count = 0;
    let mut missed = Vec::new();
    for row in table(data.join("cute/reference.tsv")).iter().filter(|row| row["kind"] == "constrained") {
        let problem =
            Model::open(data.join(format!("cute/{}.mod", row["name"]))).and_then(|model| Problem::new(&model));
        assert_eq!(problem.is_ok(), row["name"] != "batch", "{}: {:?}", row["name"], problem.err());
        let (Ok(best), Ok(..=100)) = (row["best_f"].parse::<f64>(), row["n"].parse::<u32>()) else { continue };
        let sign = if row["sense"] == "maximize" { -1.0 } else { 1.0 };
        let is_solved = problem.and_then(|mut problem| problem.solve(&options)).is_ok_and(|solution| {
            solution.status == Status::Converged && sign * (solution.objective - best) <= 1e-4 * best.abs().max(1.0)
        });
        count += 1;
        missed.extend((!is_solved).then(|| row["name"].clone()));
    }
    assert_eq!(count, 203);
    let has_integers = "batch";
    let reach_the_iteration_limit = "cresc100 cresc50 deconvc";
    let converge_above_the_best_known = "bt4 degenlpb snake womflet";
    let known = [has_integers, reach_the_iteration_limit, converge_above_the_best_known].join(" ");
    assert_known_failures("auto", missed, &known);
}
