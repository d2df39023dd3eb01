//! A point strictly inside the box of `v = (x, s)`, and primal-dual Newton steps from it.
//!
//! The augmented Lagrangian is minimised over that box. A barrier on its bounds finds the active ones in a few dozen
//! factorisations, where steps from face to face take thousands on a degenerate linear program.

use crate::solve::constrained::algebra::{largest, moved};
use crate::solve::constrained::functions::Limits;
use crate::solve::constrained::scaled::Scaled;

/// One finite bound on an entry of `v`.
#[derive(Clone, Copy, Debug)]
pub struct Wall {
    pub index: usize,
    /// 1 for a lower bound and -1 for an upper one.
    pub sign: f64,
    pub bound: f64,
    /// The distance from the bound. It is kept apart from `v`, in whose rounding it would vanish.
    pub gap: f64,
    pub dual: f64,
    /// `sign * (v - bound) - gap`, which is not 0 while `v` has yet to enter the box.
    pub lag: f64,
}

#[derive(Clone, Debug)]
pub struct Interior {
    pub v: Vec<f64>,
    pub y: Vec<f64>,
    pub walls: Vec<Wall>,
}

#[derive(Clone, Debug)]
pub struct Direction {
    pub v: Vec<f64>,
    pub y: Vec<f64>,
    pub gaps: Vec<f64>,
    pub duals: Vec<f64>,
    /// See [`Step::error`](crate::solve::constrained::kkt::Step::error).
    pub error: f64,
}

impl Interior {
    /// With every dual at 1.
    pub fn new(limits: &Limits, v: Vec<f64>, y: Vec<f64>) -> Self {
        let mut walls = Vec::new();
        for index in (0..limits.len()).filter(|&index| !limits.is_fixed(index)) {
            for (sign, bound) in [(1.0, limits.lower[index]), (-1.0, limits.upper[index])] {
                if bound.is_finite() {
                    walls.push(Wall { index, sign, bound, gap: sign * (v[index] - bound), dual: 1.0, lag: 0.0 });
                }
            }
        }
        Self { v, y, walls }
    }

    /// The mean of `gap * dual`.
    pub fn complementarity(&self) -> f64 {
        self.walls.iter().map(|wall| wall.gap * wall.dual).sum::<f64>() / self.walls.len().max(1) as f64
    }

    /// The largest entry of the Lagrangian's `gradient` that the duals leave unbalanced.
    pub fn dual_error(&self, limits: &Limits, gradient: &[f64]) -> f64 {
        let mut forces = gradient.to_vec();
        self.walls.iter().for_each(|wall| forces[wall.index] -= wall.sign * wall.dual);
        largest((0..forces.len()).filter(|&k| !limits.is_fixed(k)).map(|k| forces[k]))
    }

    /// The barrier's curvature.
    pub fn stiffness(&self, limits: &Limits) -> Vec<f64> {
        let mut stiffness = uniform_stiffness(limits, 0.0);
        self.walls.iter().for_each(|wall| stiffness[wall.index] += wall.dual / wall.gap);
        stiffness
    }

    /// The Newton step, on the current factorisation, towards a zero `gradient` less the duals, zero `residuals`,
    /// and `gap * dual = target(wall)`.
    pub fn direction(
        &self,
        scaled: &mut Scaled,
        gradient: &[f64],
        residuals: &[f64],
        target: impl Fn(usize) -> f64,
    ) -> Direction {
        let pull = |(k, wall): (usize, &Wall)| (target(k) - wall.dual * wall.lag) / wall.gap;
        let pulls: Vec<_> = self.walls.iter().enumerate().map(pull).collect();
        let [mut forces, residuals] =
            [gradient, residuals].map(|side| side.iter().map(|value| -value).collect::<Vec<_>>());
        self.walls.iter().zip(&pulls).for_each(|(wall, pull)| forces[wall.index] += wall.sign * pull);
        let step = scaled.kkt.solve(&forces, &residuals);
        let gaps = self.walls.iter().map(|wall| wall.sign * step.v[wall.index] + wall.lag).collect();
        let dual = |(wall, pull): (&Wall, f64)| pull - wall.dual * (1.0 + wall.sign * step.v[wall.index] / wall.gap);
        let duals = self.walls.iter().zip(pulls).map(dual).collect();
        Direction { v: step.v, y: step.y, gaps, duals, error: step.error }
    }

    /// The primal and the dual length, up to 1, that use no more than `share` of any gap or dual.
    pub fn lengths(&self, direction: &Direction, share: f64) -> [f64; 2] {
        let mut fastest = [share; 2];
        for ((wall, gap), dual) in self.walls.iter().zip(&direction.gaps).zip(&direction.duals) {
            fastest = [fastest[0].max(-gap / wall.gap), fastest[1].max(-dual / wall.dual)];
        }
        fastest.map(|rate| share / rate)
    }

    /// The point after steps of these lengths in `v`, in the duals and in `y`.
    pub fn moved(&self, direction: &Direction, [primal, dual, multiplier]: [f64; 3]) -> Self {
        let wall = |(k, wall): (usize, &Wall)| Wall {
            gap: wall.gap + primal * direction.gaps[k],
            dual: wall.dual + dual * direction.duals[k],
            lag: (1.0 - primal) * wall.lag,
            ..*wall
        };
        Self {
            v: moved(&self.v, primal, &direction.v),
            y: moved(&self.y, multiplier, &direction.y),
            walls: self.walls.iter().enumerate().map(wall).collect(),
        }
    }

    /// Moves each slack by its shift, unless that takes it much nearer to a side. So the curvature of a constraint
    /// that is far from active does not count against a step.
    pub fn shift_slacks(&mut self, limits: &Limits, shifts: Vec<f64>) {
        let mut shifts = [vec![0.0; self.v.len() - shifts.len()], shifts].concat();
        for wall in &self.walls {
            if wall.sign * shifts[wall.index] < -0.5 * wall.gap {
                shifts[wall.index] = 0.0;
            }
        }
        self.walls.iter_mut().for_each(|wall| wall.gap += wall.sign * shifts[wall.index]);
        self.v = limits.project(&moved(&self.v, 1.0, &shifts));
    }

    /// For each entry of `v`, the bound that seems to hold it: one whose gap has shrunk faster than its dual since
    /// an `earlier` point (the indicator of Tapia, which has no units).
    pub fn holding_bounds(&self, earlier: &Self) -> Vec<Option<f64>> {
        let mut held = vec![None; self.v.len()];
        for (wall, old) in self.walls.iter().zip(&earlier.walls) {
            if wall.gap / old.gap < wall.dual / old.dual && wall.gap < 1e4 * wall.dual {
                held[wall.index] = Some(wall.bound);
            }
        }
        held
    }
}

/// `stiffness` on every entry of `v` that is not fixed.
pub fn uniform_stiffness(limits: &Limits, stiffness: f64) -> Vec<f64> {
    (0..limits.len()).map(|k| if limits.is_fixed(k) { f64::INFINITY } else { stiffness }).collect()
}
