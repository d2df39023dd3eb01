//! The solver for a problem with general constraints.
//!
//! The [`attempts`] run the [`interior_point`] method, the [`augmented_lagrangian`] and the [`working_set`] method.
//! Each hands its iterates to the [`context`], which applies the KKT conditions to the model's own functions, whatever
//! the method believes of them. The [`refinement`] measures what the best of them could still gain.
//! The [`solver`] keeps all that they have compiled.

mod attempts;
mod augmented_lagrangian;
mod context;
mod dense_gain;
mod interior_point;
mod refinement;
mod scaled;
mod scaling;
mod solver;
mod sparse_gain;
#[cfg(test)]
mod tests;
mod working_set;

pub use solver::{ConstrainedSolver, Factorization};
