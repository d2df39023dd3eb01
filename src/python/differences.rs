//! Residuals that are a Python function, and their Jacobian by differences that stay in the box.

use numpy::{PyArray1, PyArrayMethods};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::linalg::{dot, largest};

/// A variable near 0 is given the size at which it would make up this share of the function, but not more than 1.
const LEAST_SHARE: f64 = 1e-3;
/// A column is made again if its variable's size turns out to be wrong by more than this factor.
const SIZE_SLACK: f64 = 30.0;

/// A relative step, and whether to take it to both sides.
#[derive(Clone, Copy)]
pub struct Scheme {
    step: f64,
    is_central: bool,
}

/// The square root and the cube root of the rounding error, and then a step that reaches over an integrator's noise.
pub const SCHEMES: [Scheme; 3] = [
    Scheme { step: 1.5e-8, is_central: false },
    Scheme { step: 6e-6, is_central: true },
    Scheme { step: 1e-3, is_central: true },
];

pub struct Residuals<'a, 'py> {
    pub function: &'a Bound<'py, PyAny>,
    /// Gives one column after another. Without it, the Jacobian is made of differences.
    pub jacobian: Option<&'a Bound<'py, PyAny>>,
    pub bounds: [Vec<f64>; 2],
    pub scheme: Scheme,
    pub evaluations: u64,
    /// How many residuals there are, once that is known.
    pub len: Option<usize>,
}

impl Residuals<'_, '_> {
    pub fn at(&mut self, x: &[f64]) -> PyResult<Vec<f64>> {
        self.evaluations += 1;
        let values = call(self.function, x, self.len)?;
        self.len = Some(values.len());
        Ok(values)
    }

    /// The columns at `x`, where the residuals are `values`. It corrects the variables' least sizes by what it finds.
    pub fn columns(&mut self, x: &[f64], values: &[f64], least: &mut [f64]) -> PyResult<Vec<f64>> {
        let sizes: Vec<_> = x.iter().zip(&*least).map(|(&x, &least)| size(x, least)).collect();
        let mut columns = Vec::with_capacity(x.len() * values.len());
        match self.jacobian {
            Some(jacobian) => columns = call(jacobian, x, Some(x.len() * values.len()))?,
            None => {
                for (i, &size) in sizes.iter().enumerate() {
                    columns.extend(self.column(x, values, i, size)?);
                }
            }
        }
        let norms: Vec<_> = columns.chunks(values.len()).map(|column| dot(column, column).sqrt()).collect();
        let whole = largest(x.iter().zip(&norms).map(|(x, norm)| x * norm)) + dot(values, values).sqrt();
        for (i, column) in columns.chunks_mut(values.len()).enumerate() {
            least[i] = (LEAST_SHARE * whole / norms[i]).min(1.0);
            let wanted = size(x[i], least[i]);
            if self.jacobian.is_none() && !(1.0 / SIZE_SLACK..=SIZE_SLACK).contains(&(wanted / sizes[i])) {
                column.copy_from_slice(&self.column(x, values, i, wanted)?);
            }
        }
        Ok(columns)
    }

    fn column(&mut self, x: &[f64], values: &[f64], i: usize, size: f64) -> PyResult<Vec<f64>> {
        let step = self.scheme.step * size;
        let mut ends = [(x[i] + step).min(self.bounds[1][i]), (x[i] - step).max(self.bounds[0][i])];
        if ends[0] - x[i] < 0.5 * (x[i] - ends[1]) {
            ends.reverse();
        }
        let first = self.slopes(x, values, i, ends[0])?;
        let second = if first.is_none() || self.scheme.is_central { self.slopes(x, values, i, ends[1])? } else { None };
        Ok(match (first, second) {
            // The slope of the parabola through the three points.
            (Some(first), Some(second)) => {
                let share = (ends[0] - x[i]) / (ends[0] - ends[1]);
                first.iter().zip(second).map(|(first, second)| first + share * (second - first)).collect()
            }
            (None, None) => vec![if ends == [x[i]; 2] { 0.0 } else { f64::NAN }; values.len()],
            (Some(only), None) | (None, Some(only)) => only,
        })
    }

    /// Those of the chords from `x` to where variable `i` is `end`. `None` if that is no move, or leaves the domain.
    fn slopes(&mut self, x: &[f64], values: &[f64], i: usize, end: f64) -> PyResult<Option<Vec<f64>>> {
        if end == x[i] {
            return Ok(None);
        }
        let mut probe = x.to_vec();
        probe[i] = end;
        let mut slopes = self.at(&probe)?;
        slopes.iter_mut().zip(values).for_each(|(slope, value)| *slope = (*slope - value) / (end - x[i]));
        Ok(slopes.iter().all(|slope| slope.is_finite()).then_some(slopes))
    }
}

/// What a relative step is relative to.
pub fn size(x: f64, least: f64) -> f64 {
    Some(x.abs().max(least)).filter(|&size| size > 0.0).unwrap_or(1.0)
}

fn call(function: &Bound<'_, PyAny>, x: &[f64], len: Option<usize>) -> PyResult<Vec<f64>> {
    let found: Bound<PyArray1<f64>> = function.call1((PyArray1::from_slice(function.py(), x),))?.extract()?;
    let found = found.try_readonly()?.as_array().to_vec();
    match len.unwrap_or(found.len().max(1)) {
        len if len == found.len() => Ok(found),
        len => Err(PyValueError::new_err(format!("the function gave {} numbers in place of {len}", found.len()))),
    }
}
