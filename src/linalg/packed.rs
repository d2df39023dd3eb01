//! Small symmetric matrices in packed storage, one in each SIMD lane, and their factorisation.

use pulp::Simd;

pub use crate::program::triangle;
use crate::simd::{Lanes, Mask};

/// A pivot of at most this many rounding errors of its diagonal entry is *weak*: its variable is, as far as the
/// arithmetic can tell, a combination of the earlier ones.
pub const WEAK: f64 = 256.0;

/// `L D L'`, without the variables that are active.
///
/// A negative pivot counts by its magnitude, so that a solution always heads downhill. A weak one is replaced by its
/// diagonal entry and is cut off from later variables, so that rounding errors are not magnified.
pub struct Ldlt<S: Simd> {
    /// `L` below the diagonal, and on it the pivots as they were found.
    pub entries: Vec<Lanes<S>>,
    /// `1 / D`, or 0 for an active variable.
    pub inverses: Vec<Lanes<S>>,
    /// The same, but 0 for a weak pivot too.
    pub couplings: Vec<Lanes<S>>,
    row: Vec<Lanes<S>>,
    weak: f64,
}

impl<S: Simd> Ldlt<S> {
    #[inline(always)]
    pub fn new(simd: S, len: usize, epsilon: f64) -> Self {
        let entries = vec![Lanes::splat(simd, 0.0); triangle(len)];
        let row = vec![Lanes::splat(simd, 0.0); len];
        Self { entries, inverses: row.clone(), couplings: row.clone(), row, weak: WEAK * epsilon }
    }

    /// Factors the lower triangle `matrix`, which must be finite.
    #[inline(always)]
    pub fn compute(&mut self, matrix: &[Lanes<S>], active: &[Mask<S>]) {
        for (i, &active) in active.iter().enumerate() {
            let (earlier, own) = self.entries.split_at_mut(triangle(i));
            let given = &matrix[triangle(i)..][..i];
            let diagonal = matrix[triangle(i) + i];
            let mut pivot = diagonal;
            for (j, &entry) in given.iter().enumerate() {
                let mut rest = entry;
                for (&known, &factor) in self.row[..j].iter().zip(&earlier[triangle(j)..]) {
                    rest = (-known).mul_add(factor, rest);
                }
                self.row[j] = rest;
                own[j] = rest * self.couplings[j];
                pivot = (-rest).mul_add(own[j], pivot);
            }
            own[i] = pivot;
            let is_weak = pivot.abs().at_most(diagonal.abs() * self.weak);
            let inverse = pivot.constant(1.0) / is_weak.select(diagonal, pivot).abs().max(f64::MIN_POSITIVE);
            self.inverses[i] = active.select(0.0, inverse);
            self.couplings[i] = (active | is_weak).select(0.0, inverse);
        }
    }

    /// Replaces `b` by the solution `d`, which is 0 for active variables. Returns `b . d`, but with each weak pivot
    /// taken at the most that it can be.
    #[inline(always)]
    pub fn solve(&self, b: &mut [Lanes<S>]) -> Lanes<S> {
        for i in 1..b.len() {
            let mut rest = b[i];
            for (&known, &factor) in b[..i].iter().zip(&self.entries[triangle(i)..]) {
                rest = (-known).mul_add(factor, rest);
            }
            b[i] = rest;
        }
        let mut product = b[0].constant(0.0);
        for ((entry, &inverse), coupling) in b.iter_mut().zip(&self.inverses).zip(&self.couplings) {
            let scaled = *entry * inverse;
            product = (scaled * *entry).mul_add(coupling.equals(0.0).select(1.0 / self.weak, 1.0), product);
            *entry = scaled;
        }
        for i in (1..b.len()).rev() {
            let known = b[i];
            for (entry, &factor) in b[..i].iter_mut().zip(&self.entries[triangle(i)..]) {
                *entry = (-known).mul_add(factor, *entry);
            }
        }
        product
    }
}

/// Sets `product` to the symmetric matrix with the lower triangle `matrix`, times `vector`.
#[inline(always)]
pub fn multiply<S: Simd>(matrix: &[Lanes<S>], vector: &[Lanes<S>], product: &mut [Lanes<S>]) {
    for (i, &own) in vector.iter().enumerate() {
        let row = &matrix[triangle(i)..][..=i];
        let mut sum = row[i] * own;
        for ((&entry, &other), earlier) in row.iter().zip(vector).zip(&mut product[..i]) {
            sum = entry.mul_add(other, sum);
            *earlier = entry.mul_add(own, *earlier);
        }
        product[i] = sum;
    }
}

#[inline(always)]
pub fn dot<S: Simd>(a: &[Lanes<S>], b: &[Lanes<S>]) -> Lanes<S> {
    let mut sum = a[0].constant(0.0);
    for (&a, &b) in a.iter().zip(b) {
        sum = a.mul_add(b, sum);
    }
    sum
}

#[cfg(test)]
mod tests {
    use pulp::Scalar;

    use super::*;

    fn solved(matrix: &[f64], active: &[bool], b: &[f64]) -> (Vec<f64>, f64) {
        let lane = |&value: &f64| Lanes::splat(Scalar, value);
        let active: Vec<_> = active.iter().map(|&active| lane(&u8::from(active).into()).above(0.0)).collect();
        let mut factor = Ldlt::new(Scalar, b.len(), f64::EPSILON);
        let mut b = b.iter().map(lane).collect::<Vec<_>>();
        factor.compute(&matrix.iter().map(lane).collect::<Vec<_>>(), &active);
        let product = factor.solve(&mut b).sum();
        (b.iter().map(|entry| entry.sum()).collect(), product)
    }

    #[test]
    fn held_variables_drop_out_of_the_system() {
        let matrix = [4.0, 2.0, 5.0, 2.0, 3.0, 3.0];
        assert_eq!(solved(&matrix, &[false; 3], &[14.0, 21.0, 17.0]), (vec![1.0, 2.0, 3.0], 107.0));
        assert_eq!(solved(&matrix, &[false, true, false], &[10.0, 99.0, 11.0]), (vec![1.0, 0.0, 3.0], 43.0));
    }

    #[test]
    fn singular_and_indefinite_matrices_give_finite_steps_downhill() {
        assert_eq!(solved(&[1.0, 1.0, 1.0], &[false; 2], &[2.0, 2.0]), (vec![2.0, 0.0], 4.0));
        assert_eq!(solved(&[0.0, 0.0, -2.0], &[false; 2], &[0.0, 2.0]), (vec![0.0, 1.0], 2.0));
        assert!(solved(&[1.0, 1.0, 1.0], &[false; 2], &[0.0, 1.0]).1 > 1e12);
    }
}
