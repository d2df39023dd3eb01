//! The Newton equations on a device, as their solvers share them.

use crate::backend::{Backend, State, Vector};
use crate::error::Result;

/// `(H + shift) direction = -g`, over the free variables.
#[derive(Clone, Copy)]
pub struct NewtonSystem {
    /// About `|H_ii|`.
    pub scale: Vector,
    /// A diagonal, with -1 for an active variable, which is left out.
    pub shift: Vector,
    pub direction: Vector,
    /// A mean of the scales.
    pub typical: f64,
}

/// An approximate inverse of the equations' matrix, which is symmetric and positive definite.
pub trait Preconditioner: Send {
    /// Adapts to the equations' diagonal shift, and to the variables that they leave out.
    fn restrict(&mut self, backend: &mut dyn Backend, system: NewtonSystem) -> Result<()>;

    /// Sets `solution` from `residual`, whose entries are about `size`.
    fn apply(&mut self, backend: &mut dyn Backend, residual: Vector, solution: Vector, size: f64) -> Result<()>;
}

/// A Hessian that solves the equations by a factor.
pub trait Factorization {
    /// Factorises, and sets the direction. False if the equations are not positive definite.
    fn solve(&mut self, backend: &mut dyn Backend, state: &State, system: NewtonSystem) -> Result<bool>;

    /// Applies the inverse of the equations that were last solved. `vector` is 0 for the variables that they left out.
    fn solve_again(&mut self, vector: &[f64]) -> Vec<f64>;
}
