//! A model and its data in; a compiled problem, and its solutions, out.

use std::collections::BTreeMap;
use std::path::PathBuf;

use numpy::{IntoPyArray, PyArrayMethods, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::options;
use super::runtime::supervise;
use crate::batch::solve_from_starts;
use crate::files::Labels;
use crate::model::{Compiled, Names};
use crate::{Data, Error, Model, Problem};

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
pub struct PyProblem(Compiled);

#[pymethods]
impl PyProblem {
    #[new]
    fn new(py: Python<'_>, model: &PyModel, inputs: Vec<String>) -> PyResult<Self> {
        let compiled = supervise(py, |_| model.0.lower(&inputs.iter().map(String::as_str).collect::<Vec<_>>()))?;
        match compiled.skipped_check {
            true => Err(Error::data("a parameter that the model checks cannot be an input").into()),
            false => Ok(Self(compiled)),
        }
    }

    #[getter]
    fn layout(&self) -> Vec<(String, Vec<usize>)> {
        layout(&self.0.names)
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
        let inputs = inputs.iter().map(|(name, given)| Ok((name, read_data(given)?))).collect::<PyResult<Vec<_>>>()?;
        let start = start.map(|start| start.to_vec()).transpose()?;
        let solution = supervise(py, |interrupt| {
            let mut compiled = self.0.clone();
            inputs.into_iter().try_for_each(|(name, data)| compiled.rebind(name, &data))?;
            let mut problem = Problem::from_compiled(compiled);
            if let Some(mut start) = start {
                let open = start.iter_mut().zip(problem.start()).filter(|(given, _)| given.is_nan());
                open.for_each(|(given, &own)| *given = own);
                problem.set_start(start)?;
            }
            solve_from_starts(&mut problem, starts, &options, |_| interrupt.check())
        })?;
        let fields = PyDict::new(py);
        fields.set_item("summary", solution.summary().to_string())?;
        // JSON has no infinity.
        fields.set_item("objective", solution.objective)?;
        fields.set_item("optimality", solution.optimality)?;
        fields.set_item("infeasibility", solution.infeasibility)?;
        fields.set_item("x", solution.x.into_pyarray(py))?;
        fields.set_item("multipliers", solution.multipliers.into_pyarray(py))?;
        fields.set_item("constraint_multipliers", solution.constraint_multipliers.into_pyarray(py))?;
        Ok(fields)
    }
}
