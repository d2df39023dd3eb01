//! The methods for the box problem. Each takes a [`State`] one step further on any [`Backend`].
//!
//! A method only steps. When to stop, and what to call the result, is for the `solve` module.

mod auto;
mod face;
mod hessian;
mod history;
mod lbfgs;
pub mod lm;
mod newton;
mod pairs;
mod pas_lbfgs;
mod qnas;
mod search;
mod work;

use serde::Serialize;

#[cfg(feature = "python")]
pub use self::lbfgs::Lbfgs;
use crate::backend::{Backend, State};
use crate::error::{Error, Result};
use crate::program::Program;

/// How to minimise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(into = "String")]
#[non_exhaustive]
pub enum Method {
    /// Chooses from the problem's structure and from its progress.
    #[default]
    Auto,
    /// Limited-memory BFGS on the variables that are not active at a bound.
    Lbfgs,
    /// The subspace L-BFGS method of Wei, Wu and Yuan.
    PasLbfgs,
    /// The quasi-Newton active-set method of Sun, Fang and He (2010).
    Qnas,
    /// The active-set truncated Newton method of Cheng, Chen and Li (2014).
    Newton,
    /// Conjugate gradients within a face, after Friedlander and Martínez (1989).
    Face,
    /// Projected Levenberg-Marquardt, for a sum of squares in a few variables.
    Lm,
    /// The working-set method of Zhong and Zhou, whose iterates satisfy general constraints.
    Wsm,
    /// An augmented Lagrangian for general constraints, minimised over the box.
    Penalty,
}

crate::choice::names!(Method, "method": Auto "auto", Lbfgs "lbfgs", PasLbfgs "pas-lbfgs", Qnas "qnas",
    Newton "newton", Face "face", Lm "lm", Wsm "wsm", Penalty "penalty");

/// The secant condition of [`Method::PasLbfgs`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Secant {
    /// The paper's, which also uses the objective's values.
    #[default]
    Modified,
    /// The change of the gradient alone.
    Plain,
}

crate::choice::names!(Secant, "secant": Modified "modified", Plain "plain");

/// How [`Method::Qnas`] estimates the active set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Identification {
    /// By a multiplier function.
    #[default]
    Multiplier,
    /// By the gradient.
    Gradient,
}

crate::choice::names!(Identification, "identification": Multiplier "multiplier", Gradient "gradient");

/// What a method may know of its problem, beyond what the back end evaluates.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    /// `None` for a closure or the user's own shader.
    pub program: Option<&'a Program>,
    /// The number of pairs that a limited-memory method keeps.
    pub history: usize,
    pub secant: Secant,
    pub identification: Identification,
    /// Whether the back end is the CPU, where reading a vector is cheap.
    pub on_cpu: bool,
}

/// A method under way.
pub trait Stepper: Send {
    /// The method that took the latest step.
    fn method(&self) -> Method;

    /// Moves the state to a new point. False if the method can find none, with the state where it was.
    fn step(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool>;

    /// Returns the state to the best point that it has visited. False if it was there, as it is after monotone steps.
    fn settle(&mut self, _: &mut dyn Backend, _: &mut State) -> Result<bool> {
        Ok(false)
    }

    /// Whether the method can see that the point is not yet accurate, however small the gradient is.
    fn is_inaccurate(&self) -> bool {
        false
    }

    /// How many steps without progress show a stall, after so many that made some.
    fn patience(&self, useful_steps: u64) -> u64 {
        50 + useful_steps / 2
    }

    /// Turns to another way of stepping, after a stall. False if there is none.
    fn change_course(&mut self, _: &mut dyn Backend, _: &mut State) -> Result<bool> {
        Ok(false)
    }
}

impl Method {
    pub(crate) fn stepper<'a>(self, backend: &mut dyn Backend, setting: Setting<'a>) -> Result<Box<dyn Stepper + 'a>> {
        match self {
            Self::Auto => Ok(Box::new(auto::Auto::new(backend, setting)?)),
            Self::Lbfgs => Ok(Box::new(lbfgs::Lbfgs::new(backend, setting.history)?)),
            Self::PasLbfgs => Ok(Box::new(pas_lbfgs::PasLbfgs::new(backend, setting)?)),
            Self::Qnas => Ok(Box::new(qnas::Qnas::new(backend, setting)?)),
            Self::Newton => Ok(Box::new(newton::Newton::new(backend, setting)?)),
            Self::Face => Ok(Box::new(face::Face::new(backend, setting)?)),
            Self::Lm => lm::stepper(backend, setting),
            _ => Err(Error::options(format!("the method {self} does not suit this problem"))),
        }
    }
}

/// The content of a slot, which is made if this is its first use.
fn made<T>(slot: &mut Option<T>, make: impl FnOnce() -> Result<T>) -> Result<&mut T> {
    match slot {
        Some(content) => Ok(content),
        None => Ok(slot.insert(make()?)),
    }
}
