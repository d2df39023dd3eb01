//! The Newton equations of a problem with constraints, solved by a sparse `L D L'` factorisation.
//!
//! Each constraint has a slack, `c(x) - s = 0`, so all limits are bounds on `v = (x, s)`. The equations are
//!
//! ```text
//! (H + S_x) dx + J' dy = b_x        S_s ds - dy = b_s        J dx - ds - delta dy = r
//! ```
//!
//! where `S` is a diagonal, such as the barrier's, and `delta` is the dual regularisation. Without `ds` they are
//! quasi-definite (Vanderbei 1995), so any order of pivots will do, and a dense row of `J` stays one row.

use super::cholesky::SparseCholesky;
use super::sparse::Matrix;
use super::vector::largest;
use crate::workers::Workers;

/// The most entries that a factor may have.
const MAX_FACTOR_LEN: usize = 50_000_000;
/// Iterative refinement ends after so many rounds, or at this relative residual, which is near rounding.
const MAX_REFINEMENTS: usize = 6;
const ACCURATE: f64 = 1e-13;

/// A solution of the equations.
#[derive(Clone, Debug)]
pub struct KktSolution {
    pub v: Vec<f64>,
    pub y: Vec<f64>,
    /// The residual that is left, as a share of the right side.
    pub error: f64,
}

pub struct Kkt {
    cholesky: SparseCholesky,
    /// The upper triangle, in the pattern of `cholesky`.
    values: Vec<f64>,
    diagonal: Vec<f64>,
    variable_count: usize,
    pub workers: Workers,
}

impl Kkt {
    /// From the patterns of the Hessian's lower triangle and of the Jacobian. `None` if the factor is too large.
    pub fn new(hessian: &Matrix, jacobian: &Matrix) -> Option<Self> {
        let n = hessian.row_count();
        let entries = |k: usize| if k < n { hessian.row(k) } else { jacobian.row(k - n) };
        let above = |k: usize| entries(k).map(|(j, _)| j).filter(move |&j| j != k);
        let cholesky = SparseCholesky::new(n + jacobian.row_count(), above, MAX_FACTOR_LEN)?;
        Some(Self { cholesky, values: Vec::new(), diagonal: Vec::new(), variable_count: n, workers: Workers::ONE })
    }

    /// About the multiplications in a factorisation, were its columns of equal length.
    pub fn work(&self) -> f64 {
        (self.cholesky.factor_len() as f64).powi(2) / (self.cholesky.pattern().0.len() - 1) as f64
    }

    /// Factorises with `hessian_weight` times the Hessian. An infinite entry of `S` fixes that of `v`.
    ///
    /// False unless there is one negative pivot for each constraint, which is when the step heads for a minimum.
    pub fn factorize(&mut self, matrices: [&Matrix; 2], hessian_weight: f64, diagonal: Vec<f64>, delta: f64) -> bool {
        let [hessian, jacobian] = matrices;
        let n = self.variable_count;
        self.values.clear();
        for (k, &own) in diagonal.iter().enumerate() {
            let is_fixed = k < n && own.is_infinite();
            let (entries, weight, mut pivot) = match k < n {
                true => (hessian.row(k), hessian_weight, own),
                false => (jacobian.row(k - n), 1.0, -delta - 1.0 / own),
            };
            for (j, value) in entries {
                let value = if is_fixed || weight == 0.0 || diagonal[j].is_infinite() { 0.0 } else { weight * value };
                if j == k { pivot += value } else { self.values.push(value) }
            }
            self.values.push(if is_fixed { 1.0 } else { pivot });
        }
        self.diagonal = diagonal;
        self.cholesky.factorize_indefinite(&self.values, self.workers) == Some(jacobian.row_count())
    }

    /// Solves for the right sides `b` and `r`, with iterative refinement.
    pub fn solve(&mut self, b: &[f64], r: &[f64]) -> KktSolution {
        let n = self.variable_count;
        let reduced = |(k, &diagonal): (usize, &f64)| match (k < n, diagonal.is_infinite()) {
            (true, true) => 0.0,
            (true, false) => b[k],
            (false, true) => r[k - n],
            (false, false) => r[k - n] + b[k] / diagonal,
        };
        let right: Vec<_> = self.diagonal.iter().enumerate().map(reduced).collect();
        // A slack that is nearly free gives its row a huge diagonal, whose rounding must not hide the other rows.
        let pivot = |k: usize| self.values[self.cholesky.pattern().0[k + 1] - 1];
        let weights: Vec<_> = (0..right.len()).map(|k| 1.0 / pivot(k).abs().max(1.0).sqrt()).collect();
        let norm = |vector: &[f64]| largest(vector.iter().zip(&weights).map(|(value, weight)| value * weight));

        let mut solution = vec![0.0; right.len()];
        let mut residual = right.clone();
        let mut error = f64::INFINITY;
        let size = norm(&right).max(f64::MIN_POSITIVE);
        for _ in 0..=MAX_REFINEMENTS {
            let mut better = residual;
            self.cholesky.solve(&mut better);
            better.iter_mut().zip(&solution).for_each(|(better, old)| *better += old);
            residual = self.residual(&right, &better);
            let old_error = error;
            let new_error = norm(&residual) / size;
            if new_error < error {
                solution = better;
                error = new_error;
            }
            if new_error < ACCURATE || new_error > 0.5 * old_error {
                break;
            }
        }
        let y = solution.split_off(n);
        let slack = |k: usize| if self.diagonal[k].is_infinite() { 0.0 } else { (b[k] + y[k - n]) / self.diagonal[k] };
        solution.extend((n..right.len()).map(slack));
        KktSolution { v: solution, y, error }
    }

    fn residual(&self, right: &[f64], solution: &[f64]) -> Vec<f64> {
        let mut residual = right.to_vec();
        let (starts, rows) = self.cholesky.pattern();
        for (k, column) in starts.windows(2).enumerate() {
            let above = column[0]..column[1] - 1;
            let last = column[1] - 1;
            let mut sum = self.values[last] * solution[k];
            for (&j, value) in rows[above.clone()].iter().zip(&self.values[above]) {
                sum += value * solution[j];
                residual[j] -= value * solution[k];
            }
            residual[k] -= sum;
        }
        residual
    }
}
