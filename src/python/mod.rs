//! `boxmin._core`, the extension module of the Python package: contiguous f64 arrays in, arrays and dictionaries out.
//!
//! It is thin. Shapes, defaults and SciPy's conventions are in `python/boxmin`, with the types in `_core.pyi`.

mod arrays;
mod batch;
mod descent;
mod differences;
mod direct_fit;
mod model;
mod observer;
mod options;
mod residuals;
mod runtime;

use pyo3::prelude::*;

#[pymodule(name = "_core")]
mod extension {
    use std::ffi::OsString;

    use pyo3::prelude::*;

    #[pymodule_export]
    use super::batch::PyBatch;
    #[pymodule_export]
    use super::descent::{Pairs, descend};
    #[pymodule_export]
    use super::model::{PyModel, PyProblem};
    #[pymodule_export]
    use super::residuals::fit_residuals;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
    #[pymodule_export]
    const MAX_LM_VARIABLES: usize = crate::derivatives::MAX_VARIABLES;

    #[pyfunction]
    fn run_command(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
        py.detach(|| crate::run_command(arguments))
    }
}
