//! A preconditioner for objectives that couple neighbours on a grid, such as membranes, obstacles and diffusion.
//!
//! Conjugate gradients need as many products as such a grid is wide, and a factor fills in. Multigrid needs a few
//! cycles at any size, and memory in proportion to it. The Hessian is modelled as a graph Laplacian, with a *weight*
//! between each cell and the next along each axis, plus a diagonal. A coarser level joins the cells in twos.

use pulp::{Arch, Simd, WithSimd};

use super::hessian_product::HessianProduct;
use super::system::{NewtonSystem, Preconditioner};
use super::vector::PARTIAL_SUMS;
use crate::backend::{Backend, State, Vector};
use crate::error::Result;
use crate::program::{Affine, Program, Source};
use crate::workers::Workers;

/// The lengths of two Jacobi sweeps that together damp rough errors most: from the roots of a Chebyshev polynomial.
pub(super) const SWEEPS: [f32; 2] = [0.56, 1.39];

/// The cells that repay a thread.
const CHUNK_CELLS: usize = 1 << 14;
/// In units of the largest entry. It gives a cell with no curvature an inverse.
const LEAST_DIAGONAL: f32 = 1e-12;

/// The extents of a grid, innermost first. A plane has 1 for the last.
pub type Shape = [usize; 3];

/// The shape of the variables, if each term reads them on one grid of two or three axes, at neighbouring cells.
pub fn grid_of(program: &Program) -> Option<Shape> {
    let graph = &program.graph;
    let len = program.variable_count();
    let reads = |value| -> Option<Vec<Affine>> {
        let varying =
            graph.loads(&[value]).filter(|load| graph.array_source(load.array) == Source::Variable).collect::<Vec<_>>();
        varying
            .iter()
            .map(|load| (load.array == program.variables && load.table.is_none()).then_some(load.at))
            .collect()
    };
    let terms: Vec<_> = program.terms.iter().map(|term| reads(term.value)).collect::<Option<_>>()?;
    let strides = terms.iter().flatten().flat_map(|at| at.strides).map(|stride| stride.unsigned_abs() as usize);
    let mut strides: Vec<_> = strides.filter(|&stride| stride > 1).collect();
    strides.sort_unstable();
    strides.dedup();
    let (row, plane) = match strides[..] {
        [row] => (row, len),
        [row, plane] => (row, plane),
        _ => return None,
    };
    let within_one = |offset: i64, stride: usize| [-1, 0, 1].map(|cells| offset + cells * stride as i64);
    let are_near = |a: &Affine, b: &Affine| {
        let mut rests = within_one(a.offset - b.offset, plane).into_iter().flat_map(|rest| within_one(rest, row));
        a.strides == b.strides && rests.any(|rest| rest.abs() <= 1)
    };
    let is_local = terms.iter().all(|reads| reads.iter().all(|a| reads.iter().all(|b| are_near(a, b))));
    (is_local && row >= 8 && plane % row == 0 && len.is_multiple_of(plane)).then_some([row, plane / row, len / plane])
}

/// One level. Its arrays have a margin of zeros at each end, so that every cell has neighbours to read.
struct Level {
    shape: Shape,
    /// The distance to the next cell along each axis that has more than one.
    strides: Vec<usize>,
    cells: std::ops::Range<usize>,
    weights: Vec<Vec<f32>>,
    /// What is added to the Laplacian.
    diagonal: Vec<f32>,
    /// The weights to variables that are left out, where no cell stands for those.
    boundary: Vec<f32>,
    /// The inverse of the diagonal, or 0 for a cell that is left out.
    inverse: Vec<f32>,
    rhs: Vec<f32>,
    solution: Vec<f32>,
    scratch: Vec<f32>,
    workers: Workers,
}

impl Level {
    fn new(shape: Shape, workers: Workers) -> Self {
        let strides: Vec<_> =
            (0..3).filter(|&axis| shape[axis] > 1).map(|axis| shape[..axis].iter().product()).collect();
        let margin = strides.last().copied().unwrap_or(0);
        let cells = margin..margin + shape.iter().product::<usize>();
        let zeros = || vec![0.0; cells.end + margin];
        let [diagonal, boundary, inverse, rhs, solution, scratch] = std::array::from_fn(|_| zeros());
        let weights = strides.iter().map(|_| zeros()).collect();
        Self { shape, strides, cells, weights, diagonal, boundary, inverse, rhs, solution, scratch, workers }
    }

    /// The axes that `strides` and `weights` belong to.
    fn axes(&self) -> impl Iterator<Item = usize> + use<> {
        let shape = self.shape;
        (0..3).filter(move |&axis| shape[axis] > 1)
    }

    /// The first cell of each row, that of the row of `coarse` that it joins, and the row's coordinates.
    fn rows(&self, coarse: &Self) -> impl Iterator<Item = (usize, usize, Shape)> + use<> {
        let [width, height, depth] = self.shape;
        let [coarse_width, coarse_height, _] = coarse.shape;
        let first = self.cells.start;
        let coarse_first = coarse.cells.start;
        (0..height * depth).map(move |row| {
            let y = row % height;
            let z = row / height;
            (first + row * width, coarse_first + (z / 2 * coarse_height + y / 2) * coarse_width, [0, y, z])
        })
    }

    fn off_diagonal_sum(&self, cell: usize) -> f32 {
        self.weights.iter().zip(&self.strides).map(|(weights, stride)| weights[cell] + weights[cell - stride]).sum()
    }

    /// Diagonals add up. Weights add up and are halved, since the cells that they join are twice as far apart.
    fn coarsen(&self, coarse: &mut Self) {
        coarse
            .weights
            .iter_mut()
            .chain([&mut coarse.diagonal, &mut coarse.boundary])
            .for_each(|values| values.fill(0.0));
        let coarse_axes: Vec<_> = coarse.axes().collect();
        let width = self.shape[0];
        let mut shares = vec![0.0; width];
        for (first, coarse_first, row) in self.rows(coarse) {
            let [inverse, diagonal, boundary] =
                [&self.inverse, &self.diagonal, &self.boundary].map(|all| &all[first..][..width]);
            let if_free = |x: usize, value: f32| if inverse[x] > 0.0 { value } else { 0.0 };
            add_in_twos(&mut coarse.diagonal[coarse_first..], &mut shares, |x| if_free(x, diagonal[x]));
            add_in_twos(&mut coarse.boundary[coarse_first..], &mut shares, |x| if_free(x, 0.5 * boundary[x]));
            for (axis, (weights, &stride)) in self.axes().zip(self.weights.iter().zip(&self.strides)) {
                let [before, after] = [first - stride, first + stride].map(|start| &self.inverse[start..][..width]);
                let [behind, ahead] = [first - stride, first].map(|start| &weights[start..][..width]);
                let if_out = |inverse: f32, weight: f32| if inverse == 0.0 { 0.5 * weight } else { 0.0 };
                add_in_twos(&mut coarse.boundary[coarse_first..], &mut shares, |x| {
                    if_free(x, if_out(before[x], behind[x]) + if_out(after[x], ahead[x]))
                });
                // Only a weight from the second cell of a pair leads to another pair.
                if let Some(at) = coarse_axes.iter().position(|&other| other == axis)
                    && (axis == 0 || row[axis] % 2 == 1)
                {
                    add_in_twos(&mut coarse.weights[at][coarse_first..], &mut shares, |x| {
                        if_free(x, if (after[x] > 0.0) & ((axis > 0) | (x % 2 == 1)) { 0.5 * ahead[x] } else { 0.0 })
                    });
                }
            }
        }
        coarse.set_inverse(0.0);
    }

    /// From the whole diagonal, which counts as at least `least`.
    fn set_inverse(&mut self, least: f32) {
        let cells = self.cells.clone();
        let sums = &mut self.inverse[cells.clone()];
        let added = self.diagonal[cells.clone()].iter().zip(&self.boundary[cells.clone()]);
        sums.iter_mut().zip(added).for_each(|(sum, (diagonal, boundary))| *sum = diagonal + boundary);
        for (weights, stride) in self.weights.iter().zip(&self.strides) {
            let both = weights[cells.start..].iter().zip(&weights[cells.start - stride..]);
            sums.iter_mut().zip(both).for_each(|(sum, (ahead, behind))| *sum += ahead + behind);
        }
        sums.iter_mut().for_each(|sum| *sum = inverse(sum.max(least)));
    }

    /// Sets `scratch` to `finish(solution, inverse, rhs + the weighted sum of the neighbours)`, a row at a time.
    fn multiply(&mut self, finish: impl Fn(f32, f32, f32) -> f32 + Sync + Copy) {
        let mut scratch = std::mem::take(&mut self.scratch);
        let chunk_len = CHUNK_CELLS.next_multiple_of(self.shape[0]);
        let mut chunks: Vec<_> = scratch[self.cells.clone()].chunks_mut(chunk_len).collect();
        self.workers.for_each(&mut chunks, |number, rows| {
            Arch::new().dispatch(RowProducts {
                level: self,
                start: self.cells.start + number * chunk_len,
                rows,
                finish,
            });
        });
        self.scratch = scratch;
    }

    /// The same for the rows from the cell `start` on.
    #[inline(always)]
    fn multiply_rows(&self, start: usize, rows: &mut [f32], finish: impl Fn(f32, f32, f32) -> f32) {
        let width = self.shape[0];
        for (sums, first) in rows.chunks_exact_mut(width).zip((start..).step_by(width)) {
            sums.copy_from_slice(&self.rhs[first..][..width]);
            for (weights, stride) in self.weights.iter().zip(&self.strides) {
                let ahead = weights[first..].iter().zip(&self.solution[first + stride..]);
                let behind = weights[first - stride..].iter().zip(&self.solution[first - stride..]);
                for (sum, (ahead, behind)) in sums.iter_mut().zip(ahead.zip(behind)) {
                    *sum += ahead.0 * ahead.1 + behind.0 * behind.1;
                }
            }
            for (sum, (&own, &inverse)) in
                sums.iter_mut().zip(self.solution[first..].iter().zip(&self.inverse[first..]))
            {
                *sum = finish(own, inverse, *sum);
            }
        }
    }

    #[inline(always)]
    fn sweep(&mut self, length: f32) {
        self.multiply(move |own, inverse, sum| own + length * (inverse * sum - own));
        std::mem::swap(&mut self.solution, &mut self.scratch);
    }

    /// Smooths from 0, and makes the residual the right-hand side of `coarse`.
    #[inline(always)]
    fn descend(&mut self, coarse: &mut Self) {
        self.start(SWEEPS[0]);
        self.sweep(SWEEPS[1]);
        self.multiply(|own, inverse, sum| if inverse > 0.0 { sum - own / inverse } else { 0.0 });
        coarse.rhs.fill(0.0);
        for (first, coarse_first, _) in self.rows(coarse) {
            let (twos, last) = self.scratch[first..][..self.shape[0]].as_chunks();
            let coarse_rhs = &mut coarse.rhs[coarse_first..];
            coarse_rhs.iter_mut().zip(twos).for_each(|(rhs, [left, right])| *rhs += left + right);
            last.iter().for_each(|last| coarse_rhs[twos.len()] += last);
        }
    }

    /// Adds the solution of `coarse`, and smooths.
    #[inline(always)]
    fn ascend(&mut self, coarse: &Self) {
        for (first, coarse_first, _) in self.rows(coarse) {
            let row = self.solution[first..][..self.shape[0]].iter_mut().zip(&self.inverse[first..]);
            let corrections = &coarse.solution[coarse_first..];
            row.enumerate()
                .for_each(|(x, (own, &inverse))| *own += if inverse > 0.0 { corrections[x / 2] } else { 0.0 });
        }
        self.sweep(SWEEPS[1]);
        self.sweep(SWEEPS[0]);
    }

    #[inline(always)]
    fn start(&mut self, length: f32) {
        let scaled = self.rhs.iter().zip(&self.inverse);
        self.solution.iter_mut().zip(scaled).for_each(|(own, (rhs, inverse))| *own = length * inverse * rhs);
    }
}

/// Adds the `share` of each cell of a row to the coarse cell that it joins. `shares` has the row's length.
#[inline(always)]
fn add_in_twos(coarse: &mut [f32], shares: &mut [f32], share: impl Fn(usize) -> f32) {
    shares.iter_mut().enumerate().for_each(|(x, own)| *own = share(x));
    let (twos, last) = shares.as_chunks();
    coarse.iter_mut().zip(twos).for_each(|(sum, [left, right])| *sum += left + right);
    last.iter().for_each(|last| coarse[twos.len()] += last);
}

/// Some rows of [`Level::multiply`]. A closure would be compiled without the vector instructions.
struct RowProducts<'a, F> {
    level: &'a Level,
    start: usize,
    rows: &'a mut [f32],
    finish: F,
}

impl<F: Fn(f32, f32, f32) -> f32> WithSimd for RowProducts<'_, F> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) {
        self.level.multiply_rows(self.start, self.rows, self.finish);
    }
}

fn inverse(entry: f32) -> f32 {
    if entry.is_normal() { 1.0 / entry } else { 0.0 }
}

/// A V-cycle from the right-hand side of the first level to its solution.
struct Cycle<'a>(&'a mut [Level]);

impl WithSimd for Cycle<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) {
        let Self(levels) = self;
        for depth in 1..levels.len() {
            let (finer, coarser) = levels.split_at_mut(depth);
            finer[depth - 1].descend(&mut coarser[0]);
        }
        levels.last_mut().into_iter().for_each(|single| single.start(1.0));
        for depth in (1..levels.len()).rev() {
            let (finer, coarser) = levels.split_at_mut(depth);
            finer[depth - 1].ascend(&coarser[0]);
        }
    }
}

pub struct Multigrid {
    /// From the grid itself down to one cell.
    levels: Vec<Level>,
    /// The Hessian's row sums. They and the levels are in units of `unit`, which keeps them in the range of f32.
    row_sums: Vec<f32>,
    unit: f64,
    values: Vec<f64>,
}

impl Multigrid {
    pub fn new(shape: Shape, workers: Workers) -> Self {
        let halved = |shape: &Shape| (*shape != [1; 3]).then(|| shape.map(|extent| extent.div_ceil(2)));
        let levels = std::iter::successors(Some(shape), halved).map(|shape| Level::new(shape, workers)).collect();
        let len = shape.iter().product();
        Self { levels, row_sums: vec![0.0; len], unit: 1.0, values: vec![0.0; len] }
    }

    /// Fits the finest level to the Hessian at the state's point, and sets the scales from it. The product with
    /// every third slice across an axis gives the cells just before those slices their weights.
    pub fn update(
        &mut self,
        backend: &mut dyn Backend,
        state: &mut State,
        hessian: &HessianProduct,
        system: &mut NewtonSystem,
    ) -> Result<()> {
        let Self { levels, row_sums, unit, values } = self;
        let fine = &mut levels[0];
        row_sums.fill(0.0);
        for (number, axis) in fine.axes().enumerate() {
            let stride = fine.strides[number];
            let extent = fine.shape[axis];
            for colour in 0..3 {
                let slices = values.chunks_mut(stride).zip((0..extent).cycle());
                slices.for_each(|(slice, at)| slice.fill(f64::from(u8::from(at % 3 == colour))));
                backend.write(system.direction, values)?;
                let product = hessian.times(backend, state, system.direction)?;
                backend.read(product, values)?;
                values.iter_mut().filter(|value| !value.is_finite()).for_each(|value| *value = 0.0);
                if number == 0 {
                    if colour == 0 {
                        *unit = values.iter().fold(f64::MIN_POSITIVE, |most, value| most.max(value.abs()));
                    }
                    row_sums.iter_mut().zip(&*values).for_each(|(sum, value)| *sum += (value / *unit) as f32);
                }
                let slices = fine.weights[number][fine.cells.clone()].chunks_mut(stride).zip(values.chunks(stride));
                for ((weights, values), at) in slices.zip((1..=extent).cycle()) {
                    if at % 3 == colour && at < extent {
                        weights
                            .iter_mut()
                            .zip(values)
                            .for_each(|(weight, value)| *weight = (-value / *unit).max(0.0) as f32);
                    }
                }
            }
        }
        for ((scale, sum), cell) in values.iter_mut().zip(row_sums).zip(fine.cells.clone()) {
            // Less than this is rounding, or negative curvature that a Laplacian cannot hold.
            *sum = if *sum > 4.0 * f32::EPSILON * fine.off_diagonal_sum(cell) { *sum } else { 0.0 };
            *scale = *unit * f64::from((*sum + fine.off_diagonal_sum(cell)).max(LEAST_DIAGONAL));
        }
        system.typical = values.iter().sum::<f64>() / values.len() as f64;
        backend.write(system.scale, values)
    }
}

impl Preconditioner for Multigrid {
    fn restrict(&mut self, backend: &mut dyn Backend, system: NewtonSystem) -> Result<()> {
        backend.read(system.shift, &mut self.values)?;
        let fine = &mut self.levels[0];
        let added = fine.diagonal[fine.cells.clone()].iter_mut().zip(&self.row_sums).zip(&self.values);
        added.for_each(|((diagonal, sum), shift)| *diagonal = sum + (shift / self.unit) as f32);
        fine.set_inverse(LEAST_DIAGONAL);
        let inverses = fine.inverse[fine.cells.clone()].iter_mut().zip(&self.values);
        inverses.for_each(|(inverse, &shift)| *inverse = if shift < 0.0 { 0.0 } else { *inverse });
        for depth in 1..self.levels.len() {
            let (finer, coarser) = self.levels.split_at_mut(depth);
            finer[depth - 1].coarsen(&mut coarser[0]);
        }
        Ok(())
    }

    /// One V-cycle.
    fn apply(&mut self, backend: &mut dyn Backend, residual: Vector, solution: Vector, size: f64) -> Result<f64> {
        let Self { levels, values, unit, .. } = self;
        backend.read(residual, values)?;
        let cells = levels[0].cells.clone();
        let [down, up] = [1.0 / size, size / *unit];
        let rhs = levels[0].rhs[cells.clone()].iter_mut().zip(&*values);
        rhs.for_each(|(rhs, value)| *rhs = (value * down) as f32);
        Arch::new().dispatch(Cycle(levels));
        let found = &levels[0].solution[cells];
        let mut sums = [0.0; PARTIAL_SUMS];
        for (values, found) in values.chunks_mut(PARTIAL_SUMS).zip(found.chunks(PARTIAL_SUMS)) {
            for ((value, &found), sum) in values.iter_mut().zip(found).zip(&mut sums) {
                *sum += std::mem::replace(value, up * f64::from(found)) * *value;
            }
        }
        backend.write(solution, values)?;
        Ok(sums.iter().sum())
    }
}
