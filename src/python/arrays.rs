//! Reads the tape of a traced function into the array builder.

use std::sync::Arc;

use numpy::{PyArrayMethods, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::model::arrays::{ArrayModel, Bounded, Coordinate, Kind, Operation, Variable};
use crate::values::SharedValues;

pub type Floats<'py> = PyReadonlyArray1<'py, f64>;

/// The kind of an operation, its shape, its operands, what else that kind needs, and the user's line.
pub type Step<'py> = (String, Vec<usize>, Vec<usize>, Bound<'py, PyAny>, Option<String>);

/// The numbers of the steps of some values and of their two sides.
type Sided = (usize, usize, usize);

/// The objective, the variables by name with their starts, and the constraints.
pub type Roots = (usize, Vec<(String, Sided)>, Vec<Sided>);

/// The array's own memory. The Python package passes only arrays that nothing writes to while a model reads them.
pub fn shared(array: &Floats) -> PyResult<SharedValues> {
    let owner = array.as_any().clone().unbind();
    // SAFETY: NumPy neither moves nor frees the memory of an array to which a reference is held.
    Ok(unsafe { SharedValues::borrowed(owner, array.as_slice()?) })
}

pub fn read_tape(steps: Vec<Step>, roots: Option<Roots>) -> PyResult<ArrayModel> {
    let mut model = ArrayModel::default();
    for (kind, shape, operands, detail, origin) in steps {
        let table = || PyResult::Ok(Arc::new(detail.extract::<PyReadonlyArray1<u32>>()?.to_vec()?));
        let unknown = |name: &str| PyValueError::new_err(format!("there is no operation `{name}`"));
        let named = || detail.extract::<&str>().and_then(|name| Kind::named(name).ok_or_else(|| unknown(name)));
        let kind = match kind.as_str() {
            "variables" => Kind::Variables(detail.extract()?),
            "number" => Kind::Number(detail.extract()?),
            "constant" => Kind::Constant(shared(&detail.extract()?)?),
            "data" => Kind::Parameter(model.parameter(detail.extract()?, &shape)),
            "index" => Kind::Index,
            "apply" => named()?,
            "view" => {
                let coordinates: Vec<(i64, Vec<i64>)> = detail.extract()?;
                Kind::View(coordinates.into_iter().map(|(offset, strides)| Coordinate { offset, strides }).collect())
            }
            "reshape" => Kind::Reshape,
            "gather" => Kind::Gather(table()?),
            "join" => Kind::Join(detail.extract()?),
            "reduce" => match named()? {
                Kind::Binary(operator) => Kind::Reduce(operator),
                _ => return Err(unknown(&kind)),
            },
            "segments" => Kind::Segments(table()?),
            other => return Err(unknown(other)),
        };
        model.push(Operation { kind, shape, operands, origin })?;
    }
    if let Some((objective, variables, constraints)) = roots {
        let bounded = |(values, lower, upper)| Bounded { values, sides: [lower, upper] };
        let variables = variables.into_iter().map(|(name, start)| Variable { name, start: bounded(start) });
        model.pose(objective, variables.collect(), constraints.into_iter().map(bounded).collect())?;
    }
    Ok(model)
}
