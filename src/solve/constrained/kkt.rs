//! A Hessian `H`, a Jacobian `J` and diagonals in; Newton steps out, from a sparse `L D L'` factorisation.
//!
//! Each constraint has a slack, `c(x) - s = 0`, so all limits are bounds on `v = (x, s)`. The equations are
//!
//! ```text
//! (H + S_x) dx + J' dy = b_x        S_s ds - dy = b_s        J dx - ds - softness dy = r
//! ```
//!
//! where the diagonal `S` is the *stiffness*, and *softness* is the inverse of the penalty's weight. Without `ds`
//! they are quasi-definite (Vanderbei 1995), so any order of pivots will do, and a dense row of `J` stays one row.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::cholesky::supernodal::SupernodalLdltRef;
use faer::sparse::linalg::cholesky::{
    LdltRef, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMat};
use faer::{Conj, MatMut, Par, Side};

use super::algebra::{Matrix, largest};

/// The most entries that a factor may have.
const MAX_FACTOR_LEN: usize = 50_000_000;
const MAX_REFINEMENTS: usize = 6;

/// A solution of the equations.
#[derive(Clone, Debug)]
pub struct Step {
    pub v: Vec<f64>,
    pub y: Vec<f64>,
    /// The residual that is left, as a share of the right side.
    pub error: f64,
}

pub struct Kkt {
    /// The upper triangle. The diagonal entry is the last of its column.
    pattern: SymbolicSparseColMat<usize>,
    values: Vec<f64>,
    symbolic: SymbolicCholesky<usize>,
    factor: Vec<f64>,
    scratch: MemBuffer,
    stiffness: Vec<f64>,
    variable_count: usize,
}

impl Kkt {
    /// From the patterns of the Hessian's lower triangle and of the Jacobian. `None` if the factor is too large.
    pub fn new(hessian: &Matrix, jacobian: &Matrix) -> Option<Self> {
        let n = hessian.row_count();
        let len = hessian.row_count() + jacobian.row_count();
        let mut starts = vec![0];
        let mut rows = Vec::new();
        for k in 0..len {
            let entries = if k < n { hessian.row(k) } else { jacobian.row(k - n) };
            rows.extend(entries.map(|(j, _)| j).filter(|&j| j != k).chain([k]));
            starts.push(rows.len());
        }
        let values = vec![0.0; rows.len()];
        let pattern = SymbolicSparseColMat::new_checked(len, len, starts, None, rows);
        let symbolic =
            factorize_symbolic_cholesky(pattern.as_ref(), Side::Upper, SymmetricOrdering::Amd, Default::default());
        let symbolic = symbolic.ok().filter(|symbolic| symbolic.len_val() <= MAX_FACTOR_LEN)?;
        let needs = symbolic.factorize_numeric_ldlt_scratch::<f64>(Par::Seq, Default::default());
        let scratch = MemBuffer::try_new(needs.or(symbolic.solve_in_place_scratch::<f64>(1, Par::Seq))).ok()?;
        let factor = vec![0.0; symbolic.len_val()];
        Some(Self { pattern, values, symbolic, factor, scratch, stiffness: Vec::new(), variable_count: n })
    }

    /// About the multiplications in a factorisation, were its columns of equal length.
    pub fn work(&self) -> f64 {
        (self.factor.len() as f64).powi(2) / self.pattern.ncols() as f64
    }

    /// Factorises with `curvature` times the Hessian. An infinite stiffness holds its entry of `v` still.
    ///
    /// False unless there is one negative pivot for each constraint, which is when the step heads for a minimum.
    pub fn factorize(&mut self, matrices: [&Matrix; 2], curvature: f64, stiffness: Vec<f64>, softness: f64) -> bool {
        let [hessian, jacobian] = matrices;
        let n = self.variable_count;
        self.values.clear();
        for (k, &own) in stiffness.iter().enumerate() {
            let is_held = k < n && own.is_infinite();
            let (entries, weight, mut diagonal) = match k < n {
                true => (hessian.row(k), curvature, own),
                false => (jacobian.row(k - n), 1.0, -softness - 1.0 / own),
            };
            for (j, value) in entries {
                let value = if is_held || weight == 0.0 || stiffness[j].is_infinite() { 0.0 } else { weight * value };
                if j == k { diagonal += value } else { self.values.push(value) }
            }
            self.values.push(if is_held { 1.0 } else { diagonal });
        }
        self.stiffness = stiffness;
        let matrix = SparseColMatRef::new(self.pattern.as_ref(), &self.values);
        let stack = MemStack::new(&mut self.scratch);
        let exactly = Default::default();
        let factorized = self.symbolic.factorize_numeric_ldlt(
            &mut self.factor,
            matrix,
            Side::Upper,
            exactly,
            Par::Seq,
            stack,
            Default::default(),
        );
        factorized.is_ok() && {
            let pivots = self.pivots();
            pivots.iter().all(|pivot| pivot.is_finite())
                && pivots.iter().filter(|&&pivot| pivot < 0.0).count() == jacobian.row_count()
        }
    }

    fn pivots(&self) -> Vec<f64> {
        match self.symbolic.raw() {
            SymbolicCholeskyRaw::Simplicial(columns) => {
                columns.col_ptr()[..columns.ncols()].iter().map(|&first| self.factor[first]).collect()
            }
            SymbolicCholeskyRaw::Supernodal(blocks) => {
                let factor = SupernodalLdltRef::new(blocks, &self.factor);
                let blocks = (0..blocks.n_supernodes()).map(|block| factor.supernode(block).val());
                blocks.flat_map(|block| (0..block.ncols()).map(move |j| block[(j, j)])).collect()
            }
        }
    }

    /// Solves for the right sides `b` and `r`, with iterative refinement.
    pub fn solve(&mut self, b: &[f64], r: &[f64]) -> Step {
        let n = self.variable_count;
        let reduced = |(k, &stiffness): (usize, &f64)| match (k < n, stiffness.is_infinite()) {
            (true, true) => 0.0,
            (true, false) => b[k],
            (false, true) => r[k - n],
            (false, false) => r[k - n] + b[k] / stiffness,
        };
        let right: Vec<_> = self.stiffness.iter().enumerate().map(reduced).collect();
        // A slack that is nearly free gives its row a huge diagonal, whose rounding must not hide the other rows.
        let diagonal = |k: usize| self.values[self.pattern.col_ptr()[k + 1] - 1];
        let weights: Vec<_> = (0..right.len()).map(|k| 1.0 / diagonal(k).abs().max(1.0).sqrt()).collect();
        let norm = |vector: &[f64]| largest(vector.iter().zip(&weights).map(|(value, weight)| value * weight));

        let mut solution = vec![0.0; right.len()];
        let mut residual = right.clone();
        let mut error = f64::INFINITY;
        let size = norm(&right).max(f64::MIN_POSITIVE);
        for _ in 0..=MAX_REFINEMENTS {
            let mut better = residual;
            let column = MatMut::from_column_major_slice_mut(&mut better, right.len(), 1);
            let stack = MemStack::new(&mut self.scratch);
            LdltRef::new(&self.symbolic, &self.factor).solve_in_place_with_conj(Conj::No, column, Par::Seq, stack);
            better.iter_mut().zip(&solution).for_each(|(better, old)| *better += old);
            residual = self.residual(&right, &better);
            let old_error = error;
            let new_error = norm(&residual) / size;
            if new_error < error {
                solution = better;
                error = new_error;
            }
            if new_error < 1e-13 || new_error > 0.5 * old_error {
                break;
            }
        }
        let y = solution.split_off(n);
        let slack =
            |k: usize| if self.stiffness[k].is_infinite() { 0.0 } else { (b[k] + y[k - n]) / self.stiffness[k] };
        solution.extend((n..right.len()).map(slack));
        Step { v: solution, y, error }
    }

    fn residual(&self, right: &[f64], solution: &[f64]) -> Vec<f64> {
        let mut residual = right.to_vec();
        let rows = self.pattern.row_idx();
        for (k, column) in self.pattern.col_ptr().windows(2).enumerate() {
            let above = column[0]..column[1] - 1;
            let diagonal = column[1] - 1;
            let mut sum = self.values[diagonal] * solution[k];
            for (&j, value) in rows[above.clone()].iter().zip(&self.values[above]) {
                sum += value * solution[j];
                residual[j] -= value * solution[k];
            }
            residual[k] -= sum;
        }
        residual
    }
}
