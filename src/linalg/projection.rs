//! The projection onto a polyhedron that holds the origin, by the primal active-set method.
//!
//! It minimises `c'z + z'z / 2` from `z = 0`. The iterates stay as small as the answer, so a large `c` that the
//! constraints hold back costs no digits. The active normals are kept as `Q R`, updated by Givens rotations.

use std::time::Instant;

use super::elimination::unit_vector;
use super::vector::{add_scaled, dot, norm};

/// A normal that has less than this share outside the span of the active ones depends on them.
const DEPENDENT: f64 = 64.0 * f64::EPSILON;
/// Degenerate constraints can cycle, so the method ends after so many changes for each variable and constraint.
const CHANGES: usize = 8;

/// `lower <= normal . z <= upper`, where `lower <= 0 <= upper`.
#[derive(Clone)]
pub struct Slab {
    pub normal: Vec<f64>,
    pub lower: f64,
    pub upper: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct ActiveSlab {
    pub index: usize,
    pub is_upper: bool,
    /// In `c + z + sum of multiplier * normal = 0`.
    pub multiplier: f64,
}

pub struct Projection {
    pub z: Vec<f64>,
    /// `-(c'z + z'z / 2)`.
    pub gain: f64,
    pub active: Vec<ActiveSlab>,
    /// False if the method ran out of changes or time, so that more may be gained.
    pub is_optimal: bool,
    /// The columns of `Q`, and of `R`.
    orthogonal: Vec<Vec<f64>>,
    triangle: Vec<Vec<f64>>,
}

impl Projection {
    /// The slabs numbered in `held` are active at first, if the origin is on a side of them.
    pub fn new(c: &[f64], slabs: &[Slab], held: impl Iterator<Item = usize>, deadline: Option<Instant>) -> Self {
        let len = c.len();
        let mut projection = Self {
            z: vec![0.0; len],
            gain: 0.0,
            active: Vec::new(),
            is_optimal: false,
            orthogonal: (0..len).map(|k| unit_vector(len, k)).collect(),
            triangle: Vec::new(),
        };
        for index in held.filter(|&index| slabs[index].lower == 0.0 || slabs[index].upper == 0.0) {
            projection.add(slabs, index, slabs[index].upper == 0.0);
        }
        projection.solve(c, slabs, deadline);
        projection
    }

    fn solve(&mut self, c: &[f64], slabs: &[Slab], deadline: Option<Instant>) {
        let norms: Vec<_> = slabs.iter().map(|slab| norm(&slab.normal)).collect();
        let mut released = None;
        let is_in_time = |_: &usize| deadline.is_none_or(|deadline| Instant::now() < deadline);
        for _ in (0..=CHANGES * (c.len() + slabs.len())).take_while(is_in_time) {
            let step = self.step(c);
            let blocking = self.first_blocking(slabs, &norms, &step);
            let length = blocking.map_or(1.0, |(length, ..)| length);
            add_scaled(&mut self.z, length, &step);
            self.gain += length * (1.0 - 0.5 * length) * dot(&step, &step);
            if let Some((_, index, is_upper)) = blocking {
                self.add(slabs, index, is_upper);
                // A slab that blocks as soon as it is released had a multiplier of rounding.
                if released.take() != Some((index, is_upper)) {
                    continue;
                }
                self.set_multipliers(c);
            } else {
                self.set_multipliers(c);
                if let Some(position) = self.most_pulling(slabs, &norms) {
                    released = Some((self.active[position].index, self.active[position].is_upper));
                    self.remove(position);
                    continue;
                }
            }
            self.is_optimal = true;
            return;
        }
    }

    /// The step to the least value with the active slabs held.
    fn step(&self, c: &[f64]) -> Vec<f64> {
        let mut step = vec![0.0; c.len()];
        for column in &self.orthogonal[self.active.len()..] {
            add_scaled(&mut step, -(dot(column, c) + dot(column, &self.z)), column);
        }
        step
    }

    /// The length below 1 at which `step` meets a slab, with the slab and whether it is at its upper side.
    fn first_blocking(&self, slabs: &[Slab], norms: &[f64], step: &[f64]) -> Option<(f64, usize, bool)> {
        let least_rate = 2.0 * DEPENDENT * norm(step);
        let mut is_active = vec![false; slabs.len()];
        self.active.iter().for_each(|active| is_active[active.index] = true);
        let meeting = |index: usize| {
            let Slab { normal, lower, upper } = &slabs[index];
            let rate = dot(normal, step);
            let side = if rate > 0.0 { upper } else { lower };
            let length = (side - dot(normal, &self.z)) / rate;
            (rate.abs() > least_rate * norms[index] && length < 1.0).then_some((length.max(0.0), index, rate > 0.0))
        };
        let can_block =
            |&index: &usize| !is_active[index] && (slabs[index].lower.is_finite() || slabs[index].upper.is_finite());
        (0..slabs.len()).filter(can_block).filter_map(meeting).min_by(|a, b| a.0.total_cmp(&b.0))
    }

    /// Solves `R multipliers = -Q'(c + z)`.
    fn set_multipliers(&mut self, c: &[f64]) {
        let columns = &self.orthogonal[..self.active.len()];
        let mut rest: Vec<_> = columns.iter().map(|column| -(dot(column, c) + dot(column, &self.z))).collect();
        for (k, active) in self.active.iter_mut().enumerate().rev() {
            active.multiplier = rest[k] / self.triangle[k][k];
            add_scaled(&mut rest[..k], -active.multiplier, &self.triangle[k]);
        }
    }

    /// The position of the active slab whose multiplier has most of the wrong sign.
    fn most_pulling(&self, slabs: &[Slab], norms: &[f64]) -> Option<usize> {
        let pull = |&ActiveSlab { index, is_upper, multiplier }: &ActiveSlab| match () {
            () if slabs[index].lower == slabs[index].upper => 0.0,
            () if is_upper => -multiplier * norms[index],
            () => multiplier * norms[index],
        };
        let pulls = self.active.iter().map(pull).enumerate().filter(|&(_, pull)| pull > 0.0);
        pulls.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(position, _)| position)
    }

    /// Makes a slab active, unless it depends on the active ones.
    fn add(&mut self, slabs: &[Slab], index: usize, is_upper: bool) {
        let count = self.active.len();
        let mut column: Vec<_> = self.orthogonal.iter().map(|other| dot(other, &slabs[index].normal)).collect();
        if norm(&column[count..]) <= DEPENDENT * norm(&column) {
            return;
        }
        for k in (count..column.len() - 1).rev() {
            if let Some(rotation) = Rotation::clearing(column[k], column[k + 1]) {
                rotation.apply_at(&mut column, k);
                self.rotate_columns(rotation, k);
            }
        }
        column.truncate(count + 1);
        self.triangle.push(column);
        self.active.push(ActiveSlab { index, is_upper, multiplier: 0.0 });
    }

    fn remove(&mut self, position: usize) {
        self.active.remove(position);
        self.triangle.remove(position);
        for k in position..self.active.len() {
            if let Some(rotation) = Rotation::clearing(self.triangle[k][k], self.triangle[k][k + 1]) {
                self.triangle[k..].iter_mut().for_each(|column| rotation.apply_at(column, k));
                self.rotate_columns(rotation, k);
            }
            self.triangle[k].truncate(k + 1);
        }
    }

    fn rotate_columns(&mut self, rotation: Rotation, k: usize) {
        let (first, second) = self.orthogonal.split_at_mut(k + 1);
        for (a, b) in first[k].iter_mut().zip(&mut second[0]) {
            [*a, *b] = rotation.apply(*a, *b);
        }
    }

    /// The shortest vector that changes each active slab's product by its entry of `changes`.
    pub fn least_change(&self, changes: &[f64]) -> Vec<f64> {
        let mut weights = Vec::new();
        let mut vector = vec![0.0; self.z.len()];
        for (k, change) in changes.iter().enumerate() {
            weights.push((change - dot(&self.triangle[k][..k], &weights)) / self.triangle[k][k]);
            add_scaled(&mut vector, weights[k], &self.orthogonal[k]);
        }
        vector
    }
}

#[derive(Clone, Copy)]
struct Rotation {
    cosine: f64,
    sine: f64,
}

impl Rotation {
    /// The one that makes `b` 0, unless it is already.
    fn clearing(a: f64, b: f64) -> Option<Self> {
        (b != 0.0).then(|| {
            let length = a.hypot(b);
            Self { cosine: a / length, sine: b / length }
        })
    }

    fn apply(self, a: f64, b: f64) -> [f64; 2] {
        [self.cosine * a + self.sine * b, self.cosine * b - self.sine * a]
    }

    fn apply_at(self, vector: &mut [f64], k: usize) {
        [vector[k], vector[k + 1]] = self.apply(vector[k], vector[k + 1]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn random_projections_satisfy_the_kkt_conditions() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let len = random.usize(1..8);
            let mut slabs = Vec::new();
            for _ in 0..random.usize(0..12) {
                let [lower, upper] = [-1.0, 1.0].map(|sign| sign * [0.0, 0.3, 1.0, f64::INFINITY][random.usize(0..4)]);
                slabs.push(Slab { normal: (0..len).map(|_| f64::from(random.i8(-2..=2))).collect(), lower, upper });
            }
            let c: Vec<_> = (0..len).map(|_| 4.0 * random.f64() - 2.0).collect();
            let Projection { z, gain, active, is_optimal, .. } = Projection::new(&c, &slabs, 0..slabs.len() / 2, None);
            assert!(is_optimal && (gain + dot(&c, &z) + 0.5 * dot(&z, &z)).abs() < 1e-12);
            assert!(slabs.iter().all(|slab| (slab.lower - 1e-12..slab.upper + 1e-12).contains(&dot(&slab.normal, &z))));
            let mut gradient = crate::linalg::moved(&c, 1.0, &z);
            for ActiveSlab { index, multiplier, .. } in active {
                let Slab { normal, lower, upper } = &slabs[index];
                let side = if multiplier > 0.0 { upper } else { lower };
                assert!(multiplier.abs() < 1e-12 || (dot(normal, &z) - side).abs() < 1e-12);
                add_scaled(&mut gradient, multiplier, normal);
            }
            assert!(norm(&gradient) < 1e-12);
        }
    }
}
