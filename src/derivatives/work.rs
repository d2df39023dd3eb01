//! Estimates of work from a problem's structure. Choices rest on these and never on a clock, so that a solve takes
//! the same path on every run. The unit is about a nanosecond of one core.

use crate::program::{
    ConvolutionAxis, DenseProduct, NodeId, Product, Program, Routine, Source, Stage, Step, find_structures,
};

/// An operation on one entry, in vector lanes.
const STREAMED: f64 = 0.1;
/// A multiplication and addition through an index.
pub const SCATTERED: f64 = 1.5;
/// An operation within a dense matrix product.
pub const DENSE: f64 = 0.05;
/// A variable's share of making two vectors conjugate, and of projecting one of them.
pub const GRAM_SCHMIDT: f64 = 2.0;
/// Starting a pass or a stage.
pub const CALL: f64 = 200.0;
/// An iteration on a GPU, however small the problem.
pub const ROUND_TRIP: f64 = 1e5;
/// Storing an entry of a sparse matrix, and reading it in both triangular solves.
pub const ENTRY: f64 = 3.0 * SCATTERED;

/// What a check may cost however short the solve was: if there are grounds for doubt, and if there are none.
pub const UNNOTICED: f64 = 2e7;
pub const ROUTINE: f64 = 1e6;

/// A value with its gradient costs about so many values.
const GRADIENT_COST: f64 = 3.0;
/// A product with the Hessian costs about so many gradients.
const PRODUCT_COST: f64 = 1.5;
/// Dispatching an instruction takes as long as so many points.
const DISPATCH_POINTS: f64 = 50.0;
/// The passes over the vectors in an iteration of `lbfgs` or of conjugate gradients.
const PASSES: f64 = 4.0;

// The operations for each variable, counted from the kernels or measured.
const CLOSURE_OPERATIONS: f64 = 20.0;
const LBFGS_OPERATIONS: f64 = 40.0;
const CG_OPERATIONS: f64 = 30.0;
const CYCLE_OPERATIONS: f64 = 60.0;
const ALGEBRAIC_CYCLE_OPERATIONS: f64 = 400.0;
const ALGEBRAIC_SETUP_OPERATIONS: f64 = 8000.0;
const BAND_ENTRY_OPERATIONS: f64 = 80.0;
const FACTOR_OPERATIONS: f64 = 3000.0;

/// The analysis of a Hessian has a fixed part, a part for finding its pattern, and a part for ordering each variable.
const ANALYSIS_CALLS: f64 = 1000.0;
const PATTERN_EVALUATIONS: f64 = 50.0;
const ORDERING: f64 = 500.0;
/// A partial derivative's share of finding the pattern, most of which is sorting and first touching memory.
pub const PARTIAL_ANALYSIS: f64 = 40.0;
/// About how many steps `newton` takes to finish.
pub const NEWTON_STEPS: f64 = 10.0;
/// The gradient of a quadratic form has two sums, each with a partial derivative for each entry, which is used twice.
const FORM_ASSEMBLY: f64 = 4.0;

/// The objective with its gradient. A closure is taken to be a simple one.
fn evaluation(len: usize, program: Option<&Program>) -> f64 {
    let Some(program) = program else { return CLOSURE_OPERATIONS * STREAMED * len as f64 };
    let sweep = |extents: &[usize], roots: &[NodeId]| {
        let operations = program.graph.cost(roots) + program.graph.loads(roots).count();
        CALL + operations as f64 * (extents.iter().product::<usize>() as f64 + DISPATCH_POINTS) * STREAMED
    };
    let stages = program.objective_stages();
    let stages = stages.iter().map(|stage| sweep(&stage.extents, &stage.roots().collect::<Vec<_>>()));
    GRADIENT_COST * stages.chain(program.terms.iter().map(|term| sweep(&term.extents, &[term.value]))).sum::<f64>()
}

/// A trial step of `lbfgs`.
pub fn trial(len: usize, program: Option<&Program>) -> f64 {
    evaluation(len, program) + PASSES * CALL + LBFGS_OPERATIONS * STREAMED * len as f64
}

/// An iteration of conjugate gradients.
pub fn product(len: usize, program: Option<&Program>) -> f64 {
    PRODUCT_COST * evaluation(len, program) + PASSES * CALL + CG_OPERATIONS * STREAMED * len as f64
}

/// Setting up `newton`, and finding the patterns of the Hessian and its factor.
pub fn analysis(len: usize, program: Option<&Program>) -> f64 {
    ANALYSIS_CALLS * CALL + PATTERN_EVALUATIONS * evaluation(len, program) + ORDERING * len as f64
}

/// A multigrid cycle.
pub fn cycle(len: usize) -> f64 {
    CYCLE_OPERATIONS * STREAMED * len as f64
}

/// A cycle of algebraic multigrid.
pub fn algebraic_cycle(len: usize) -> f64 {
    ALGEBRAIC_CYCLE_OPERATIONS * STREAMED * len as f64
}

/// Assembling the Hessian of a mesh, and building its levels.
pub fn algebraic_setup(len: usize) -> f64 {
    ALGEBRAIC_SETUP_OPERATIONS * STREAMED * len as f64
}

/// Storing a banded Hessian, factorising it and solving with it.
pub fn band(len: usize, half_bandwidth: usize) -> f64 {
    BAND_ENTRY_OPERATIONS * STREAMED * (len * (half_bandwidth + 1)) as f64
}

/// About the partial derivatives that assembling a Hessian stores: one at each point of the gradient's stages, of each
/// value by each entry that it reads. A sum over pairs has dozens for each pair, which its evaluation does not show.
pub fn partial_count(gradient: &Routine) -> f64 {
    let graph = &gradient.graph;
    let reads = |root| graph.loads(&[root]).filter(|load| graph.array_source(load.array) == Source::Variable).count();
    let of_stage = |stage: &Stage| stage.point_count() as f64 * stage.roots().map(reads).sum::<usize>() as f64;
    graph.prune(&gradient.stages, &mut [gradient.vectors[1]].into_iter().collect()).iter().map(of_stage).sum()
}

/// An update of an assembled Hessian, beside the evaluation of its partial derivatives.
pub fn update(multiplications: f64, partial_count: f64) -> f64 {
    multiplications * SCATTERED + partial_count * ENTRY
}

/// About the least multiplications that assembling a Hessian takes for the products in the gradient, which is known
/// long before its pattern is. In `A' D A`, each entry of `A` meets a whole row.
pub fn assembly(gradient: &Routine) -> f64 {
    let (_, steps) = find_structures(&gradient.graph, &gradient.stages);
    let mut forms = 0.0;
    let mut products = Vec::new();
    for step in &steps {
        match step {
            Step::Quadratic(product, _) => forms += FORM_ASSEMBLY * product.multiplications() as f64,
            Step::Product(Product::Dense(product), _) => {
                let [rows, inner] = [DenseProduct::ROWS, DenseProduct::INNER].map(|axis| product.axes[axis].extent);
                products.push(product.multiplications() as f64 * rows.min(inner) as f64);
            }
            Step::Product(Product::Sparse(product), _) => {
                let longer_side = product.width.max(product.starts.len());
                products.push((product.columns.len() as f64).powi(2) / longer_side as f64);
            }
            Step::Product(Product::Convolution(convolution), _) => {
                let along = |axis: &ConvolutionAxis| axis.output_len as f64 * (axis.kernel_len as f64).powi(2);
                products.push(convolution.axes.iter().map(along).product());
            }
            _ => {}
        }
    }
    // A product that comes with no transpose is a symmetric form.
    forms + if products.len() > 1 { products.into_iter().fold(f64::INFINITY, f64::min) } else { 0.0 }
}

/// The factorisations of a whole solve, with the sparsest of Hessians.
pub fn factors(len: usize) -> f64 {
    FACTOR_OPERATIONS * SCATTERED * len as f64
}
