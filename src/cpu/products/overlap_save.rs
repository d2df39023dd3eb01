//! A wide convolution by overlap-save: the output is cut into tiles, each of which is one circular correlation.
//!
//! The kernel is real, so two tiles share a transform as its real and imaginary parts. A transform's error is a share
//! of its largest entry. An output that is not far above that error is summed directly, so it has the right sign, an
//! exact 0 stays 0, and an infinity or NaN reaches only the outputs that read it.

use std::cell::RefCell;
use std::sync::OnceLock;

use pulp::Arch;
use rustfft::num_complex::Complex64;

use super::direct::DirectSums;
use super::fourier::Fourier;
use super::tiling::{Point, Tiling};
use crate::program::{Convolution, ConvolutionAxis};
use crate::simd::MAX_WIDTH;
use crate::workers::{Shared, Workers};

/// An output below this share of the largest that its tile could give has fewer than about six right digits.
const DOUBTFUL: f64 = 1.0 / (1_u64 << 32) as f64;
/// The longest side of a tile in one, two and more dimensions, unless the kernel needs more. Such a tile stays in L2.
const LONGEST_SIDES: [usize; 3] = [4096, 144, 32];
/// What copying and multiplying an entry costs, in passes of a transform.
const PASSES_BESIDE_TRANSFORM: f64 = 4.0;
/// What an entry costs in a pass of a transform and of its inverse, in terms of a direct sum.
const PASS_COST: f64 = 11.0;

thread_local! {
    /// A tile, and the scratch space of its transform.
    static TILE: RefCell<Vec<Complex64>> = RefCell::default();
}

pub struct OverlapSave {
    tiling: Tiling,
    /// Planned on first use, since another way may be cheaper.
    fourier: OnceLock<Fourier>,
    /// The kernel in row-major order, the sum of its magnitudes, and its spectrum.
    taps: Vec<f64>,
    weight: f64,
    spectrum: Vec<Complex64>,
}

/// The side of tile that makes the least work along an axis. Lengths of the form `2^a 3^b` have the fastest transforms.
fn best_side(axis: &ConvolutionAxis, longest: usize) -> usize {
    if axis.kernel_len == 1 {
        return 1;
    }
    let sides = (0..usize::BITS / 2).flat_map(|twos| [1, 3, 9].map(|threes: usize| threes << twos));
    let work = |side: usize| {
        let count = axis.output_len.div_ceil(side - axis.kernel_len + 1);
        (count * side) as f64 * ((side as f64).log2() + PASSES_BESIDE_TRANSFORM)
    };
    let allowed = axis.kernel_len..=longest.max(4 * axis.kernel_len);
    sides.filter(|side| allowed.contains(side)).min_by(|&a, &b| work(a).total_cmp(&work(b))).expect("one side fits")
}

impl OverlapSave {
    /// The convolved axes keep their order.
    pub fn new(mut convolution: Convolution) -> Self {
        // Rows of a tile run along the last axis, which should be convolved.
        convolution.axes.sort_by_key(|axis| axis.kernel_len > 1);
        let longest = LONGEST_SIDES[convolution.convolved().count().min(LONGEST_SIDES.len()) - 1];
        let sides = convolution.axes.iter().map(|axis| best_side(axis, longest)).collect();
        let tiling = Tiling::new(convolution, sides);
        Self { tiling, fourier: OnceLock::new(), taps: Vec::new(), weight: 0.0, spectrum: Vec::new() }
    }

    /// The time of a run, in terms of a direct sum.
    pub fn cost(&self) -> f64 {
        let len = self.tiling.tile_len() as f64;
        self.tiling.tiles.len().div_ceil(2) as f64 * len * PASS_COST * (len.log2() + PASSES_BESIDE_TRANSFORM)
    }

    pub fn set_kernel(&mut self, taps: Vec<f64>) {
        self.spectrum = self.with_tile(|fourier, tile, scratch| {
            self.tiling.tap_offsets().into_iter().zip(&taps).for_each(|(offset, &tap)| tile[offset].re = tap);
            fourier.spectrum(tile, scratch)
        });
        self.weight = taps.iter().map(|tap| tap.abs()).sum();
        self.taps = taps;
    }

    /// # Safety
    /// The output must be writable, and used by nothing else meanwhile.
    pub unsafe fn run(&self, signal: &[f64], output: &Shared<f64>, arch: Arch, workers: Workers) {
        let Tiling { convolution, sides, tiles } = &self.tiling;
        let mut pairs: Vec<_> = tiles.chunks(2).collect();
        workers.for_each(&mut pairs, |_, pair| {
            self.with_tile(|fourier, tile, scratch| {
                let largest =
                    (0..pair.len()).map(|part| self.load(signal, &pair[part], tile, part)).fold(0.0, f64::max);
                fourier.correlate(tile, &self.spectrum, scratch);
                let least_trusted = DOUBTFUL * self.weight * largest;
                // SAFETY: tiles have distinct outputs.
                let doubtful: Vec<_> = (0..pair.len())
                    .map(|part| unsafe { self.store(tile, part, &pair[part], least_trusted, output) })
                    .collect();
                for (first, doubtful) in pair.iter().zip(doubtful).filter(|(_, doubtful)| !doubtful.is_empty()) {
                    tile.fill(Complex64::ZERO);
                    self.load(signal, first, tile, 0);
                    let sums =
                        DirectSums::new(tile.iter().map(|z| z.re).collect(), sides, &convolution.kernel_extents());
                    for (position, index) in doubtful {
                        unsafe { output.part(index, 1)[0] = sums.at(position, &self.taps, arch) };
                    }
                }
            });
        });
    }

    /// Lends a tile of zeros, and scratch space.
    fn with_tile<T>(&self, work: impl FnOnce(&Fourier, &mut [Complex64], &mut [Complex64]) -> T) -> T {
        let fourier = self.fourier.get_or_init(|| Fourier::new(&self.tiling.sides));
        TILE.with_borrow_mut(|memory| {
            memory.clear();
            memory.resize(fourier.len() + fourier.scratch_len(), Complex64::ZERO);
            let (tile, scratch) = memory.split_at_mut(fourier.len());
            work(fourier, tile, scratch)
        })
    }

    /// Copies what the outputs from `first` on read into one part of a tile of zeros. Returns the largest magnitude.
    fn load(&self, signal: &[f64], first: &Point, tile: &mut [Complex64], part: usize) -> f64 {
        let rows = self.tiling.signal_rows(first);
        let tile: &mut [[f64; 2]] = bytemuck::cast_slice_mut(tile);
        let mut largest = [0.0; MAX_WIDTH];
        let mut gathered = Vec::new();
        rows.for_each(|to, from| {
            let row = if rows.stride == 1 {
                &signal[from..][..rows.width]
            } else {
                gathered.clear();
                gathered.extend((0..rows.width).map(|column| signal[rows.entry(from, column)]));
                &gathered
            };
            tile[to..].iter_mut().zip(row).for_each(|(entry, &value)| entry[part & 1] = value);
            // A NaN is passed over here, and makes every output doubtful by itself.
            let raise = |(most, value): (&mut f64, &f64)| *most = if value.abs() > *most { value.abs() } else { *most };
            let (vectors, rest) = row.as_chunks::<MAX_WIDTH>();
            vectors.iter().for_each(|vector| largest.iter_mut().zip(vector).for_each(raise));
            largest.iter_mut().zip(rest).for_each(raise);
        });
        largest.into_iter().fold(0.0, f64::max)
    }

    /// Copies the outputs from `first` on out of a tile. Returns where the doubtful ones are in the tile and the output.
    unsafe fn store(
        &self,
        tile: &[Complex64],
        part: usize,
        first: &Point,
        least_trusted: f64,
        output: &Shared<f64>,
    ) -> Vec<(usize, usize)> {
        let rows = self.tiling.output_rows(first);
        let tile: &[[f64; 2]] = bytemuck::cast_slice(tile);
        let mut doubtful = Vec::new();
        let is_trusted = |value: f64| (value.abs() >= least_trusted) & (value.abs() < f64::INFINITY);
        rows.for_each(|from, to| {
            let values = tile[from..][..rows.width].iter().map(|entry| entry[part & 1]);
            if rows.stride == 1 {
                let row = unsafe { output.part(to, rows.width) };
                row.iter_mut().zip(values.clone()).for_each(|(entry, value)| *entry = value);
                if row.iter().fold(true, |all, &value| all & is_trusted(value)) {
                    return;
                }
            }
            for (column, value) in values.enumerate() {
                unsafe { output.part(rows.entry(to, column), 1)[0] = value };
                if !is_trusted(value) {
                    doubtful.push((from + column, rows.entry(to, column)));
                }
            }
        });
        doubtful
    }
}
