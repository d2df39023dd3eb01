//! The choice of how to solve the Newton equations, made by counted work.
//!
//! Conjugate gradients come first, since they need no set-up. Once they have cost as much as an analysis of the
//! Hessian's pattern, that is done; and once one of their solves costs more than a factorisation, it takes over.

use super::System;
use super::conjugate::{Conjugate, PROBES};
use super::factor::Factor;
use crate::backend::Backend;
use crate::error::Result;
use crate::method::hessian::Hessian;
use crate::method::{Setting, Walk, work};

/// A factorisation that costs no more than so many products is always taken: its steps are better, too.
const FEW_PRODUCTS: f64 = 50.0;
/// With no more variables than this, the analysis costs too little to wait for.
const SMALL: usize = 200;
/// The limit on the products in a solve doubles from the first to the last whenever it is reached.
const PRODUCT_LIMITS: [usize; 2] = [50, 6400];

pub struct Solver<'a> {
    setting: Setting<'a>,
    hessian: Hessian,
    conjugate: Option<Conjugate>,
    factor: Option<Factor>,
    may_analyse: bool,
    factorises: bool,
    /// The products in the latest solve by conjugate gradients, and the most for the next.
    products: usize,
    limit: usize,
    first_residual: f64,
    /// The work of an iteration of conjugate gradients.
    product_work: f64,
    pub work: f64,
}

impl<'a> Solver<'a> {
    pub fn new(backend: &mut dyn Backend, setting: Setting<'a>) -> Result<Self> {
        Ok(Self {
            setting,
            hessian: Hessian::new(backend, setting.program)?,
            conjugate: None,
            factor: None,
            may_analyse: setting.on_cpu,
            factorises: false,
            products: 0,
            limit: PRODUCT_LIMITS[0],
            first_residual: 0.0,
            product_work: work::product(backend.len(), setting.program),
            work: 0.0,
        })
    }

    pub fn factor_work(&mut self, backend: &dyn Backend) -> Result<Option<f64>> {
        if std::mem::take(&mut self.may_analyse) {
            self.factor = Factor::plan(backend.len(), self.setting.program, self.product_work)?;
        }
        Ok(self.factor.as_ref().map(|factor| factor.update_work + factor.solve_work))
    }

    /// Gets ready for solves at a new point, and sets the scales there.
    pub fn prepare(&mut self, backend: &mut dyn Backend, walk: &mut Walk, system: System) -> Result<()> {
        self.first_residual = self.first_residual.max(walk.measures.residual);
        self.work += 2.0 * self.product_work;
        if !self.may_analyse
            || backend.len() <= SMALL
            || self.work >= work::analysis(backend.len(), self.setting.program)
        {
            let affordable = FEW_PRODUCTS.max(self.products as f64) * self.product_work;
            self.factorises |=
                self.factor_work(backend)?.is_some_and(|work| work <= affordable || backend.len() <= SMALL);
        }
        if let Some(factor) = self.factor.as_mut().filter(|_| self.factorises) {
            self.work += factor.update_work;
            return factor.update(backend, walk, &self.hessian, system);
        }
        let (conjugate, rounds) = match &mut self.conjugate {
            Some(conjugate) => (conjugate, usize::from(self.products > 2 * PROBES)),
            none => (none.insert(Conjugate::new(backend)?), 3),
        };
        self.work += (rounds * PROBES) as f64 * self.product_work;
        (0..rounds).try_for_each(|_| conjugate.rescale(backend, walk, &self.hessian, system.scale))
    }

    /// Sets the direction of the variables that are not left out. False if the equations need more damping.
    pub fn solve(&mut self, backend: &mut dyn Backend, walk: &mut Walk, system: System) -> Result<bool> {
        if let Some(factor) = self.factor.as_mut().filter(|_| self.factorises) {
            self.work += factor.solve_work;
            return factor.solve(backend, walk, system);
        }
        let Some(conjugate) = &self.conjugate else { return Ok(false) };
        // Superlinear convergence, but no more digits than the goal asks for.
        let residual = walk.measures.residual;
        let forcing = (residual / self.first_residual).sqrt().max(0.1 * walk.goal / residual).clamp(1e-4, 0.1);
        let Some(products) = conjugate.solve((backend, walk), &self.hessian, system, forcing, self.limit)? else {
            return Ok(false);
        };
        if products == self.limit {
            self.limit = (2 * self.limit).min(PRODUCT_LIMITS[1]);
        }
        self.products = products;
        self.work += products as f64 * self.product_work;
        Ok(true)
    }
}
