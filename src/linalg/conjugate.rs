//! Directions that are conjugate under a symmetric matrix, found from products with it.
//!
//! Forming a Hessian squares the condition number of the data behind it, and rounding then hides directions that the
//! data do determine, as in a polynomial in years. A product with a vector combines the data's columns before it
//! squares them, so Gram-Schmidt with one fresh product for each direction keeps those digits.

use super::vector::{add_scaled, dot, finite_or_zero, unless_cancelled};

/// Gram-Schmidt is repeated until a pass changes the vector by less than this share of the first pass.
const SETTLED: f64 = 1e-14;
const MAX_PASSES: usize = 4;
/// A curvature within so many errors of a product, relative to the terms that cancel in it, is measured twice.
const DOUBTFUL: f64 = 1e4;
/// The second product is with this multiple of the vector, which rounds differently and looks the other way.
const OTHER_MULTIPLE: f64 = -0.7;
/// The share by which the two measurements of a real curvature may differ.
const AGREEMENT: f64 = 0.25;
/// A combination of columns that is within so many rounding errors of its parts is 0.
const CANCELLED: f64 = 16.0 * f64::EPSILON;

/// A symmetric matrix that is known by its products.
pub trait Operator {
    fn times(&mut self, vector: &[f64]) -> Vec<f64>;

    /// The relative error of a product.
    fn error(&self) -> f64 {
        f64::EPSILON
    }
}

impl<F: FnMut(&[f64]) -> Vec<f64>> Operator for F {
    fn times(&mut self, vector: &[f64]) -> Vec<f64> {
        self(vector)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Curvature {
    Positive,
    Negative,
    /// None that the arithmetic can tell from 0.
    Flat,
}

pub struct ConjugateDirection {
    /// Scaled to a curvature of 1 or -1, unless it is flat.
    pub vector: Vec<f64>,
    pub curvature: Curvature,
    /// The matrix times the vector.
    pub image: Vec<f64>,
}

/// Each direction is conjugate to those before it that have positive curvature.
pub struct ConjugateBasis {
    pub directions: Vec<ConjugateDirection>,
    /// The part of the matrix's diagonal that the directions account for, by magnitude.
    pub diagonal: Vec<f64>,
}

impl ConjugateBasis {
    pub fn new(len: usize) -> Self {
        Self { directions: Vec::new(), diagonal: vec![0.0; len] }
    }

    /// Adds the direction that differs from `vector` by a combination of the earlier ones.
    pub fn push(&mut self, vector: Vec<f64>, matrix: &mut dyn Operator) {
        let mut vector = self.conjugate(vector, self.directions.len());
        let mut image = finite_product(matrix, &vector);
        let pivot = dot(&vector, &image);
        let terms: f64 = vector.iter().zip(&self.diagonal).map(|(entry, diagonal)| entry * entry * diagonal).sum();
        let is_real = pivot.is_normal()
            && pivot.abs() > CANCELLED.powi(2) * terms
            && (pivot.abs() > DOUBTFUL * matrix.error() * terms || is_repeatable(matrix, &vector, pivot));
        let curvature = match () {
            () if !is_real => Curvature::Flat,
            () if pivot > 0.0 => Curvature::Positive,
            () => Curvature::Negative,
        };
        if is_real {
            let scale = pivot.abs().sqrt().recip();
            vector.iter_mut().chain(&mut image).for_each(|entry| *entry *= scale);
            self.diagonal.iter_mut().zip(&image).for_each(|(diagonal, entry)| *diagonal += entry * entry);
        }
        self.directions.push(ConjugateDirection { vector, curvature, image });
    }

    /// Makes `vector` conjugate to those of the first `count` directions that have positive curvature.
    pub fn conjugate(&self, mut vector: Vec<f64>, count: usize) -> Vec<f64> {
        let mut first_change = 0.0;
        let mut parts = vec![0.0; vector.len()];
        for pass in 0..MAX_PASSES {
            let mut change = 0.0_f64;
            for direction in self.directions[..count].iter().filter(|other| other.curvature == Curvature::Positive) {
                let overlap = dot(&direction.image, &vector);
                add_scaled(&mut vector, -overlap, &direction.vector);
                if pass == 0 {
                    parts.iter_mut().zip(&direction.vector).for_each(|(sum, entry)| *sum += (overlap * entry).abs());
                }
                change = change.max(overlap.abs());
            }
            if pass == 0 {
                first_change = change;
            }
            if change <= SETTLED * first_change {
                break;
            }
        }
        vector.iter().zip(parts).map(|(&entry, parts)| unless_cancelled(entry, parts)).collect()
    }
}

/// A second derivative may be undefined where the first is not, as that of `x^1.5` is at 0. It then counts as 0.
pub fn finite_product(matrix: &mut dyn Operator, vector: &[f64]) -> Vec<f64> {
    matrix.times(vector).into_iter().map(finite_or_zero).collect()
}

fn is_repeatable(matrix: &mut dyn Operator, vector: &[f64], pivot: f64) -> bool {
    let other: Vec<_> = vector.iter().map(|entry| OTHER_MULTIPLE * entry).collect();
    let other_pivot = dot(&other, &finite_product(matrix, &other)) / OTHER_MULTIPLE.powi(2);
    (other_pivot - pivot).abs() <= AGREEMENT * pivot.abs()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn basis_of(len: usize, mut matrix: impl FnMut(&[f64]) -> Vec<f64>) -> ConjugateBasis {
        let mut basis = ConjugateBasis::new(len);
        (0..len).for_each(|k| basis.push(crate::linalg::unit_vector(len, k), &mut matrix));
        basis
    }

    fn curvatures(basis: &ConjugateBasis) -> Vec<Curvature> {
        basis.directions.iter().map(|direction| direction.curvature).collect()
    }

    fn normal_product(rows: &[Vec<f64>], vector: &[f64]) -> Vec<f64> {
        let mut product = vec![0.0; vector.len()];
        rows.iter().for_each(|row| add_scaled(&mut product, dot(row, vector), row));
        product
    }

    #[test]
    fn a_cubic_in_years_has_four_orthonormal_directions() {
        let rows: Vec<Vec<_>> = (2015..2025).map(|year| (0..4).map(|k| f64::from(year).powi(k)).collect()).collect();
        let basis = basis_of(4, |vector| normal_product(&rows, vector));
        assert_eq!(curvatures(&basis), [Curvature::Positive; 4]);
        let curve = |k: usize| rows.iter().map(|row| dot(row, &basis.directions[k].vector)).collect::<Vec<_>>();
        for (j, k) in (0..4).flat_map(|j| (0..4).map(move |k| (j, k))) {
            assert!((dot(&curve(j), &curve(k)) - f64::from(j == k)).abs() < 1e-5, "{j} and {k}");
        }
    }

    #[test]
    fn a_column_that_is_the_sum_of_others_is_flat() {
        let rows: Vec<_> = (1..30).map(|i| f64::from(i).sin()).map(|t| vec![0.1, t, 0.1 + t, t * t]).collect();
        let found = curvatures(&basis_of(4, |vector| normal_product(&rows, vector)));
        assert_eq!(found, [Curvature::Positive, Curvature::Positive, Curvature::Flat, Curvature::Positive]);
    }

    #[test]
    fn an_indefinite_matrix_has_a_negative_direction() {
        let basis = basis_of(2, |vector| vec![vector[0] + 2.0 * vector[1], 2.0 * vector[0]]);
        assert_eq!(curvatures(&basis), [Curvature::Positive, Curvature::Negative]);
        assert_eq!(basis.directions[1].vector, [-1.0, 0.5]);
    }
}
