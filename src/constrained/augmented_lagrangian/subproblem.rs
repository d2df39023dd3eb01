//! The augmented Lagrangian as one more program, whose scaling, estimates and weight are inputs.
//!
//! With multiplier estimates `e` and a weight `w`, the program is `f + w/2 * sum of excess^2`, where the excess is
//! that of `c + e / w` over its sides. With `e = 0` that is (3.6) of Friedlander and Martínez (1989).

use std::sync::Arc;

use crate::bounded::BoxSolver;
use crate::bounds::Bounds;
use crate::constrained::scaling::Scaling;
use crate::derivatives::{Functions, is_small_fit};
use crate::error::Result;
use crate::linalg::moved;
use crate::program::{Affine, ArrayId, Binary, Graph, Output, Source, Stage, Term, Unary};

/// Stands for an absent side, since shaders may not see infinities.
const FAR: f64 = 1e30;

/// What the program's code depends on.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Form {
    scales_variables: bool,
    has_objective: bool,
}

/// The forms that have been compiled.
#[derive(Default)]
pub struct Subproblems(Vec<Subproblem>);

impl Subproblems {
    /// The subproblem of the scaled variables, with the present data and box of `functions`.
    pub fn get(&mut self, functions: &Functions, scaling: &Scaling, has_objective: bool) -> Result<&mut Subproblem> {
        let form = Form { scales_variables: scaling.columns.iter().any(|&column| column != 1.0), has_objective };
        let position = self.0.iter().position(|subproblem| subproblem.form == form).unwrap_or(self.0.len());
        if position == self.0.len() {
            self.0.push(Subproblem::new(functions, form)?);
        }
        self.0[position].set_scaling(functions, scaling);
        Ok(&mut self.0[position])
    }
}

struct Inputs {
    columns: ArrayId,
    rows: ArrayId,
    objective: ArrayId,
    /// The scaled sides less `e / w`.
    lower: ArrayId,
    upper: ArrayId,
    half_weight: ArrayId,
}

pub struct Subproblem {
    pub solver: BoxSolver<'static>,
    /// The scaled bounds on the constraints.
    pub sides: Bounds,
    form: Form,
    graph: Graph,
    inputs: Inputs,
}

impl Subproblem {
    fn new(functions: &Functions, form: Form) -> Result<Self> {
        let mut program = functions.program.clone();
        let n = program.variable_count();
        let m = program.constraint_count();
        // The objective's factor is an input, behind which the sign of a square could not be seen.
        let may_be_fit = !form.has_objective || functions.objective_degree == 0 || is_small_fit(&program);
        let graph = &mut program.graph;
        let [columns, rows, objective, lower, upper, half_weight] =
            [n, m, 1, m, m, 1].map(|len| graph.known_array(vec![1.0; len], Source::Input));
        let inputs = Inputs { columns, rows, objective, lower, upper, half_weight };
        if form.scales_variables {
            let scaled = graph.array(n, Source::Variable);
            let at = Affine::row_major(&[n]);
            let [column, variable] = [columns, scaled].map(|array| graph.load(array, at));
            let unscaled = Output::set(graph.multiply(column, variable), program.variables, at);
            graph.stages.insert(0, Stage::folding(&[n], 0, unscaled));
            program.variables = scaled;
        }
        let factor = if form.has_objective { graph.load(objective, Affine::constant(0)) } else { graph.constant(0.0) };
        program.terms.iter_mut().for_each(|term| term.value = graph.multiply(factor, term.value));
        if let Some(constraints) = program.constraints.take() {
            let arrays = [rows, constraints.values, lower, upper];
            let [row, value, lower, upper] = arrays.map(|array| graph.load(array, Affine::row_major(&[m])));
            let value = graph.multiply(row, value);
            let zero = graph.constant(0.0);
            let parts = [(lower, Binary::Min), (upper, Binary::Max)].map(|(side, outward)| {
                let beyond = graph.subtract(value, side);
                graph.binary(outward, beyond, zero)
            });
            let excess = graph.sum(parts);
            let half_weight = graph.load(half_weight, Affine::constant(0));
            let square = graph.unary(Unary::Square, excess);
            program.terms.push(Term { extents: vec![m], value: graph.multiply(half_weight, square) });
        }
        let graph = program.graph.clone();
        let mut solver = BoxSolver::for_program(program, &functions.bounds)?;
        if !may_be_fit {
            solver.derivatives.rule_out_fit();
        }
        Ok(Self { solver, sides: Bounds::default(), form, graph, inputs })
    }

    fn set_scaling(&mut self, functions: &Functions, scaling: &Scaling) {
        let Functions { bounds, sides, program, .. } = functions;
        self.graph.copy_inputs(&program.graph);
        self.graph.update_values(self.inputs.columns, Arc::new(scaling.columns.clone()));
        self.graph.update_values(self.inputs.rows, Arc::new(scaling.rows.clone()));
        self.graph.update_values(self.inputs.objective, Arc::new(vec![scaling.objective]));
        self.sides =
            Bounds { lower: scaling.scale_rows(&sides.lower).into(), upper: scaling.scale_rows(&sides.upper).into() };
        let scaled =
            Bounds { lower: scaling.scale_x(&bounds.lower).into(), upper: scaling.scale_x(&bounds.upper).into() };
        self.solver.set_bounds(if self.form.scales_variables { &scaled } else { bounds });
    }

    pub fn set_estimates(&mut self, estimates: &[f64], weight: f64) {
        let shifted =
            |side: &[f64]| moved(side, -1.0 / weight, estimates).iter().map(|side| side.clamp(-FAR, FAR)).collect();
        self.graph.update_values(self.inputs.lower, Arc::new(shifted(&self.sides.lower)));
        self.graph.update_values(self.inputs.upper, Arc::new(shifted(&self.sides.upper)));
        self.graph.update_values(self.inputs.half_weight, Arc::new(vec![0.5 * weight]));
        self.solver.set_inputs(&self.graph);
    }
}
