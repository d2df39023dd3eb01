//! Finds the products and the sums over pairs in a routine's stages, so that a back end can give them kernels.
//!
//! The search works on the algebra, after differentiation. So it does not depend on how a model is spelt, and a
//! gradient or a product with the Hessian needs no rule of its own. A sum is expanded into [`monomial`]s, whose
//! factors are sorted into two [`operand`]s and those that can stand outside the sum. How the operands are indexed
//! then makes it a [`dense`] product, a [`sparse`] one, a [`blockwise`] one of both kinds, or a [`convolution`].
//! What is left may be a sum over [`pairs`].

mod blockwise;
mod contraction;
mod convolution;
mod dense;
mod inequality;
mod monomial;
mod operand;
mod pairs;
mod search;
mod separable;
mod sparse;
mod sparse_form;
mod step;
mod summary;

pub use blockwise::{SampledProduct, SparseByDense};
pub use convolution::{Convolution, ConvolutionAxis};
pub use dense::{DenseAxis, DenseProduct};
pub use inequality::{narrow, of_conjunction as inequalities_of};
pub use operand::Start;
pub use pairs::{MIN_PAIRED_EXTENT, Pairs};
pub use search::{MIN_POINTS, find_products, find_structures};
pub use sparse::SparseProduct;
pub use sparse_form::nest_sparse_form;
pub use step::{Product, Step, known_factors};
