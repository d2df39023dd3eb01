//! Small operations on vectors of the host.

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// The largest magnitude, or infinity if any value is NaN.
pub fn largest<T: std::borrow::Borrow<f64>>(values: impl IntoIterator<Item = T>) -> f64 {
    let magnitude = |value: f64| if value.is_nan() { f64::INFINITY } else { value.abs() };
    values.into_iter().map(|value| magnitude(*value.borrow())).fold(0.0, f64::max)
}

/// `from + length * direction`.
pub fn moved(from: &[f64], length: f64, direction: &[f64]) -> Vec<f64> {
    from.iter().zip(direction).map(|(from, direction)| from + length * direction).collect()
}
