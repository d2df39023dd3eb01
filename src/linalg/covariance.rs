//! The covariance of the variables, from the curvature at a solution.

use pulp::Scalar;

use super::conjugate::{ConjugateBasis, Curvature};
use super::packed::{Ldlt, triangle};
use super::vector::largest;
use crate::program::Estimator;
use crate::simd::{Lanes, Mask};

/// A variable is undetermined if it has more than this share in a direction with no curvature.
const INVOLVED: f64 = 1e-6;

/// A variable whose variance is so many times what it would be alone has few digits left in a factor of `J'J`.
pub const MAX_INFLATION: f64 = 1e9;

/// The weighted sum of the squared residuals, and how many have a weight.
#[derive(Clone, Copy, Debug, Default)]
pub struct Misfit {
    pub sum: f64,
    pub count: f64,
}

pub struct Covariance {
    /// The lower triangle of the inverse of `J'J`, of Fisher's information or of the Hessian. Its entries are 0 for a fixed variable, and
    /// infinite for an undetermined one.
    pub unscaled: Vec<f64>,
    /// The factor that makes it the covariance: the misfit for each degree of freedom, or 1.
    pub scale: f64,
    pub is_singular: bool,
    /// Whether the variables that have any curvature are so nearly dependent that rounding may have decided.
    pub has_lost_digits: bool,
    /// `None` unless the objective is a sum of squares.
    pub misfit: Option<Misfit>,
    estimator: Option<Estimator>,
    factor: Ldlt<Scalar>,
    matrix: Vec<Lanes<Scalar>>,
    fixed: Vec<Mask<Scalar>>,
    direction: Vec<f64>,
    undetermined: Vec<bool>,
}

impl std::fmt::Debug for Covariance {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.debug_list().entries(self.unscaled.iter().map(|&entry| scaled(entry, self.scale))).finish()
    }
}

impl Covariance {
    /// With no estimator, the curvature is the Hessian.
    pub fn new(len: usize, estimator: Option<Estimator>) -> Self {
        Self {
            unscaled: vec![0.0; triangle(len)],
            scale: f64::NAN,
            is_singular: false,
            has_lost_digits: false,
            misfit: None,
            estimator,
            factor: Ldlt::new(Scalar, len, f64::EPSILON),
            matrix: Vec::new(),
            fixed: Vec::new(),
            direction: vec![0.0; len],
            undetermined: vec![false; len],
        }
    }

    /// `curvature` is a lower triangle. The misfit counts only for least squares.
    pub fn compute(&mut self, curvature: &[f64], misfit: Misfit, [lower, upper]: [&[f64]; 2]) {
        let share = self.estimator.map_or(1.0, Estimator::scale).recip();
        let finite = |entry: f64| if entry.is_finite() { share * entry } else { 0.0 };
        self.matrix.clear();
        self.matrix.extend(curvature.iter().map(|&entry| Lanes::splat(Scalar, finite(entry))));
        self.fixed.clear();
        self.fixed.extend(lower.iter().zip(upper).map(|(&lower, &upper)| Lanes::splat(Scalar, lower).equals(upper)));
        self.factor.compute(&self.matrix, &self.fixed);
        self.unscaled.fill(0.0);
        self.undetermined.fill(false);
        let free = || (0..lower.len()).filter(|&k| lower[k] != upper[k]);
        free().for_each(|k| self.add_direction(k));
        self.has_lost_digits = free().map(|k| triangle(k) + k).any(|at| {
            let [diagonal, pivot] = [self.matrix[at], self.factor.entries[at]].map(|entry| entry.sum().abs());
            diagonal > MAX_INFLATION * pivot || diagonal * self.unscaled[at] > MAX_INFLATION
        });
        self.finish(misfit, free().count());
    }

    /// The same from the inverse of a curvature that determines every free variable well.
    pub fn take_inverse(&mut self, inverse: &[f64], misfit: Misfit, [lower, upper]: [&[f64]; 2]) {
        let scale = self.estimator.map_or(1.0, Estimator::scale);
        self.unscaled.iter_mut().zip(inverse).for_each(|(entry, value)| *entry = scale * value);
        self.undetermined.fill(false);
        self.has_lost_digits = false;
        self.finish(misfit, lower.iter().zip(upper).filter(|(lower, upper)| lower != upper).count());
    }

    /// The same from directions that are conjugate under that curvature, and span the moves that are allowed.
    pub fn compute_from(&mut self, basis: &ConjugateBasis, misfit: Misfit) {
        self.unscaled.fill(0.0);
        self.undetermined.fill(false);
        for direction in &basis.directions {
            let vector = &direction.vector;
            if direction.curvature == Curvature::Positive {
                add_outer_product(&mut self.unscaled, vector, self.estimator.map_or(1.0, Estimator::scale));
                continue;
            }
            let length = |i: usize| vector[i].abs() * basis.diagonal[i].sqrt();
            let longest = largest((0..vector.len()).map(length));
            for (i, undetermined) in self.undetermined.iter_mut().enumerate() {
                *undetermined |= vector[i] != 0.0 && (basis.diagonal[i] == 0.0 || length(i) > INVOLVED * longest);
            }
        }
        self.finish(misfit, basis.directions.len());
    }

    fn finish(&mut self, misfit: Misfit, free_count: usize) {
        self.is_singular = self.undetermined.contains(&true);
        for i in (0..self.undetermined.len()).filter(|_| self.is_singular) {
            for j in (0..=i).filter(|&j| self.undetermined[i] || self.undetermined[j]) {
                self.unscaled[triangle(i) + j] = f64::INFINITY;
            }
        }
        self.set_misfit(misfit, free_count);
    }

    pub fn set_misfit(&mut self, misfit: Misfit, free_count: usize) {
        let free_count = free_count as f64;
        self.misfit = (self.estimator == Some(Estimator::LeastSquares)).then_some(misfit);
        self.scale = self.misfit.map_or(1.0, |Misfit { sum, count }| match count > free_count {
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
            return add_outer_product(&mut self.unscaled, direction, inverse);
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

fn add_outer_product(lower_triangle: &mut [f64], vector: &[f64], weight: f64) {
    for (i, &own) in vector.iter().enumerate() {
        for (entry, other) in lower_triangle[triangle(i)..].iter_mut().zip(&vector[..=i]) {
            *entry += own * weight * other;
        }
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
        let mut covariance = Covariance::new(3, Some(Estimator::LeastSquares));
        covariance.compute(curvature, Misfit { sum: 8.0, count }, [&[0.0; 3], &upper]);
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
