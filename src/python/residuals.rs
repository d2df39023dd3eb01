//! The fit of a Python function that is called as it is: its starts, and its results.

use std::time::Instant;

use numpy::IntoPyArray;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::differences::{Residuals, SCHEMES};
use super::direct_fit::{Fit, Limits};
use super::model::Floats;
use super::options;
use crate::Status;
use crate::linalg::packed::triangle;
use crate::linalg::{Covariance, Misfit};
use crate::program::Estimator;
use crate::solve::starts::{rank, seeded};

/// Minimises the sum of the squares of `function(x)`, and returns the fields of a batch for this one instance.
///
/// `jacobian(x)` gives the columns end to end, as the field of that name does. The covariance is not scaled.
/// `tolerance` is the share of the objective, or of each variable, below which a step is not worth taking.
/// `proceed(x, iterations, evaluations)` is asked after each step. With `max_iter=0`, differences are central.
#[pyfunction]
pub fn fit_residuals<'py>(
    function: &Bound<'py, PyAny>,
    jacobian: Option<&Bound<'py, PyAny>>,
    proceed: Option<&Bound<'py, PyAny>>,
    start: Floats,
    bounds: (Floats, Floats),
    tolerance: f64,
    keywords: &Bound<'py, PyDict>,
) -> PyResult<Bound<'py, PyDict>> {
    let (options, starts) = options::read(keywords)?;
    let [start, lower, upper] = [start, bounds.0, bounds.1].map(|array| array.as_array().to_vec());
    let len = start.len();
    if len == 0 || [lower.len(), upper.len()] != [len; 2] {
        return Err(PyValueError::new_err("a fit needs variables, and bounds for each"));
    }
    let bounds = [&lower[..], &upper[..]];
    let residuals = &mut Residuals {
        function,
        jacobian,
        bounds: bounds.map(<[f64]>::to_vec),
        scheme: SCHEMES[0],
        evaluations: 0,
        len: None,
    };
    let deadline = options.time_limit.and_then(|limit| Instant::now().checked_add(limit));
    let limits = Limits { options: &options, deadline, tolerance, proceed };
    let has_start = (0..len).all(|i| start[i].is_finite() && lower[i] <= upper[i]);
    let mut best: Option<(Fit, Status, (f64, u32))> = None;
    for number in 0..starts {
        let mut fit = Fit::new(seeded(number, [&lower, &upper, &start]).collect());
        let status = if has_start { fit.run(residuals, &limits)? } else { Status::Invalid };
        let rank = rank(if status == Status::Invalid { f64::MAX } else { fit.objective() }, status, number);
        if best.as_ref().is_none_or(|(.., least)| rank < *least) {
            best = Some((fit, status, rank));
        }
        if matches!(status, Status::TimeLimit | Status::Interrupted) {
            break;
        }
    }
    let (fit, status, _) = best.expect("there is at least one start");
    let mut covariance = Covariance::new(len, Some(Estimator::LeastSquares));
    let curvature: Vec<_> = fit.lm.model[1 + len..].iter().map(|entry| entry.sum()).collect();
    covariance.compute(&curvature, Misfit { sum: fit.objective(), count: fit.values.len() as f64 }, bounds);
    let entry = |at: usize| covariance.unscaled[triangle((at / len).max(at % len)) + (at / len).min(at % len)];

    let py = keywords.py();
    let fields = PyDict::new(py);
    fields.set_item("status", status as u8)?;
    fields.set_item("objective", fit.objective())?;
    fields.set_item("iterations", fit.steps)?;
    fields.set_item("evaluations", residuals.evaluations)?;
    fields.set_item("singular", covariance.is_singular)?;
    fields.set_item("on_bound", (0..len).any(|i| lower[i] < upper[i] && [lower[i], upper[i]].contains(&fit.x[i])))?;
    fields.set_item("covariance", (0..len * len).map(entry).collect::<Vec<_>>().into_pyarray(py))?;
    fields.set_item("x", fit.x.into_pyarray(py))?;
    fields.set_item("jacobian", fit.columns.into_pyarray(py))?;
    Ok(fields)
}
