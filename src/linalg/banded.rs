//! A Hessian whose entries lie near its diagonal. A few products give all of it, with no search for a
//! pattern, and its factor has no entry outside the band.

use super::hessian_product::HessianProduct;
use super::system::{Factorization, NewtonSystem};
use super::vector::finite_or_zero;
use crate::backend::{Backend, State};
use crate::error::Result;

pub struct BandedHessian {
    half_bandwidth: usize,
    /// Row `i` has the entries in the columns `i`, `i - 1` and so on to the edge of the band.
    rows: Vec<f64>,
    /// The same for `L D L'`, with the inverse of the pivot first.
    factor: Vec<f64>,
    shift: Vec<f64>,
    values: Vec<f64>,
}

impl BandedHessian {
    pub fn new(len: usize, half_bandwidth: usize) -> Self {
        let [rows, factor] = [(); 2].map(|()| vec![0.0; len * (half_bandwidth + 1)]);
        Self { half_bandwidth, rows, factor, shift: vec![0.0; len], values: vec![0.0; len] }
    }

    /// The products in an update. Columns so far apart share no row, so one product gives them all (Curtis, Powell
    /// and Reid, 1974).
    pub fn product_count(half_bandwidth: usize) -> usize {
        2 * half_bandwidth + 1
    }

    /// Takes the Hessian at the state's point, and sets the scales from it.
    pub fn update(
        &mut self,
        backend: &mut dyn Backend,
        state: &mut State,
        hessian: &HessianProduct,
        system: &mut NewtonSystem,
    ) -> Result<()> {
        let Self { half_bandwidth, rows, values, .. } = self;
        let len = values.len();
        let width = *half_bandwidth + 1;
        let period = Self::product_count(*half_bandwidth);
        for first in 0..period {
            values.fill(0.0);
            (first..len).step_by(period).for_each(|column| values[column] = 1.0);
            backend.write(system.direction, values)?;
            let product = hessian.times(backend, state, system.direction)?;
            backend.read(product, values)?;
            for distance in 0..width {
                for row in (first + distance..len).step_by(period) {
                    // A second derivative may be undefined where the first is not. The damping then stands in for it.
                    rows[row * width + distance] = finite_or_zero(values[row]);
                }
            }
        }
        // The scales are the diagonal if the matrix is positive definite, and else large enough that it could be.
        values.iter_mut().zip(rows.chunks_exact(width)).for_each(|(scale, row)| *scale = row[0].abs());
        for distance in 1..width {
            for row in distance..len {
                let entry = rows[row * width + distance].abs();
                for (own, other) in [(row, row - distance), (row - distance, row)] {
                    values[own] = values[own].max(entry * (entry / rows[other * width].abs().max(entry)));
                }
            }
        }
        values.iter_mut().for_each(|scale| *scale = if scale.is_normal() { *scale } else { 1.0 });
        system.typical = geometric_mean(values);
        backend.write(system.scale, values)
    }

    /// Factorises, and turns the gradient in `values` into `-L^-1 g`. False at a pivot that is not positive.
    fn eliminate(&mut self) -> bool {
        let Self { half_bandwidth, rows, factor, shift, values } = self;
        let width = *half_bandwidth + 1;
        // The current row of `L D`.
        let mut scaled = vec![0.0; width];
        for (row, entries) in rows.chunks_exact(width).enumerate() {
            let (above, own) = factor.split_at_mut(row * width);
            // A variable that is left out has a row and a column of zeros.
            if shift[row] < 0.0 {
                own[..width].fill(0.0);
                values[row] = 0.0;
                continue;
            }
            let count = width.min(row + 1);
            let mut pivot = entries[0] + shift[row];
            let mut value = -values[row];
            for distance in (1..count).rev() {
                let other = &above[(row - distance) * width..];
                let shared: f64 = (distance + 1..count).map(|far| scaled[far] * other[far - distance]).sum();
                scaled[distance] = entries[distance] - shared;
                own[distance] = scaled[distance] * other[0];
                pivot -= own[distance] * scaled[distance];
                value -= own[distance] * values[row - distance];
            }
            if pivot <= 0.0 {
                return false;
            }
            own[0] = 1.0 / pivot;
            values[row] = value;
        }
        true
    }
}

impl Factorization for BandedHessian {
    fn solve(&mut self, backend: &mut dyn Backend, state: &State, system: NewtonSystem) -> Result<bool> {
        backend.read(system.shift, &mut self.shift)?;
        backend.read(state.current.gradient, &mut self.values)?;
        if !self.eliminate() {
            return Ok(false);
        }
        let Self { half_bandwidth, factor, values, .. } = self;
        back_substitute(factor, *half_bandwidth + 1, values);
        backend.write(system.direction, values)?;
        Ok(values.iter().all(|entry| entry.is_finite()))
    }

    fn solve_again(&mut self, vector: &[f64]) -> Vec<f64> {
        let width = self.half_bandwidth + 1;
        let mut values = vector.to_vec();
        for (row, entries) in self.factor.chunks_exact(width).enumerate() {
            for distance in 1..width.min(row + 1) {
                values[row] -= entries[distance] * values[row - distance];
            }
        }
        back_substitute(&self.factor, width, &mut values);
        values
    }
}

/// Applies the inverse of `D L'`.
fn back_substitute(factor: &[f64], width: usize, values: &mut [f64]) {
    values.iter_mut().zip(factor.chunks_exact(width)).for_each(|(value, row)| *value *= row[0]);
    for (row, entries) in factor.chunks_exact(width).enumerate().rev() {
        for distance in 1..width.min(row + 1) {
            values[row - distance] -= entries[distance] * values[row];
        }
    }
}

/// To within 5%, since the bits of a positive number are about its logarithm. Exact logarithms would take longer than
/// the rest of an update.
fn geometric_mean(values: &[f64]) -> f64 {
    let sum: u128 = values.iter().map(|value| u128::from(value.to_bits())).sum();
    f64::from_bits((sum / values.len() as u128) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn elimination_gives_the_factor_of_the_free_rows_or_finds_negative_curvature() {
        let mut band = BandedHessian::new(9, 2);
        band.rows = (0..9).flat_map(|row| [6.0, -1.0 - 0.1 * f64::from(row), 0.7]).collect();
        band.shift = vec![0.5, 0.0, 0.0, -1.0, 0.0, 2.0, 0.0, 0.0, 0.0];
        assert!(band.eliminate());
        let free = || (0..9).filter(|&row| row != 3);
        let in_band = |entries: &[f64], i: usize, j: usize| if i - j <= 2 { entries[3 * i + i - j] } else { 0.0 };
        let lower = |i, j| if i == j { 1.0 } else { in_band(&band.factor, i, j) };
        for (i, j) in free().flat_map(|i| free().filter(move |&j| j <= i).map(move |j| (i, j))) {
            let found: f64 = free().filter(|&k| k <= j).map(|k| lower(i, k) * lower(j, k) / band.factor[3 * k]).sum();
            let expected = in_band(&band.rows, i, j) + if i == j { band.shift[i] } else { 0.0 };
            assert!((found - expected).abs() < 1e-14, "({i}, {j})");
        }
        let symmetric =
            |i: usize, j: usize| in_band(&band.rows, i.max(j), i.min(j)) + if i == j { band.shift[i] } else { 0.0 };
        let row_sums: Vec<f64> =
            (0..9).map(|i| if i == 3 { 0.0 } else { free().map(|j| symmetric(i, j)).sum() }).collect();
        let ones = band.solve_again(&row_sums);
        assert!(ones[3] == 0.0 && free().all(|i| (ones[i] - 1.0).abs() < 1e-14), "{ones:?}");
        band.rows[3 * 7] = 0.1;
        assert!(!band.eliminate());
    }
}
