//! What a routine's stages become once their structure is known.

use super::convolution::Convolution;
use super::dense::DenseProduct;
use super::pairs::Pairs;
use super::sparse::SparseProduct;
use crate::program::{ArrayId, Graph, Stage};

#[derive(Clone, Debug, PartialEq)]
pub enum Product {
    Dense(DenseProduct),
    Sparse(SparseProduct),
    Convolution(Convolution),
}

impl Product {
    pub fn arrays_read(&self) -> Vec<ArrayId> {
        match self {
            Self::Dense(product) => product.operands.iter().map(|operand| operand.array).collect(),
            Self::Sparse(product) => product.values.iter().map(|values| values.array).chain([product.vector]).collect(),
            Self::Convolution(convolution) => vec![convolution.signal.array, convolution.kernel.array],
        }
    }
}

#[derive(Clone, Debug)]
pub enum Step {
    Map(Stage),
    /// A map of constants and inputs to an array that nothing else writes. It need only run when an input changes.
    Data(Stage),
    /// Sets the whole of an array, which is not an operand.
    Product(Product, ArrayId),
    /// `A x` and `A' x`, for a square matrix of data whose rows are contiguous.
    Quadratic(DenseProduct, [ArrayId; 2]),
    Pairs(Pairs),
}

impl Step {
    pub fn arrays_read(&self, graph: &Graph) -> Vec<ArrayId> {
        match self {
            Self::Map(stage) | Self::Data(stage) | Self::Pairs(Pairs { stage, .. }) => {
                graph.loads(&stage.roots().collect::<Vec<_>>()).map(|access| access.array).collect()
            }
            Self::Product(product, _) => product.arrays_read(),
            Self::Quadratic(product, _) => product.operands.iter().map(|operand| operand.array).collect(),
        }
    }

    pub fn arrays_written(&self) -> Vec<ArrayId> {
        match self {
            Self::Map(stage) | Self::Data(stage) | Self::Pairs(Pairs { stage, .. }) => stage.arrays_written().collect(),
            Self::Product(_, output) => vec![*output],
            Self::Quadratic(_, outputs) => outputs.to_vec(),
        }
    }
}
