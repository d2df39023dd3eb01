//! Sparse symmetric factorisations with a fixed pattern: ordered once, and factorised for any number of values.

use faer::dyn_stack::{MemBuffer, MemStack, StackReq};
use faer::sparse::linalg::cholesky::supernodal::SupernodalLdltRef;
use faer::sparse::linalg::cholesky::{
    LdltRef, LltRef, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMat};
use faer::{Conj, MatMut, Par, Side};

use super::panels::Panels;
use super::supernodal;
use crate::workers::Workers;

/// A row is dense if the square of its length is this many times the number of rows, as in AMD's own test.
const DENSE_ROW: usize = 100;
/// A graph whose mean degree is no more than this may be a tree or a chain of small blocks.
const THIN_DEGREE: usize = 8;

pub struct SparseCholesky {
    /// The upper triangle by columns. The diagonal entry is the last of its column.
    pattern: SymbolicSparseColMat<usize>,
    symbolic: SymbolicCholesky<usize>,
    /// Found at the first factorisation, if it is supernodal.
    panels: Option<Panels>,
    /// Empty until a factorisation.
    factor: Vec<f64>,
    scratch: Option<MemBuffer>,
    /// Whether the factor is `L L'`, and not `L D L'`.
    is_llt: bool,
}

/// A block of columns of the factor that share their pattern below the diagonal.
pub struct Supernode {
    pub width: usize,
    pub rows_below: usize,
}

impl SparseCholesky {
    /// `above(k)` lists the rows before `k` that column `k` has, in order. `None` if the factor would be too long.
    pub fn new<I: Iterator<Item = usize>>(
        len: usize,
        above: impl Fn(usize) -> I,
        max_factor_len: usize,
    ) -> Option<Self> {
        let mut starts = vec![0];
        let mut rows = Vec::new();
        for column in 0..len {
            rows.extend(above(column).chain([column]));
            starts.push(rows.len());
        }
        Self::order(SymbolicSparseColMat::new_checked(len, len, starts, None, rows), max_factor_len)
    }

    fn order(pattern: SymbolicSparseColMat<usize>, max_factor_len: usize) -> Option<Self> {
        if fills_in(&pattern, max_factor_len) {
            return None;
        }
        let symbolic =
            factorize_symbolic_cholesky(pattern.as_ref(), Side::Upper, SymmetricOrdering::Amd, Default::default());
        let symbolic = symbolic.ok().filter(|symbolic| symbolic.len_val() <= max_factor_len)?;
        Some(Self { pattern, symbolic, panels: None, factor: Vec::new(), scratch: None, is_llt: false })
    }

    /// Where each column starts among the values, and the row of each value.
    pub fn pattern(&self) -> (&[usize], &[usize]) {
        (self.pattern.col_ptr(), self.pattern.row_idx())
    }

    pub fn has_factor(&self) -> bool {
        !self.factor.is_empty()
    }

    pub fn factor_len(&self) -> usize {
        self.symbolic.len_val()
    }

    /// The length of each column of the factor, if it is computed a column at a time.
    pub fn column_lens(&self) -> Option<impl Iterator<Item = usize>> {
        let SymbolicCholeskyRaw::Simplicial(columns) = self.symbolic.raw() else { return None };
        Some(columns.col_ptr().windows(2).map(|span| span[1] - span[0]))
    }

    /// The blocks of the factor, or none if it is computed a column at a time.
    pub fn supernodes(&self) -> Vec<Supernode> {
        let SymbolicCholeskyRaw::Supernodal(blocks) = self.symbolic.raw() else { return Vec::new() };
        let supernode = |block: usize| Supernode {
            width: blocks.supernode_end()[block] - blocks.supernode_begin()[block],
            rows_below: blocks.supernode(block).pattern().len(),
        };
        (0..blocks.n_supernodes()).map(supernode).collect()
    }

    /// Frees the factor, and keeps the ordering.
    pub fn release(&mut self) {
        self.factor = Vec::new();
        self.scratch = None;
    }

    /// False if the matrix is not positive definite.
    pub fn factorize_definite(&mut self, values: &[f64], workers: Workers) -> bool {
        self.factorize(values, true, workers)
    }

    /// With no pivoting. Returns the number of negative pivots, or `None` if one is 0 or not finite.
    pub fn factorize_indefinite(&mut self, values: &[f64], workers: Workers) -> Option<usize> {
        let pivots = self.factorize(values, false, workers).then(|| self.pivots())?;
        pivots.iter().all(|pivot| pivot.is_finite()).then(|| pivots.iter().filter(|&&pivot| pivot < 0.0).count())
    }

    /// Replaces a right-hand side by the solution, with the latest factorisation.
    pub fn solve(&mut self, rhs: &mut [f64]) {
        let Self { symbolic, factor, scratch: Some(scratch), is_llt, .. } = self else { return };
        let len = rhs.len();
        let column = MatMut::from_column_major_slice_mut(rhs, len, 1);
        let stack = MemStack::new(scratch);
        match is_llt {
            true => LltRef::new(symbolic, factor).solve_in_place_with_conj(Conj::No, column, Par::Seq, stack),
            false => LdltRef::new(symbolic, factor).solve_in_place_with_conj(Conj::No, column, Par::Seq, stack),
        }
    }

    /// faer's own threads share only single dense products, and cut them by the number of threads. So its numeric
    /// phase gets just the factors that are too thin for supernodes.
    fn factorize(&mut self, values: &[f64], is_definite: bool, workers: Workers) -> bool {
        self.allocate(is_definite);
        let Self { pattern, symbolic, panels, factor, scratch: Some(scratch), .. } = self else { return false };
        if let SymbolicCholeskyRaw::Supernodal(supernodes) = symbolic.raw() {
            let position = |row: usize| symbolic.perm().map_or(row, |order| order.arrays().1[row]);
            let panels = panels.get_or_insert_with(|| Panels::new(supernodes, pattern.as_ref(), position));
            return supernodal::factorize(panels, values, factor, is_definite, workers);
        }
        let matrix = SparseColMatRef::new(pattern.as_ref(), values);
        let stack = MemStack::new(scratch);
        let (side, par) = (Side::Upper, Par::Seq);
        if is_definite {
            let (regularization, params) = Default::default();
            symbolic.factorize_numeric_llt(factor, matrix, side, regularization, par, stack, params).is_ok()
        } else {
            let (regularization, params) = Default::default();
            symbolic.factorize_numeric_ldlt(factor, matrix, side, regularization, par, stack, params).is_ok()
        }
    }

    fn allocate(&mut self, is_definite: bool) {
        let is_simplicial = matches!(self.symbolic.raw(), SymbolicCholeskyRaw::Simplicial(_));
        let is_llt = is_simplicial && is_definite;
        if self.scratch.is_none() || is_llt != self.is_llt {
            let factorization = match (is_simplicial, is_definite) {
                (true, true) => self.symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default()),
                (true, false) => self.symbolic.factorize_numeric_ldlt_scratch::<f64>(Par::Seq, Default::default()),
                (false, _) => StackReq::EMPTY,
            };
            let solution = self.symbolic.solve_in_place_scratch::<f64>(1, Par::Seq);
            self.scratch = MemBuffer::try_new(factorization.or(solution)).ok();
            self.factor.resize(self.factor_len(), 0.0);
            self.is_llt = is_llt;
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
}

/// Whether the factor will be far too full, as that of a large random matrix is. Ordering such a matrix to find that
/// out takes longer than a whole solve.
///
/// A level of a breadth-first search separates the graph, and a separator fills in completely. Dense rows, which an
/// ordering puts last, and thin graphs such as trees have wide levels without that harm.
fn fills_in(upper: &SymbolicSparseColMat<usize>, max_factor_len: usize) -> bool {
    let len = upper.ncols();
    let is_wide = |level_len: usize| level_len.pow(2) > 4 * max_factor_len;
    if !is_wide(len) {
        return false;
    }
    let lower = upper.as_ref().transpose().to_col_major().expect("memory for a pattern");
    let neighbours = |row: usize| upper.row_idx_of_col(row).chain(lower.row_idx_of_col(row));
    // Both triangles have the diagonal entry.
    let degree = |row: usize| upper.col_range(row).len() + lower.col_range(row).len() - 1;
    let mut is_seen: Vec<_> = (0..len).map(|row| degree(row).pow(2) > DENSE_ROW * len).collect();
    for first in 0..len {
        let mut level = Vec::from_iter((!std::mem::replace(&mut is_seen[first], true)).then_some(first));
        while !level.is_empty() {
            if is_wide(level.len()) && level.iter().map(|&row| degree(row)).sum::<usize>() > THIN_DEGREE * level.len() {
                return true;
            }
            let reached = level.iter().flat_map(|&row| neighbours(row));
            level = reached.filter(|&next| !std::mem::replace(&mut is_seen[next], true)).collect();
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{largest, moved};

    /// The rows above the diagonal in each column of a matrix whose factor has several panels, tiles and subtrees.
    fn patterns() -> [Vec<Vec<usize>>; 3] {
        let mut generator = fastrand::Rng::with_seed(0);
        let dense = (0..700).map(|column| (0..column).collect()).collect();
        let cell = |node: usize| [node % 15, node / 15 % 15, node / 225];
        let touch = |a: usize, b: usize| cell(a).iter().zip(cell(b)).all(|(a, b)| a.abs_diff(b) <= 1);
        let near = |node: usize| (node.saturating_sub(241)..node).filter(|&other| touch(node, other)).collect();
        let solid = (0..15 * 15 * 15).map(near).collect();
        // Two random blocks and some lone variables make a forest.
        let mut random = |column: usize| (column / 700 * 700..column).filter(|_| generator.f64() < 0.03).collect();
        [dense, solid, (0..1405).map(&mut random).collect()]
    }

    /// A matrix with a dominant diagonal of the given signs, and its product with ones.
    fn matrix(above: &[Vec<usize>], sign: impl Fn(usize) -> f64) -> (SparseCholesky, Vec<f64>, Vec<f64>) {
        let cholesky = SparseCholesky::new(above.len(), |column| above[column].iter().copied(), 1 << 24).unwrap();
        assert!(!cholesky.supernodes().is_empty());
        let mut generator = fastrand::Rng::with_seed(1);
        let mut values = Vec::new();
        let mut sums: Vec<_> = (0..above.len()).map(|row| 400.0 * sign(row)).collect();
        for (column, rows) in above.iter().enumerate() {
            for &row in rows {
                let value = generator.f64() - 0.5;
                values.push(value);
                sums[row] += value;
                sums[column] += value;
            }
            values.push(400.0 * sign(column));
        }
        (cholesky, values, sums)
    }

    #[test]
    fn supernodal_factors_solve_with_the_same_bits_whatever_the_threads() {
        for above in patterns() {
            let (mut cholesky, values, sums) = matrix(&above, |row| if row % 3 == 0 { -1.0 } else { 1.0 });
            let [one, three] = [1, 3].map(|threads| {
                let negative = cholesky.factorize_indefinite(&values, Workers::new(Some(threads)));
                assert_eq!(negative, Some(above.len().div_ceil(3)));
                let mut solution = sums.clone();
                cholesky.solve(&mut solution);
                solution
            });
            assert!(cholesky.panels.unwrap().work() >= supernodal::THREADED_WORK);
            assert!(largest(moved(&one, -1.0, &vec![1.0; one.len()])) < 1e-13);
            assert!(one == three);
        }
    }

    #[test]
    fn a_bad_pivot_fails_a_supernodal_factorisation_and_leaves_no_trace() {
        let [_, solid, _] = patterns();
        let workers = Workers::new(Some(3));
        let (mut cholesky, values, mut solution) = matrix(&solid, |_| 1.0);
        for (column, pivot) in [(0, -400.0), (1098, -400.0), (5, f64::NAN), (2000, f64::INFINITY)] {
            let mut spoilt = values.clone();
            spoilt[cholesky.pattern().0[column + 1] - 1] = pivot;
            assert!(!cholesky.factorize_definite(&spoilt, workers));
            assert_eq!(cholesky.factorize_indefinite(&spoilt, workers), pivot.is_finite().then_some(1));
        }
        assert!(cholesky.factorize_definite(&values, workers));
        cholesky.solve(&mut solution);
        assert!(largest(solution.iter().map(|entry| entry - 1.0)) < 1e-13);
    }
}
