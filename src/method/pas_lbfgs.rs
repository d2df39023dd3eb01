//! The projected active-set L-BFGS method of Wei, Wu and Yuan, with the parameters of their section 5.
//!
//! Active variables go to their bound. Free ones take `-H g`, where `H` corrects the unscaled identity by the pairs
//! restricted to the free set.

use super::line_search::LineSearch;
use super::pairs::{Basis, Coefficients, PRODUCT_COUNT, Pairs, Products, RANK, dot, pair, plus};
use super::stepper::{Setting, Stepper};
use crate::backend::Pass;
use crate::backend::State;
use crate::backend::{Backend, Direction, Vector};
use crate::error::Result;
use crate::options::{Method, Secant};

/// `a` and `b` in the paper's (3.7).
const ACTIVE_THRESHOLD: f64 = 1e-5;

pub struct PasLbfgs {
    pairs: Pairs,
    secant: Secant,
    /// `max(A, 0)` of each slot, whose secant is `y + max(A, 0) s`.
    corrections: [f64; RANK / 2],
    direction: Vector,
    measure: Pass,
    combine: Pass,
}

impl PasLbfgs {
    pub fn new(backend: &mut dyn Backend, setting: Setting) -> Result<Self> {
        let measure = Pass::new(backend, |kernel, coordinate| {
            let is_free = !coordinate.is_active(kernel.constant(ACTIVE_THRESHOLD));
            Basis::new(kernel).measure(is_free, is_free.select(coordinate.gradient, 0.0));
        })?;
        let combine = Pass::new(backend, |kernel, coordinate| {
            let free = -coordinate.gradient - Basis::new(kernel).combination();
            let [direction] = kernel.vectors();
            kernel.set(
                direction,
                coordinate.is_active(kernel.constant(ACTIVE_THRESHOLD)).select(coordinate.to_bound(), free),
            );
        })?;
        let pairs = Pairs::new(backend, setting.history)?;
        let direction = backend.vector()?;
        Ok(Self { pairs, secant: setting.secant, corrections: Default::default(), direction, measure, combine })
    }

    /// `H g - g`, by the two-loop recursion. `None` if a pair has no positive curvature on the free set.
    fn two_loops(&self, products: &Products) -> Option<Coefficients> {
        let with_product = |a: &Coefficients, sum: &Coefficients| dot(a, &products.with_other) + products.inner(a, sum);
        let mut sum = [0.0; RANK];
        let mut steps = Vec::new();
        for &slot in self.pairs.slots().iter().rev() {
            let [s, y] = pair(slot);
            let y = plus(&y, self.corrections[slot], &s);
            let curvature = Some(products.inner(&s, &y)).filter(|&curvature| curvature > 0.0)?;
            let alpha = with_product(&s, &sum) / curvature;
            sum = plus(&sum, -alpha, &y);
            steps.push((s, y, curvature, alpha));
        }
        for (s, y, curvature, alpha) in steps.into_iter().rev() {
            sum = plus(&sum, alpha - with_product(&y, &sum) / curvature, &s);
        }
        Some(sum)
    }
}

impl Stepper for PasLbfgs {
    fn method(&self) -> Method {
        Method::PasLbfgs
    }

    fn step(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        let results: [f64; PRODUCT_COUNT] =
            self.measure.run(backend, state.current, &self.pairs.arguments(&[]), &[])?;
        let weights = self.two_loops(&Products::new(&results)).unwrap_or_else(|| {
            self.pairs.clear();
            [0.0; RANK]
        });
        let [] = self.combine.run(backend, state.current, &self.pairs.arguments(&[self.direction]), &weights)?;
        let mut search = LineSearch::new(backend, state, Direction::Stored(self.direction), 0.0).halving();
        let Some(trial) = search.run_twice(backend, state)? else {
            return Ok(self.pairs.clear() && self.step(backend, state)?);
        };
        // `A |s|^2`, which is 0 for a quadratic. Near the solution it is all rounding, and would swamp `y`.
        let excess = 2.0 * (state.value - trial.value) + trial.slope_before + trial.slope_after;
        state.accept(&trial);
        let (slot, square) = self.pairs.push(backend, state)?;
        let is_modified = self.secant == Secant::Modified && excess > search.noise && square > 0.0;
        self.corrections[slot] = if is_modified { excess / square } else { 0.0 };
        Ok(true)
    }
}
