//! `solve`, for a batch.

use super::arguments::Solve;
use crate::{Error, Result};

pub fn run(_: &Solve, _: bool) -> Result<u8> {
    Err(Error::options("--batch is not available"))
}
