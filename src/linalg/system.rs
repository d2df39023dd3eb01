//! The Newton equations on a device, as their solvers share them.

use crate::backend::Vector;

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
