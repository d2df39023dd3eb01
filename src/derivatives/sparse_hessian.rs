//! The Hessian as a sparse matrix on the host, and the exact solution of the Newton equations with it.

use super::work;
use crate::backend::{Backend, State};
use crate::cpu::Jacobian;
use crate::error::Result;
use crate::linalg::{Factorization, HessianProduct, NewtonSystem, SparseCholesky, Supernode};
use crate::program::{Graph, Routine};

/// The most multiplications that an update of a sparse Hessian may take. Each needs up to 30 bytes.
const MAX_ASSEMBLY: usize = 12_000_000;
/// Even a tridiagonal Hessian takes about 24 of them for each variable.
const MAX_SPARSE: usize = MAX_ASSEMBLY / 24;
/// The most entries that a factor may have.
const MAX_ENTRIES: usize = 20_000_000;
/// The most variables for a Hessian that is taken one column at a time.
const MAX_DENSE: usize = 2500;
/// Up to so many variables, columns cost less than finding the pattern does.
const ALWAYS_DENSE: usize = 16;

pub struct SparseHessian {
    /// `None` if the columns come from products with unit vectors.
    sparse: Option<Jacobian>,
    /// The upper triangle, in the pattern of `cholesky`.
    hessian: Vec<f64>,
    cholesky: SparseCholesky,
    pub update_work: f64,
    pub solve_work: f64,
}

impl SparseHessian {
    /// `None` if the Hessian or its factor would take too much memory.
    pub fn new(len: usize, gradient: Option<&Routine>, product_work: f64) -> Result<Option<Self>> {
        let dense_work = (len <= MAX_DENSE).then_some(len as f64 * product_work);
        let budget = dense_work.map_or(MAX_ASSEMBLY, |dense| MAX_ASSEMBLY.min((dense / work::SCATTERED) as usize));
        let may_fit = |gradient: &&Routine| work::assembly(gradient) <= budget as f64;
        let sparse = match gradient.filter(|_| len > ALWAYS_DENSE && len <= MAX_SPARSE).filter(may_fit) {
            Some(gradient) => {
                Jacobian::new(&gradient.graph, &gradient.stages, gradient.vectors[0], gradient.vectors[1], budget)?
            }
            None => None,
        };
        let sparse_work = sparse.as_ref().zip(gradient).map(|(sparse, gradient)| {
            work::update(sparse.work() as f64, work::partial_count(gradient)) + 2.0 * product_work
        });
        let Some(update_work) = sparse_work.or(dense_work) else { return Ok(None) };

        let cholesky = match &sparse {
            Some(sparse) => {
                let rows = |column| sparse.rows().row(column).map(|(row, _)| row);
                SparseCholesky::new(len, |column| rows(column).take_while(move |&row| row < column), MAX_ENTRIES)
            }
            None => SparseCholesky::new(len, |column| 0..column, MAX_ENTRIES),
        };
        Ok(cholesky.map(|cholesky| {
            let hessian = vec![0.0; cholesky.pattern().1.len()];
            let solve_work = factor_work(&cholesky) + (hessian.len() + 4 * len) as f64 * work::ENTRY;
            Self { sparse, hessian, cholesky, update_work, solve_work }
        }))
    }

    /// About the least work of an update, with its share of the analysis. Finding it takes no analysis.
    pub fn least_work(len: usize, gradient: &Routine, product_work: f64) -> f64 {
        let by_columns = len as f64 * product_work;
        let partial_count = work::partial_count(gradient);
        let multiplications = work::assembly(gradient).max(partial_count);
        let analysis = partial_count * work::PARTIAL_ANALYSIS;
        let by_assembly = work::update(multiplications, partial_count) + analysis / work::NEWTON_STEPS;
        if multiplications > MAX_ASSEMBLY as f64 { by_columns } else { by_columns.min(by_assembly) }
    }

    /// Takes the inputs that the program's graph now has.
    pub fn set_inputs(&mut self, graph: &Graph) {
        self.sparse.iter_mut().for_each(|sparse| sparse.set_inputs(graph));
    }

    pub fn has_factor(&self) -> bool {
        self.cholesky.has_factor()
    }

    /// Frees the factor, and keeps the pattern and its ordering.
    pub fn release(&mut self) {
        self.cholesky.release();
    }

    /// Takes the Hessian at the state's point, and sets the scales from it.
    pub fn update(
        &mut self,
        backend: &mut dyn Backend,
        state: &mut State,
        products: &HessianProduct,
        system: &mut NewtonSystem,
    ) -> Result<()> {
        let (starts, rows) = self.cholesky.pattern();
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
}

impl Factorization for SparseHessian {
    fn solve_again(&mut self, vector: &[f64]) -> Vec<f64> {
        let mut solution = vector.to_vec();
        self.cholesky.solve(&mut solution);
        solution
    }

    fn solve(&mut self, backend: &mut dyn Backend, state: &State, system: NewtonSystem) -> Result<bool> {
        let len = backend.len();
        let mut shift = vec![0.0; len];
        let mut direction = vec![0.0; len];
        backend.read(system.shift, &mut shift)?;
        backend.read(state.current.gradient, &mut direction)?;
        // A variable that is left out keeps its place in the pattern, with a row of the identity.
        let mut matrix = self.hessian.clone();
        let (starts, rows) = self.cholesky.pattern();
        for (column, span) in starts.windows(2).enumerate() {
            let is_out = shift[column] < 0.0;
            (span[0]..span[1]).filter(|&at| is_out || shift[rows[at]] < 0.0).for_each(|at| matrix[at] = 0.0);
            matrix[span[1] - 1] += shift[column].abs();
            direction[column] = if is_out { 0.0 } else { -direction[column] };
        }

        if !self.cholesky.factorize_definite(&matrix, backend.workers()) {
            return Ok(false);
        }
        self.cholesky.solve(&mut direction);
        backend.write(system.direction, &direction)?;
        Ok(direction.iter().all(|entry| entry.is_finite()))
    }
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

/// A column of `h` entries takes about `h^2 / 4` scattered operations, and a supernode those of its dense products.
fn factor_work(cholesky: &SparseCholesky) -> f64 {
    let of_column = |len: usize| len as f64 * (0.25 * len as f64 + 3.0) * work::SCATTERED;
    let of_supernode = |Supernode { width, rows_below }| {
        let [width, below] = [width as f64, rows_below as f64];
        let operations = width * (below * (below + width) + width * width / 3.0);
        operations * work::DENSE + (width + below) * width * work::ENTRY + 4.0 * work::CALL
    };
    match cholesky.column_lens() {
        Some(lens) => lens.map(of_column).sum(),
        None => cholesky.supernodes().into_iter().map(of_supernode).sum(),
    }
}
