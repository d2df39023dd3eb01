//! Models and prepared problems, for Python.

use std::collections::BTreeMap;
use std::path::PathBuf;

use numpy::{IntoPyArray, PyArrayMethods, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::options;
use super::runtime::supervise;
use crate::files::Labels;
use crate::model::Names;
use crate::solve::Pool;
use crate::solve::starts::solve_from_starts;
use crate::{Data, Model};

pub type Floats<'py> = PyReadonlyArray1<'py, f64>;

/// A shape, the values, and for a sparse matrix the row and the column of each value in turn.
type Given<'py> = (Vec<usize>, Floats<'py>, Option<PyReadonlyArray1<'py, usize>>);

fn read_data((shape, values, positions): &Given) -> PyResult<Data> {
    let values = values.as_slice()?;
    Ok(match (positions, &shape[..]) {
        (Some(positions), &[rows, columns]) => {
            let entries = positions.as_slice()?.as_chunks().0.iter().zip(values);
            Data::sparse(rows, columns, entries.map(|(&[row, column], &value)| (row, column, value)))?
        }
        _ => Data::dense(shape, values.to_vec())?,
    })
}

/// The name and the shape of each variable, in order.
pub fn layout(names: &Names) -> Vec<(String, Vec<usize>)> {
    names.blocks().into_iter().map(|block| (block.name, block.shape)).collect()
}

#[pyclass(frozen, name = "Model", module = "boxmin._core")]
pub struct PyModel(pub Model);

#[pymethods]
impl PyModel {
    #[staticmethod]
    fn parse(py: Python<'_>, text: &str) -> PyResult<Self> {
        supervise(py, |_| Model::parse(text)).map(Self)
    }

    #[staticmethod]
    fn open(py: Python<'_>, path: PathBuf) -> PyResult<Self> {
        supervise(py, |_| Model::open(path)).map(Self)
    }

    fn with_dat(&self, py: Python<'_>, path: PathBuf) -> PyResult<Self> {
        let mut model = self.0.clone();
        supervise(py, |_| model.read_dat(path))?;
        Ok(Self(model))
    }

    fn with_data(&self, data: BTreeMap<String, Given>) -> PyResult<Self> {
        let mut model = self.0.clone();
        for (name, given) in &data {
            model.set(name, read_data(given)?)?;
        }
        Ok(Self(model))
    }
}

#[pyclass(frozen, name = "Problem", module = "boxmin._core")]
pub struct PyProblem(Pool);

#[pymethods]
impl PyProblem {
    #[new]
    fn new(py: Python<'_>, model: &PyModel, inputs: Vec<String>) -> PyResult<Self> {
        let compiled = supervise(py, |_| model.0.lower(&inputs.iter().map(String::as_str).collect::<Vec<_>>()))?;
        Ok(Self(Pool::new(compiled.with_all_checks()?)))
    }

    #[getter]
    fn layout(&self) -> Vec<(String, Vec<usize>)> {
        layout(&self.0.compiled.names)
    }

    /// NaN in `start` stands for the model's own value.
    fn solve<'py>(
        &self,
        inputs: BTreeMap<String, Given>,
        start: Option<Floats>,
        keywords: &Bound<'py, PyDict>,
    ) -> PyResult<Bound<'py, PyDict>> {
        let py = keywords.py();
        let (options, starts) = options::read(keywords)?;
        let inputs =
            inputs.iter().map(|(name, given)| Ok((name.as_str(), read_data(given)?))).collect::<PyResult<Vec<_>>>()?;
        let start = start.map(|start| start.to_vec()).transpose()?;
        let solution = supervise(py, |interrupt| {
            self.0.lend(&inputs, start.as_deref().unwrap_or_default(), |problem| {
                solve_from_starts(problem, starts, &options, |_| interrupt.check())
            })
        })?;
        let fields = PyDict::new(py);
        fields.set_item("summary", solution.summary().to_string())?;
        // JSON has no infinity.
        fields.set_item("objective", solution.objective)?;
        fields.set_item("optimality", solution.optimality)?;
        fields.set_item("infeasibility", solution.infeasibility)?;
        fields.set_item("standard_errors", solution.standard_errors.map(|errors| errors.into_pyarray(py)))?;
        fields.set_item("x", solution.x.into_pyarray(py))?;
        fields.set_item("multipliers", solution.multipliers.into_pyarray(py))?;
        fields.set_item("constraint_multipliers", solution.constraint_multipliers.into_pyarray(py))?;
        Ok(fields)
    }
}
