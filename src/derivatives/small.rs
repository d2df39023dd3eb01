//! The quadratic model of a small objective, compiled to be evaluated for many instances at a time.

use super::gauss_newton::{MAX_VARIABLES, estimator};
use crate::cpu::{self, InstanceSetup, InstanceTape};
use crate::program::{ArrayId, Estimator, Fit, Program, QuadraticModel, RowLoops, Setup, Unrolled, unroll};

/// A model whose instances each fit in a SIMD lane or a shader invocation.
pub struct SmallModel {
    /// `None` if the curvature is the Hessian.
    pub estimator: Option<Estimator>,
    pub variable_count: usize,
    /// The length of the instance data (see [`Setup`]).
    pub data_len: usize,
    /// From the parameters to the instance data. The CPU has it compiled, for all of them and for the bounds alone.
    pub setup: Setup,
    pub data: InstanceSetup,
    pub bounds: InstanceSetup,
    /// From the arrays `variables` and `instance_data` to the quadratic model and the misfit, in two forms.
    pub model: QuadraticModel,
    pub code: RowLoops,
    pub variables: ArrayId,
    pub instance_data: ArrayId,
    pub tape: InstanceTape,
}

impl SmallModel {
    /// `inputs` are the arrays that differ by instance. `None` if the model is not small.
    pub fn new(program: &Program, inputs: &[ArrayId]) -> Option<Self> {
        let variable_count = program.variable_count();
        if variable_count > MAX_VARIABLES || program.constraint_count() > 0 {
            return None;
        }
        let Unrolled { setup, mut graph, variables, instance_data, terms } = unroll(program, inputs)?;
        let fit = Fit::new(&mut graph, &terms, cpu::evaluate);
        let model = QuadraticModel::new(graph, variables, &terms, fit.as_ref())?;
        let code = RowLoops::new(&model);
        // Unrolling hides a constant factor of the counts among the data.
        let estimator = fit.map(|fit| match fit.estimator {
            Estimator::Poisson { .. } => estimator(program).unwrap_or(fit.estimator),
            Estimator::LeastSquares => fit.estimator,
        });
        let data_len = setup.entries.len();
        Some(Self {
            estimator,
            variable_count,
            data_len,
            data: InstanceSetup::new(&setup, data_len),
            bounds: InstanceSetup::new(&setup, 2 * variable_count),
            setup,
            model,
            tape: InstanceTape::new(&code, &[(variables, variable_count), (instance_data, data_len)]),
            code,
            variables,
            instance_data,
        })
    }

    /// The work of one evaluation, in additions.
    pub fn cost(&self) -> usize {
        self.code.cost()
    }
}
