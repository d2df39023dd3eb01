//! The Newton equations in, their exact solution out, by a sparse Cholesky factorisation on the host.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::cholesky::{SymbolicCholesky, SymbolicCholeskyRaw, factorize_symbolic_cholesky};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMat};
use faer::{Conj, MatMut, Par, Side};

use super::System;
use crate::backend::Backend;
use crate::backend::State;
use crate::cpu::{Jacobian, Rows};
use crate::error::Result;
use crate::method::hessian::Hessian;
use crate::method::work;
use crate::program::Program;

/// The most multiplications that an update of a sparse Hessian may take. Each needs up to 30 bytes.
const MAX_ASSEMBLY: usize = 12_000_000;
/// The most entries that a factor may have.
const MAX_ENTRIES: usize = 20_000_000;
/// The most variables for a Hessian that is taken one column at a time.
const MAX_DENSE: usize = 2500;
/// Up to so many variables, columns cost less than finding the pattern does.
const ALWAYS_DENSE: usize = 16;

pub struct Factor {
    /// `None` if the columns come from products with unit vectors.
    sparse: Option<Jacobian>,
    /// The upper triangle of the Hessian. Each column ends with its diagonal entry.
    pattern: SymbolicSparseColMat<usize>,
    hessian: Vec<f64>,
    symbolic: SymbolicCholesky<usize>,
    /// Allocated at the first solve.
    factor: Vec<f64>,
    pub update_work: f64,
    pub solve_work: f64,
}

impl Factor {
    /// `None` if the Hessian or its factor would take too much memory.
    pub fn plan(len: usize, program: Option<&Program>, product_work: f64) -> Result<Option<Self>> {
        let dense_work = (len <= MAX_DENSE).then_some(len as f64 * product_work);
        let budget = dense_work.map_or(MAX_ASSEMBLY, |dense| MAX_ASSEMBLY.min((dense / work::SCATTERED) as usize));
        let sparse = match program.filter(|_| len > ALWAYS_DENSE && len <= MAX_ASSEMBLY / 24).map(Program::gradient) {
            Some(gradient) => {
                Jacobian::new(&gradient.graph, &gradient.stages, gradient.vectors[0], gradient.vectors[1], budget)?
            }
            None => None,
        };
        if sparse.as_ref().is_some_and(|sparse| is_tangled(sparse.rows())) {
            return Ok(None);
        }
        let sparse_work = sparse.as_ref().map(|sparse| sparse.work() as f64 * work::SCATTERED + 2.0 * product_work);
        let Some(update_work) = sparse_work.or(dense_work) else { return Ok(None) };

        let mut starts = vec![0];
        let mut rows = Vec::new();
        for column in 0..len {
            match &sparse {
                Some(sparse) => {
                    rows.extend(sparse.rows().row(column).map(|(row, _)| row).take_while(|&row| row < column))
                }
                None => rows.extend(0..column),
            }
            rows.push(column);
            starts.push(rows.len());
        }
        let hessian = vec![0.0; rows.len()];
        let pattern = SymbolicSparseColMat::new_checked(len, len, starts, None, rows);
        let symbolic =
            factorize_symbolic_cholesky(pattern.as_ref(), Side::Upper, Default::default(), Default::default());
        Ok(symbolic.ok().filter(|symbolic| symbolic.len_val() <= MAX_ENTRIES).map(|symbolic| {
            let solve_work = factor_work(&symbolic) + (hessian.len() + 4 * len) as f64 * 3.0 * work::SCATTERED;
            Self { sparse, pattern, hessian, symbolic, factor: Vec::new(), update_work, solve_work }
        }))
    }

    /// Takes the Hessian at the state's point, and sets the scales from it.
    pub fn update(
        &mut self,
        backend: &mut dyn Backend,
        state: &mut State,
        products: &Hessian,
        system: &mut System,
    ) -> Result<()> {
        let starts = self.pattern.col_ptr();
        let rows = self.pattern.row_idx();
        let mut values = vec![0.0; backend.len()];
        if let Some(sparse) = &mut self.sparse {
            backend.read(state.current.x, &mut values)?;
            sparse.update(&values);
            for (column, span) in starts.windows(2).enumerate() {
                let entries = &mut self.hessian[span[0]..span[1]];
                let upper = sparse.rows().row(column).take_while(|&(row, _)| row <= column);
                entries.iter_mut().zip(upper).for_each(|(entry, (_, value))| *entry = value);
            }
        } else {
            for (column, span) in starts.windows(2).enumerate() {
                values.fill(0.0);
                values[column] = 1.0;
                backend.write(system.direction, &values)?;
                let product = products.times(backend, state, system.direction)?;
                backend.read(product, &mut values)?;
                self.hessian[span[0]..span[1]].copy_from_slice(&values[..=column]);
                if state.is_out_of_time() {
                    break;
                }
            }
        }
        // A second derivative may be undefined where the first is not. The damping then stands in for it.
        self.hessian.iter_mut().filter(|entry| !entry.is_finite()).for_each(|entry| *entry = 0.0);
        let scales = scales(starts, rows, &self.hessian);
        system.typical = (scales.iter().map(|scale| scale.ln()).sum::<f64>() / scales.len() as f64).exp();
        backend.write(system.scale, &scales)
    }

    /// False if the equations are not positive definite.
    pub fn solve(&mut self, backend: &mut dyn Backend, state: &State, system: System) -> Result<bool> {
        let len = backend.len();
        let mut extra = vec![0.0; len];
        let mut direction = vec![0.0; len];
        backend.read(system.extra, &mut extra)?;
        backend.read(state.current.gradient, &mut direction)?;
        // A variable that is left out keeps its place in the pattern, with a row of the identity.
        let mut matrix = self.hessian.clone();
        let rows = self.pattern.row_idx();
        for (column, span) in self.pattern.col_ptr().windows(2).enumerate() {
            let is_out = extra[column] < 0.0;
            (span[0]..span[1]).filter(|&at| is_out || extra[rows[at]] < 0.0).for_each(|at| matrix[at] = 0.0);
            matrix[span[1] - 1] += extra[column].abs();
            direction[column] = if is_out { 0.0 } else { -direction[column] };
        }

        self.factor.resize(self.symbolic.len_val(), 0.0);
        let scratch = self.symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default());
        let mut scratch = MemBuffer::new(scratch.or(self.symbolic.solve_in_place_scratch::<f64>(1, Par::Seq)));
        let stack = MemStack::new(&mut scratch);
        let matrix = SparseColMatRef::new(self.pattern.as_ref(), &matrix);
        let (exactly, parameters) = Default::default();
        let factored = self.symbolic.factorize_numeric_llt(
            &mut self.factor,
            matrix,
            Side::Upper,
            exactly,
            Par::Seq,
            stack,
            parameters,
        );
        let Ok(factor) = factored else { return Ok(false) };
        factor.solve_in_place_with_conj(
            Conj::No,
            MatMut::from_column_major_slice_mut(&mut direction, len, 1),
            Par::Seq,
            stack,
        );
        backend.write(system.direction, &direction)?;
        Ok(direction.iter().all(|entry| entry.is_finite()))
    }
}

/// Whether the factor will be far too full, as that of a large random matrix is. Ordering such a matrix to find that
/// out takes longer than a whole solve.
///
/// A level of a breadth-first search separates the graph, and a separator fills in completely. Dense rows, which an
/// ordering puts last, and thin graphs such as trees have wide levels without that harm.
fn is_tangled(rows: Rows) -> bool {
    let degree = |row: usize| rows.starts[row + 1] - rows.starts[row];
    let mut is_seen: Vec<_> = (0..rows.count()).map(|row| degree(row).pow(2) > 100 * rows.count()).collect();
    for first in 0..rows.count() {
        let mut level = Vec::from_iter((!std::mem::replace(&mut is_seen[first], true)).then_some(first));
        while !level.is_empty() {
            let is_wide = level.len().pow(2) > 4 * MAX_ENTRIES;
            if is_wide && level.iter().map(|&row| degree(row)).sum::<usize>() > 8 * level.len() {
                return true;
            }
            let neighbours = level.iter().flat_map(|&row| rows.row(row).map(|(column, _)| column));
            level = neighbours.filter(|&next| !std::mem::replace(&mut is_seen[next], true)).collect();
        }
    }
    false
}

/// Positive `m` with `|H_ij| <= sqrt(m_i m_j)`. For a positive definite matrix that is the diagonal.
fn scales(starts: &[usize], rows: &[usize], values: &[f64]) -> Vec<f64> {
    let row_maxima = |weight: &dyn Fn(usize) -> f64| {
        let mut maxima = vec![0.0_f64; starts.len() - 1];
        for (column, span) in starts.windows(2).enumerate() {
            for (&row, value) in rows[span[0]..span[1]].iter().zip(&values[span[0]..span[1]]) {
                maxima[row] = maxima[row].max(value.abs() * weight(column));
                maxima[column] = maxima[column].max(value.abs() * weight(row));
            }
        }
        maxima
    };
    let first_normal = |sizes: [f64; 2]| sizes.into_iter().find(|size| size.is_normal()).unwrap_or(1.0);
    let diagonal = starts[1..].iter().map(|end| values[end - 1].abs());
    let roots: Vec<_> =
        diagonal.zip(row_maxima(&|_| 1.0)).map(|(own, most)| first_normal([own, most]).sqrt()).collect();
    let maxima = row_maxima(&|other| 1.0 / roots[other]);
    roots.iter().zip(maxima).map(|(root, most)| first_normal([root * most, root * root])).collect()
}

fn factor_work(symbolic: &SymbolicCholesky<usize>) -> f64 {
    match symbolic.raw() {
        SymbolicCholeskyRaw::Simplicial(columns) => {
            let heights = columns.col_ptr().windows(2).map(|span| (span[1] - span[0]) as f64);
            heights.map(|height| height * (0.25 * height + 3.0) * work::SCATTERED).sum()
        }
        SymbolicCholeskyRaw::Supernodal(blocks) => (0..blocks.n_supernodes())
            .map(|block| {
                let width = (blocks.supernode_end()[block] - blocks.supernode_begin()[block]) as f64;
                let below = blocks.supernode(block).pattern().len() as f64;
                let operations = width * (below * (below + width) + width * width / 3.0);
                operations * work::DENSE + (width + below) * width * 3.0 * work::SCATTERED + 4.0 * work::CALL
            })
            .sum(),
    }
}
