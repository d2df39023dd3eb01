//! The covariance of the variables, from the curvature at a solution.

use pulp::Scalar;

use super::packed::{Ldlt, triangle};
use crate::simd::{Lanes, Mask};

/// A variable is undetermined if it has more than this share in a direction with no curvature.
const INVOLVED: f64 = 1e-6;

/// The weighted sum of the squared residuals, and how many have a weight.
#[derive(Clone, Copy)]
pub struct Misfit {
    pub sum: f64,
    pub count: f64,
}

pub struct Covariance {
    /// The lower triangle of the inverse of `J'J`, or of the Hessian. Its entries are 0 for a fixed variable, and
    /// infinite for an undetermined one.
    pub unscaled: Vec<f64>,
    /// The factor that makes it the covariance: the misfit for each degree of freedom, or 1.
    pub scale: f64,
    pub is_singular: bool,
    factor: Ldlt<Scalar>,
    matrix: Vec<Lanes<Scalar>>,
    fixed: Vec<Mask<Scalar>>,
    direction: Vec<f64>,
    undetermined: Vec<bool>,
}

impl Covariance {
    pub fn new(len: usize) -> Self {
        Self {
            unscaled: vec![0.0; triangle(len)],
            scale: f64::NAN,
            is_singular: false,
            factor: Ldlt::new(Scalar, len, f64::EPSILON),
            matrix: Vec::new(),
            fixed: Vec::new(),
            direction: vec![0.0; len],
            undetermined: vec![false; len],
        }
    }

    /// `curvature` is the lower triangle of `2 J'J` if there is a misfit, and else that of the Hessian.
    pub fn compute(&mut self, curvature: &[f64], misfit: Option<Misfit>, [lower, upper]: [&[f64]; 2]) {
        let share = if misfit.is_some() { 0.5 } else { 1.0 };
        let finite = |entry: f64| if entry.is_finite() { share * entry } else { 0.0 };
        self.matrix.clear();
        self.matrix.extend(curvature.iter().map(|&entry| Lanes::splat(Scalar, finite(entry))));
        self.fixed.clear();
        self.fixed.extend(lower.iter().zip(upper).map(|(&lower, &upper)| Lanes::splat(Scalar, lower).equals(upper)));
        self.factor.compute(&self.matrix, &self.fixed);
        self.unscaled.fill(0.0);
        self.undetermined.fill(false);
        let mut free_count = 0.0;
        for k in (0..lower.len()).filter(|&k| lower[k] != upper[k]) {
            self.add_direction(k);
            free_count += 1.0;
        }
        self.is_singular = self.undetermined.contains(&true);
        for i in (0..lower.len()).filter(|_| self.is_singular) {
            for j in (0..=i).filter(|&j| self.undetermined[i] || self.undetermined[j]) {
                self.unscaled[triangle(i) + j] = f64::INFINITY;
            }
        }
        self.scale = misfit.map_or(1.0, |Misfit { sum, count }| match count > free_count {
            true => sum / (count - free_count),
            false => f64::INFINITY,
        });
    }

    /// The inverse of `L D L'` is the sum of `v v' / D_k`, where `L' v` is unit vector `k`.
    fn add_direction(&mut self, k: usize) {
        let entries = &self.factor.entries;
        let direction = &mut self.direction[..=k];
        direction.fill(0.0);
        direction[k] = 1.0;
        for i in (1..=k).rev() {
            let known = direction[i];
            for (entry, factor) in direction[..i].iter_mut().zip(&entries[triangle(i)..]) {
                *entry -= known * factor.sum();
            }
        }
        let inverse = self.factor.couplings[k].sum();
        if inverse > 0.0 && entries[triangle(k) + k].sum() > 0.0 {
            for (i, &own) in direction.iter().enumerate() {
                for (entry, other) in self.unscaled[triangle(i)..].iter_mut().zip(&direction[..=i]) {
                    *entry += own * inverse * other;
                }
            }
            return;
        }
        let length = |i: usize| direction[i].abs() * self.matrix[triangle(i) + i].sum().abs().sqrt();
        for i in 0..=k {
            self.undetermined[i] |= i == k || length(i) > INVOLVED * length(k);
        }
    }

    pub fn standard_errors(&self) -> impl Iterator<Item = f64> {
        (0..self.direction.len()).map(|i| scaled(self.unscaled[triangle(i) + i], self.scale).sqrt())
    }
}

/// An entry of the covariance. What is fixed or undetermined stays so at any scale.
pub fn scaled(entry: f64, scale: f64) -> f64 {
    match entry {
        0.0 | f64::INFINITY => entry,
        _ if scale == f64::INFINITY => scale,
        _ => entry * scale,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn errors(curvature: &[f64], count: f64, upper: [f64; 3]) -> (Vec<f64>, bool) {
        let mut covariance = Covariance::new(3);
        covariance.compute(curvature, Some(Misfit { sum: 8.0, count }), [&[0.0; 3], &upper]);
        (covariance.standard_errors().collect(), covariance.is_singular)
    }

    #[test]
    fn a_fixed_variable_has_no_error_and_uses_no_degree_of_freedom() {
        assert_eq!(errors(&[2.0, 1.0, 2.0, 0.0, 1.0, 8.0], 4.0, [1.0, 0.0, 1.0]), (vec![2.0, 0.0, 1.0], false));
    }

    #[test]
    fn only_the_variables_in_a_flat_direction_are_undetermined() {
        const INFINITY: f64 = f64::INFINITY;
        assert_eq!(errors(&[2.0, 0.0, 2.0, 2.0, 0.0, 2.0], 5.0, [1.0; 3]), (vec![INFINITY, 2.0, INFINITY], true));
        assert_eq!(errors(&[2.0, 0.0, 2.0, 0.0, 0.0, 2.0], 3.0, [1.0; 3]), (vec![INFINITY; 3], false));
    }
}
