//! Linear algebra: dense and sparse factorisations on the host; conjugate gradients and multigrid on any device.

mod aggregation;
mod algebraic_multigrid;
mod banded;
mod cg;
mod cholesky;
mod conjugate;
mod covariance;
mod diagonal;
mod elimination;
mod equilibration;
mod hessian_product;
mod kkt;
mod multigrid;
pub mod packed;
mod projection;
mod refinement;
mod sparse;
mod system;
mod vector;

pub use algebraic_multigrid::AlgebraicMultigrid;
pub use banded::BandedHessian;
pub use cg::{ConjugateGradients, Truncation};
pub use cholesky::{SparseCholesky, Supernode};
pub use conjugate::{ConjugateBasis, Curvature, Operator, finite_product};
pub use covariance::{Covariance, MAX_INFLATION, Misfit, scaled};
pub use diagonal::DiagonalHessian;
pub use elimination::{Elimination, unit_vector};
pub use equilibration::{Equilibration, PROBE_COUNT};
pub use hessian_product::HessianProduct;
pub use kkt::{Kkt, KktSolution};
pub use multigrid::{Multigrid, grid_of};
pub use projection::{ActiveSlab, Projection, Slab};
pub use refinement::refined_step;
pub use sparse::{Matrix, Rows};
pub use system::{Factorization, NewtonSystem, Preconditioner};
pub use vector::{add_scaled, dot, finite_or_zero, largest, moved, narrow_scaled, widen_scaled};
