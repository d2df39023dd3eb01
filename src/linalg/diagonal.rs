//! The Hessian of a separable objective. One product gives all of it, on any device.

use super::hessian_product::HessianProduct;
use super::system::NewtonSystem;
use crate::backend::{Backend, Pass, State, Vector};
use crate::error::Result;
use crate::program::Unary;

pub struct DiagonalHessian {
    diagonal: Vector,
    fill: Pass,
    store: Pass,
    divide: Pass,
}

impl DiagonalHessian {
    pub fn new(backend: &mut dyn Backend) -> Result<Self> {
        let fill = Pass::new(backend, |kernel, _| kernel.set(kernel.vectors::<1>()[0], kernel.constant(1.0)))?;
        let store = Pass::new(backend, |kernel, _| {
            let [product, diagonal, scale] = kernel.vectors();
            // A second derivative may be undefined where the first is not. The damping then stands in for it.
            let entry = product.abs().below(f64::INFINITY).select(product, 0.0);
            let size = entry.abs().above(f64::MIN_POSITIVE).select(entry.abs(), 1.0);
            kernel.set(diagonal, entry);
            kernel.set(scale, size);
            kernel.sum(size.apply(Unary::Log));
        })?;
        let divide = Pass::new(backend, |kernel, coordinate| {
            let [diagonal, shift, direction] = kernel.vectors();
            let step = -coordinate.gradient / (diagonal + shift);
            let is_sound = (diagonal + shift).above(0.0) & step.abs().below(f64::INFINITY);
            kernel.set(direction, shift.below(0.0).select(0.0, step));
            kernel.max(!(shift.below(0.0) | is_sound));
        })?;
        Ok(Self { diagonal: backend.vector()?, fill, store, divide })
    }

    /// Takes the Hessian at the state's point, and sets the scales from it.
    pub fn update(
        &self,
        backend: &mut dyn Backend,
        state: &mut State,
        hessian: &HessianProduct,
        system: &mut NewtonSystem,
    ) -> Result<()> {
        let [] = self.fill.run(backend, state.current, &[system.direction], &[])?;
        let product = hessian.times(backend, state, system.direction)?;
        let [logs] = self.store.run(backend, state.current, &[product, self.diagonal, system.scale], &[])?;
        system.typical = (logs / backend.len() as f64).exp();
        Ok(())
    }

    /// False if the equations are not positive definite.
    pub fn solve(&self, backend: &mut dyn Backend, state: &State, system: NewtonSystem) -> Result<bool> {
        let [fails] = self.divide.run(backend, state.current, &[self.diagonal, system.shift, system.direction], &[])?;
        Ok(fails == 0.0)
    }
}
