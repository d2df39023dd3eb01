//! Problems with general constraints.

use std::sync::Arc;

use super::monitor::Callback;
use super::{Options, Solution};
use crate::error::{Error, Result};
use crate::model::Compiled;

pub fn solve(
    _: &Compiled,
    _: [&Arc<Vec<f64>>; 2],
    _: &Arc<Vec<f64>>,
    _: &Options,
    _: &mut Callback,
) -> Result<Solution> {
    Err(Error::options("the model has general constraints, and only bounds can be solved"))
}
