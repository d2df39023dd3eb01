//! An array that a user binds to a parameter, and how its values map to the parameter's entries.

use std::sync::Arc;

use super::set::{Set, SetFactor};
use crate::data::Data;
use crate::values::SharedValues;

/// The entries of a parameter, as the target of an array.
#[derive(Clone, Debug)]
pub struct ParameterLayout {
    pub domain: Arc<Set>,
    /// For a listed set of pairs, the subscripts of a matrix's rows and columns.
    pub matrix: Option<Arc<Set>>,
}

fn describe(shape: &[usize]) -> String {
    match shape {
        [] => "a single number".to_owned(),
        [len] => format!("a vector of length {len}"),
        _ => format!("an array of shape {}", shape.iter().map(usize::to_string).collect::<Vec<_>>().join(" x ")),
    }
}

/// The message for data whose shape is not the `expected` one.
pub fn mismatch(name: &str, expected: &str, found: &[usize]) -> String {
    format!("`{name}` is {expected} in the model, but its data is {}", describe(found))
}

/// The product of the ranges `1..len`.
pub fn counted_from_one(shape: &[usize]) -> Set {
    Set { factors: shape.iter().map(|&len| SetFactor::Range { first: 1.0, step: 1.0, len }).collect() }
}

impl ParameterLayout {
    /// The values of the entries in order, or why the array does not fit.
    pub fn fit(&self, name: &str, data: &Data) -> Result<SharedValues, String> {
        let long_axes = |shape: &[usize]| shape.iter().copied().filter(|&len| len != 1).collect::<Vec<_>>();
        let is_same = long_axes(&data.shape) == long_axes(&self.domain.shape());
        let is_pairs = matches!(&self.domain.factors[..], [factor] if factor.width() == 2);
        match (&data.pattern, &data.shape[..]) {
            (None, _) if is_same => Ok(data.values.clone()),
            (_, &[_, columns]) if is_pairs => self.fit_pairs(name, data, columns),
            (Some(pattern), &[_, columns]) if is_same => {
                let mut values = vec![0.0; self.domain.len()];
                let entries = pattern.positions().zip(&*data.values);
                entries.for_each(|([row, column], &value)| values[row * columns + column] = value);
                Ok(values.into())
            }
            _ => Err(mismatch(name, &describe(&self.domain.shape()), &data.shape)),
        }
    }

    fn fit_pairs(&self, name: &str, data: &Data, columns: usize) -> Result<SharedValues, String> {
        let matrix = self.matrix.clone().unwrap_or_else(|| Arc::new(counted_from_one(&data.shape)));
        if matrix.shape() != data.shape {
            return Err(mismatch(name, &describe(&matrix.shape()), &data.shape));
        }
        if let (Some(pattern), SetFactor::Listed(list)) = (&data.pattern, &self.domain.factors[0])
            && list.is_pattern(pattern)
        {
            return Ok(data.values.clone());
        }
        let mut values = vec![0.0; self.domain.len()];
        let mut guess = 0;
        let mut listed = data.pattern.as_ref().map(|pattern| pattern.positions());
        for (number, &value) in data.values.iter().enumerate() {
            let [row, column] =
                listed.as_mut().and_then(Iterator::next).unwrap_or([number / columns, number % columns]);
            match self.domain.factors[0].position(&matrix.pair([row, column]), guess) {
                Some(position) => {
                    values[position] = value;
                    guess = position + 1;
                }
                None if value == 0.0 => {}
                None => {
                    let place = format!("row {}, column {}", row + 1, column + 1);
                    return Err(format!(
                        "the data for `{name}` has an entry at {place}, which is not in its index set"
                    ));
                }
            }
        }
        Ok(values.into())
    }
}
