//! The derivatives of a program in the forms that methods take, each built once for all the solves of a problem.

mod cache;
mod gauss_newton;
mod lagrangian;
mod small;
mod sparse_hessian;
pub mod work;

pub use cache::Derivatives;
pub use gauss_newton::{MAX_VARIABLES, is_small_fit};
pub use lagrangian::{Functions, Values};
pub use small::SmallModel;
