//! Linear algebra: dense and sparse factorisations on the host, and conjugate gradients on any device.

mod aggregation;
mod algebraic_multigrid;
mod banded;
mod cg;
mod cholesky;
mod covariance;
mod equilibration;
mod hessian_product;
mod kkt;
mod multigrid;
pub mod packed;
mod sparse;
mod system;
mod vector;

pub use algebraic_multigrid::AlgebraicMultigrid;
pub use banded::BandedHessian;
pub use cg::{ConjugateGradients, Truncation};
pub use cholesky::{SparseCholesky, Supernode};
pub use covariance::{Covariance, Misfit, scaled};
pub use equilibration::{Equilibration, PROBE_COUNT};
pub use hessian_product::HessianProduct;
pub use kkt::{Kkt, KktSolution};
pub use multigrid::{Multigrid, Shape, grid_of};
pub use sparse::{Matrix, Rows};
pub use system::{NewtonSystem, Preconditioner};
pub use vector::{dot, largest, moved};
