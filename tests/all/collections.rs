//! The public collections, when `BOXMIN_DATA` names their folder.

use boxmin::{Method, Model, Options, Status};

use crate::support::{boxmin, data, own, solve, table};

#[test]
fn the_photograph_is_restored_on_both_devices() {
    let Some(data) = data() else { return };
    let image = format!("b={}", data.join("image/camera_blurred.png").display());
    for device in ["cpu", "gpu"] {
        let model = own("examples/models/deblur.mod");
        let run = boxmin(&["solve", &model, "--data", &image, "--device", device, "--tol", "1e-5", "--json"]);
        assert!(run.code == 0 && (run.number("objective") - 24.984_402_9).abs() < 1e-4, "{run:?}");
    }
}

#[test]
fn sparse_least_squares_reach_their_references() {
    let Some(data) = data() else { return };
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
fn lbfgs_solves_most_bound_constrained_cute_models() {
    let Some(data) = data() else { return };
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
    assert!(missed.len() <= 70 - 58, "{missed:?}");
}
