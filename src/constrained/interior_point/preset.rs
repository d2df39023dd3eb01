//! The ways in which the method for nonlinear problems can begin.

pub const LEAST_DELTA: f64 = 1e-12;

#[derive(Clone, Copy, Debug)]
pub struct Preset {
    /// The first weight of the barrier, and the first dual regularisation.
    pub barrier: f64,
    pub delta: f64,
    pub uses_filter: bool,
    /// The steps that one subproblem may take.
    pub patience: usize,
}

impl Preset {
    /// Close to Newton's method on the constraints themselves.
    pub const STANDARD: Self = Self { barrier: 0.1, delta: 1e-6, uses_filter: true, patience: 400 };
    /// For a second path to a local minimum, which keeps closer to the boundary.
    pub const SECOND_PATH: Self = Self { barrier: 1e-2, patience: 100, ..Self::STANDARD };
    /// For a start that is worth staying close to.
    pub const WARM: Self = Self { barrier: 1e-4, patience: 2000, ..Self::STANDARD };
    /// For constraints that are nearly dependent, as those of a differential equation on a fine grid.
    pub const STIFF: Self = Self { barrier: 1e-4, delta: LEAST_DELTA, ..Self::STANDARD };
    /// The classical method of multipliers, which gets round places where the constraints' gradients mislead.
    pub const MULTIPLIERS: Self = Self { delta: 0.1, uses_filter: false, ..Self::STANDARD };
    /// With no objective, this minimises the squares of the violations.
    pub const FEASIBILITY: Self = Self { barrier: 1e-3, delta: 1.0, uses_filter: false, patience: 300 };
}
