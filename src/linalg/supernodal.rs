//! The numeric phase of a supernodal `L D L'` factorisation, on any number of threads.
//!
//! It is left-looking (Ng and Peyton, 1993): a panel subtracts its descendants' updates in a fixed order, and is then
//! factorised. Separate subtrees run side by side, and so do the tiles of a tall panel, which follow from its height
//! alone. So the threads decide when an entry is computed, and never how.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use faer::dyn_stack::MemStack;
use faer::linalg::cholesky::ldlt::factor::cholesky_in_place;
use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::triangular_solve::solve_unit_lower_triangular_in_place;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatMut, MatRef, Par};

use super::panels::{PANEL_WIDTH, Panel, Panels, Update};
use crate::workers::{Shared, Workers};

/// The most rows in a tile. Each tile scales the shared rows of an update again, so short ones would cost more.
const TILE_HEIGHT: usize = 4 * PANEL_WIDTH;
/// The rows that a matrix kernel takes at once divide this.
const KERNEL_HEIGHT: usize = 24;
/// The multiplications that repay waking the threads.
pub const THREADED_WORK: usize = 40_000_000;
/// The leaves are handed out in so many runs for each thread. Neighbours share ancestors, so a run stays in one cache.
const RUNS_PER_THREAD: usize = 16;
/// The values that a thread clears or copies at a time.
const CHUNK_LEN: usize = 1 << 16;
/// From so many columns on, leaving out a product's upper triangle repays a second call.
const WIDE: usize = 32;

/// Fills `factor` in faer's layout. False, and the factor is of no use, if a pivot is 0 or not finite, or with
/// `is_definite` if one is negative.
pub fn factorize(panels: &Panels, values: &[f64], factor: &mut [f64], is_definite: bool, workers: Workers) -> bool {
    let workers = if panels.work() < THREADED_WORK { Workers::ONE } else { workers };
    workers.for_each(&mut Vec::from_iter(factor.chunks_mut(CHUNK_LEN)), |_, chunk| chunk.fill(0.0));
    let factor = Shared::writable(factor);
    workers.map(values.chunks(CHUNK_LEN).zip(panels.places.chunks(CHUNK_LEN)), |(values, places)| {
        // SAFETY: each entry has a place of its own.
        values.iter().zip(places).for_each(|(&value, &place)| unsafe { factor.part(place as usize, 1)[0] = value });
    });

    let waiting = panels.list.iter().map(|panel| AtomicUsize::new(panel.child_count)).collect();
    let numeric = Numeric { panels, factor, is_definite, workers, waiting, has_failed: AtomicBool::new(false) };
    let leaves: Vec<_> = panels.list.iter().filter(|panel| panel.child_count == 0).collect();
    let runs: Vec<_> = leaves.chunks(leaves.len().div_ceil(RUNS_PER_THREAD * workers.count()).max(1)).collect();
    let next = AtomicUsize::new(0);
    workers.map(0..workers.count(), |_| {
        let mut positions = vec![0; panels.column_count];
        while let Some(run) = runs.get(next.fetch_add(1, Ordering::Relaxed)) {
            run.iter().for_each(|leaf| numeric.climb(leaf, &mut positions));
        }
    });
    !numeric.has_failed.into_inner()
}

struct Numeric<'a> {
    panels: &'a Panels,
    factor: Shared<f64>,
    is_definite: bool,
    workers: Workers,
    /// The children of each panel that are not yet factorised.
    waiting: Vec<AtomicUsize>,
    has_failed: AtomicBool,
}

impl<'a> Numeric<'a> {
    /// Factorises a leaf, and then each ancestor that waits for no other child.
    fn climb(&self, mut panel: &'a Panel, positions: &mut [u32]) {
        while !self.has_failed.load(Ordering::Relaxed) {
            (0..).zip(self.panels.rows(panel)).for_each(|(position, &row)| positions[row as usize] = position);
            self.eliminate(panel, positions);
            match panel.parent {
                Some(parent) if self.waiting[parent].fetch_sub(1, Ordering::AcqRel) == 1 => {
                    panel = &self.panels.list[parent];
                }
                _ => return,
            }
        }
    }

    /// Factorises a panel whose descendants are done. `positions` has the place of each of its rows within it.
    fn eliminate(&self, panel: &Panel, positions: &[u32]) {
        let width = panel.width;
        let mut tiles = tiles(panel.height());
        self.workers.for_each(&mut tiles, |_, rows| {
            // SAFETY: one thread climbs to a panel, and its tiles do not overlap.
            let mut tile = unsafe { self.block_mut(panel, rows.clone()) };
            SCRATCH.with_borrow_mut(|scratch| {
                for update in &panel.updates {
                    self.subtract(update, tile.rb_mut(), &self.panels.rows(panel)[rows.clone()], positions, scratch);
                }
            });
            if rows.start == 0 && !factorize_diagonal(tile.subrows_mut(0, width), self.is_definite) {
                self.has_failed.store(true, Ordering::Relaxed);
            }
        });
        self.workers.for_each(&mut tiles, |_, rows| {
            // SAFETY: as above, and the diagonal block is only read from now on.
            let (diagonal, mut tile) =
                unsafe { (self.block(panel, 0..width), self.block_mut(panel, rows.start.max(width)..rows.end)) };
            solve_unit_lower_triangular_in_place(diagonal, tile.rb_mut().transpose_mut(), Par::Seq);
            for j in 0..width {
                let reciprocal = 1.0 / diagonal[(j, j)];
                column_mut(tile.rb_mut(), j).iter_mut().for_each(|entry| *entry *= reciprocal);
            }
        });
    }

    /// Subtracts a descendant's `L D L'` from a tile, which has the given rows.
    fn subtract(&self, update: &Update, mut tile: MatMut<f64>, rows: &[u32], positions: &[u32], scratch: &mut Scratch) {
        let Update { source, shared } = update;
        let source = &self.panels.list[*source];
        let own = self.panels.rows(source);
        let span = own.partition_point(|&row| row < rows[0])..own.partition_point(|&row| row <= rows[rows.len() - 1]);
        if span.is_empty() {
            return;
        }
        // SAFETY: a descendant is finished, and is only read.
        let block = unsafe { self.block(source, 0..own.len()) };
        let left = block.get(span.clone(), ..);
        let mut right = MatMut::from_column_major_slice_mut(
            &mut scratch.right[..shared.len() * source.width],
            shared.len(),
            source.width,
        );
        for j in 0..source.width {
            let entries = column(block, j);
            let scaled = column_mut(right.rb_mut(), j).iter_mut().zip(&entries[shared.clone()]);
            scaled.for_each(|(scaled, entry)| *scaled = entry * entries[j]);
        }
        let right = right.rb().transpose();

        let is_on_diagonal = span.start == shared.start;
        let top = positions[rows[0] as usize];
        let columns = &own[shared.clone()];
        let down = &mut scratch.down;
        down.clear();
        down.extend(own[span].iter().map(|&row| positions[row as usize] - top));
        let (height, width) = (down.len(), columns.len());
        let is_consecutive = |list: &[u32]| (list[list.len() - 1] - list[0]) as usize == list.len() - 1;
        if is_consecutive(down) && is_consecutive(columns) {
            let target = tile.submatrix_mut(down[0] as usize, positions[columns[0] as usize] as usize, height, width);
            return negated_product(target, Accum::Add, left, right, is_on_diagonal);
        }
        let mut product = MatMut::from_column_major_slice_mut(&mut scratch.product[..height * width], height, width);
        negated_product(product.rb_mut(), Accum::Replace, left, right, is_on_diagonal);
        for (j, &target) in columns.iter().enumerate() {
            let target = column_mut(tile.rb_mut(), positions[target as usize] as usize);
            let first = if is_on_diagonal { j } else { 0 };
            let entries = down[first..].iter().zip(&column(product.rb(), j)[first..]);
            entries.for_each(|(&i, entry)| target[i as usize] += entry);
        }
    }

    /// Some rows of a panel.
    ///
    /// # Safety
    /// No one may write them meanwhile.
    unsafe fn block(&self, panel: &Panel, rows: Range<usize>) -> MatRef<'a, f64> {
        let first = self.factor.start.wrapping_add(panel.offset + rows.start);
        unsafe { MatRef::from_raw_parts(first, rows.len(), panel.width, 1, panel.stride as isize) }
    }

    /// # Safety
    /// No one else may use the rows meanwhile.
    unsafe fn block_mut(&self, panel: &Panel, rows: Range<usize>) -> MatMut<'a, f64> {
        unsafe { self.block(panel, rows).const_cast() }
    }
}

/// The parts of an update: the source's shared rows times its pivots, the product, and where its rows go.
struct Scratch {
    right: Vec<f64>,
    product: Vec<f64>,
    down: Vec<u32>,
}

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::new(Scratch {
        right: vec![0.0; PANEL_WIDTH * PANEL_WIDTH],
        product: vec![0.0; TILE_HEIGHT * PANEL_WIDTH],
        down: Vec::new(),
    });
}

/// The rows of a panel in one tile or an even number of them. The first holds the whole diagonal block.
fn tiles(height: usize) -> Vec<Range<usize>> {
    let count = if height <= 2 * PANEL_WIDTH { 1 } else { height.div_ceil(TILE_HEIGHT).next_multiple_of(2) };
    let step = height.div_ceil(count).next_multiple_of(KERNEL_HEIGHT);
    (0..height).step_by(step).map(|top| top..height.min(top + step)).collect()
}

/// Adds or stores `-left right`. With `is_lower`, the entries above the diagonal may be left out.
fn negated_product(target: MatMut<f64>, accum: Accum, left: MatRef<f64>, right: MatRef<f64>, is_lower: bool) {
    use BlockStructure::{Rectangular, TriangularLower};
    if !is_lower || right.ncols() < WIDE {
        return matmul(target, accum, left, right, -1.0, Par::Seq);
    }
    let (square, rest) = target.split_at_row_mut(right.ncols());
    let (top, bottom) = left.split_at_row(right.ncols());
    triangular::matmul(square, TriangularLower, accum, top, Rectangular, right, Rectangular, -1.0, Par::Seq);
    matmul(rest, accum, bottom, right, -1.0, Par::Seq);
}

fn factorize_diagonal(mut block: MatMut<f64>, is_definite: bool) -> bool {
    // faer keeps the pivots here, and aligns them.
    let mut memory = [std::mem::MaybeUninit::<f64>::uninit(); 2 * PANEL_WIDTH];
    let stack = MemStack::new_any(&mut memory);
    cholesky_in_place(block.rb_mut(), Default::default(), Par::Seq, stack, Default::default()).is_ok()
        && block.diagonal().column_vector().iter().all(|&pivot| pivot.is_finite() && (pivot > 0.0 || !is_definite))
}

fn column(matrix: MatRef<'_, f64>, j: usize) -> &[f64] {
    matrix.col(j).try_as_col_major().expect("columns are contiguous").as_slice()
}

fn column_mut(matrix: MatMut<'_, f64>, j: usize) -> &mut [f64] {
    matrix.col_mut(j).try_as_col_major_mut().expect("columns are contiguous").as_slice_mut()
}
