//! A small box problem at the checker's point, as sequential quadratic programming sees it.

use std::time::Instant;

use crate::backend::{Backend, Point, Vector};
use crate::bounds::Bounds;
use crate::derivatives::Derivatives;
use crate::error::Result;
use crate::linalg::{HessianProduct, Operator};
use crate::progress::Monitor;
use crate::sqp::{Iterate, LocalProblem};
use crate::termination::Checker;

pub struct LocalBox<'a, 'c, 'f, 'm> {
    checker: &'a mut Checker<'c, 'f>,
    monitor: &'a mut Monitor<'m>,
    products: HessianProduct,
    factor: Vector,
    may_step: bool,
}

impl<'a, 'c, 'f, 'm> LocalBox<'a, 'c, 'f, 'm> {
    pub fn new(
        checker: &'a mut Checker<'c, 'f>,
        monitor: &'a mut Monitor<'m>,
        derivatives: &Derivatives,
        may_step: bool,
    ) -> Result<Self> {
        let products = HessianProduct::new(checker.cpu, derivatives.hessian_product())?;
        let factor = checker.cpu.vector()?;
        Ok(Self { checker, monitor, products, factor, may_step })
    }

    pub fn current(&self) -> Iterate {
        self.iterate(self.checker.state.current, self.checker.state.value)
    }

    fn iterate(&self, point: Point, value: f64) -> Iterate {
        let [x, gradient] = [point.x, point.gradient].map(|vector| self.checker.cpu.values(vector).to_vec());
        Iterate { x, value, gradient, rows: Vec::new() }
    }
}

impl LocalProblem for LocalBox<'_, '_, '_, '_> {
    fn bounds(&self) -> &Bounds {
        self.checker.cpu.bounds()
    }

    fn evaluate(&mut self, x: Vec<f64>) -> Option<Iterate> {
        let Checker { cpu, state, .. } = self.checker;
        cpu.values_mut(state.trial.x).copy_from_slice(&x);
        state.evaluations += 1;
        let trial = cpu.evaluate(state.trial, 0.0).ok().filter(|trial| trial.is_finite())?;
        Some(self.iterate(self.checker.state.trial, trial.value))
    }

    fn hessian<'a>(&'a mut self, _: &'a [f64], _: &'a [f64]) -> Box<dyn Operator + 'a> {
        Box::new(self)
    }

    fn deadline(&self) -> Option<Instant> {
        self.monitor.deadline
    }

    fn advance(&mut self, to: &Iterate, _: &[f64]) -> bool {
        self.checker.cpu.values_mut(self.checker.state.trial.x).copy_from_slice(&to.x);
        self.may_step && self.checker.step_to_trial(self.monitor)
    }
}

impl Operator for &mut LocalBox<'_, '_, '_, '_> {
    fn times(&mut self, vector: &[f64]) -> Vec<f64> {
        let Checker { cpu, state, .. } = self.checker;
        cpu.values_mut(self.factor).copy_from_slice(vector);
        let product = self.products.times(*cpu, state, self.factor).expect("the CPU's routines do not fail");
        cpu.values(product).to_vec()
    }

    fn error(&self) -> f64 {
        if matches!(self.products, HessianProduct::Exact(_)) { f64::EPSILON } else { f64::EPSILON.sqrt() }
    }
}
