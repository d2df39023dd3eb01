//! A program that uses all of the Rust API of release 23790c0. It is never edited.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::ops::{ControlFlow, Range};
use std::str::FromStr;
use std::time::Duration;

use boxmin::{
    Adapter, Array, Batch, BatchSolution, Builder, Data, Device, Error, ErrorKind, Expression, GpuUsage,
    Identification, Instances, Method, Model, Operand, Options, Precision, Problem, Progress, Relation, Result, Secant,
    Seconds, Solution, Status, adapters,
};
use serde_json::{json, to_value};

/// With y = (-1, 0.25, 3), the solution is (0, 0.25, 1) and the minimum 5.
const CLIP: &str = "param n; param y {1..n}; var x {1..n} >= 0, <= 1; minimize f: sum {i in 1..n} (x[i] - y[i])^2;";
const ROSENBROCK: &str = "var x := -1.2; var y := 1; minimize f: (1 - x)^2 + 100 * (y - x^2)^2;";
/// With y = (1, 2, 4), the slope is 17/14 and the minimum 5/14.
const LINE: &str = "param y {1..3}; var slope >= 0; minimize f: sum {i in 1..3} (slope * i - y[i])^2;";

#[track_caller]
fn assert_near(found: &[f64], expected: &[f64]) {
    let is_near = |(found, expected): (&f64, &f64)| (found - expected).abs() <= 1e-5;
    assert!(found.len() == expected.len() && found.iter().zip(expected).all(is_near), "{found:?} is not {expected:?}");
}

fn on(device: Device) -> Options {
    let mut options = Options::default();
    options.device = device;
    options
}

fn clip() -> Result<Model> {
    let mut model = Model::parse(CLIP)?;
    model.set("y", vec![-1.0, 0.25, 3.0])?;
    Ok(model)
}

fn solve(model: &Model) -> Result<Solution> {
    Problem::new(model)?.solve(&on(Device::Cpu))
}

fn kind<T>(result: Result<T>) -> Option<ErrorKind> {
    result.err().map(|error| error.kind())
}

#[test]
fn the_types_keep_their_traits() {
    fn value<T: Clone + Debug + Send + Sync + Unpin + 'static>() {}
    fn comparable<T: PartialEq>() {}
    fn defaulted<T: Default>() {}
    fn handle<T: Copy + Debug>() {}
    fn key<T: Eq + Hash>() {}
    fn error<T: std::error::Error>() {}
    fn shared<T: Debug + Send + Sync + 'static>() {}
    fn sent<T: Send>() {}
    fn printed<T: Debug>() {}
    fn operand<T: Operand>() {}
    let _ = [value::<Adapter>, value::<BatchSolution>, value::<Data>, value::<Error>, value::<ErrorKind>];
    let _ = [value::<GpuUsage>, value::<Model>, value::<Options>, value::<Seconds>, value::<Solution>];
    let _ = [comparable::<Data>, comparable::<GpuUsage>, comparable::<Options>, comparable::<Seconds>];
    let _ = [defaulted::<Builder>, defaulted::<GpuUsage>, defaulted::<Seconds>];
    let _ = [handle::<Array<'_, 2>>, handle::<Expression<'_>>, handle::<Relation<'_>>, handle::<Instances<'_>>];
    let _ = [handle::<ErrorKind>, handle::<Seconds>, key::<Status>, error::<Error>, printed::<Builder>];
    let _ = [shared::<Batch>, shared::<Instances<'static>>, sent::<Problem<'_>>, sent::<Builder>];
    let _ = [operand::<f64>, operand::<i32>, operand::<usize>, operand::<Expression<'_>>];
    let other_error: Result<u8, String> = Ok(1);
    assert_eq!(other_error, Ok(1));
}

#[test]
fn the_choices_keep_their_names() {
    fn check<T>(choices: &[(T, &str)])
    where
        T: Copy + Debug + Display + Eq + FromStr<Err = Error> + Send + Sync,
    {
        for &(choice, name) in choices {
            assert_eq!(choice.to_string(), name);
            assert_eq!(name.parse::<T>().unwrap(), choice);
        }
        assert_eq!(kind("no such choice".parse::<T>()), Some(ErrorKind::Options));
    }
    check(&[(Device::Auto, "auto"), (Device::Cpu, "cpu"), (Device::Gpu, "gpu")]);
    check(&[(Precision::Auto, "auto"), (Precision::F32, "f32"), (Precision::F64, "f64")]);
    check(&[(Secant::Modified, "modified"), (Secant::Plain, "plain")]);
    check(&[(Identification::Multiplier, "multiplier"), (Identification::Gradient, "gradient")]);
    check(&[
        (Method::Auto, "auto"),
        (Method::Lbfgs, "lbfgs"),
        (Method::PasLbfgs, "pas-lbfgs"),
        (Method::Qnas, "qnas"),
        (Method::Newton, "newton"),
        (Method::Face, "face"),
        (Method::Lm, "lm"),
        (Method::Wsm, "wsm"),
        (Method::Penalty, "penalty"),
    ]);
    check(&[
        (Status::Converged, "converged"),
        (Status::IterationLimit, "iteration_limit"),
        (Status::TimeLimit, "time_limit"),
        (Status::Stalled, "stalled"),
        (Status::Unbounded, "unbounded"),
        (Status::Infeasible, "infeasible"),
        (Status::Interrupted, "interrupted"),
        (Status::Invalid, "invalid"),
    ]);
    let serialised = json!([Device::Cpu, Precision::F32, Method::PasLbfgs, Status::TimeLimit]);
    assert_eq!(serialised, json!(["cpu", "f32", "pas-lbfgs", "time_limit"]));
}

#[test]
fn the_options_keep_their_types_and_defaults() {
    let options = Options::default();
    assert_eq!([options.method, Method::default()], [Method::Auto; 2]);
    assert_eq!([options.device, Device::default()], [Device::Auto; 2]);
    assert_eq!([options.precision, Precision::default()], [Precision::Auto; 2]);
    assert_eq!([options.secant, Secant::default()], [Secant::Modified; 2]);
    assert_eq!([options.identification, Identification::default()], [Identification::Multiplier; 2]);
    assert_eq!(options.tol, None::<f64>);
    assert_eq!(options.max_iter, 100_000_u64);
    assert_eq!(options.time_limit, None::<Duration>);
    assert_eq!(options.threads, None::<usize>);
    assert_eq!(options.history, 10_usize);
}

#[test]
fn a_solution_has_its_fields() -> Result<()> {
    let solution = solve(&clip()?)?;
    assert_eq!(solution.status, Status::Converged);
    assert_ne!(solution.message, String::new());
    assert_near(&[solution.objective, solution.optimality, solution.infeasibility], &[5.0, 0.0, 0.0]);
    assert_eq!(solution.variable("x"), Some(&solution.x[..]));
    assert_eq!(solution.variable("y"), None);
    assert_eq!(solution.at_lower().collect::<Vec<usize>>(), [0]);
    assert_eq!(solution.at_upper().collect::<Vec<usize>>(), [2]);
    assert!(solution.iterations >= 1_u64 && solution.evaluations >= 1_u64);
    assert_eq!(solution.precision, Precision::F64);
    assert_eq!(solution.gpu, None::<GpuUsage>);
    let Seconds { setup, solve, .. } = solution.seconds;
    assert!(setup >= 0.0_f64 && solve >= 0.0_f64);
    let serialised = to_value(solution.seconds).unwrap();
    assert!(serialised["setup"] == setup && serialised["solve"] == solve);

    let methods: Vec<Method> = solution.methods;
    assert!(!methods.is_empty() && !methods.contains(&Method::Auto));
    let [x, multipliers, of_constraints]: [Vec<f64>; 3] =
        [solution.x, solution.multipliers, solution.constraint_multipliers];
    assert_near(&x, &[0.0, 0.25, 1.0]);
    assert_near(&multipliers, &[2.0, 0.0, -4.0]);
    assert_near(&of_constraints, &[]);
    Ok(())
}

#[test]
fn each_method_solves_and_reports_itself() -> Result<()> {
    let mut options = on(Device::Cpu);
    options.tol = Some(1e-7);
    options.threads = Some(1);
    options.history = 5;
    options.secant = Secant::Plain;
    options.identification = Identification::Gradient;
    let mut problem = Problem::new(&clip()?)?;
    for method in [Method::Lbfgs, Method::PasLbfgs, Method::Qnas, Method::Newton, Method::Face, Method::Lm] {
        options.method = method;
        let solution = problem.solve(&options)?;
        assert!(solution.status == Status::Converged && solution.optimality <= 1e-7, "{method}");
        assert_eq!(solution.methods, [method]);
        assert_near(&solution.x, &[0.0, 0.25, 1.0]);
    }
    let area = Model::parse("var x >= 0, := 1; var y >= 0, := 1; maximize a: x * y; s.t. fence: 2 * x + y <= 4;")?;
    for method in [Method::Wsm, Method::Penalty] {
        options.method = method;
        let solution = Problem::new(&area)?.solve(&options)?;
        assert!(solution.status == Status::Converged && solution.methods.contains(&method), "{method}");
        assert_near(&solution.x, &[1.0, 2.0]);
        assert_near(&solution.constraint_multipliers, &[1.0]);
        assert_near(&[solution.objective, solution.infeasibility], &[2.0, 0.0]);
    }
    let mut line = Model::parse(LINE)?;
    line.set("y", vec![1.0, 2.0, 4.0])?;
    options.method = Method::Lm;
    let errors: Option<Vec<f64>> = Problem::new(&line)?.solve(&options)?.standard_errors;
    assert_near(&errors.unwrap(), &[(5.0_f64 / 14.0 / 2.0 / 14.0).sqrt()]);
    Ok(())
}

#[test]
fn an_unfinished_solve_is_a_status() -> Result<()> {
    let mut problem = Problem::new(&Model::parse(ROSENBROCK)?)?;
    let mut options = on(Device::Cpu);
    options.method = Method::Lbfgs;
    let mut last_x: Vec<f64> = Vec::new();
    let solution = problem.solve_with(&options, |progress: &Progress<'_>| {
        let [objective, optimality, infeasibility, seconds]: [f64; 4] =
            [progress.objective, progress.optimality, progress.infeasibility, progress.seconds];
        assert!(objective < 24.2 && optimality > 0.0 && infeasibility == 0.0 && seconds >= 0.0);
        assert!(progress.method == Method::Lbfgs && progress.evaluations >= progress.iterations);
        last_x = progress.x().unwrap();
        if progress.iterations < 3_u64 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    assert_eq!((solution.status, solution.iterations, solution.x), (Status::Interrupted, 3, last_x));
    options.max_iter = 2;
    assert_eq!(problem.solve(&options)?.status, Status::IterationLimit);
    options.time_limit = Some(Duration::ZERO);
    assert_eq!(problem.solve(&options)?.status, Status::TimeLimit);

    assert_eq!(solve(&Model::parse("var x >= 0; maximize f: x;")?)?.status, Status::Unbounded);
    let apart = Model::parse("var x; var y; minimize f: x^2; s.t. high: x + y >= 2; s.t. low: x + y <= 1;")?;
    assert_eq!(solve(&apart)?.status, Status::Infeasible);
    Ok(())
}

#[test]
fn bad_input_is_an_error_of_its_kind() -> Result<()> {
    assert_eq!(kind(Model::parse("var x; minimize f: x +;")), Some(ErrorKind::Model));
    assert_eq!(kind(Model::open("no such file.mod")), Some(ErrorKind::File));
    assert_eq!(kind(Data::dense(&[2, 2], vec![1.0])), Some(ErrorKind::Data));
    assert_eq!(kind(Data::sparse(1, 1, [(1, 0, 1.0)])), Some(ErrorKind::Data));
    let error: Error = clip()?.set("absent", 1.0).unwrap_err();
    assert!(error.to_string().contains("absent") && error.kind() != ErrorKind::Device);
    let mut problem = Problem::new(&clip()?)?;
    assert_eq!(kind(problem.set_start(vec![0.0])), Some(ErrorKind::Data));
    assert_eq!(kind(problem.set_bounds(vec![0.0], vec![1.0])), Some(ErrorKind::Data));
    let mut options = on(Device::Cpu);
    options.tol = Some(-1.0);
    assert_eq!(kind(problem.solve(&options)), Some(ErrorKind::Options));
    Ok(())
}

#[test]
fn data_comes_from_arrays_and_files() -> Result<()> {
    let dense = Data::dense(&[2, 2], vec![2.0, 0.0, 1.0, 4.0])?;
    let sparse = Data::sparse(2, 2, vec![(1, 1, 3.0), (0, 0, 2.0), (1, 0, 1.0), (1, 1, 1.0)])?;
    assert_eq!((sparse.shape(), sparse.values()), (&[2_usize, 2][..], &[2.0, 1.0, 4.0][..]));
    assert_eq!(Data::from(2.0), Data::dense(&[], vec![2.0])?);
    assert_eq!(Data::from(vec![2.0]), Data::dense(&[1], vec![2.0])?);
    let by_dense = "param A {1..2, 1..2}; param b; var x {1..2};
        minimize f: sum {i in 1..2} (sum {j in 1..2} A[i,j] * x[j] - b)^2;";
    let by_sparse = "set S within {1..2, 1..2}; param A {S}; param b; var x {1..2};
        minimize f: sum {i in 1..2} (sum {(i,j) in S} A[i,j] * x[j] - b)^2;";
    for (text, matrix) in [(by_dense, dense), (by_sparse, sparse)] {
        let mut model = Model::parse(text)?;
        model.set("A", matrix)?;
        model.set("b", 2.0)?;
        assert_near(&solve(&model.clone())?.x, &[1.0, 0.25]);
    }

    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str, text: &str| {
        std::fs::write(folder.path().join(name), text).unwrap();
        folder.path().join(name)
    };
    let mut model = Model::open(file("clip.mod", CLIP))?;
    model.read_dat(file("clip.dat", "param n := 3; param y := 1 -1 2 0.25 3 3;"))?;
    assert_near(&solve(&model)?.x, &[0.0, 0.25, 1.0]);
    let mps = "NAME T\nROWS\n N COST\n G SUM\nCOLUMNS\n X COST 1 SUM 1\n Y COST 2 SUM 1\nRHS\n R SUM 3\nENDATA\n";
    assert_near(&solve(&Model::open(file("linear.mps", mps))?)?.x, &[3.0, 0.0]);
    Ok(())
}

#[test]
fn a_closure_may_borrow_and_a_problem_takes_new_bounds_and_starts() -> Result<()> {
    let target = vec![3.0, 1.0];
    let mut calls = 0_u64;
    let mut problem: Problem<'_> = Problem::from_fn(vec![0.0; 2], |x: &[f64], gradient: &mut [f64]| {
        calls += 1;
        (0..2).for_each(|i| gradient[i] = 2.0 * (x[i] - target[i]));
        (0..2).map(|i| (x[i] - target[i]).powi(2)).sum()
    });
    assert_near(&problem.solve(&Options::default())?.x, &target);
    problem.set_bounds(vec![0.0, f64::NEG_INFINITY], vec![2.0, f64::INFINITY])?;
    problem.set_start(vec![1.0, 5.0])?;
    assert_eq!(problem.start(), &[1.0, 5.0]);
    let solution = problem.solve(&Options::default())?;
    drop(problem);
    assert_near(&solution.x, &[2.0, 1.0]);
    assert_near(&solution.multipliers, &[-2.0, 0.0]);
    assert!(calls >= 2);

    // A problem outlives its model.
    let mut problem: Problem<'static> = Problem::new(&clip()?)?;
    problem.set_bounds(vec![-2.0; 3], vec![2.0; 3])?;
    assert_near(&problem.solve(&Options::default())?.x, &[-1.0, 0.25, 2.0]);
    Ok(())
}

#[test]
fn a_gpu_is_listed_and_solves_models_and_shaders() -> Result<()> {
    let listed: Vec<Adapter> = adapters();
    let best = listed.first().expect("this test needs an adapter");
    let _: [&String; 2] = [&best.name, &best.backend];
    let _: [bool; 4] = [best.is_software, best.has_f64, best.has_subgroups, best.has_timestamps];
    assert!(best.max_buffer_bytes > 0_u64 && best.max_binding_bytes > 0_u64 && best.max_bindings > 0_u32);
    assert_eq!(to_value(best).unwrap()["name"], best.name);

    let source =
        "fn term(i: u32) -> Term { let miss = x(i) - data(min(i, N - 1u)); return Term(miss * miss, 2.0 * miss); }";
    let mut by_shader = Problem::from_wgsl(vec![0.0; 3], source, vec![-1.0, 0.25, 3.0])?;
    by_shader.set_bounds(vec![0.0; 3], vec![1.0; 3])?;
    let mut options = on(Device::Gpu);
    options.method = Method::Lbfgs;
    options.precision = Precision::F32;
    options.tol = Some(1e-5);
    for mut problem in [by_shader, Problem::new(&clip()?)?] {
        let solution = problem.solve(&options)?;
        assert_eq!((solution.status, solution.precision), (Status::Converged, Precision::F32));
        assert_near(&solution.x, &[0.0, 0.25, 1.0]);
        let usage: GpuUsage = solution.gpu.unwrap();
        assert!(
            [usage.iterations, usage.dispatches, usage.readbacks, usage.bytes_read_back].iter().all(|&n| n > 0_u64)
        );
        assert_eq!(to_value(&usage).unwrap()["adapter"], usage.adapter);
        let _: (String, BTreeMap<String, f64>) = (usage.adapter, usage.kernel_seconds);
    }
    assert!(Problem::from_wgsl(vec![0.0], "fn term(", Vec::new()).is_err());
    Ok(())
}

#[test]
fn the_builder_writes_a_model() -> Result<()> {
    let builder = Builder::new();
    let target: Array<'_, 2> = builder.data("target", [2, 2], vec![1.0, 2.0, 3.0, 4.0]);
    let scale: Expression<'_> = builder.parameter("scale", 5.0);
    let x = builder.variables("x", [2, 2], |[i, j]| (0, f64::INFINITY, i + j));
    let y = builder.variable("y", -10.0, 10, builder.constant(1.0));
    let misfit = builder.sum(0..2, |i| builder.sum(0..2_usize, |j| (x.at([i, j]) - scale * target.at([i, j])).pow(2)));
    builder.minimize(misfit + y * y);
    let relation: Relation<'_> = (x.at([0, 0]) + y).equals(3);
    builder.constrain("equal", relation);
    builder.constrain("low", x.at([0, 1]).at_least(2.5));
    builder.constrain("high", x.at([1, 1]).at_most(3.5));
    builder.constrain_each("idle", [2], |[i]| (x.at([i, i]) - y).between(-20, 20.0));
    let mut model: Model = builder.build()?;
    model.set("scale", 1.0)?;
    let solution = solve(&model)?;
    assert_near(solution.variable("x").unwrap(), &[2.0, 2.5, 3.0, 3.5]);
    assert_near(solution.variable("y").unwrap(), &[1.0]);
    builder.maximize(y);
    assert_eq!(kind(builder.build()), Some(ErrorKind::Model));
    Ok(())
}

#[test]
fn each_operation_of_an_expression_has_its_value() -> Result<()> {
    let at = 0.3_f64;
    let cases: [(fn(Expression<'_>) -> Expression<'_>, f64); 30] = [
        (|x| (-x).abs(), at),
        (|x| (x + 2).floor(), 2.0),
        (|x| x.sqrt(), at.sqrt()),
        (|x| x.exp(), at.exp()),
        (|x| x.expm1(), at.exp_m1()),
        (|x| x.log(), at.ln()),
        (|x| x.log1p(), at.ln_1p()),
        (|x| x.log10(), at.log10()),
        (|x| x.sin(), at.sin()),
        (|x| x.cos(), at.cos()),
        (|x| x.tan(), at.tan()),
        (|x| x.asin(), at.asin()),
        (|x| x.acos(), at.acos()),
        (|x| x.atan(), at.atan()),
        (|x| x.sinh(), at.sinh()),
        (|x| x.cosh(), at.cosh()),
        (|x| x.tanh(), at.tanh()),
        (|x| x.asinh(), at.asinh()),
        (|x| (x + 1.0).acosh(), (at + 1.0).acosh()),
        (|x| x.atanh(), at.atanh()),
        (|x| x.pow(x), at.powf(at)),
        (|x| x.min(0.1), 0.1),
        (|x| x.max(2), 2.0),
        (|x| x.atan2(-2), at.atan2(-2.0)),
        (|x| x.if_less(1, x, 7.0), at),
        (|x| x.if_less(0, x, 7.0), 7.0),
        (|x| (x - 1.5) * 2.5 / 4.0 + x / (x * x), (at - 1.5) * 2.5 / 4.0 + 1.0 / at),
        (|x| (x - 1_usize) * 2_i32 / 4_usize, (at - 1.0) / 2.0),
        (|x| 1.5 + 2.5 * (3.5 - 4.5 / x), 1.5 + 2.5 * (3.5 - 4.5 / at)),
        (|x| 1 + 2 * (3 - 4 / x), 1.0 + 2.0 * (3.0 - 4.0 / at)),
    ];
    for (operation, expected) in cases {
        let builder = Builder::default();
        builder.maximize(operation(builder.variable("x", at, at, at)));
        assert_near(&[solve(&builder.build()?)?.objective], &[expected]);
    }
    Ok(())
}

#[test]
fn a_batch_has_its_columns() -> Result<()> {
    let batch: Batch = Batch::new(&Model::parse(LINE)?, &[("y", &[3])])?;
    assert_eq!(batch.variable_count(), 1_usize);
    let y = [1.0, 2.0, 4.0, -1.0, -2.0, -3.0, 1.0, f64::NAN, 3.0];
    let data: &[&[f64]] = &[&y];
    let mut instances: Instances<'_> = Instances::new(data);
    assert_eq!((instances.data.len(), instances.start, instances.starts), (1, None::<&[f64]>, 1_u32));
    instances.start = Some(&[0.5]);
    instances.starts = 2;
    for device in [Device::Cpu, Device::Gpu] {
        let fits: BatchSolution = batch.solve(&instances, &on(device))?;
        assert_eq!(fits.columns("slope"), Some::<Range<usize>>(0..1));
        assert_near(&fits.unscaled_covariance(0), &[1.0 / 14.0]);
        let covariance: Vec<f64> = fits.covariance(0);
        assert_near(&covariance, &[5.0 / 14.0 / 2.0 / 14.0]);
        let [x, objective, errors]: [Vec<f64>; 3] = [fits.x, fits.objective, fits.standard_errors];
        assert_near(&x[..2], &[17.0 / 14.0, 0.0]);
        assert_near(&objective[..2], &[5.0 / 14.0, 14.0]);
        assert_near(&errors[..1], &[covariance[0].sqrt()]);
        assert!(x[2].is_nan() && objective[2].is_nan());
        let status: Vec<Status> = fits.status;
        assert_eq!(status, [Status::Converged, Status::Converged, Status::Invalid]);
        let [singular, on_bound]: [Vec<bool>; 2] = [fits.singular, fits.on_bound];
        assert_eq!([&singular[..2], &on_bound[..2]], [[false, false], [false, true]]);
        let counts: (Vec<u64>, Vec<usize>) = (fits.iterations, fits.residual_count);
        assert!(counts.0.len() == 3 && counts.1[0] == 3 && fits.evaluations > 0_u64);
        assert_eq!((fits.infeasibility, fits.precision, fits.methods[0]), (0.0_f64, Precision::F64, Method::Lm));
        let cost: (Seconds, Option<GpuUsage>) = (fits.seconds, fits.gpu);
        assert_eq!(cost.1.is_some(), device == Device::Gpu);
    }
    let stopped = batch.solve_with(&instances, &on(Device::Cpu), |_finished: usize| ControlFlow::Break(()))?;
    assert_eq!(stopped.status[0], Status::Interrupted);
    Ok(())
}
