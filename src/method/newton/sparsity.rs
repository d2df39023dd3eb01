//! The pattern of the Hessian, as far as it is known before any derivative is taken.

use crate::linalg::{Shape, grid_of};
use crate::method::stepper::Setting;

/// With fewer variables, a general factorisation is quick whatever the pattern.
const LARGE: usize = 4000;
/// A wider band takes too many products, and is mostly zeros.
const MAX_HALF_BANDWIDTH: usize = 8;
/// The terms and sums of a mesh have no more points than this for each variable.
const MESH_POINTS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sparsity {
    /// With the half bandwidth, which is 0 for a separable objective.
    Banded(usize),
    Grid(Shape),
    /// Each variable is in few terms.
    Sparse,
    /// Also that of any problem that is small, has no program, or is not on the CPU.
    General,
}

impl Sparsity {
    pub fn of(len: usize, setting: Setting) -> Self {
        let Some(program) = setting.program().filter(|_| setting.on_cpu && len >= LARGE) else { return Self::General };
        if let Some(half_bandwidth @ ..=MAX_HALF_BANDWIDTH) = program.half_bandwidth() {
            Self::Banded(half_bandwidth)
        } else if let Some(shape) = grid_of(program) {
            Self::Grid(shape)
        } else if program.point_count() <= MESH_POINTS * len {
            Self::Sparse
        } else {
            Self::General
        }
    }
}
