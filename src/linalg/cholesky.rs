//! Sparse symmetric factorisations with a fixed pattern: ordered once, and factorised for any number of values.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::cholesky::supernodal::SupernodalLdltRef;
use faer::sparse::linalg::cholesky::{
    LdltRef, LltRef, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMat};
use faer::{Conj, MatMut, Par, Side};

/// A row is dense if the square of its length is this many times the number of rows, as in AMD's own test.
const DENSE_ROW: usize = 100;
/// A graph whose mean degree is no more than this may be a tree or a chain of small blocks.
const THIN_DEGREE: usize = 8;

pub struct SparseCholesky {
    /// The upper triangle by columns. The diagonal entry is the last of its column.
    pattern: SymbolicSparseColMat<usize>,
    symbolic: SymbolicCholesky<usize>,
    /// Empty until a factorisation.
    factor: Vec<f64>,
    scratch: Option<MemBuffer>,
    /// Whether the factor is `L L'`, and not `L D L'`.
    is_definite: bool,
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
        Some(Self { pattern, symbolic, factor: Vec::new(), scratch: None, is_definite: false })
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

    /// `L L'`. False if the matrix is not positive definite.
    pub fn factorize_definite(&mut self, values: &[f64]) -> bool {
        self.allocate(true);
        let Self { pattern, symbolic, factor, scratch: Some(scratch), .. } = self else { return false };
        let matrix = SparseColMatRef::new(pattern.as_ref(), values);
        let stack = MemStack::new(scratch);
        let no_regularization = Default::default();
        symbolic
            .factorize_numeric_llt(factor, matrix, Side::Upper, no_regularization, Par::Seq, stack, Default::default())
            .is_ok()
    }

    /// `L D L'`, with no pivoting. Returns the number of negative pivots, or `None` if one is 0 or not finite.
    pub fn factorize_indefinite(&mut self, values: &[f64]) -> Option<usize> {
        self.allocate(false);
        let Self { pattern, symbolic, factor, scratch, .. } = self;
        let matrix = SparseColMatRef::new(pattern.as_ref(), values);
        let stack = MemStack::new(scratch.as_mut()?);
        let no_regularization = Default::default();
        symbolic
            .factorize_numeric_ldlt(factor, matrix, Side::Upper, no_regularization, Par::Seq, stack, Default::default())
            .ok()?;
        let pivots = self.pivots();
        pivots.iter().all(|pivot| pivot.is_finite()).then(|| pivots.iter().filter(|&&pivot| pivot < 0.0).count())
    }

    /// Replaces a right-hand side by the solution, with the latest factorisation.
    pub fn solve(&mut self, rhs: &mut [f64]) {
        let Self { symbolic, factor, scratch: Some(scratch), is_definite, .. } = self else { return };
        let len = rhs.len();
        let column = MatMut::from_column_major_slice_mut(rhs, len, 1);
        let stack = MemStack::new(scratch);
        match is_definite {
            true => LltRef::new(symbolic, factor).solve_in_place_with_conj(Conj::No, column, Par::Seq, stack),
            false => LdltRef::new(symbolic, factor).solve_in_place_with_conj(Conj::No, column, Par::Seq, stack),
        }
    }

    fn allocate(&mut self, is_definite: bool) {
        if self.scratch.is_none() || is_definite != self.is_definite {
            let factorization = match is_definite {
                true => self.symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default()),
                false => self.symbolic.factorize_numeric_ldlt_scratch::<f64>(Par::Seq, Default::default()),
            };
            let solution = self.symbolic.solve_in_place_scratch::<f64>(1, Par::Seq);
            self.scratch = MemBuffer::try_new(factorization.or(solution)).ok();
            self.factor.resize(self.factor_len(), 0.0);
            self.is_definite = is_definite;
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
