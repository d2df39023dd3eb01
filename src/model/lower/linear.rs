//! Expressions in; for each row, whether it is a constant, a line in one variable, or anything else.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::program::{Arithmetic, ArrayId, Binary, Graph, Source, Stage, Unary, run_pointwise};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Known(f64),
    Line { variable: u32, slope: f64, offset: f64 },
    General,
}

fn line(variable: u32, slope: f64, offset: f64) -> Form {
    match slope {
        0.0 => Form::Known(offset),
        _ if slope.is_finite() && offset.is_finite() => Form::Line { variable, slope, offset },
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
        Form::Known(value)
    }

    fn known(&mut self, array: ArrayId, index: usize, value: f64) -> Form {
        match self.graph.array_source(array) {
            Source::Constant => Form::Known(value),
            _ if array == self.unknowns => line(index as u32, 1.0, 0.0),
            _ => Form::General,
        }
    }

    fn unary(&mut self, operation: Unary, a: Form) -> Form {
        match (operation, a) {
            (_, Form::Known(a)) => Form::Known(operation.apply(a)),
            (Unary::Negate, _) => self.binary(Binary::Multiply, Form::Known(-1.0), a),
            _ => Form::General,
        }
    }

    fn binary(&mut self, operation: Binary, a: Form, b: Form) -> Form {
        use Form::{General, Known, Line};
        match (operation, a, b) {
            (_, Known(a), Known(b)) => Known(operation.apply(a, b)),
            (Binary::Subtract, ..) => {
                let negated = self.unary(Unary::Negate, b);
                self.binary(Binary::Add, a, negated)
            }
            (Binary::Add | Binary::Multiply, _, Known(_)) => self.binary(operation, b, a),
            (Binary::Add, Known(a), Line { variable, slope, offset }) => line(variable, slope, offset + a),
            (Binary::Add, Line { variable, slope, offset }, Line { variable: other, slope: more, offset: further })
                if variable == other =>
            {
                line(variable, slope + more, offset + further)
            }
            (Binary::Multiply | Binary::Divide, Known(0.0), _) => Known(0.0),
            (Binary::Multiply, Known(a), Line { variable, slope, offset }) => line(variable, a * slope, a * offset),
            (Binary::Divide, Line { variable, slope, offset }, Known(b)) => line(variable, slope / b, offset / b),
            (Binary::Power, _, Known(0.0)) => Known(1.0),
            (Binary::Power, _, Known(1.0)) => a,
            _ => General,
        }
    }

    fn select(&mut self, condition: Form, then: Form, otherwise: Form) -> Form {
        match condition {
            Form::Known(0.0) => otherwise,
            Form::Known(_) => then,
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
