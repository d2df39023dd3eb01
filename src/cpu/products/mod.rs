//! The kernels for the structures that [`crate::program::find_structures`] finds.

mod blockwise;
mod convolution;
mod dense;
mod direct;
mod fourier;
mod fusion;
mod matvec;
mod overlap_save;
mod partials;
mod passes;
mod pipeline;
mod quadratic;
mod sparse;
mod thin;
mod tiling;

pub use blockwise::{SampledKernel, SparseByDenseKernel};
pub use convolution::ConvolutionKernel;
pub use fusion::{Fused, fuse};
pub use pipeline::Pipeline;
pub use quadratic::QuadraticKernel;
