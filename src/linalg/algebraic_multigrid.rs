//! A preconditioner for a Laplacian-like Hessian on any graph, such as an unstructured mesh.
//!
//! The levels are built from the Hessian alone, which is the dear part. The equations' shift changes with every step,
//! and only moves down the levels as a diagonal. A cycle runs in f32, since it need not be exact.

use super::aggregation::{jacobi_diagonal, prolongation};
use super::sparse::{Matrix, Stored};
use super::system::{NewtonSystem, Preconditioner};
use super::vector::{narrow_scaled, widen_scaled};
use crate::backend::{Backend, SWEEPS, Vector};
use crate::error::Result;
use crate::workers::Workers;

/// The length of the one Jacobi sweep on the finest level. The others are cheap enough for two.
const FINE_SWEEPS: [f32; 1] = [0.8];
/// Building a level may take so many multiplications for each entry of the Hessian. A plane mesh needs about 3.
const SETUP_BUDGET: usize = 6;
/// A Laplacian stands badly for a matrix whose positive couplings come to more than this share of its negative ones.
const MOST_POSITIVE: f64 = 0.15;
/// A row sums to at least this share of its couplings, so that a graph that is tied to nothing has an inverse.
const LEAST_ROW_SUM: f64 = 1e-9;
/// In units of the largest entry. It gives a variable with no curvature an inverse.
const LEAST_DIAGONAL: f64 = 1e-12;
/// The rows that repay a thread.
const CHUNK_ROWS: usize = 2048;

/// Sets `y[row]` to `finish(row, (A x)[row])`.
fn multiply(
    matrix: &Matrix<f32>,
    x: &[f32],
    y: &mut [f32],
    workers: Workers,
    finish: impl Fn(usize, f32) -> f32 + Sync,
) {
    let mut chunks: Vec<_> = y.chunks_mut(CHUNK_ROWS).collect();
    workers.for_each(&mut chunks, |number, chunk| {
        for (y, row) in chunk.iter_mut().zip(number * CHUNK_ROWS..) {
            *y = finish(row, matrix.stored_row(row).fold(0.0, |sum, (column, value)| sum + value * x[column]));
        }
    });
}

struct Level {
    matrix: Matrix<f32>,
    /// From the next level, and to it.
    prolongation: Matrix<f32>,
    restriction: Matrix<f32>,
    sweeps: &'static [f32],
    diagonal: Vec<f32>,
    shift: Vec<f32>,
    /// The inverse of the shifted diagonal, or 0 for a variable that is left out. Times the plain diagonal, it is the
    /// share of a smooth correction that a node takes.
    inverse: Vec<f32>,
    rhs: Vec<f32>,
    solution: Vec<f32>,
    scratch: Vec<f32>,
}

impl Level {
    /// Also gives the matrix of the next level.
    fn new(matrix: Matrix<impl Stored>, sweeps: &'static [f32], budget: usize, workers: Workers) -> (Self, Matrix) {
        let len = matrix.row_count();
        let (prolongation, count) = prolongation(&matrix, budget, workers);
        let restriction = prolongation.transposed(count);
        let coarse = restriction.triple_product(&matrix, &prolongation, workers);
        let diagonal = (0..len).map(|row| jacobi_diagonal(&matrix, row).max(LEAST_DIAGONAL) as f32).collect();
        let matrix = matrix.narrowed();
        let [shift, inverse, rhs, solution, scratch] = std::array::from_fn(|_| vec![0.0; len]);
        (Self { matrix, prolongation, restriction, sweeps, diagonal, shift, inverse, rhs, solution, scratch }, coarse)
    }

    /// Sets `scratch` to `finish(solution, diagonal, the residual over the shifted diagonal)`.
    fn with_residual(&mut self, workers: Workers, finish: impl Fn(f32, f32, f32) -> f32 + Sync) {
        let Self { matrix, diagonal, shift, inverse, rhs, solution, scratch, .. } = self;
        multiply(matrix, solution, scratch, workers, |row, sum| {
            finish(solution[row], diagonal[row], inverse[row] * (rhs[row] - sum - shift[row] * solution[row]))
        });
    }

    fn sweep(&mut self, length: f32, workers: Workers) {
        self.with_residual(workers, |own, _, step| own + length * step);
        std::mem::swap(&mut self.solution, &mut self.scratch);
    }

    /// Smooths from 0.
    fn start(&mut self, workers: Workers) {
        let scaled = self.rhs.iter().zip(&self.inverse);
        self.solution.iter_mut().zip(scaled).for_each(|(own, (rhs, inverse))| *own = self.sweeps[0] * inverse * rhs);
        self.sweeps[1..].iter().for_each(|&length| self.sweep(length, workers));
    }
}

fn cycle(levels: &mut [Level], workers: Workers) {
    let [level, coarser @ ..] = levels else { return };
    level.start(workers);
    if !coarser.is_empty() {
        level.with_residual(workers, |_, diagonal, step| diagonal * step);
        multiply(&level.restriction, &level.scratch, &mut coarser[0].rhs, workers, |_, sum| sum);
        cycle(coarser, workers);
        let Level { prolongation, diagonal, inverse, solution, scratch, .. } = level;
        let corrected = |row: usize, correction: f32| solution[row] + diagonal[row] * inverse[row] * correction;
        multiply(prolongation, &coarser[0].solution, scratch, workers, corrected);
        std::mem::swap(solution, scratch);
    }
    level.sweeps.iter().rev().for_each(|&length| level.sweep(length, workers));
}

/// The Hessian with its positive couplings moved to the diagonal and its negative row sums dropped, which leaves it
/// positive definite. It is in units of its largest entry, which is given too.
fn nearest_laplacian(hessian: Matrix, workers: Workers) -> Option<(Matrix<f32>, f64)> {
    let len = hessian.row_count();
    let finite = |row: usize| hessian.row(row).filter(|(_, value)| value.is_finite());
    let mut unit = f64::MIN_POSITIVE;
    let mut sums = [0.0; 2];
    for row in 0..len {
        for (column, value) in finite(row) {
            unit = unit.max(value.abs());
            sums[usize::from(value > 0.0)] += if column == row { 0.0 } else { value.abs() };
        }
    }
    if sums[1] > MOST_POSITIVE * sums[0] {
        return None;
    }
    let laplacian = Matrix::summed(len, len, workers, |row, entries| {
        let mut row_sum = 0.0;
        let mut couplings = 0.0;
        for (column, value) in finite(row) {
            row_sum += value / unit;
            if column != row && value < 0.0 {
                let coupling = f64::from((-value / unit) as f32);
                entries.add(column, -coupling);
                couplings += coupling;
            }
        }
        // Rounding the diagonal down could make the row's sum negative.
        let diagonal = couplings + row_sum.max(LEAST_ROW_SUM * couplings);
        let nearest = diagonal as f32;
        entries.add(row, (if f64::from(nearest) < diagonal { nearest.next_up() } else { nearest }).into());
    });
    Some((laplacian, unit))
}

pub struct AlgebraicMultigrid {
    /// In units of `unit`, which keeps them in the range of f32.
    levels: Vec<Level>,
    unit: f64,
    values: Vec<f64>,
    workers: Workers,
}

impl AlgebraicMultigrid {
    /// `None` if no Laplacian is near the Hessian, as for plates and elastic solids.
    pub fn new(hessian: Matrix, workers: Workers) -> Option<Self> {
        let len = hessian.row_count();
        let (laplacian, unit) = nearest_laplacian(hessian, workers)?;
        let budget = SETUP_BUDGET * laplacian.entry_count();
        let (finest, mut matrix) = Level::new(laplacian, &FINE_SWEEPS, budget, workers);
        let mut levels = vec![finest];
        while matrix.row_count() > 0 {
            let level;
            (level, matrix) = Level::new(matrix, &SWEEPS, budget, workers);
            levels.push(level);
        }
        Some(Self { levels, unit, values: vec![0.0; len], workers })
    }

    pub fn set_scales(&mut self, backend: &mut dyn Backend, system: &mut NewtonSystem) -> Result<()> {
        let Self { levels, unit, values, .. } = self;
        widen_scaled(values, *unit, &levels[0].diagonal);
        system.typical = values.iter().sum::<f64>() / values.len() as f64;
        backend.write(system.scale, values)
    }
}

impl Preconditioner for AlgebraicMultigrid {
    /// A node with the diagonal `d` and the shift `s` takes the share `d / (d + s)` of a correction, which costs as
    /// much as the shift `d s / (d + s)` would. A variable that is left out is the limit of a large `s`.
    fn restrict(&mut self, backend: &mut dyn Backend, system: NewtonSystem) -> Result<()> {
        let Self { levels, unit, values, workers } = self;
        backend.read(system.shift, values)?;
        let shifts = values.iter().map(|&shift| if shift < 0.0 { f32::INFINITY } else { (shift / *unit) as f32 });
        levels[0].shift.iter_mut().zip(shifts).for_each(|(own, shift)| *own = shift);
        let mut rest = levels.as_mut_slice();
        while let [Level { restriction, diagonal, shift, inverse, scratch, .. }, coarser @ ..] = rest {
            for row in 0..diagonal.len() {
                inverse[row] = 1.0 / (diagonal[row] + shift[row]);
                scratch[row] = 1.0 / (1.0 / diagonal[row] + 1.0 / shift[row]);
                shift[row] = shift[row].min(f32::MAX);
            }
            if let Some(coarse) = coarser.first_mut() {
                multiply(restriction, scratch, &mut coarse.shift, *workers, |_, sum| sum.max(0.0));
            }
            rest = coarser;
        }
        Ok(())
    }

    fn apply(&mut self, backend: &mut dyn Backend, residual: Vector, solution: Vector, size: f64) -> Result<()> {
        let Self { levels, unit, values, workers } = self;
        backend.read(residual, values)?;
        narrow_scaled(&mut levels[0].rhs, 1.0 / size, values);
        cycle(levels, *workers);
        widen_scaled(values, size / *unit, &levels[0].solution);
        backend.write(solution, values)
    }
}
