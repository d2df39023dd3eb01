//! What a routine's stages become once their structure is known.

use rustc_hash::FxHashMap;

use super::blockwise::{SampledProduct, SparseByDense};
use super::convolution::Convolution;
use super::dense::DenseProduct;
use super::pairs::Pairs;
use super::sparse::SparseProduct;
use crate::program::{ArrayId, Graph, Stage, run_pointwise};

#[derive(Clone, Debug, PartialEq)]
pub enum Product {
    Dense(DenseProduct),
    Sparse(SparseProduct),
    SparseByDense(SparseByDense),
    Sampled(SampledProduct),
    Convolution(Convolution),
}

impl Product {
    pub fn arrays_read(&self) -> Vec<ArrayId> {
        match self {
            Self::Dense(product) => product.operands.iter().map(|operand| operand.array).collect(),
            Self::Sparse(product) => product.values.iter().map(|values| values.array).chain([product.vector]).collect(),
            Self::SparseByDense(product) => {
                product.values.iter().map(|values| values.array).chain([product.rows.array]).collect()
            }
            Self::Sampled(product) => product.operands.iter().map(|rows| rows.array).collect(),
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

/// The factors of a convolution's kernel, if that is separable data: a table, or a formula that one of `steps` stores.
pub fn known_factors(graph: &Graph, steps: &[Step], convolution: &Convolution) -> Option<Vec<Vec<f64>>> {
    let array = convolution.kernel.array;
    let mut stored = FxHashMap::default();
    if let Some(Step::Data(stage)) = steps.iter().find(|step| step.arrays_written() == [array]) {
        run_pointwise(&mut (), graph, stage, &mut stored);
    }
    let values = stored.get(&array).map(Vec::as_slice).or_else(|| graph.values(array).map(|values| &values[..]))?;
    convolution.factors(&convolution.taps(values))
}
