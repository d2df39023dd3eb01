//! The quadratic model of a small objective, compiled to be evaluated for many instances at a time.

use super::gauss_newton::MAX_VARIABLES;
use crate::cpu::{self, InstanceTape};
use crate::program::{ArrayId, Loop, Program, RowLoops, Unrolled, as_squares, quadratic_model, unroll};

/// A model whose instances each fit in a SIMD lane or a shader invocation.
pub struct SmallModel {
    /// Whether the curvature is `2 J'J`, and not the Hessian.
    pub is_squares: bool,
    pub variable_count: usize,
    /// The length of the instance data (see [`Unrolled`]).
    pub data_len: usize,
    /// From the parameters to the instance data.
    pub setup: InstanceTape,
    /// From the arrays `variables` and `instance_data` to the quadratic model and the misfit.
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
        let Unrolled { setup, given, entries, mut graph, variables, instance_data, terms } = unroll(program, inputs)?;
        let squares = as_squares(&mut graph, &terms, cpu::evaluate);
        let code = quadratic_model(graph, variables, &terms, squares.as_deref())?;
        let data_len = entries.len();
        let given_len = setup.len(given);
        Some(Self {
            is_squares: squares.is_some(),
            variable_count,
            data_len,
            setup: InstanceTape::new(&RowLoops::without_loops(setup, entries), &[(given, given_len)]),
            tape: InstanceTape::new(&code, &[(variables, variable_count), (instance_data, data_len)]),
            code,
            variables,
            instance_data,
        })
    }

    /// The work of one evaluation, in additions.
    pub fn cost(&self) -> usize {
        let RowLoops { graph, loops, outputs, .. } = &self.code;
        let of_loop = |rows: &Loop| rows.row_count * (graph.cost(rows.products.as_flattened()) + rows.products.len());
        loops.iter().map(of_loop).sum::<usize>() + graph.cost(outputs)
    }
}
