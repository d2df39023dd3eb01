//! The pattern of the Hessian, as far as it is known before any derivative is taken.

use crate::backend::Shape;
use crate::linalg::grid_of;
use crate::method::stepper::Setting;
use crate::program::Program;

/// With fewer variables, a general factorisation is quick whatever the pattern.
const LARGE: usize = 4000;
/// A wider band takes too many products, and is mostly zeros.
const MAX_HALF_BANDWIDTH: usize = 8;
/// The terms and sums of a mesh have no more points than this for each variable.
const MESH_POINTS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sparsity {
    /// That of a separable objective.
    Diagonal,
    /// With the half bandwidth. On a GPU, which cannot factorise it, a band counts as sparse.
    Banded(usize),
    Grid(Shape),
    /// Each variable is in few terms.
    Sparse,
    /// Also that of any problem that is small or has no program, and of a sparse one that has to stay on a GPU.
    General,
}

/// Whether a variable is in few terms, on average.
pub fn has_few_terms(program: &Program) -> bool {
    program.point_count() <= MESH_POINTS * program.variable_count()
}

impl Sparsity {
    pub fn of(len: usize, setting: Setting) -> Self {
        let Some(program) = setting.program().filter(|_| len >= LARGE) else { return Self::General };
        let sparse = if setting.on_cpu || setting.may_hand_over { Self::Sparse } else { Self::General };
        match program.half_bandwidth() {
            Some(0) => Self::Diagonal,
            Some(half_bandwidth @ ..=MAX_HALF_BANDWIDTH) if setting.on_cpu => Self::Banded(half_bandwidth),
            Some(..=MAX_HALF_BANDWIDTH) => sparse,
            _ => match grid_of(program) {
                Some(shape) => Self::Grid(shape),
                None if has_few_terms(program) => sparse,
                None => Self::General,
            },
        }
    }
}
