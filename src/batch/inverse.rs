//! The inverse of the curvature at each instance's solution, in the SIMD lanes.

use pulp::{Simd, WithSimd};

use super::chunk::Chunk;
use super::job::pieces;
use super::lanes::Finishes;
use crate::linalg::MAX_INFLATION;
use crate::linalg::packed::{Ldlt, triangle};
use crate::simd::Lanes;

/// Its output has a lower triangle for each instance. One begins with NaN unless the data determine every free variable
/// well, which leaves the case to [`Covariance::compute`](crate::linalg::Covariance::compute).
pub struct Inverses<'a> {
    pub chunk: &'a Chunk<'a>,
    pub finishes: &'a Finishes,
}

impl WithSimd for Inverses<'_> {
    type Output = Vec<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<f64> {
        let Self { chunk, finishes } = self;
        let len = chunk.small.variable_count;
        let zero = Lanes::splat(simd, 0.0);
        let mut factor = Ldlt::new(simd, len, f64::EPSILON);
        let mut matrix = vec![zero; triangle(len)];
        let mut inverse = matrix.clone();
        let mut column = vec![zero; len];
        let mut upper = column.clone();
        let mut fixed = vec![zero.above(0.0); len];
        let mut inverses = vec![0.0; chunk.instances.len() * triangle(len)];
        for group in pieces(0..chunk.instances.len(), Lanes::<S>::WIDTH) {
            for (lane, instance) in group.clone().enumerate() {
                Lanes::set_lane(&mut matrix, lane, &finishes.of(instance).2[1 + len..][..triangle(len)]);
                Lanes::set_lane(&mut column, lane, chunk.bounds(instance)[0]);
                Lanes::set_lane(&mut upper, lane, chunk.bounds(instance)[1]);
            }
            for i in 0..len {
                fixed[i] = column[i].equals(upper[i]);
            }
            factor.compute(&matrix, &fixed);
            let mut is_regular = zero.equals(0.0);
            for i in 0..len {
                let diagonal = triangle(i) + i;
                column.fill(zero);
                column[i] = zero + 1.0;
                let inflation = factor.solve(&mut column) * matrix[diagonal];
                let is_determined = factor.entries[diagonal].above(0.0) & factor.couplings[i].above(0.0);
                is_regular = is_regular & inflation.below(MAX_INFLATION) & (fixed[i] | is_determined);
                inverse[triangle(i)..=diagonal].copy_from_slice(&column[..=i]);
            }
            inverse[0] = is_regular.select(inverse[0], f64::NAN);
            for (lane, instance) in group.enumerate() {
                Lanes::get_lane(&inverse, lane, &mut inverses[instance * triangle(len)..]);
            }
        }
        inverses
    }
}
