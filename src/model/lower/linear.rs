//! Classifies each row of an expression as constant, linear in one variable, or general.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::program::{Arithmetic, ArrayId, Binary, Graph, Source, Stage, Unary, run_pointwise};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Constant(f64),
    Linear { variable: u32, slope: f64, offset: f64 },
    General,
}

fn linear(variable: u32, slope: f64, offset: f64) -> Form {
    match slope {
        0.0 => Form::Constant(offset),
        _ if slope.is_finite() && offset.is_finite() => Form::Linear { variable, slope, offset },
        _ => Form::General,
    }
}

struct Forms<'a> {
    graph: &'a Graph,
    unknowns: ArrayId,
}

impl Arithmetic for Forms<'_> {
    type Number = Form;

    fn constant(&mut self, value: f64) -> Form {
        Form::Constant(value)
    }

    fn known(&mut self, array: ArrayId, index: usize, value: f64) -> Form {
        match self.graph.array_source(array) {
            Source::Constant => Form::Constant(value),
            _ if array == self.unknowns => linear(index as u32, 1.0, 0.0),
            _ => Form::General,
        }
    }

    fn unary(&mut self, operation: Unary, a: Form) -> Form {
        match (operation, a) {
            (_, Form::Constant(a)) => Form::Constant(operation.apply(a)),
            (Unary::Negate, _) => self.binary(Binary::Multiply, Form::Constant(-1.0), a),
            _ => Form::General,
        }
    }

    fn binary(&mut self, operation: Binary, a: Form, b: Form) -> Form {
        use Form::{Constant, General, Linear};
        match (operation, a, b) {
            (_, Constant(a), Constant(b)) => Constant(operation.apply(a, b)),
            (Binary::Subtract, ..) => {
                let negated = self.unary(Unary::Negate, b);
                self.binary(Binary::Add, a, negated)
            }
            (Binary::Add | Binary::Multiply, _, Constant(_)) => self.binary(operation, b, a),
            (Binary::Add, Constant(a), Linear { variable, slope, offset }) => linear(variable, slope, offset + a),
            (
                Binary::Add,
                Linear { variable, slope, offset },
                Linear { variable: other, slope: more, offset: further },
            ) if variable == other => linear(variable, slope + more, offset + further),
            (Binary::Multiply | Binary::Divide, Constant(0.0), _) => Constant(0.0),
            (Binary::Multiply, Constant(a), Linear { variable, slope, offset }) => {
                linear(variable, a * slope, a * offset)
            }
            (Binary::Divide, Linear { variable, slope, offset }, Constant(b)) => {
                linear(variable, slope / b, offset / b)
            }
            (Binary::Power, _, Constant(0.0)) => Constant(1.0),
            (Binary::Power, _, Constant(1.0)) => a,
            _ => General,
        }
    }

    fn select(&mut self, condition: Form, then: Form, otherwise: Form) -> Form {
        match condition {
            Form::Constant(0.0) => otherwise,
            Form::Constant(_) => then,
            _ => Form::General,
        }
    }
}

/// The forms of what `stages` write, after the graph's own stages that they need.
pub fn forms(graph: &mut Graph, unknowns: ArrayId, stages: &[Stage]) -> FxHashMap<ArrayId, Vec<Form>> {
    let mut arrays = FxHashMap::default();
    let roots: Vec<_> = stages.iter().flat_map(Stage::roots).collect();
    let earlier = graph.prune(&graph.stages, &mut graph.arrays_read(&roots));
    // As a known array, the variables need no form each.
    graph.set_values(unknowns, Arc::new(vec![0.0; graph.len(unknowns)]));
    for stage in earlier.iter().chain(stages) {
        run_pointwise(&mut Forms { graph, unknowns }, graph, stage, &mut arrays);
    }
    graph.take_values(unknowns);
    arrays
}
