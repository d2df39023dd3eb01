//! Projected Levenberg-Marquardt.

use super::{Setting, Stepper};
use crate::backend::Backend;
use crate::error::{Error, Result};

pub fn stepper<'a>(_: &mut dyn Backend, _: Setting<'a>) -> Result<Box<dyn Stepper + 'a>> {
    Err(Error::options("the method lm is not available"))
}
