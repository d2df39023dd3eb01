//! The steps of `lbfgs` on a Python function. The caller decides when to stop, by SciPy's tests.

use std::sync::{Arc, OnceLock};

use numpy::{PyArray1, PyArrayMethods};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::model::Floats;
use crate::backend::State;
use crate::backend::{Backend, Trial};
use crate::cpu::{CpuBackend, Objective};
use crate::method::{Lbfgs, Stepper};

/// With fewer variables a step takes less time than it may take to get the GIL back.
const WORTH_DETACHING: usize = 2048;
/// A step that changes the gradient's size by less than this share has not changed it.
const IDLE: f64 = 1e-6;

type Array<'py> = Bound<'py, PyArray1<f64>>;

/// The history that a descent ended with. Few callers read it, so it stays as it was stored until one does.
#[pyclass(frozen, module = "boxmin._core")]
pub struct Pairs {
    entry: Box<dyn Fn(usize, usize) -> [f32; 2] + Send + Sync>,
    slots: Vec<(usize, [f64; 2])>,
    variable_count: usize,
}

#[pymethods]
impl Pairs {
    /// Every `s` if `side` is 0, or every `y` if it is 1: oldest first, end to end.
    fn read<'py>(&self, py: Python<'py>, side: usize) -> Array<'py> {
        let mut values = Vec::with_capacity(self.slots.len() * self.variable_count);
        for &(slot, scales) in &self.slots {
            values.extend((0..self.variable_count).map(|i| f64::from((self.entry)(slot, i)[side]) / scales[side]));
        }
        PyArray1::from_vec(py, values)
    }
}

/// Steps from `start`, which is in the box, and returns the last point with its value and gradient, and the pairs.
///
/// `evaluate(x)` returns the value and the gradient. `proceed(value, optimality, x)` is asked before each step
/// whether to take it, and gets `x` only if `shows_x`. The descent also ends when it finds no step, or at once if the
/// function is not finite at the start.
#[pyfunction]
pub fn descend<'py>(
    evaluate: Py<PyAny>,
    proceed: &Bound<'py, PyAny>,
    start: Floats,
    bounds: (Floats, Floats),
    history: usize,
    max_trials: usize,
    shows_x: bool,
) -> PyResult<(Array<'py>, f64, Array<'py>, Pairs)> {
    let py = proceed.py();
    let start = start.as_slice()?;
    let lower = Arc::new(bounds.0.to_vec()?);
    let upper = Arc::new(bounds.1.to_vec()?);
    if [start.len(), history, max_trials].contains(&0) || [lower.len(), upper.len()] != [start.len(); 2] {
        return Err(PyValueError::new_err("a descent needs variables, bounds for each, a history and trials"));
    }
    // After an exception the function is NaN without being called, which ends the search.
    let raised = OnceLock::new();
    let mut function = |x: &[f64], gradient: &mut [f64]| match raised.get() {
        Some(_) => f64::NAN,
        None => Python::attach(|py| call(evaluate.bind(py), x, gradient)).unwrap_or_else(|error| {
            raised.get_or_init(|| error);
            f64::NAN
        }),
    };
    let mut cpu = CpuBackend::new(Objective::Function(Box::new(&mut function)), &lower, &upper)?;
    let mut state = State { max_trials, ..State::new(&mut cpu, None)? };
    let mut method = Lbfgs::new(&mut cpu, history)?;
    cpu.write(state.current.x, start)?;

    let mut can_step = Ok(state.evaluate(&mut cpu)?);
    // Then the objective times any constant has the same iterates, as it does in SciPy.
    method.history().gradient_unit = state.measures.gradient_norm.clamp(1e-100, 1e100);
    while raised.get().is_none() && can_step? {
        let x = shows_x.then(|| PyArray1::from_slice(py, cpu.values(state.current.x)));
        if !proceed.call1((state.value, state.measures.optimality, x))?.is_truthy()? {
            break;
        }
        let mut step = || advance(&mut method, &mut cpu, &mut state);
        can_step = if start.len() < WORTH_DETACHING { step() } else { py.detach(step) };
    }
    if let Some(error) = raised.get() {
        return Err(error.clone_ref(py));
    }
    let [x, gradient] =
        [state.current.x, state.current.gradient].map(|vector| PyArray1::from_slice(py, cpu.values(vector)));
    let entry = Box::new(cpu.into_history());
    let slots = method.history().pairs();
    Ok((x, state.value, gradient, Pairs { entry, slots, variable_count: start.len() }))
}

/// Takes a step, unless it changes neither the value nor the gradient.
///
/// Where rounding hides the change in value, the search believes the slopes. If the user's gradient is wrong it
/// shrinks its step until that happens, and SciPy's test of `ftol` would then report success.
fn advance(method: &mut Lbfgs, backend: &mut dyn Backend, state: &mut State) -> PyResult<bool> {
    let before = Trial { value: state.value, measures: state.measures, ..Trial::default() };
    if !method.step(backend, state)? {
        return Ok(false);
    }
    let is_idle = state.value >= before.value
        && (state.measures.gradient_norm / before.measures.gradient_norm - 1.0).abs() < IDLE;
    if is_idle {
        // The trial point is still the one that the step left.
        state.accept(&before);
    }
    Ok(!is_idle)
}

fn call(evaluate: &Bound<'_, PyAny>, x: &[f64], gradient: &mut [f64]) -> PyResult<f64> {
    let (value, found): (f64, Array) = evaluate.call1((PyArray1::from_slice(evaluate.py(), x),))?.extract()?;
    let found = found.try_readonly()?;
    let found = found.as_slice()?;
    if found.len() != x.len() {
        let message = format!("the gradient has {} entries, but there are {} variables", found.len(), x.len());
        return Err(PyValueError::new_err(message));
    }
    gradient.copy_from_slice(found);
    Ok(value)
}
