//! Truncated, preconditioned conjugate gradients for the Newton equations, on any device.

use super::hessian_product::HessianProduct;
use super::system::{NewtonSystem, Preconditioner};
use crate::backend::{Backend, Pass, Point, State, Vector, vectors};
use crate::error::Result;
use crate::program::{Kernel, Value};

/// The diagonal preconditioner takes scales within this factor of the typical one as equal. Their differences are
/// mostly chance, and would scatter the clustered eigenvalues that conjugate gradients thrive on.
const SAME_SCALE: f64 = 4.0;

pub struct ConjugateGradients {
    /// The residual and the search direction. They keep nothing between solves.
    pub vectors: [Vector; 2],
    begin: Pass,
    update_search: Pass,
    update_search_from_given: Pass,
    curvature: Pass,
    advance: Pass,
}

/// When to stop: with the preconditioned residual down to the share `forcing`, or after so many products.
#[derive(Clone, Copy)]
pub struct Truncation {
    pub forcing: f64,
    pub products: usize,
}

pub struct End {
    pub products: usize,
    /// Whether the search direction has no positive curvature.
    pub is_indefinite: bool,
}

/// The arguments that the passes of an iteration share.
struct Operands<'k> {
    shift: Value<'k>,
    direction: Value<'k>,
    residual: Value<'k>,
    search: Value<'k>,
    /// What the Hessian or the multigrid cycle has just given.
    given: Value<'k>,
    /// The equations' matrix times the search direction.
    image: Value<'k>,
    /// The inverse of the diagonal preconditioner.
    weight: Value<'k>,
    factor: Value<'k>,
}

impl<'k> Operands<'k> {
    fn new(kernel: &'k Kernel) -> Self {
        let [scale, shift, direction, residual, search, given] = kernel.vectors();
        let [typical, factor] = kernel.scalars();
        let diagonal = scale / (scale / typical).clamp(1.0 / SAME_SCALE, SAME_SCALE) + shift;
        let [image, weight] = [given + shift * search, 1.0 / diagonal].map(|entry| shift.below(0.0).select(0.0, entry));
        Self { shift, direction, residual, search, given, image, weight, factor }
    }
}

impl ConjugateGradients {
    pub fn new(backend: &mut dyn Backend) -> Result<Self> {
        let begin = Pass::new(backend, |kernel, coordinate| {
            let Operands { shift, direction, residual, search, weight, .. } = Operands::new(kernel);
            let first = shift.below(0.0).select(0.0, -coordinate.gradient);
            kernel.set(direction, kernel.constant(0.0));
            kernel.set(search, kernel.constant(0.0));
            kernel.set(residual, first);
            kernel.sum(first * weight * first);
        })?;
        let [update_search, update_search_from_given] = [false, true].map(|is_given| {
            Pass::new(backend, |kernel, _| {
                let Operands { residual, search, given, weight, factor, .. } = Operands::new(kernel);
                kernel.set(search, factor * search + if is_given { given } else { weight * residual });
            })
        });
        let curvature = Pass::new(backend, |kernel, _| {
            let Operands { search, image, .. } = Operands::new(kernel);
            kernel.sum(search * image);
        })?;
        let advance = Pass::new(backend, |kernel, _| {
            let Operands { direction, residual, search, image, weight, factor, .. } = Operands::new(kernel);
            let rest = residual - factor * image;
            kernel.set(direction, direction + factor * search);
            kernel.set(residual, rest);
            kernel.sum(rest * weight * rest);
        })?;
        Ok(Self {
            vectors: vectors(backend)?,
            begin,
            update_search: update_search?,
            update_search_from_given: update_search_from_given?,
            curvature,
            advance,
        })
    }

    /// Returns the number of products, or `None` if there is no direction.
    pub fn solve(
        &self,
        backend: &mut dyn Backend,
        state: &mut State,
        hessian: &HessianProduct,
        multigrid: Option<&mut dyn Preconditioner>,
        system: NewtonSystem,
        truncation: Truncation,
    ) -> Result<Option<usize>> {
        let end =
            self.solve_against(backend, state, hessian, multigrid, (system, state.current.gradient), truncation)?;
        Ok(end.map(|end| end.products))
    }

    /// The same with any vector in place of the gradient.
    pub fn solve_against(
        &self,
        backend: &mut dyn Backend,
        state: &mut State,
        hessian: &HessianProduct,
        mut multigrid: Option<&mut dyn Preconditioner>,
        (NewtonSystem { scale, shift, direction, typical }, gradient): (NewtonSystem, Vector),
        truncation: Truncation,
    ) -> Result<Option<End>> {
        let here = Point { gradient, ..state.current };
        let given = state.trial.gradient;
        let [residual, search] = self.vectors;
        let vectors = [scale, shift, direction, residual, search, given];
        let [first] = self.begin.run(backend, here, &vectors, &[typical])?;
        let mut rest = first;
        let mut last_square = f64::INFINITY;
        let mut count = 0;
        let mut is_indefinite = false;
        while rest > truncation.forcing.powi(2) * first && count < truncation.products && !state.is_out_of_time() {
            count += 1;
            let (update_search, square) = match &mut multigrid {
                Some(grid) => {
                    (self.update_search_from_given, grid.apply(backend, residual, given, state.measures.gradient_norm)?)
                }
                None => (self.update_search, rest),
            };
            let [] = update_search.run(backend, here, &vectors, &[typical, square / last_square])?;
            hessian.times(backend, state, search)?;
            let [curvature] = self.curvature.run(backend, here, &vectors, &[typical])?;
            is_indefinite = curvature <= 0.0;
            // Where the curvature is negative, the search direction still leads downhill. It is followed as far as it would be
            // with the opposite curvature, and the search may go further.
            let length = match square / curvature.abs() {
                length if length.is_normal() => length,
                _ if count == 1 => 1.0,
                _ => break,
            };
            ([rest], last_square) = (self.advance.run(backend, here, &vectors, &[typical, length])?, square);
            if is_indefinite {
                break;
            }
        }
        Ok(first.is_finite().then_some(End { products: count, is_indefinite }))
    }
}
