//! Batches for Python, with a flat array for each quantity.

use numpy::IntoPyArray;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::model::{Floats, PyModel, layout};
use super::observer::{Observer, Request};
use super::options;
use super::runtime::{briefly, supervise};
use crate::derivatives::MAX_VARIABLES;
use crate::{Batch, Device, Instances, Status};

/// With no more data than this, a batch of small models usually ends within a millisecond.
const BRIEF_LEN: usize = 1 << 12;

#[pyclass(frozen, name = "Batch", module = "boxmin._core")]
pub struct PyBatch(Batch);

#[pymethods]
impl PyBatch {
    /// The name of each status code.
    #[classattr]
    const STATUSES: &[&str] = Status::NAMES;

    #[new]
    fn new(py: Python<'_>, model: &PyModel, varying: Vec<(String, Vec<usize>)>) -> PyResult<Self> {
        let varying: Vec<_> = varying.iter().map(|(name, shape)| (name.as_str(), shape.as_slice())).collect();
        supervise(py, |_| Batch::new(&model.0, &varying)).map(Self)
    }

    #[getter]
    fn layout(&self) -> Vec<(String, Vec<usize>)> {
        layout(self.0.names())
    }

    /// `covariance` is "scaled", "unscaled", or `None` to leave it empty.
    fn solve<'py>(
        &self,
        data: Vec<Floats>,
        start: Option<Floats>,
        covariance: Option<&str>,
        keywords: &Bound<'py, PyDict>,
        request: Option<Request>,
    ) -> PyResult<Bound<'py, PyDict>> {
        let py = keywords.py();
        let (options, starts) = options::read(keywords)?;
        let data = data.iter().map(Floats::as_slice).collect::<Result<Vec<_>, _>>()?;
        let instances = Instances { data: &data, start: start.as_ref().map(Floats::as_slice).transpose()?, starts };
        let is_small = data.iter().map(|values| values.len()).sum::<usize>() <= BRIEF_LEN
            && self.0.variable_count() <= MAX_VARIABLES
            && options.device != Device::Gpu;
        let brief = match is_small && request.is_none() {
            true => briefly(py, |check| self.0.solve_with(&instances, &options, |_| check()))?,
            false => None,
        };
        let results = match brief {
            Some(results) => results,
            None => supervise(py, |interrupt| {
                let mut observer = Observer::new(request);
                let show = |done| observer.show(interrupt, &[done as f64], || Ok(Vec::new()));
                self.0.solve_with(&instances, &options, show)
            })?,
        };
        let all = 0..results.status.len();
        let covariances: Vec<f64> = py.detach(|| match covariance {
            None => Vec::new(),
            Some("unscaled") => all.flat_map(|instance| results.unscaled_covariance(instance)).collect(),
            Some(_) => all.flat_map(|instance| results.covariance(instance)).collect(),
        });
        let codes: Vec<_> = results.status.iter().map(|&status| status as u8).collect();
        let fields = PyDict::new(py);
        fields.set_item("status", codes.into_pyarray(py))?;
        fields.set_item("x", results.x.into_pyarray(py))?;
        fields.set_item("objective", results.objective.into_pyarray(py))?;
        fields.set_item("iterations", results.iterations.into_pyarray(py))?;
        fields.set_item("standard_errors", results.standard_errors.into_pyarray(py))?;
        fields.set_item("singular", results.singular.into_pyarray(py))?;
        fields.set_item("on_bound", results.on_bound.into_pyarray(py))?;
        fields.set_item("checked", results.checked.into_pyarray(py))?;
        fields.set_item("covariance", covariances.into_pyarray(py))?;
        fields.set_item("evaluations", results.evaluations)?;
        Ok(fields)
    }
}
