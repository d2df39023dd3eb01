//! The GPU against the CPU, instance by instance.

use boxmin::{Batch, BatchSolution, Device, Instances, Method, Model, Options, Precision, Problem, Status, Verify};

use super::{PIXELS, assert_close, assert_converged, solve, spot_batch, spot_models, spots};
use crate::support::on;

fn in_precision(precision: Precision) -> Options {
    let mut options = on(Device::Gpu);
    options.precision = precision;
    options
}

/// Also asserts that the GPU took at least a share of the steps, or the CPU would be checked against itself.
#[track_caller]
fn assert_agree(gpu: &BatchSolution, cpu: &BatchSolution, share_of_steps: f64) {
    assert_converged(gpu);
    assert_close(&gpu.objective, &cpu.objective, 1e-11);
    assert_close(&gpu.x, &cpu.x, 1e-6);
    assert_close(&gpu.standard_errors, &cpu.standard_errors, 1e-5);
    assert_eq!(gpu.on_bound, cpu.on_bound);
    let on_gpu = gpu.gpu.as_ref().unwrap().iterations;
    let all = gpu.iterations.iter().sum::<u64>();
    assert!(on_gpu as f64 >= share_of_steps * all as f64, "{on_gpu} of {all} steps");
}

#[track_caller]
fn assert_within_errors(rough: &BatchSolution, exact: &BatchSolution) {
    for ((x, exact_x), error) in rough.x.iter().zip(&exact.x).zip(&exact.standard_errors) {
        assert!((x - exact_x).abs() <= 0.01 * error, "{x} is not {exact_x} +/- {error} / 100");
    }
}

fn sampled(precision: Precision) -> Options {
    let mut options = in_precision(precision);
    options.verify = Verify::Sample;
    options
}

#[test]
fn both_devices_agree_around_the_lane_and_workgroup_widths() {
    for model in spot_models() {
        let batch = spot_batch(&model);
        for count in [1, 3, 4, 5, 7, 8, 9, 63, 64, 65, 127, 128, 129, 257] {
            let [gpu, cpu] = [Device::Gpu, Device::Cpu].map(|device| solve(&batch, &spots(count), &on(device)));
            assert_agree(&gpu, &cpu, 0.6);
        }
    }
}

#[test]
fn in_f64_the_gpu_leaves_the_cpu_only_the_verdict() {
    for model in spot_models() {
        let batch = spot_batch(&model);
        let data = spots(129);
        let gpu = solve(&batch, &data, &in_precision(Precision::F64));
        assert_agree(&gpu, &solve(&batch, &data, &on(Device::Cpu)), 1.0);
    }
}

#[test]
fn f32_alone_comes_close_and_is_judged_in_f64() {
    let batch = spot_batch(&spot_models()[0]);
    let data = spots(20);
    let mut options = in_precision(Precision::F32);
    let rough = solve(&batch, &data, &options);
    let exact = solve(&batch, &data, &on(Device::Cpu));
    assert_converged(&rough);
    assert_within_errors(&rough, &exact);
    assert_close(&rough.objective, &exact.objective, 1e-8);
    assert_eq!((rough.precision, rough.gpu.unwrap().iterations), (Precision::F32, rough.iterations.iter().sum()));
    options.tol = Some(1e-9);
    assert_eq!(solve(&batch, &data, &options).status, [Status::Stalled; 20]);
}

#[test]
fn a_sample_leaves_the_other_instances_with_the_results_of_the_gpu() {
    let batch = spot_batch(&spot_models()[0]);
    let mut data = spots(1100);
    data[..PIXELS].fill(7.0);
    let exact = solve(&batch, &data, &on(Device::Cpu));
    for (precision, share) in [(Precision::F32, 1e-3), (Precision::Auto, 1e-6)] {
        let fits = solve(&batch, &data, &sampled(precision));
        let checked = fits.checked.iter().filter(|&&flag| flag).count();
        assert!((200..400).contains(&checked) && fits.checked[0], "{checked}");
        assert_eq!(fits.status[1..], [Status::Converged; 1099]);
        assert_close(&fits.objective[1..], &exact.objective[1..], share);
        assert_close(&fits.standard_errors[5..], &exact.standard_errors[5..], share);
        assert_eq!((&fits.on_bound, &fits.residual_count), (&exact.on_bound, &exact.residual_count));
    }
}

#[test]
fn if_one_of_the_sample_fails_every_instance_is_checked() {
    // f32 rounds these data to whole numbers, and cannot know that it has.
    let text = "param y {1..4}; var x; minimize f: sum {i in 1..4} (x + 1e7 - y[i])^2;";
    let batch = Batch::new(&Model::parse(text).unwrap(), &[("y", &[4])]).unwrap();
    let fits = solve(&batch, &[1.4, 3.4, 5.4, 7.4].map(|y| y + 1e7).repeat(1000), &sampled(Precision::F32));
    assert_eq!((fits.checked, fits.status), (vec![true; 1000], vec![Status::Stalled; 1000]));
}

#[test]
fn a_workgroup_solves_each_fit_with_many_variables() {
    let head = "param y {1..70}; param least; var h {1..4} >= least, := 20; var c {k in 1..4} := 15 * k - 4;
        var w {1..4} >= 0.5, := 3; var m {t in 1..70} = 2 + sum {k in 1..4} h[k] * exp(-((t - c[k]) / w[k])^2 / 2);";
    let peak = |t: f64, k: f64| (10.0 + 5.0 * k) * (-((t - 15.0 * k + 3.0) / 3.5).powi(2) / 2.0).exp();
    let count =
        |i: u32| 2.0 + (1..=4).map(|k| peak((i % 70 + 1).into(), k.into())).sum::<f64>() + f64::from(i * i).sin();
    let y: Vec<_> = (0..3 * 70).map(count).collect();
    for loss in ["(m[t] - y[t])^2", "(m[t] - y[t] * log(m[t]))", "sqrt(1 + (m[t] - y[t])^2)"] {
        let model = Model::parse(&format!("{head} minimize f: sum {{t in 1..70}} {loss};")).unwrap();
        let batch = Batch::new(&model, &[("y", &[70]), ("least", &[])]).unwrap();
        let data = [&y[..], &[0.0, 17.3, f64::NEG_INFINITY]];
        let mut instances = Instances::new(&data);
        instances.starts = if loss.starts_with("sqrt") { 1 } else { 2 };
        let [gpu, cpu] = [Device::Gpu, Device::Cpu].map(|device| batch.solve(&instances, &on(device)).unwrap());
        assert_agree(&gpu, &cpu, 0.9);
        assert_eq!(gpu.on_bound, [false, true, false]);
    }
}

#[test]
fn bad_data_changes_no_bit_of_its_neighbours_on_the_gpu() {
    let batch = spot_batch(&spot_models()[0]);
    let mut data = spots(70);
    let clean = solve(&batch, &data, &on(Device::Gpu));
    data[0] = f64::NAN;
    data[PIXELS] = f64::INFINITY;
    data[2 * PIXELS..3 * PIXELS].iter_mut().for_each(|count| *count *= 1e60);
    let spoilt = solve(&batch, &data, &on(Device::Gpu));
    assert_eq!(spoilt.status[..3], [Status::Invalid, Status::Invalid, Status::Converged]);
    assert_close(&[spoilt.objective[2]], &[clean.objective[2] * 1e120], 1e-10);
    assert_eq!((&spoilt.x[15..], &spoilt.iterations[3..]), (&clean.x[15..], &clean.iterations[3..]));
}

#[test]
fn long_and_wide_instances_stay_within_the_loop_cap() {
    let long = |rows| format!("var x := 0.1; minimize f: sum {{k in 1..{rows}}} (x^2 - y * k / {rows})^2;");
    let wide = "var x {1..32} := 1; minimize f: sum {i in 1..32} (x[i]^2 - y * i)^2 + sum {i in 1..32} (x[i] - 1)^2;";
    for text in [long(40_000), long(70_000), wide.into()] {
        let batch = Batch::new(&Model::parse(&format!("param y; {text}")).unwrap(), &[("y", &[])]).unwrap();
        let [gpu, cpu] = [Device::Gpu, Device::Cpu].map(|device| solve(&batch, &[2.0, 3.0], &on(device)));
        assert_agree(&gpu, &cpu, 0.5);
    }
}

#[test]
fn lm_serves_a_single_fit_with_many_residuals_on_either_device() {
    let text = "var a {1..5} >= 0, := 1; var rate >= 0, <= 1.5, := 1;
        minimize f: sum {k in 1..20000} (sum {j in 1..5} (a[j] - j) * cos(j * k) + exp(-rate * k / 5000) - exp(-k / 2500))^2;";
    let mut problem = Problem::new(&Model::parse(text).unwrap()).unwrap();
    let [gpu, cpu] = [Device::Gpu, Device::Cpu].map(|device| {
        let mut options = on(device);
        options.method = Method::Lm;
        problem.solve(&options).unwrap()
    });
    assert_eq!([gpu.status, cpu.status], [Status::Converged; 2]);
    assert!(gpu.gpu.unwrap().iterations > 0 && cpu.iterations < 20);
    assert_close(&cpu.x, &[1.0, 2.0, 3.0, 4.0, 5.0, 1.5], 1e-4);
    assert_close(&gpu.x, &cpu.x, 1e-7);
    assert_close(&gpu.standard_errors.unwrap(), &cpu.standard_errors.unwrap(), 1e-6);
}
