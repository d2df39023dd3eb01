//! An MPS or QPS file in, in fixed or free form; a linear or quadratic program out.

mod fields;
mod parser;
#[cfg(test)]
mod tests;

use std::path::Path;

use self::fields::Form;
use self::parser::Parser;
use super::source::fault_at;
use super::text::read_text;
use crate::error::Result;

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

pub(crate) fn read_mps(path: &Path) -> Result<Mps> {
    parse_mps(path, &read_text(path)?)
}

pub(super) fn parse_mps(path: &Path, text: &str) -> Result<Mps> {
    // A file does not state its form. Fixed form reads as free unless a name holds a space, which breaks the free
    // reading at once. If both fail, the one that got further has found the real fault.
    let parsed = Parser::parse(text, Form::Free).or_else(|free| {
        Parser::parse(text, Form::Fixed).map_err(|fixed| if fixed.line > free.line { fixed } else { free })
    });
    let (mps, warnings) = parsed.map_err(|note| fault_at(path, note.line, note.text))?;
    for note in warnings {
        log::warn!("{}", fault_at(path, note.line, note.text));
    }
    Ok(mps)
}
