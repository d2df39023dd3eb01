//! The methods for the box problem. Each takes a solver's state one step further on any back end.
//!
//! A method only steps. When to stop, and what to call the result, is for `termination` and `bounded`.

mod auto;
pub mod bvls;
mod face;
mod inverse_hessian;
mod lbfgs;
mod line_search;
pub mod lm;
mod newton;
mod pairs;
mod pas_lbfgs;
mod qnas;
mod scaling;
mod secant_scaling;
mod stepper;

#[cfg(feature = "python")]
pub use self::lbfgs::Lbfgs;
pub use self::line_search::LineSearch;
pub use self::stepper::{Setting, Stepper, made};
use crate::backend::Backend;
use crate::error::{Error, Result};
use crate::options::Method;

/// Sets a method up on a back end.
pub fn begin<'a>(method: Method, backend: &mut dyn Backend, setting: Setting<'a>) -> Result<Box<dyn Stepper + 'a>> {
    Ok(match method {
        Method::Auto => Box::new(auto::Auto::new(backend, setting)?),
        Method::Lbfgs => Box::new(lbfgs::Lbfgs::new(backend, setting.history)?),
        Method::PasLbfgs => Box::new(pas_lbfgs::PasLbfgs::new(backend, setting)?),
        Method::Qnas => Box::new(qnas::Qnas::new(backend, setting)?),
        Method::Newton => Box::new(newton::Newton::new(backend, setting)?),
        Method::Face => Box::new(face::Face::new(backend, setting)?),
        Method::Lm => Box::new(lm::Lm::new(backend, setting)?),
        Method::Bvls => return Err(Error::options("the method bvls is for a batch of linear least squares")),
        Method::Wsm | Method::Penalty | Method::InteriorPoint | Method::AugmentedLagrangian => {
            return Err(Error::options(format!("the method {method} does not suit this problem")));
        }
    })
}
