//! A point strictly inside the box of `v = (x, s)`, and primal-dual Newton steps from it.

use crate::bounds::Bounds;
use crate::constrained::scaled::Scaled;
use crate::linalg::{largest, moved};

/// A bound whose slack is so many times its dual is not active, however fast the slack shrinks.
const INACTIVE: f64 = 1e4;

/// One finite bound on an entry of `v`.
#[derive(Clone, Copy, Debug)]
pub struct Bound {
    pub index: usize,
    /// 1 for a lower bound and -1 for an upper one.
    pub sign: f64,
    pub value: f64,
    /// The distance from the bound. It is kept apart from `v`, in whose rounding it would vanish.
    pub slack: f64,
    pub dual: f64,
    /// `sign * (v - bound) - slack`, which is not 0 while `v` has yet to enter the box.
    pub residual: f64,
}

#[derive(Clone, Debug)]
pub struct Iterate {
    pub v: Vec<f64>,
    pub y: Vec<f64>,
    pub bounds: Vec<Bound>,
}

#[derive(Clone, Debug)]
pub struct Direction {
    pub v: Vec<f64>,
    pub y: Vec<f64>,
    pub slacks: Vec<f64>,
    pub duals: Vec<f64>,
    /// See [`KktSolution::error`](crate::linalg::KktSolution::error).
    pub error: f64,
}

impl Iterate {
    /// With every dual at 1.
    pub fn new(ranges: &Bounds, v: Vec<f64>, y: Vec<f64>) -> Self {
        let mut bounds = Vec::new();
        for index in (0..ranges.len()).filter(|&index| !ranges.is_fixed(index)) {
            for (sign, value) in [(1.0, ranges.lower[index]), (-1.0, ranges.upper[index])] {
                if value.is_finite() {
                    bounds.push(Bound {
                        index,
                        sign,
                        value,
                        slack: sign * (v[index] - value),
                        dual: 1.0,
                        residual: 0.0,
                    });
                }
            }
        }
        Self { v, y, bounds }
    }

    /// The mean of `slack * dual`.
    pub fn complementarity(&self) -> f64 {
        self.bounds.iter().map(|bound| bound.slack * bound.dual).sum::<f64>() / self.bounds.len().max(1) as f64
    }

    /// The largest entry of the Lagrangian's `gradient` that the duals leave unbalanced.
    pub fn dual_error(&self, ranges: &Bounds, gradient: &[f64]) -> f64 {
        let mut unbalanced = gradient.to_vec();
        self.bounds.iter().for_each(|bound| unbalanced[bound.index] -= bound.sign * bound.dual);
        largest((0..unbalanced.len()).filter(|&k| !ranges.is_fixed(k)).map(|k| unbalanced[k]))
    }

    /// The barrier's curvature.
    pub fn barrier_diagonal(&self, ranges: &Bounds) -> Vec<f64> {
        let mut diagonal = uniform_diagonal(ranges, 0.0);
        self.bounds.iter().for_each(|bound| diagonal[bound.index] += bound.dual / bound.slack);
        diagonal
    }

    /// The Newton step, on the current factorisation, towards a zero `gradient` less the duals, zero `residuals`,
    /// and `slack * dual = target(bound)`.
    pub fn direction(
        &self,
        scaled: &mut Scaled,
        gradient: &[f64],
        residuals: &[f64],
        target: impl Fn(usize) -> f64,
    ) -> Direction {
        let term = |(k, bound): (usize, &Bound)| (target(k) - bound.dual * bound.residual) / bound.slack;
        let terms: Vec<_> = self.bounds.iter().enumerate().map(term).collect();
        let [mut unbalanced, residuals] =
            [gradient, residuals].map(|side| side.iter().map(|value| -value).collect::<Vec<_>>());
        self.bounds.iter().zip(&terms).for_each(|(bound, term)| unbalanced[bound.index] += bound.sign * term);
        let step = scaled.kkt.solve(&unbalanced, &residuals);
        let slacks = self.bounds.iter().map(|bound| bound.sign * step.v[bound.index] + bound.residual).collect();
        let dual =
            |(bound, term): (&Bound, f64)| term - bound.dual * (1.0 + bound.sign * step.v[bound.index] / bound.slack);
        let duals = self.bounds.iter().zip(terms).map(dual).collect();
        Direction { v: step.v, y: step.y, slacks, duals, error: step.error }
    }

    /// The primal and the dual length, up to 1, that use no more than `share` of any slack or dual.
    pub fn lengths(&self, direction: &Direction, share: f64) -> [f64; 2] {
        let mut fastest = [share; 2];
        for ((bound, slack), dual) in self.bounds.iter().zip(&direction.slacks).zip(&direction.duals) {
            fastest = [fastest[0].max(-slack / bound.slack), fastest[1].max(-dual / bound.dual)];
        }
        fastest.map(|rate| share / rate)
    }

    /// The point after steps of these lengths in `v`, in the duals and in `y`.
    pub fn moved(&self, direction: &Direction, [primal, dual, multiplier]: [f64; 3]) -> Self {
        let bound = |(k, bound): (usize, &Bound)| Bound {
            slack: bound.slack + primal * direction.slacks[k],
            dual: bound.dual + dual * direction.duals[k],
            residual: (1.0 - primal) * bound.residual,
            ..*bound
        };
        Self {
            v: moved(&self.v, primal, &direction.v),
            y: moved(&self.y, multiplier, &direction.y),
            bounds: self.bounds.iter().enumerate().map(bound).collect(),
        }
    }

    /// Moves each entry of `s` by its shift, unless that takes it much nearer to a side. So the curvature of a constraint
    /// that is far from active does not count against a step.
    pub fn shift_slacks(&mut self, ranges: &Bounds, shifts: Vec<f64>) {
        let mut shifts = [vec![0.0; self.v.len() - shifts.len()], shifts].concat();
        for bound in &self.bounds {
            if bound.sign * shifts[bound.index] < -0.5 * bound.slack {
                shifts[bound.index] = 0.0;
            }
        }
        self.bounds.iter_mut().for_each(|bound| bound.slack += bound.sign * shifts[bound.index]);
        self.v = ranges.project(&moved(&self.v, 1.0, &shifts));
    }

    /// For each entry of `v`, the bound that seems to hold it: one whose slack has shrunk faster than its dual since
    /// an `earlier` point (the indicator of Tapia, which has no units).
    pub fn active_bounds(&self, earlier: &Self) -> Vec<Option<f64>> {
        let mut active = vec![None; self.v.len()];
        for (bound, old) in self.bounds.iter().zip(&earlier.bounds) {
            if bound.slack / old.slack < bound.dual / old.dual && bound.slack < INACTIVE * bound.dual {
                active[bound.index] = Some(bound.value);
            }
        }
        active
    }
}

/// `diagonal` on every entry of `v` that is not fixed.
pub fn uniform_diagonal(ranges: &Bounds, diagonal: f64) -> Vec<f64> {
    (0..ranges.len()).map(|k| if ranges.is_fixed(k) { f64::INFINITY } else { diagonal }).collect()
}
