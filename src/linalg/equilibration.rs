//! The scale of each variable, estimated from products with the Hessian on any device.

use super::hessian_product::HessianProduct;
use crate::backend::{Backend, Coordinate, Pass, State, Vector};
use crate::error::Result;
use crate::program::{Kernel, Unary, Value};

/// The fractional parts of these multiples of a random number serve as new ones.
const MULTIPLIERS: [f64; 4] = [1.0, 11.0, 127.0, 1499.0];
/// The products in a round.
pub const PROBE_COUNT: usize = MULTIPLIERS.len();

pub struct Equilibration {
    /// Uniform in [0, 1).
    random: Vector,
    probe: Pass,
    gather: Pass,
}

fn is_left_out<'k>(kernel: &'k Kernel, coordinate: Coordinate<'k>, of_free: bool) -> Value<'k> {
    if of_free { coordinate.is_active(kernel.constant(0.0)) } else { coordinate.is_fixed() }
}

impl Equilibration {
    /// With `of_free`, the scales are those of the Hessian of the free variables. Else only fixed ones are left out.
    pub fn new(backend: &mut dyn Backend, of_free: bool) -> Result<Self> {
        let probe = Pass::new(backend, |kernel, coordinate| {
            let [scale, random, probe] = kernel.vectors();
            let [multiplier] = kernel.scalars();
            let spread = random * multiplier;
            let entry = 4.0 * (spread - spread.apply(Unary::Floor)) - 2.0;
            let entry = entry / scale.above(0.0).select(scale, 1.0).apply(Unary::Sqrt);
            kernel.set(probe, is_left_out(kernel, coordinate, of_free).select(0.0, entry));
        })?;
        let gather = Pass::new(backend, |kernel, coordinate| {
            let [scale, product, sum] = kernel.vectors();
            let [count] = kernel.scalars();
            let total = count.above(1.0).select(sum, 0.0) + product.abs();
            let old = scale.above(0.0).select(scale, 1.0);
            let new = old.apply(Unary::Sqrt) * total / count;
            let is_known = !is_left_out(kernel, coordinate, of_free) & new.above(0.0) & new.below(f64::INFINITY);
            kernel.set(sum, total);
            kernel.set(scale, (is_known & count.equals(PROBE_COUNT as f64)).select(new, old));
            kernel.sum(is_known.select(new.apply(Unary::Log), 0.0));
            kernel.sum(is_known);
        })?;
        let random = backend.vector()?;
        let mut generator = fastrand::Rng::with_seed(0);
        backend.write(random, &(0..backend.len()).map(|_| generator.f64()).collect::<Vec<_>>())?;
        Ok(Self { random, probe, gather })
    }

    /// One round of equilibration: moves the scales `m` towards those at which every row of `H_ij / sqrt(m_i m_j)`
    /// has norm 1. Products with random vectors estimate the norms, as in Bradley and Murray (2011). Returns the
    /// geometric mean of the scales.
    pub fn rescale(
        &self,
        backend: &mut dyn Backend,
        state: &mut State,
        hessian: &HessianProduct,
        scale: Vector,
        [probe, sum]: [Vector; 2],
    ) -> Result<f64> {
        let [mut logs, mut known] = [0.0; 2];
        for (count, multiplier) in (1..).zip(MULTIPLIERS) {
            let [] = self.probe.run(backend, state.current, &[scale, self.random, probe], &[multiplier])?;
            let product = hessian.times(backend, state, probe)?;
            [logs, known] = self.gather.run(backend, state.current, &[scale, product, sum], &[f64::from(count)])?;
        }
        Ok(if known > 0.0 { (logs / known).exp() } else { 1.0 })
    }
}
