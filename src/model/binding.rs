//! An array that a user binds to a parameter, and how its values map to the parameter's entries.

use std::sync::Arc;

use super::set::{Set, SetFactor};
use crate::data::Data;
use crate::values::SharedValues;

/// [`Data`] whose values can be shared with a program.
#[derive(Clone, Debug)]
pub struct Binding {
    pub shape: Vec<usize>,
    pub values: SharedValues,
    pub positions: Option<Arc<Vec<[u32; 2]>>>,
}

impl From<Data> for Binding {
    fn from(data: Data) -> Self {
        Self { shape: data.shape, values: data.values, positions: data.positions.map(Arc::new) }
    }
}

impl Binding {
    /// Takes the values of the entries of a parameter of some `shape`. A sparse matrix keeps the set that it implies.
    pub fn replace_values(&mut self, shape: &[usize], values: SharedValues) {
        if self.values.len() != values.len() {
            self.shape = shape.to_vec();
            self.positions = None;
        }
        self.values = values;
    }
}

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
    pub fn fit(&self, name: &str, data: &Binding) -> Result<SharedValues, String> {
        let long_axes = |shape: &[usize]| shape.iter().copied().filter(|&len| len != 1).collect::<Vec<_>>();
        let is_same = long_axes(&data.shape) == long_axes(&self.domain.shape());
        let is_pairs = matches!(&self.domain.factors[..], [factor] if factor.width() == 2);
        match (&data.positions, &data.shape[..]) {
            (None, _) if is_same => Ok(data.values.clone()),
            (_, &[_, columns]) if is_pairs => self.fit_pairs(name, data, columns),
            (Some(positions), &[_, columns]) if is_same => {
                let mut values = vec![0.0; self.domain.len()];
                positions
                    .iter()
                    .zip(&*data.values)
                    .for_each(|([row, column], &value)| values[*row as usize * columns + *column as usize] = value);
                Ok(values.into())
            }
            _ => Err(mismatch(name, &describe(&self.domain.shape()), &data.shape)),
        }
    }

    fn fit_pairs(&self, name: &str, data: &Binding, columns: usize) -> Result<SharedValues, String> {
        let matrix = self.matrix.clone().unwrap_or_else(|| Arc::new(counted_from_one(&data.shape)));
        if matrix.shape() != data.shape {
            return Err(mismatch(name, &describe(&matrix.shape()), &data.shape));
        }
        if let (Some(positions), SetFactor::Listed(list)) = (&data.positions, &self.domain.factors[0])
            && list.is_pattern(positions)
        {
            return Ok(data.values.clone());
        }
        let mut values = vec![0.0; self.domain.len()];
        let mut guess = 0;
        for (number, &value) in data.values.iter().enumerate() {
            let [row, column] = data
                .positions
                .as_ref()
                .map_or([number / columns, number % columns], |list| list[number].map(|index| index as usize));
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
