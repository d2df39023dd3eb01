//! Linear fits that share their matrix.

use boxmin::{Batch, BatchSolution, Data, Device, Instances, Method, Model, Options, Precision, Status};

use super::{assert_close, assert_converged, solve};
use crate::support::on;

/// Smooth and ill-conditioned if `blur` is large. Every third variable has no upper bound, and the last is fixed.
fn unmixing(rows: usize, len: usize, blur: f64) -> Batch {
    let text = format!(
        "param b {{1..{rows}}}; param top;
        var x {{j in 1..{len}}} >= (if j = {len} then 0.5 else 0),
            <= (if j = {len} then 0.5 else if j mod 3 = 0 then Infinity else top);
        minimize f: 3 + sum {{i in 1..{rows}}} (1 + i mod 2) * (b[i] - sum {{j in 1..{len}}}
            10^(j mod 4 - 2) * exp(-((i / {rows} - j / {len}) / {blur})^2) * x[j])^2;"
    );
    Batch::new(&Model::parse(&text).unwrap(), &[("b", &[rows]), ("top", &[])]).unwrap()
}

fn fits(batch: &Batch, rows: usize, options: &Options) -> BatchSolution {
    let mut random = fastrand::Rng::with_seed(3);
    let b: Vec<_> = (0..3 * rows).map(|i| (i as f64 / 5.0).sin() + 0.5 + random.f64()).collect();
    batch.solve(&Instances::new(&[&b, &[0.3, 3.0, 1e30]]), options).unwrap()
}

fn by(method: Method) -> Options {
    let mut options = on(Device::Cpu);
    options.method = method;
    options
}

#[test]
fn a_shared_matrix_gives_the_fits_and_the_errors_of_the_lanes() {
    let batch = unmixing(30, 12, 0.06);
    let [shared, lanes] = [Method::Auto, Method::Lm].map(|method| fits(&batch, 30, &by(method)));
    assert_converged(&shared);
    assert_eq!(shared.methods, [Method::Bvls]);
    assert_close(&shared.x, &lanes.x, 1e-6);
    assert_close(&shared.objective, &lanes.objective, 1e-12);
    assert_close(&shared.standard_errors, &lanes.standard_errors, 1e-8);
    assert_eq!((shared.on_bound, shared.residual_count), (lanes.on_bound, lanes.residual_count));
}

#[test]
fn the_gpu_solves_a_well_conditioned_fit_whole_and_the_cpu_finishes_any_other() {
    for (blur, precision, is_whole) in
        [(0.012, Precision::Auto, true), (0.3, Precision::Auto, false), (0.012, Precision::F32, false)]
    {
        let batch = unmixing(90, 70, blur);
        let mut options = on(Device::Gpu);
        options.precision = precision;
        let [gpu, cpu] = [options, on(Device::Cpu)].map(|options| fits(&batch, 90, &options));
        assert_converged(&gpu);
        assert_close(&gpu.objective, &cpu.objective, 1e-10);
        let [on_gpu, all] = [gpu.gpu.unwrap().iterations, gpu.iterations.iter().sum()];
        assert!(on_gpu > 0 && (on_gpu == all || !is_whole), "{on_gpu} of {all} steps");
    }
}

#[test]
fn a_polynomial_in_years_is_fitted_as_well_as_a_centred_one() {
    let text = "param t {1..36}; param y {1..36}; var c {0..4};
        minimize f: sum {i in 1..36} (sum {j in 0..4} c[j] * t[i]^j - y[i])^2;";
    let y: Vec<_> = (0..36).map(|i| (f64::from(i) / 6.0).sin()).collect();
    let [years, centred] = [1990.0, -18.0].map(|first| {
        let mut model = Model::parse(text).unwrap();
        model.set("t", Data::from((0..36).map(|i| first + f64::from(i)).collect::<Vec<_>>())).unwrap();
        solve(&Batch::new(&model, &[("y", &[36])]).unwrap(), &y, &by(Method::Bvls))
    });
    assert_converged(&years);
    assert_close(&years.objective, &centred.objective, 1e-5);
    assert_close(&[years.x[4], years.standard_errors[4]], &[centred.x[4], centred.standard_errors[4]], 1e-4);
}

#[test]
fn limits_and_bad_data_concern_one_instance() {
    let text = "param y {1..3}; var x {1..3} >= 0; minimize f: sum {i in 1..3} (x[i] - y[i])^2;";
    let batch = Batch::new(&Model::parse(text).unwrap(), &[("y", &[3])]).unwrap();
    let mut options = by(Method::Bvls);
    options.max_iter = 2;
    let y = [[1.0, 2.0, 3.0], [1.0, -2.0, 3.0], [1.0, f64::INFINITY, 0.0], [f64::NAN, 0.0, 0.0]];
    let fits = solve(&batch, y.as_flattened(), &options);
    assert_eq!(fits.status, [Status::IterationLimit, Status::Converged, Status::Invalid, Status::Invalid]);
    assert_close(&fits.x[..6], &[0.0, 2.0, 3.0, 1.0, 0.0, 3.0], 1e-15);
}
