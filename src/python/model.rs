//! Models and prepared problems, for Python.

use std::collections::BTreeMap;
use std::path::PathBuf;

use numpy::{IntoPyArray, PyArray1, PyArrayMethods, PyReadonlyArray1};
use pulp::Arch;
use pyo3::prelude::*;
use pyo3::types::PyDict;

pub use super::arrays::Floats;
use super::arrays::{Roots, Step, read_tape, shared};
use super::observer::{Observer, Request};
use super::options;
use super::runtime::supervise;
use crate::cpu::{Argument, CpuRoutine, Workers};
use crate::files::Labels;
use crate::model::Names;
use crate::program::Routine;
use crate::solve::Pool;
use crate::solve::starts::solve_from_starts;
use crate::{Data, Error, Model, Progress};

/// A shape, the values, and for a sparse matrix the row and the column of each value in turn.
type Given<'py> = (Vec<usize>, Floats<'py>, Option<PyReadonlyArray1<'py, usize>>);

fn read_data((shape, values, positions): &Given) -> PyResult<Data> {
    Ok(match (positions, &shape[..]) {
        (Some(positions), &[rows, columns]) => {
            let entries = positions.as_slice()?.as_chunks().0.iter().zip(values.as_slice()?);
            Data::sparse(rows, columns, entries.map(|(&[row, column], &value)| (row, column, value)))?
        }
        _ => Data::shared(shape, shared(values)?)?,
    })
}

/// The name and the shape of each variable, in order.
pub fn layout(names: &Names) -> Vec<(String, Vec<usize>)> {
    names.blocks().into_iter().map(|block| (block.name, block.shape)).collect()
}

/// The first result of a routine, and its last vector, which it computes from the others.
fn run<'py>(routine: &Routine, vectors: &[Floats<'py>]) -> PyResult<(f64, Bound<'py, PyArray1<f64>>)> {
    let mut output = vec![0.0; routine.graph.len(routine.vectors[0])];
    let given = vectors.iter().map(Floats::as_slice).collect::<Result<Vec<_>, _>>()?;
    if given.iter().any(|vector| vector.len() != output.len()) {
        return Err(Error::data("a vector must have one value for each variable").into());
    }
    let mut value = [0.0];
    let arguments = given.into_iter().map(Argument::Read).chain([Argument::Write(&mut output)]);
    CpuRoutine::new(routine)?.run(arguments, &[], &mut value, (Arch::new(), Workers::new(None)));
    Ok((value[0], output.into_pyarray(vectors[0].py())))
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

    /// With no `roots`, it can only be evaluated.
    #[staticmethod]
    fn from_tape(steps: Vec<Step>, roots: Option<Roots>) -> PyResult<Self> {
        Ok(Self(Model::from_arrays(read_tape(steps, roots)?)))
    }

    /// The entries of the tape's last array.
    fn evaluate<'py>(&self, x: Floats<'py>) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let point = x.as_slice()?;
        Ok(x.py().detach(|| self.0.last_array(point))?.into_pyarray(x.py()))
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

    /// The minimised function at `x`, and its gradient.
    fn gradient<'py>(&self, x: Floats<'py>) -> PyResult<(f64, Bound<'py, PyArray1<f64>>)> {
        run(&self.0.compiled.program.gradient(), &[x])
    }

    fn hessian_product<'py>(&self, x: Floats<'py>, direction: Floats<'py>) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let program = &self.0.compiled.program;
        Ok(run(&program.hessian_product_from(program.gradient()), &[x, direction])?.1)
    }

    /// NaN in `start` stands for the model's own value.
    fn solve<'py>(
        &self,
        inputs: BTreeMap<String, Given>,
        start: Option<Floats>,
        keywords: &Bound<'py, PyDict>,
        request: Option<Request>,
    ) -> PyResult<Bound<'py, PyDict>> {
        let py = keywords.py();
        let (options, starts) = options::read(keywords)?;
        let inputs =
            inputs.iter().map(|(name, given)| Ok((name.as_str(), read_data(given)?))).collect::<PyResult<Vec<_>>>()?;
        let start = start.map(|start| start.to_vec()).transpose()?;
        let mut observer = Observer::new(request);
        let mut history = Vec::new();
        let solution = supervise(py, |interrupt| {
            self.0.lend(&inputs, start.as_deref().unwrap_or_default(), |problem| {
                solve_from_starts(problem, starts, &options, |progress| {
                    let &Progress { iterations, evaluations, objective, optimality, infeasibility, seconds, .. } =
                        progress;
                    let record = [iterations as f64, evaluations as f64, objective, optimality, infeasibility, seconds];
                    history.extend(record);
                    observer.show(interrupt, &record, || progress.x())
                })
            })
        })?;
        let fields = PyDict::new(py);
        fields.set_item("summary", solution.summary().to_string())?;
        fields.set_item("history", history.into_pyarray(py))?;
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
