//! Every objective is compiled to a program, which both back ends run.
//!
//! A [`Graph`] holds expressions over the axes of a domain, and the arrays that they read. A [`Stage`] maps
//! expressions over one domain, so its size follows the model's text and not its dimensions. A [`Program`] is an
//! objective in these terms. Derivatives are more stages ([`Program::gradient`], [`Program::hessian_product`]), so
//! a back end runs a [`Routine`] without knowing what it computes.

mod affine;
mod blocks;
mod build;
mod coupling;
mod degree;
mod derivative;
mod expansion;
mod fit;
mod flat;
mod gather;
mod graph;
mod kernel;
mod linear_fit;
mod logarithm;
mod merge;
mod node;
mod operation;
mod partial;
mod poisson;
mod quadratic_model;
mod reference;
mod reorder;
mod reverse;
mod routine;
mod row_loops;
mod special;
mod special_slope;
mod squares;
mod stage;
mod structure;
mod symbols;
mod tangent;
mod unroll;

pub use affine::{Affine, MAX_AXES, for_each_point};
pub use degree::degrees;
pub use expansion::{expand_faddeeva, expand_special};
pub use fit::{Estimator, Fit};
pub use gather::is_product_of_arrays;
pub use graph::Graph;
pub use kernel::{Kernel, Value};
pub use linear_fit::LinearFit;
pub use merge::{short_axis, with_longer_rows};
pub use node::{Access, ArrayId, Node, NodeId, Source, TableId};
pub use operation::{Binary, Unary};
pub use partial::PartialDerivative;
pub use quadratic_model::{QuadraticModel, model_len, triangle};
pub use reference::{Arithmetic, run_pointwise};
pub use routine::Routine;
pub use row_loops::{Loop, RowLoops, Split};
#[cfg(test)]
pub use special::tests::{is_accurate, is_accurate_part};
pub use special::{Real, Special, faddeeva};
pub use squares::Square;
pub use stage::{Fold, FullReduction, Output, Reducer, Stage};
pub use structure::{
    Convolution, ConvolutionAxis, DenseAxis, DenseProduct, MIN_PAIRED_EXTENT, MIN_POINTS, Pairs, Product,
    SampledProduct, SparseByDense, SparseProduct, Start, Step, find_products, find_structures, inequalities_of,
    known_factors, narrow,
};
pub use symbols::Setup;
pub use unroll::{Unrolled, unroll};

/// One part of the objective: `value` summed over a domain.
#[derive(Clone, Debug)]
pub struct Term {
    pub extents: Vec<usize>,
    pub value: NodeId,
}

/// General constraints `lower <= values <= upper`. The three arrays have one entry per constraint.
#[derive(Clone, Copy, Debug)]
pub struct Constraints {
    pub values: ArrayId,
    pub lower: ArrayId,
    pub upper: ArrayId,
}

/// Minimise the sum of `terms` over `lower <= variables <= upper`. A model that maximises has its terms negated.
#[derive(Clone, Debug)]
pub struct Program {
    pub graph: Graph,
    pub variables: ArrayId,
    pub terms: Vec<Term>,
    pub lower: ArrayId,
    pub upper: ArrayId,
    pub start: ArrayId,
    pub constraints: Option<Constraints>,
}

impl Program {
    pub fn variable_count(&self) -> usize {
        self.graph.len(self.variables)
    }

    pub fn constraint_count(&self) -> usize {
        self.constraints.map_or(0, |constraints| self.graph.len(constraints.values))
    }

    /// Frees the nodes, stages, arrays and tables that neither the program nor the `kept` arrays depend on.
    pub fn release_unused(&mut self, kept: &[ArrayId]) {
        let mut arrays = [&[self.variables, self.lower, self.upper, self.start], kept].concat();
        arrays.extend(self.constraints.iter().flat_map(|rows| [rows.values, rows.lower, rows.upper]));
        let mut values: Vec<_> = self.terms.iter().map(|term| term.value).collect();
        self.graph.release_unused(&values, &arrays);
        self.graph.compact(&mut values);
        self.terms.iter_mut().zip(values).for_each(|(term, value)| term.value = value);
    }

    /// The stages that lead from the variables to the terms, in order.
    pub fn objective_stages(&self) -> Vec<Stage> {
        let roots: Vec<_> = self.terms.iter().map(|term| term.value).collect();
        self.graph.stages_for(self.graph.arrays_read(&roots), Source::Variable)
    }
}
