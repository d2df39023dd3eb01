//! The Newton equations in, a truncated solution out, by preconditioned conjugate gradients on any device.

use super::System;
use super::multigrid::Multigrid;
use crate::backend::State;
use crate::backend::{Backend, Vector};
use crate::backend::{Pass, vectors};
use crate::error::Result;
use crate::method::hessian::Hessian;
use crate::program::{Kernel, Value};

/// The diagonal preconditioner takes scales within this factor of the typical one as equal. Their differences are
/// mostly chance, and would scatter the clustered eigenvalues that conjugate gradients thrive on.
const SAME_SCALE: f64 = 4.0;

pub struct Conjugate {
    /// The residual and the heading. They keep nothing between solves.
    pub vectors: [Vector; 2],
    begin: Pass,
    turn: Pass,
    turn_to_given: Pass,
    bend: Pass,
    advance: Pass,
}

/// When to stop: with the preconditioned residual down to the share `forcing`, or after so many products.
#[derive(Clone, Copy)]
pub struct Truncation {
    pub forcing: f64,
    pub products: usize,
}

/// The arguments that the passes of an iteration share.
struct Iterate<'k> {
    extra: Value<'k>,
    direction: Value<'k>,
    residual: Value<'k>,
    heading: Value<'k>,
    /// What the Hessian or the multigrid cycle has just given.
    given: Value<'k>,
    /// The equations' matrix times the heading.
    image: Value<'k>,
    /// The inverse of the diagonal preconditioner.
    weight: Value<'k>,
    factor: Value<'k>,
}

impl<'k> Iterate<'k> {
    fn new(kernel: &'k Kernel) -> Self {
        let [scale, extra, direction, residual, heading, given] = kernel.vectors();
        let [typical, factor] = kernel.scalars();
        let diagonal = scale / (scale / typical).clamp(1.0 / SAME_SCALE, SAME_SCALE) + extra;
        let [image, weight] =
            [given + extra * heading, 1.0 / diagonal].map(|entry| extra.below(0.0).select(0.0, entry));
        Self { extra, direction, residual, heading, given, image, weight, factor }
    }
}

impl Conjugate {
    pub fn new(backend: &mut dyn Backend) -> Result<Self> {
        let begin = Pass::new(backend, |kernel, coordinate| {
            let Iterate { extra, direction, residual, heading, weight, .. } = Iterate::new(kernel);
            let first = extra.below(0.0).select(0.0, -coordinate.gradient);
            kernel.set(direction, kernel.constant(0.0));
            kernel.set(heading, kernel.constant(0.0));
            kernel.set(residual, first);
            kernel.sum(first * weight * first);
        })?;
        let [turn, turn_to_given] = [false, true].map(|is_given| {
            Pass::new(backend, |kernel, _| {
                let Iterate { residual, heading, given, weight, factor, .. } = Iterate::new(kernel);
                kernel.set(heading, factor * heading + if is_given { given } else { weight * residual });
            })
        });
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
        Ok(Self { vectors: vectors(backend)?, begin, turn: turn?, turn_to_given: turn_to_given?, bend, advance })
    }

    /// Returns the number of products, or `None` if there is no direction.
    pub fn solve(
        &self,
        (backend, state): (&mut dyn Backend, &mut State),
        (hessian, mut multigrid): (&Hessian, Option<&mut Multigrid>),
        System { scale, extra, direction, typical }: System,
        truncation: Truncation,
    ) -> Result<Option<usize>> {
        let here = state.current;
        let given = state.trial.gradient;
        let [residual, heading] = self.vectors;
        let vectors = [scale, extra, direction, residual, heading, given];
        let [first] = self.begin.run(backend, here, &vectors, &[typical])?;
        let mut rest = first;
        let mut last_square = f64::INFINITY;
        let mut count = 0;
        while rest > truncation.forcing.powi(2) * first && count < truncation.products && !state.is_out_of_time() {
            count += 1;
            let (turn, square) = match &mut multigrid {
                Some(grid) => (self.turn_to_given, grid.apply(backend, residual, given, state.measures.gradient_norm)?),
                None => (self.turn, rest),
            };
            let [] = turn.run(backend, here, &vectors, &[typical, square / last_square])?;
            hessian.times(backend, state, heading)?;
            let [bend] = self.bend.run(backend, here, &vectors, &[typical])?;
            // Where the curvature is negative, the heading still leads downhill. It is followed as far as it would be
            // with the opposite curvature, and the search may go further.
            let length = match square / bend.abs() {
                length if length.is_normal() => length,
                _ if count == 1 => 1.0,
                _ => break,
            };
            ([rest], last_square) = (self.advance.run(backend, here, &vectors, &[typical, length])?, square);
            if bend <= 0.0 {
                break;
            }
        }
        Ok(first.is_finite().then_some(count))
    }
}
