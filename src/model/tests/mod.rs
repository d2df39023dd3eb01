//! Models are lowered, and their programs evaluated at the start.

mod collections;

use std::sync::Arc;

use super::{Compiled, Model};
use crate::cpu;
use crate::program::{ArrayId, Source};

impl Compiled {
    fn values(&self, array: ArrayId) -> Vec<f64> {
        self.program.graph.values(array).expect("the array has values").to_vec()
    }

    fn projected_start(&self) -> Vec<f64> {
        let [start, lower, upper] =
            [self.program.start, self.program.lower, self.program.upper].map(|array| self.values(array));
        start.iter().zip(lower).zip(upper).map(|((start, lower), upper)| start.max(lower).min(upper)).collect()
    }

    /// The objective in the model's own sense, and its gradient.
    fn evaluate(&self, x: &[f64]) -> (f64, Vec<f64>) {
        let mut routine = self.program.gradient();
        routine.graph.set_values(routine.vectors[0], Arc::new(x.to_vec()));
        cpu::evaluate(&mut routine.graph, &routine.stages);
        let sign = if self.maximize { -1.0 } else { 1.0 };
        let [objective, gradient] =
            [routine.results, routine.vectors[1]].map(|array| routine.graph.values(array).unwrap());
        (sign * objective[0], gradient.iter().map(|slope| sign * slope).collect())
    }

    /// `[lower, value, upper]` of each constraint.
    fn rows(&self, x: &[f64]) -> Vec<[f64; 3]> {
        let Some(constraints) = self.program.constraints else { return Vec::new() };
        let mut graph = self.program.graph.clone();
        let stages = graph.stages_for([constraints.values].into_iter().collect(), Source::Variable);
        graph.set_values(self.program.variables, Arc::new(x.to_vec()));
        cpu::evaluate(&mut graph, &stages);
        let row = |row: usize| {
            [constraints.lower, constraints.values, constraints.upper].map(|array| graph.values(array).unwrap()[row])
        };
        (0..self.program.constraint_count()).map(row).collect()
    }
}
