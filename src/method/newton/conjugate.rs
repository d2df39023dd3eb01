//! The Newton equations in, a truncated solution out, by preconditioned conjugate gradients on any device.

use super::System;
use crate::backend::{Backend, Vector};
use crate::error::Result;
use crate::method::Walk;
use crate::method::hessian::Hessian;
use crate::method::pass::{Pass, vectors};
use crate::program::{Kernel, Unary, Value};

/// The products with random vectors that one estimate of the scales takes.
pub const PROBES: usize = 4;
/// Scales within this factor of the typical one count as equal. Their differences are mostly chance, and would
/// scatter the clustered eigenvalues that conjugate gradients thrive on.
const SAME_SCALE: f64 = 4.0;

pub struct Conjugate {
    residual: Vector,
    heading: Vector,
    /// Uniform in [0, 1).
    random: Vector,
    /// The geometric mean of the scales.
    typical: f64,
    probe: Pass,
    gather: Pass,
    begin: Pass,
    turn: Pass,
    bend: Pass,
    advance: Pass,
}

/// The arguments that the passes of an iteration share.
struct Iterate<'k> {
    extra: Value<'k>,
    direction: Value<'k>,
    residual: Value<'k>,
    heading: Value<'k>,
    /// The row of the equations' matrix times the heading.
    image: Value<'k>,
    /// The inverse of the diagonal preconditioner.
    weight: Value<'k>,
    factor: Value<'k>,
}

impl<'k> Iterate<'k> {
    fn new(kernel: &'k Kernel) -> Self {
        let ([scale, extra, direction, residual, heading, product], [typical, factor]) =
            (kernel.vectors(), kernel.scalars());
        let diagonal = scale / (scale / typical).clamp(1.0 / SAME_SCALE, SAME_SCALE) + extra;
        let [image, weight] =
            [product + extra * heading, 1.0 / diagonal].map(|entry| extra.below(0.0).select(0.0, entry));
        Self { extra, direction, residual, heading, image, weight, factor }
    }
}

impl Conjugate {
    pub fn new(backend: &mut dyn Backend) -> Result<Self> {
        let probe = Pass::new(backend, |kernel, site| {
            let ([scale, random, probe], [multiplier]) = (kernel.vectors(), kernel.scalars());
            let spread = random * multiplier;
            let entry = 4.0 * (spread - spread.apply(Unary::Floor)) - 2.0;
            let entry = entry / scale.above(0.0).select(scale, 1.0).apply(Unary::Sqrt);
            kernel.set(probe, site.is_held(kernel.constant(0.0)).select(0.0, entry));
        })?;
        let gather = Pass::new(backend, |kernel, site| {
            let ([scale, product, sum], [count]) = (kernel.vectors(), kernel.scalars());
            let total = count.above(1.0).select(sum, 0.0) + product.abs();
            let old = scale.above(0.0).select(scale, 1.0);
            let new = old.apply(Unary::Sqrt) * total / count;
            let is_known = !site.is_held(kernel.constant(0.0)) & new.above(0.0) & new.below(f64::INFINITY);
            kernel.set(sum, total);
            kernel.set(scale, (is_known & count.equals(PROBES as f64)).select(new, old));
            kernel.sum(is_known.select(new.apply(Unary::Log), 0.0));
            kernel.sum(is_known);
        })?;
        let begin = Pass::new(backend, |kernel, site| {
            let Iterate { extra, direction, residual, heading, weight, .. } = Iterate::new(kernel);
            let first = extra.below(0.0).select(0.0, -site.gradient);
            kernel.set(direction, kernel.constant(0.0));
            kernel.set(residual, first);
            kernel.set(heading, weight * first);
            kernel.sum(first * weight * first);
        })?;
        let turn = Pass::new(backend, |kernel, _| {
            let Iterate { residual, heading, weight, factor, .. } = Iterate::new(kernel);
            kernel.set(heading, weight * residual + factor * heading);
        })?;
        let bend = Pass::new(backend, |kernel, _| {
            let Iterate { heading, image, .. } = Iterate::new(kernel);
            kernel.sum(heading * image);
        })?;
        let advance = Pass::new(backend, |kernel, _| {
            let Iterate { direction, residual, heading, image, weight, factor, .. } = Iterate::new(kernel);
            let rest = residual - factor * image;
            kernel.set(direction, direction + factor * heading);
            kernel.set(residual, rest);
            kernel.sum(rest * weight * rest);
        })?;
        let [residual, heading, random] = vectors(backend)?;
        let mut generator = fastrand::Rng::with_seed(0);
        backend.write(random, &(0..backend.len()).map(|_| generator.f64()).collect::<Vec<_>>())?;
        Ok(Self { residual, heading, random, typical: 1.0, probe, gather, begin, turn, bend, advance })
    }

    /// One round of equilibration: moves the scales `m` towards those at which every row of `H_ij / sqrt(m_i m_j)`
    /// has norm 1. Products with random vectors estimate the norms, as in Bradley and Murray (2011).
    pub fn rescale(
        &mut self,
        backend: &mut dyn Backend,
        walk: &mut Walk,
        hessian: &Hessian,
        scale: Vector,
    ) -> Result<()> {
        for (count, multiplier) in (1..).zip::<[f64; PROBES]>([1.0, 11.0, 127.0, 1499.0]) {
            let [] = self.probe.run(backend, walk.here, &[scale, self.random, self.heading], &[multiplier])?;
            let product = hessian.times(backend, walk, self.heading)?;
            let [logs, known] =
                self.gather.run(backend, walk.here, &[scale, product, self.residual], &[f64::from(count)])?;
            self.typical = if known > 0.0 { (logs / known).exp() } else { 1.0 };
        }
        Ok(())
    }

    /// Reduces the preconditioned residual to the share `forcing`, in at most `limit` products. Returns their number,
    /// or `None` if there is no direction.
    pub fn solve(
        &self,
        (backend, walk): (&mut dyn Backend, &mut Walk),
        hessian: &Hessian,
        System { scale, extra, direction }: System,
        forcing: f64,
        limit: usize,
    ) -> Result<Option<usize>> {
        let (here, typical) = (walk.here, self.typical);
        let vectors = [scale, extra, direction, self.residual, self.heading, walk.spare.gradient];
        let [first] = self.begin.run(backend, here, &vectors, &[typical])?;
        let (mut square, mut count) = (first, 0);
        while square > forcing * forcing * first && count < limit && !walk.is_out_of_time() {
            count += 1;
            hessian.times(backend, walk, self.heading)?;
            let [bend] = self.bend.run(backend, here, &vectors, &[typical])?;
            // Where the curvature is negative, the heading still leads downhill. It is followed as far as it would be
            // with the opposite curvature, and the search may go further.
            let length = match square / bend.abs() {
                length if length.is_normal() => length,
                _ if count == 1 => 1.0,
                _ => break,
            };
            let [rest] = self.advance.run(backend, here, &vectors, &[typical, length])?;
            if bend <= 0.0 {
                break;
            }
            let [] = self.turn.run(backend, here, &vectors, &[typical, rest / square])?;
            square = rest;
        }
        Ok(first.is_finite().then_some(count))
    }
}
