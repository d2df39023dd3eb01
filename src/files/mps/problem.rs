//! A linear or quadratic program, as an MPS file states it.

/// Optimise `constant + cost . x + quadratic` subject to `row_lower <= matrix x <= row_upper`, `lower <= x <= upper`.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Mps {
    pub(crate) maximize: bool,
    pub(crate) constant: f64,
    pub(crate) cost: Vec<f64>,
    /// The objective gains `value * x[i] * x[j]`. Sorted and distinct, with `i <= j`.
    pub(crate) quadratic: Vec<(usize, usize, f64)>,
    /// Row, column and value. Sorted and distinct.
    pub(crate) matrix: Vec<(usize, usize, f64)>,
    pub(crate) row_lower: Vec<f64>,
    pub(crate) row_upper: Vec<f64>,
    pub(crate) lower: Vec<f64>,
    pub(crate) upper: Vec<f64>,
    pub(crate) row_names: Vec<String>,
    pub(crate) column_names: Vec<String>,
}
