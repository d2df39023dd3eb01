//! The public collections, in the folder that `BOXMIN_DATA` names.

use boxmin::{Method, Model, Options, Status};

use crate::support::{assert_known_failures, boxmin, data, own, solve, table};

#[test]
#[ignore = "needs BOXMIN_DATA"]
fn the_photograph_is_restored_on_both_devices() {
    let data = data();
    let image = format!("b={}", data.join("image/camera_blurred.png").display());
    for device in ["cpu", "gpu"] {
        let model = own("examples/models/deblur.mod");
        let run = boxmin(&["solve", &model, "--data", &image, "--device", device, "--tol", "1e-5", "--json"]);
        assert!(run.code == 0 && (run.number("objective") - 24.984_402_9).abs() < 1e-4, "{run:?}");
    }
}

#[test]
#[ignore = "needs BOXMIN_DATA"]
fn sparse_least_squares_reach_their_references() {
    let data = data();
    let problems = table(data.join("lsq/reference.tsv"));
    assert_eq!(problems.len(), 4);
    for problem in problems {
        let stem = data.join("lsq").join(&problem["name"]).display().to_string();
        let matrix = format!("A={stem}.mtx");
        let side = format!("b={stem}_rhs1.mtx");
        let run = boxmin(&["solve", &own("examples/models/nnls.mod"), "--data", &matrix, "--data", &side, "--json"]);
        let error = run.number("objective") / problem["optimum"].parse::<f64>().unwrap() - 1.0;
        assert!(run.code == 0 && error.abs() < 1e-9, "{run:?}");
    }
}

#[test]
#[ignore = "needs BOXMIN_DATA"]
fn lbfgs_solves_the_bound_constrained_cute_models() {
    let data = data();
    let mut options = Options::default();
    options.method = Method::Lbfgs;
    options.tol = Some(1e-5);
    options.max_iter = 20_000;
    let mut missed = Vec::new();
    for row in table(data.join("cute/reference.tsv")).iter().filter(|row| row["kind"] == "bound") {
        let solution = solve(&Model::open(data.join(format!("cute/{}.mod", row["name"]))).unwrap(), &options);
        assert_eq!(solution.status == Status::Converged, solution.optimality <= 1e-5, "{}", row["name"]);
        missed.extend((solution.status != Status::Converged).then(|| row["name"].clone()));
    }
    assert_known_failures("lbfgs", missed, "flosp2hh flosp2hl flosp2tl flosp2tm palmer5a palmer5e scon1dls");
}
