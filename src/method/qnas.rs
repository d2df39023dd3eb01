//! The quasi-Newton active-set method of Sun, Fang and He (2010), with a limited-memory matrix.
//!
//! Active variables take a projected gradient step. Free ones minimise `g . d + d . B d / 2` within their bounds.
//! With `B = theta I + W C W'` for the basis `W` of the pairs, that minimum is `d = clamp(-(g + W w) / theta)` for the
//! few numbers `w = C W' d`. Newton's method on this piecewise linear equation finds them in a few passes.

use faer::prelude::Solve;
use faer::{Col, Mat};

use super::line_search::LineSearch;
use super::pairs::{Basis, Coefficients, PRODUCT_COUNT, Pairs, Products, RANK, dot, pair, plus, times};
use super::stepper::{Setting, Stepper};
use crate::backend::State;
use crate::backend::{Backend, Direction, Vector};
use crate::backend::{Coordinate, Pass};
use crate::error::Result;
use crate::options::{Identification, Method};
use crate::program::Value;

/// The paper's varsigma.
const ACTIVE_THRESHOLD: f64 = 1e-5;
/// Stands for the distance to an absent bound.
const FAR: f64 = 1e30;
const MAX_PASSES: usize = 12;

pub struct Qnas {
    pairs: Pairs,
    direction: Vector,
    measure: Pass,
    respond: Pass,
}

/// The sets (3.1) or (3.6).
fn is_in_active_set(coordinate: Coordinate<'_>, rule: Identification) -> Value<'_> {
    let below = (coordinate.x - coordinate.lower).min(FAR);
    let above = (coordinate.upper - coordinate.x).min(FAR);
    let width = below + above;
    let [lower_multiplier, upper_multiplier] = match rule {
        Identification::Gradient => [coordinate.gradient, -coordinate.gradient],
        Identification::Multiplier => {
            let [low, high] = [above, below].map(|far_side| (far_side / width) * (far_side / width));
            [low / (low + high) * coordinate.gradient, -high / (low + high) * coordinate.gradient]
        }
    };
    let at_lower = below.at_most((ACTIVE_THRESHOLD * lower_multiplier).min(width / 3.0));
    let at_upper = above.at_most((ACTIVE_THRESHOLD * upper_multiplier).min(width / 3.0));
    coordinate.is_fixed().select(1.0, at_lower | at_upper)
}

impl Qnas {
    pub fn new(backend: &mut dyn Backend, setting: Setting) -> Result<Self> {
        let measure =
            Pass::new(backend, |kernel, _| Basis::new(kernel).measure(kernel.constant(1.0), kernel.constant(0.0)))?;
        let respond = Pass::new(backend, |kernel, coordinate| {
            let basis = Basis::new(kernel);
            let pull = basis.combination();
            let [theta] = kernel.scalars();
            let [direction] = kernel.vectors();
            let is_active = is_in_active_set(coordinate, setting.identification);
            let gradient = is_active.select(0.0, coordinate.gradient);
            let wanted = -(coordinate.gradient + pull) / theta;
            let step = is_active.select(0.0, coordinate.confine(wanted));
            let is_inside = !is_active & step.equals(wanted);
            kernel.set(direction, is_active.select(coordinate.confine(-coordinate.gradient), step));
            basis.measure(is_inside, step);
            kernel.sum(step * (gradient + 0.5 * theta * step));
        })?;
        Ok(Self { pairs: Pairs::new(backend, setting.history)?, direction: backend.vector()?, measure, respond })
    }

    /// `theta` and `C`, by BFGS updates with the pairs whose curvature is positive.
    fn matrix(&self, products: &Products) -> (f64, [Coefficients; RANK]) {
        let is_curved = |[s, y]: &[Coefficients; 2]| {
            products.inner(s, y) > 1e-10 * products.inner(s, s).sqrt() * products.inner(y, y).sqrt()
        };
        let pairs: Vec<_> = self.pairs.slots().iter().map(|&slot| pair(slot)).filter(is_curved).collect();
        let theta = pairs.last().map_or(1.0, |[s, y]| products.inner(y, y) / products.inner(s, y));
        let mut middle = [[0.0; RANK]; RANK];
        for [s, y] in &pairs {
            let image = plus(&times(&middle, &times(&products.gram, s)), theta, s);
            let old = products.inner(s, &image);
            let new = products.inner(s, y);
            for (i, row) in middle.iter_mut().enumerate().filter(|_| old > 0.0) {
                *row = plus(&plus(row, -image[i] / old, &image), y[i] / new, y);
            }
        }
        (theta, middle)
    }

    /// Sets the direction from the subproblem (3.10), or from the best point seen if the sets of clamped variables
    /// keep changing.
    fn aim(&mut self, backend: &mut dyn Backend, state: &State) -> Result<()> {
        let all: [f64; PRODUCT_COUNT] = self.measure.run(backend, state.current, &self.pairs.arguments(&[]), &[])?;
        let (theta, middle) = self.matrix(&Products::new(&all));
        let arguments = self.pairs.arguments(&[self.direction]);
        let mut respond = |weights: &Coefficients| -> Result<[f64; PRODUCT_COUNT + 1]> {
            self.respond.run(backend, state.current, &arguments, &[&weights[..], &[theta]].concat())
        };
        let mut weights = [0.0; RANK];
        let mut best = (f64::INFINITY, weights);
        for _ in 0..MAX_PASSES {
            let results = respond(&weights)?;
            let Products { gram, with_other: image } = Products::new(&results);
            let wanted = times(&middle, &image);
            let value = results[PRODUCT_COUNT] + 0.5 * dot(&image, &wanted);
            let mismatch = plus(&wanted, -1.0, &weights);
            let jacobian =
                Mat::from_fn(RANK, RANK, |i, j| f64::from(u8::from(i == j)) + dot(&middle[i], &gram[j]) / theta);
            let change = jacobian.partial_piv_lu().solve(Col::from_fn(RANK, |i| mismatch[i]));
            let change = std::array::from_fn(|i| change[i]);
            // The change would move the direction by too little to matter to the model.
            if dot(&change, &times(&gram, &change)) <= -1e-6 * theta * value && value <= best.0 {
                return Ok(());
            }
            if value < best.0 {
                best = (value, weights);
            }
            weights = plus(&weights, 1.0, &change);
        }
        respond(&best.1).map(drop)
    }
}

impl Stepper for Qnas {
    fn method(&self) -> Method {
        Method::Qnas
    }

    fn step(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        self.aim(backend, state)?;
        let mut search = LineSearch::new(backend, state, Direction::Stored(self.direction), 0.0).halving();
        let Some(trial) = search.run_twice(backend, state)? else {
            return Ok(self.pairs.clear() && self.step(backend, state)?);
        };
        state.accept(&trial);
        self.pairs.push(backend, state)?;
        Ok(true)
    }
}
