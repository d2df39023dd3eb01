//! The Rust interface, on the CPU.

use std::ops::ControlFlow;

use boxmin::{Batch, BatchSolution, Data, Device, ErrorKind, Instances, Method, Model, Options, Problem, Status};

use super::{PIXELS, SIDE, assert_close, assert_converged, solve, spot_batch, spot_models, spots};
use crate::support::{on, own, table};

fn batch(text: &str, varying: &[(&str, &[usize])]) -> Batch {
    Batch::new(&Model::parse(text).unwrap(), varying).unwrap()
}

fn with(change: impl FnOnce(&mut Options)) -> Options {
    let mut options = on(Device::Cpu);
    change(&mut options);
    options
}

/// All that is reported of one instance, to the last bit.
fn report(fits: &BatchSolution, instance: usize) -> String {
    let x = &fits.x[5 * instance..][..5];
    let objective = fits.objective[instance];
    let covariance = fits.covariance(instance);
    format!("{:?}", (fits.status[instance], x, objective, fits.iterations[instance], covariance))
}

#[test]
fn each_instance_ends_where_a_single_solve_does() {
    let data = spots(9);
    for mut model in spot_models() {
        let fits = solve(&spot_batch(&model), &data, &on(Device::Cpu));
        assert_converged(&fits);
        assert_eq!(fits.methods, [Method::Lm]);
        assert!(fits.on_bound.contains(&true) && fits.on_bound.contains(&false));
        for (instance, z) in data.chunks(PIXELS).enumerate() {
            model.set("z", Data::dense(&[SIDE, SIDE], z.to_vec()).unwrap()).unwrap();
            let single = Problem::new(&model).unwrap().solve(&with(|options| options.method = Method::Lbfgs)).unwrap();
            assert_close(&fits.x[5 * instance..][..5], &single.x, 1e-5);
            assert_close(&[fits.objective[instance]], &[single.objective], 1e-11);
        }
    }
}

#[test]
fn neighbours_chunks_and_threads_change_no_bit() {
    for model in spot_models() {
        let batch = spot_batch(&model);
        let clean = spots(70);
        let run = |data: &[f64], threads| {
            let data = [data];
            let mut instances = Instances::new(&data);
            instances.starts = 3;
            batch.solve(&instances, &with(|options| options.threads = Some(threads))).unwrap()
        };
        let mut spoilt = clean.clone();
        spoilt[5] = f64::NAN;
        spoilt[9 * PIXELS] = f64::INFINITY;
        let whole = run(&clean, 1);
        let beside_bad = run(&spoilt, 3);
        let tail = run(&clean[13 * PIXELS..], 2);
        for instance in 0..70 {
            match instance {
                0 | 9 => assert!(beside_bad.status[instance] == Status::Invalid && beside_bad.x[5 * instance].is_nan()),
                _ => assert_eq!(report(&beside_bad, instance), report(&whole, instance)),
            }
        }
        (13..70).for_each(|instance| assert_eq!(report(&tail, instance - 13), report(&whole, instance)));
    }
}

const LINE: &str = "
    param y {1..4}; param weight {1..4} >= 0; param low; param high;
    var offset; var slope >= low, <= high;
    minimize misfit: 7 + 0.5 * sum {i in 1..4} weight[i] * (offset + slope * i - y[i])^2;";

#[test]
fn weights_and_bounds_vary_and_errors_are_those_of_the_textbook() {
    let batch = batch(LINE, &[("y", &[4]), ("weight", &[4]), ("low", &[]), ("high", &[])]);
    let y = [1.0, 3.0, 2.0, 5.0].repeat(6);
    let weights = [[2.0; 4], [2.0, 2.0, 2.0, 0.0], [2.0; 4], [2.0; 4], [2.0; 4], [0.0, 2.0, 0.0, 0.0]].concat();
    let low = [-9.0, -9.0, 1.0, -9.0, 2.0, -9.0];
    let high = [9.0, f64::INFINITY, 1.0, 1.0, 1.0, 9.0];
    for method in [Method::Auto, Method::Lbfgs] {
        let options = with(|options| options.method = method);
        let fits = batch.solve(&Instances::new(&[&y, &weights, &low, &high]), &options).unwrap();
        assert_eq!(fits.columns("slope"), Some(1..2));
        assert!((fits.x[0].abs() < 1e-7) && fits.status[..4] == [Status::Converged; 4]);
        assert_close(&fits.x[1..8], &[1.1, 1.0, 0.5, 0.25, 1.0, 0.25, 1.0], 1e-7);
        assert_close(&fits.objective[..4], &[9.7, 8.5, 9.75, 9.75], 1e-12);
        assert_close(&fits.unscaled_covariance(0), &[1.5, -0.5, -0.5, 0.2], 1e-12);
        assert_close(&fits.covariance(0), &[1.5, -0.5, -0.5, 0.2].map(|entry| entry * 2.7 / 2.0), 1e-9);
        assert_close(&fits.standard_errors[2..6], &[3.5, 0.75, 2.75 / 12.0, 0.0].map(f64::sqrt), 1e-9);
        assert_eq!(fits.residual_count, [4, 3, 4, 4, 0, 1]);
        assert_eq!(fits.on_bound, [false, false, false, true, false, false]);
        assert_eq!(fits.singular, [false, false, false, false, false, true]);
        assert_eq!(fits.status[4..], [Status::Invalid, Status::Converged]);
        assert_eq!(fits.standard_errors[10..], [f64::INFINITY; 2]);
    }
}

#[test]
fn a_likelihood_gets_the_inverse_of_its_information() {
    let text = "param y {1..4}; var rate >= 0, := 1; maximize likelihood: sum {i in 1..4} (y[i] * log(rate) - rate);";
    let fits = solve(&batch(text, &[("y", &[4])]), &[7.0, 9.0, 12.0, 8.0], &on(Device::Cpu));
    assert_close(&[fits.x[0], fits.standard_errors[0]], &[9.0, 1.5], 1e-7);
    assert_close(&fits.objective, &[36.0 * 9_f64.ln() - 36.0], 1e-13);
}

#[test]
fn a_poisson_likelihood_gets_fishers_information_however_it_is_spelt() {
    let y = [9.0, 7.0, 0.0, 4.0, 1.0, 2.0, 0.0, 1.0];
    let head = "param y {1..8}; param w {i in 1..8} := 1; var a >= 0, := 5; var k := 0.1; var b >= 0.2, <= 0.2;
        var z {i in 1..8} = log(a * exp(-k * i) + b); var m {i in 1..8} = a * exp(-k * i) + b;";
    for objective in [
        "minimize f: sum {i in 1..8} (m[i] - y[i] * log(m[i]));",
        "maximize f: sum {i in 1..8} w[i] * (y[i] * log(m[i]) - m[i]) / 8;",
        "minimize f: sum {i in 1..8} m[i] - sum {i in 1..8: y[i] > 0} y[i] * log(m[i]);",
        "minimize f: 2 * sum {i in 1..8} (m[i] - y[i] + (if y[i] = 0 then 0 else y[i] * log(y[i] / m[i])));",
        "minimize f: sum {i in 1..8} (if y[i] > 0 then 2 * (m[i] - y[i] * log(m[i] / y[i])) else 2 * m[i]);",
        "minimize f: sum {i in 1..8} (-y[i] * log(a * exp(-k * i) + b) + a * exp(-k * i) + b);",
        "minimize f: sum {i in 1..8} (2 * m[i] - 2 * y[i] * z[i]);",
    ] {
        let mut model = Model::parse(&format!("{head} {objective}")).unwrap();
        let fits = solve(&Batch::new(&model, &[("y", &[8])]).unwrap(), &y, &on(Device::Cpu));
        assert_eq!((fits.status[0], &fits.methods[..]), (Status::Converged, &[Method::Lm][..]), "{objective}");
        let [a, k] = [fits.x[0], fits.x[1]];
        let mut score = [0.0; 2];
        let mut information = [0.0; 3];
        for (count, i) in y.iter().zip((1..).map(f64::from)) {
            let [by_a, by_k] = [1.0, -a * i].map(|factor| factor * (-k * i).exp());
            let mean = a * by_a + 0.2;
            score.iter_mut().zip([by_a, by_k]).for_each(|(sum, slope)| *sum += (count / mean - 1.0) * slope);
            information.iter_mut().zip([by_a * by_a, by_a * by_k, by_k * by_k]).for_each(|(sum, p)| *sum += p / mean);
        }
        assert!(score.iter().all(|slope| slope.abs() < 1e-5), "{objective}: {score:?}");
        let determinant = information[0] * information[2] - information[1].powi(2);
        let errors = [information[2], information[0], 0.0].map(|entry| (entry / determinant).sqrt());
        assert_close(&fits.standard_errors, &errors, 1e-9);
        // With known counts, the sum over some of them has a domain of its own.
        if objective.contains("1..8: y[i] > 0") {
            continue;
        }
        model.set("y", y.to_vec()).unwrap();
        let single = Problem::new(&model).unwrap().solve(&on(Device::Cpu)).unwrap();
        assert_close(&single.standard_errors.unwrap(), &errors, 1e-4);
    }
}

#[test]
fn empty_bins_whose_mean_vanishes_do_not_end_a_poisson_fit_early() {
    let text = "param y {1..40}; var a >= 0, := 50; var k >= 3, <= 3; var b >= 0, := 0;
        var m {i in 1..40} = a * exp(-k * i) + b;
        minimize f: sum {i in 1..40} (m[i] - (if y[i] = 0 then 0 else y[i] * log(m[i])));";
    let mut y = [0.0; 40];
    y[..3].copy_from_slice(&[5.0, 0.0, 3.0]);
    let batch = batch(text, &[("y", &[40])]);
    let exact = solve(&batch, &y, &with(|options| options.method = Method::Newton));
    let fits = solve(&batch, &y, &on(Device::Cpu));
    assert_eq!((fits.status[0], &fits.methods[..]), (Status::Converged, &[Method::Lm][..]));
    assert_close(&fits.objective, &exact.objective, 1e-7);
}

#[test]
fn exponentials_that_factor_give_the_same_fits_as_those_that_do_not() {
    // A time that varies by instance is never tabulated.
    let decay = "param t {1..90}; param y; var a := 1; var k := y / 2;
        minimize f: sum {i in 1..90} (a * exp(-k * t[i]) - 3 * exp(-y * t[i]) - sin(i) / 50)^2;";
    let ridge = "param t {1..90}; param y; var a := 1; var k := 0.999 * y;
        minimize f: sum {i in 1..90} (a * exp(k * floor(t[i]) - k * floor(t[i] + 0.5)) - 3 * exp(k / y) - sin(i))^2;";
    for (text, first, spacing, y) in [
        (decay, 0.0, 0.1, 1.0),
        (decay, 9.0, -0.1, 1.0),
        (decay, 9.0, -0.1, 300.0),
        (decay, -1.0, 0.1, 0.5),
        (ridge, 900.0, 0.1, 1.0),
    ] {
        let t: Vec<_> = (0..90).map(|i| first + spacing * f64::from(i)).collect();
        let mut model = Model::parse(text).unwrap();
        let varying = Batch::new(&model, &[("y", &[]), ("t", &[90])]).unwrap();
        let plain = varying.solve(&Instances::new(&[&[y], &t]), &on(Device::Cpu)).unwrap();
        model.set("t", t).unwrap();
        let factored = solve(&Batch::new(&model, &[("y", &[])]).unwrap(), &[y], &on(Device::Cpu));
        assert_eq!(factored.status, plain.status);
        assert_close(&factored.objective, &plain.objective, 1e-11);
    }
}

#[test]
fn any_way_of_writing_a_small_model_is_solved_whole() {
    let wide: Vec<_> = (1..=32).map(f64::from).collect();
    let cases: [(&str, Method, &[f64]); 7] = [
        (
            "var x {1..32}; minimize f: sum {i in 1..32} (x[i] - y * i / 2)^2 + sum {i in 2..32} (x[i] - x[i-1] - 1)^2;",
            Method::Bvls,
            &wide,
        ),
        (
            "var c {0..5}; minimize f: sum {k in -9..9} (sum {j in 0..5} (c[j] - y - j) * (k / 9)^j)^2;",
            Method::Lm,
            &wide[1..7],
        ),
        ("var x := 1; minimize f: sum {k in 1..9} (if k > y then (x - k)^2 / y else 0);", Method::Lm, &[6.0]),
        ("var x := 1; minimize f: sum {k in 1..9: k < y + 2} y * (x - k) * (x - k);", Method::Lm, &[2.0]),
        ("var w := 1; minimize f: sum {k in 1..9} (k^w / (sum {j in 1..9} j^w) - k^y / 285)^2;", Method::Lm, &[2.0]),
        ("var x; minimize f: log(sum {k in 1..9} (x - y * k)^2);", Method::Newton, &[10.0]),
        ("var x {1..2} >= 0, := 0; minimize f: x[1]^1.5 - 1.5 * y * x[1] + sqrt(x[2]);", Method::Newton, &[4.0, 0.0]),
    ];
    for (text, method, expected) in cases {
        let fits = solve(&batch(&format!("param y; {text}"), &[("y", &[])]), &[2.0], &on(Device::Cpu));
        assert_eq!((fits.status[0], &fits.methods[..]), (Status::Converged, &[method][..]), "{text}");
        assert_close(&fits.x, expected, 1e-7);
    }
}

#[test]
fn hard_cases_end_as_they_do_alone() {
    for case in table(own("tests/cases/expected.tsv")) {
        let model = Model::open(own(&format!("tests/cases/{}.mod", case["name"]))).unwrap();
        let fits = Batch::new(&model, &[]).unwrap().solve(&Instances::new(&[]), &on(Device::Cpu)).unwrap();
        let single = Problem::new(&model).unwrap().solve(&on(Device::Cpu));
        assert_eq!(fits.status[0], single.as_ref().map_or(Status::Invalid, |single| single.status), "{case:?}");
        if let (Ok(single), Status::Converged) = (single, fits.status[0]) {
            let is_same = fits.x.iter().zip(&single.x).all(|(a, b)| (a - b).abs() <= 1e-6 * b.abs().max(1e-3));
            assert!(is_same, "{case:?}: {:?} and {:?}", fits.x, single.x);
        }
    }
}

#[test]
fn the_rule_does_not_depend_on_units() {
    let text = "param unit; param gain; param base; var x := unit; var y := -unit;
        minimize f: base + gain * (exp(x / unit) - 5 * x / unit + cosh((x - 2 * y) / unit));";
    let batch = batch(text, &[("unit", &[]), ("gain", &[]), ("base", &[])]);
    let units = [1.0, 1e-12, 1e12, 1.0, 1.0, 1.0];
    let gains = [1.0, 1.0, 1.0, 1e-30, 1e30, 1.0];
    let fits =
        batch.solve(&Instances::new(&[&units, &gains, &[0.0, 0.0, 0.0, 0.0, 0.0, 1e14]]), &on(Device::Cpu)).unwrap();
    assert_converged(&fits);
    assert_close(&fits.x, units.map(|unit| [unit * 5_f64.ln(), unit * 5_f64.ln() / 2.0]).as_flattened(), 2e-7);
}

#[test]
fn a_kink_is_not_called_converged_and_a_flat_residual_is() {
    let kink = batch("param y; var a; var b; minimize f: 9 * abs(a - b) + (a + b - y)^2;", &[("y", &[])]);
    let fits = solve(&kink, &[3.0, 5.0, 7.0], &on(Device::Cpu));
    (0..3).for_each(|i| assert!(fits.status[i] != Status::Converged || fits.objective[i] < 1e-12, "{fits:?}"));
    let flat = solve(&batch("param y; var x; minimize f: ((x - y)^2 + 1)^2;", &[("y", &[])]), &[3.0], &on(Device::Cpu));
    assert_converged(&flat);
    assert_close(&flat.x, &[3.0], 1e-7);
}

#[test]
fn tol_and_the_iteration_limit_hold_for_each_instance() {
    let batch = batch("param y; var x := 1; minimize f: (x - y)^4;", &[("y", &[])]);
    let loose = solve(&batch, &[3.0, 30.0], &with(|options| options.tol = Some(1e-3)));
    assert_converged(&loose);
    for (x, y) in loose.x.iter().zip([3.0, 30.0]) {
        assert!((1e-5..=1e-3).contains(&(4.0 * (x - y).abs().powi(3))), "{x}");
    }
    let short = solve(&batch, &[3.0, 1.0], &with(|options| options.max_iter = 2));
    assert_eq!((short.status, short.iterations), (vec![Status::IterationLimit, Status::Converged], vec![2, 0]));
    assert_close(&short.objective[..1], &[(short.x[0] - 3.0).powi(4)], 1e-14);
}

#[test]
fn starts_can_be_given_and_more_of_them_find_the_deeper_well() {
    let batch = batch("param y; var x >= -2, <= 2, := 1; minimize f: (x^2 - 1)^2 + y * x;", &[("y", &[])]);
    for method in [Method::Auto, Method::Lbfgs] {
        let sides = |start: Option<&[f64]>, starts| {
            let mut instances = Instances::new(&[&[0.1, 0.1, -0.1]]);
            instances.start = start;
            instances.starts = starts;
            let fits = batch.solve(&instances, &with(|options| options.method = method)).unwrap();
            assert_converged(&fits);
            fits.x.iter().map(|x| x.round() as i32).collect::<Vec<_>>()
        };
        assert_eq!(sides(Some(&[-1.0, f64::NAN, -1.0]), 1), [-1, 1, -1]);
        assert_eq!(sides(Some(&[-1.0]), 1), [-1, -1, -1]);
        assert_eq!(sides(None, 8), [-1, -1, 1]);
    }
}

#[test]
fn large_and_constrained_instances_go_through_the_other_methods() {
    let large =
        batch("param y {1..50}; var x {1..50} >= 0; minimize f: sum {i in 1..50} (x[i] - y[i])^2;", &[("y", &[50])]);
    let mut y: Vec<_> = (-50..100).map(f64::from).collect();
    y[120] = f64::NAN;
    let fits = solve(&large, &y, &with(|options| options.method = Method::Lbfgs));
    assert_eq!(fits.status, [Status::Converged, Status::Converged, Status::Invalid]);
    assert_close(&fits.x[..100], &y[..100].iter().map(|y| y.max(0.0)).collect::<Vec<_>>(), 1e-9);
    assert!(fits.covariance(1).iter().all(|entry| entry.is_nan()));

    let constrained = batch("param y; var a; var b; minimize f: a^2 + b^2; s.t. total: a + b >= y;", &[("y", &[])]);
    let fits = solve(&constrained, &[2.0, 6.0], &on(Device::Cpu));
    assert_converged(&fits);
    assert_close(&fits.x, &[1.0, 1.0, 3.0, 3.0], 1e-6);
    // Two squares leave two variables no degree of freedom.
    assert_eq!(fits.standard_errors, [f64::INFINITY; 4]);
}

#[test]
fn an_interrupted_batch_keeps_its_finished_rows() {
    let batch = spot_batch(&spot_models()[0]);
    let data = spots(40);
    for method in [Method::Auto, Method::Lbfgs] {
        let options = with(|options| (options.method, options.threads) = (method, Some(1)));
        let stop = |finished| if finished > 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
        let cut = batch.solve_with(&Instances::new(&[&data]), &options, stop).unwrap();
        let whole = solve(&batch, &data, &options);
        let kept = cut.status.iter().take_while(|&&status| status != Status::Interrupted).count();
        assert!((1..40).contains(&kept) && cut.status[kept..].iter().all(|&status| status == Status::Interrupted));
        (0..kept).for_each(|instance| assert_eq!(report(&cut, instance), report(&whole, instance)));
    }
}

#[test]
fn mistakes_are_refused_by_name() {
    fn is_shareable(_: &(impl Send + Sync)) {}
    let model = Model::parse("param y {1..2}; var x; minimize f: cosh(x) - y[1] * x + y[2];").unwrap();
    let batch = Batch::new(&model, &[("y", &[2])]).unwrap();
    is_shareable(&batch);
    assert!(solve(&batch, &[], &on(Device::Cpu)).status.is_empty());
    let good = Instances::new(&[&[1.0; 4]]);
    let mut long_start = good;
    let mut no_starts = good;
    long_start.start = Some(&[0.0; 3][..]);
    no_starts.starts = 0;
    let refusal =
        |instances: &Instances, method| batch.solve(instances, &with(|options| options.method = method)).unwrap_err();
    for (error, kind, words) in [
        (Batch::new(&model, &[("yy", &[2])]).unwrap_err(), ErrorKind::Data, "no parameter"),
        (Batch::new(&model, &[("y", &[3])]).unwrap_err(), ErrorKind::Data, "length 2"),
        (Batch::new(&model, &[("y", &[2]), ("y", &[2])]).unwrap_err(), ErrorKind::Data, "twice"),
        (Batch::new(&model, &[("y", &[usize::MAX, 2])]).unwrap_err(), ErrorKind::Data, "shape"),
        (refusal(&Instances::new(&[&[1.0; 3]]), Method::Auto), ErrorKind::Data, "3 values"),
        (refusal(&Instances::new(&[]), Method::Auto), ErrorKind::Data, "0 have data"),
        (refusal(&long_start, Method::Auto), ErrorKind::Data, "the start has 3"),
        (refusal(&no_starts, Method::Auto), ErrorKind::Options, "starts"),
        (refusal(&good, Method::Lm), ErrorKind::Options, "sum of squares"),
        (refusal(&good, Method::Bvls), ErrorKind::Options, "linear in the variables"),
    ] {
        assert!(error.kind() == kind && error.to_string().contains(words), "{words}: {error:?}");
    }
}
