//! Small operations on vectors of the host.

/// Several partial sums let the compiler use vector instructions.
const PARTIAL_SUMS: usize = 8;

/// Over the entries that both have.
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    let len = a.len().min(b.len());
    let [(a, a_rest), (b, b_rest)] = [a, b].map(|vector| vector[..len].as_chunks::<PARTIAL_SUMS>());
    let mut sums = [0.0; PARTIAL_SUMS];
    for (a, b) in a.iter().zip(b) {
        sums = std::array::from_fn(|k| sums[k] + a[k] * b[k]);
    }
    a_rest.iter().zip(b_rest).fold(sums.iter().sum(), |sum, (a, b)| sum + a * b)
}

pub fn norm(vector: &[f64]) -> f64 {
    dot(vector, vector).sqrt()
}

/// `sum += weight * vector`.
pub fn add_scaled(sum: &mut [f64], weight: f64, vector: &[f64]) {
    if weight != 0.0 {
        sum.iter_mut().zip(vector).for_each(|(sum, entry)| *sum += weight * entry);
    }
}

/// `to = factor * from`, rounded. A preconditioner works in f32, and the factor brings a vector into its range.
#[inline]
pub fn narrow_scaled(to: &mut [f32], factor: f64, from: &[f64]) {
    to.iter_mut().zip(from).for_each(|(to, from)| *to = (factor * from) as f32);
}

/// The way back from [`narrow_scaled`].
#[inline]
pub fn widen_scaled(to: &mut [f64], factor: f64, from: &[f32]) {
    to.iter_mut().zip(from).for_each(|(to, &from)| *to = factor * f64::from(from));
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

/// A sum whose `parts` have these magnitudes, or 0 if it is only their rounding. Left in a direction, that would give it
/// a curvature or a slope which it does not have.
pub fn unless_cancelled(sum: f64, parts: f64) -> f64 {
    if sum.abs() <= 64.0 * f64::EPSILON * parts { 0.0 } else { sum }
}

/// A derivative that is not finite, as that of `sqrt` at 0, is left out of the linear algebra.
pub fn finite_or_zero(value: f64) -> f64 {
    if value.is_finite() { value } else { 0.0 }
}
