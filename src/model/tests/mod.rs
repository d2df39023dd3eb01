//! Models are lowered, and their programs evaluated at the start.

mod binding;
mod builder;
mod collections;
mod fuzz;
mod language;
mod mistakes;
mod nl;
mod programs;
mod slopes;
mod sparse;
mod structures;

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

fn compile(text: &str) -> Compiled {
    Model::parse(text).and_then(|model| model.lower(&[])).unwrap()
}

/// The message of a model that must be refused.
fn mistake(text: &str) -> String {
    Model::parse(text).and_then(|model| model.lower(&[])).map(drop).expect_err(text).to_string()
}

/// A point with no pattern, inside the unit box.
fn scattered(len: usize) -> Vec<f64> {
    let mut random = fastrand::Rng::with_seed(len as u64);
    (0..len).map(|_| 0.1 + 0.8 * random.f64()).collect()
}

#[track_caller]
fn assert_close(found: f64, expected: f64) {
    assert!((found - expected).abs() <= 1e-11 * (1.0 + expected.abs()), "{found} is not {expected}");
}

/// Compares the objective with a plain function, and the gradient with its differences along one direction.
#[track_caller]
fn assert_objective(compiled: &Compiled, plain: impl Fn(&[f64]) -> f64) {
    let x = scattered(compiled.program.variable_count());
    let (value, gradient) = compiled.evaluate(&x);
    assert_close(value, plain(&x));
    let direction = scattered(x.len() + 1);
    let at = |step: f64| plain(&x.iter().zip(&direction).map(|(x, d)| x + step * d).collect::<Vec<_>>());
    let slope: f64 = gradient.iter().zip(&direction).map(|(g, d)| g * d).sum();
    let difference = (at(1e-6) - at(-1e-6)) / 2e-6;
    assert!(
        (slope - difference).abs() <= 1e-6 * (1.0 + slope.abs() + value.abs()),
        "slope {slope} is not {difference}"
    );
}
