//! Solves whose GPU fails.

use std::cell::RefCell;
use std::ops::ControlFlow;

use super::{Device, Options, Precision, Problem, Status};
use crate::gpu::Gpu;
use crate::{ErrorKind, Method, Model};

thread_local! {
    /// Takes the place of the shared GPU, for the solves of one test.
    pub static OWN_GPU: RefCell<Option<Gpu>> = const { RefCell::new(None) };
}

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
