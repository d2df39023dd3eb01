//! A wide convolution by overlap-save: the output is cut into tiles, each of which is one circular correlation.
//!
//! The kernel is real, so two tiles share a transform as its real and imaginary parts. A transform's error is a share
//! of its largest entry. An output that is not far above that error is summed directly, so it has the right sign, an
//! exact 0 stays 0, and an infinity or NaN reaches only the outputs that read it.

use std::cell::RefCell;

use pulp::Arch;
use rustfft::num_complex::Complex64;

use super::direct::DirectSums;
use super::fourier::Fourier;
use crate::program::{Affine, ArrayId, Convolution, ConvolutionAxis, MAX_AXES, for_each_point};
use crate::workers::{Shared, Workers};

/// An output below this share of the largest that its tile could give has fewer than about six right digits.
const DOUBTFUL: f64 = 1.0 / (1_u64 << 32) as f64;
/// The longest side of a tile in one, two and more dimensions, unless the kernel needs more. Such a tile stays in L2.
const LONGEST_SIDES: [usize; 3] = [4096, 144, 32];
/// What copying and multiplying an entry costs, in passes of a transform.
const PASSES_BESIDE_TRANSFORM: f64 = 4.0;

type Point = [usize; MAX_AXES];

thread_local! {
    /// A tile, and the scratch space of its transform.
    static TILE: RefCell<Vec<Complex64>> = RefCell::default();
}

pub struct ConvolutionKernel {
    /// The places in memory.
    signal: usize,
    kernel: usize,
    output: usize,
    convolution: Convolution,
    /// The extents of a tile.
    sides: Vec<usize>,
    fourier: Fourier,
    /// The first output of each tile.
    tiles: Vec<Point>,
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

impl ConvolutionKernel {
    pub fn new(convolution: &Convolution, output: ArrayId, place: &mut dyn FnMut(ArrayId) -> usize) -> Self {
        let mut convolution = convolution.clone();
        // Rows of a tile run along the last axis, which should be convolved and contiguous.
        convolution.axes.sort_by_key(|axis| (axis.kernel_len > 1, std::cmp::Reverse(axis.signal_stride.abs())));
        let axes = &convolution.axes;
        let dimensions = axes.iter().filter(|axis| axis.kernel_len > 1).count();
        let longest = LONGEST_SIDES[dimensions.min(LONGEST_SIDES.len()) - 1];
        let sides: Vec<_> = axes.iter().map(|axis| best_side(axis, longest)).collect();
        let steps: Vec<_> = axes.iter().zip(&sides).map(|(axis, side)| side - axis.kernel_len + 1).collect();
        let counts: Vec<_> = axes.iter().zip(&steps).map(|(axis, &step)| axis.output_len.div_ceil(step)).collect();
        let mut tiles = Vec::new();
        for_each_point(&counts, |point| {
            tiles.push(std::array::from_fn(|axis| point[axis] * steps.get(axis).unwrap_or(&0)));
        });
        Self {
            signal: place(convolution.signal.array),
            kernel: place(convolution.kernel.array),
            output: place(output),
            convolution,
            fourier: Fourier::new(&sides),
            sides,
            tiles,
            taps: Vec::new(),
            weight: 0.0,
            spectrum: Vec::new(),
        }
    }

    /// # Safety
    /// `memory` must be live, and the output writable and used by nothing else meanwhile.
    pub unsafe fn run(&mut self, memory: &[Shared<f64>], changed: &[bool], arch: Arch, workers: Workers) {
        let [signal, kernel] =
            [self.signal, self.kernel].map(|place| unsafe { memory[place].slice(0, memory[place].len) });
        if changed[self.kernel] {
            self.set_kernel(kernel);
        }
        let mut pairs: Vec<_> = self.tiles.chunks(2).collect();
        workers.for_each(&mut pairs, |_, pair| {
            self.with_tile(|tile, scratch| {
                let largest =
                    (0..pair.len()).map(|part| self.load(signal, &pair[part], tile, part)).fold(0.0, f64::max);
                self.fourier.correlate(tile, &self.spectrum, scratch);
                let least_trusted = DOUBTFUL * self.weight * largest;
                let output = &memory[self.output];
                // SAFETY: tiles have distinct outputs.
                let doubtful: Vec<_> = (0..pair.len())
                    .map(|part| unsafe { self.store(tile, part, &pair[part], least_trusted, output) })
                    .collect();
                for (first, doubtful) in pair.iter().zip(doubtful).filter(|(_, doubtful)| !doubtful.is_empty()) {
                    tile.fill(Complex64::ZERO);
                    self.load(signal, first, tile, 0);
                    let sums =
                        DirectSums::new(tile.iter().map(|z| z.re).collect(), &self.sides, &self.kernel_extents());
                    for (position, index) in doubtful {
                        unsafe { output.part(index, 1)[0] = sums.at(position, &self.taps, arch) };
                    }
                }
            });
        });
    }

    fn kernel_extents(&self) -> Vec<usize> {
        self.convolution.axes.iter().map(|axis| axis.kernel_len).collect()
    }

    /// Lends a tile of zeros, and scratch space.
    fn with_tile<T>(&self, work: impl FnOnce(&mut [Complex64], &mut [Complex64]) -> T) -> T {
        TILE.with_borrow_mut(|memory| {
            memory.clear();
            memory.resize(self.fourier.len() + self.fourier.scratch_len(), Complex64::ZERO);
            let (tile, scratch) = memory.split_at_mut(self.fourier.len());
            work(tile, scratch)
        })
    }

    fn set_kernel(&mut self, kernel: &[f64]) {
        let Convolution { kernel: start, axes, .. } = &self.convolution;
        let in_tile = Affine::row_major(&self.sides);
        let mut taps = Vec::new();
        self.spectrum = self.with_tile(|tile, scratch| {
            for_each_point(&self.kernel_extents(), |point| {
                let distance: isize =
                    axes.iter().zip(point).map(|(axis, &tap)| axis.kernel_stride * tap as isize).sum();
                let tap = kernel[start.offset.wrapping_add_signed(distance)];
                tile[in_tile.at(point) as usize].re = tap;
                taps.push(tap);
            });
            self.fourier.spectrum(tile, scratch)
        });
        self.weight = taps.iter().map(|tap| tap.abs()).sum();
        self.taps = taps;
    }

    /// Copies what the outputs from `first` on read into one part of a tile of zeros. Returns the largest magnitude.
    fn load(&self, signal: &[f64], first: &Point, tile: &mut [Complex64], part: usize) -> f64 {
        let Convolution { signal: start, axes, .. } = &self.convolution;
        let in_tile = Affine::row_major(&self.sides);
        let mut corner = Point::default();
        let mut extents = Vec::new();
        let mut offset = start.offset as isize;
        for (number, axis) in axes.iter().enumerate() {
            let origin = axis.first + first[number] as i64;
            let inside = origin.max(0)..(axis.signal_len as i64).min(origin + self.sides[number] as i64);
            corner[number] = (inside.start - origin) as usize;
            extents.push((inside.end - inside.start).max(0) as usize);
            offset += inside.start as isize * axis.signal_stride;
        }
        let (&width, rows) = extents.split_last().expect("a convolution has an axis");
        let stride = axes[rows.len()].signal_stride;
        let tile: &mut [[f64; 2]] = bytemuck::cast_slice_mut(tile);
        // The bits of magnitudes are ordered as the magnitudes are, and their maximum takes no branch.
        let mut largest = 0;
        for_each_point(if width > 0 { rows } else { &[0] }, |row| {
            let from = offset + axes.iter().zip(row).map(|(axis, &at)| axis.signal_stride * at as isize).sum::<isize>();
            let to = &mut tile[(in_tile.at(&corner) + in_tile.at(row)) as usize..][..width];
            for (column, entry) in to.iter_mut().enumerate() {
                let value = signal[(from + column as isize * stride) as usize];
                entry[part & 1] = value;
                largest = largest.max(value.abs().to_bits());
            }
        });
        f64::from_bits(largest)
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
        let axes = &self.convolution.axes;
        let in_tile = Affine::row_major(&self.sides);
        let count = |(number, axis): (usize, &ConvolutionAxis)| {
            (self.sides[number] - axis.kernel_len + 1).min(axis.output_len - first[number])
        };
        let extents: Vec<_> = axes.iter().enumerate().map(count).collect();
        let (&width, rows) = extents.split_last().expect("a convolution has an axis");
        let stride = axes[rows.len()].output_stride as usize;
        let tile: &[[f64; 2]] = bytemuck::cast_slice(tile);
        let mut doubtful = Vec::new();
        for_each_point(rows, |row| {
            let from = in_tile.at(row) as usize;
            let to: usize =
                (0..axes.len()).map(|axis| axes[axis].output_stride as usize * (first[axis] + row[axis])).sum();
            for (column, entry) in tile[from..from + width].iter().enumerate() {
                let value = entry[part & 1];
                unsafe { output.part(to + column * stride, 1)[0] = value };
                if !(least_trusted..f64::INFINITY).contains(&value.abs()) {
                    doubtful.push((from + column, to + column * stride));
                }
            }
        });
        doubtful
    }
}
