//! Convolutions: sums in which one operand, the signal, is read at an output's index plus or minus a summed index.

use super::inequality;
use super::operand::{Operands, Start, axes_of, maps_in};
use super::separable::separate;
use crate::program::{Affine, Graph, MAX_AXES, NodeId, for_each_point};

/// With so many taps for each dimension, a convolution is wide.
const WIDE_TAPS: usize = 48;
/// In two or more dimensions, the taps from which a kernel of its own is faster than a stage.
const MIN_TAPS: usize = 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConvolutionAxis {
    pub output_len: usize,
    pub kernel_len: usize,
    pub signal_len: usize,
    /// Tap `p` of output `i` reads the signal at `first + i + p`, and 0 outside it.
    pub first: i64,
    pub output_stride: isize,
    pub kernel_stride: isize,
    pub signal_stride: isize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Convolution {
    pub signal: Start,
    pub kernel: Start,
    /// An axis whose kernel has one tap numbers separate signals, such as colours.
    pub axes: Vec<ConvolutionAxis>,
    /// Whether the kernel is spelt as a product of factors with one axis each, and so is separable at any values.
    pub is_outer_product: bool,
}

impl Convolution {
    /// The axes with more than one tap.
    pub fn convolved(&self) -> impl Iterator<Item = &ConvolutionAxis> {
        self.axes.iter().filter(|axis| axis.kernel_len > 1)
    }

    pub fn kernel_extents(&self) -> Vec<usize> {
        self.axes.iter().map(|axis| axis.kernel_len).collect()
    }

    pub fn tap_count(&self) -> usize {
        self.axes.iter().map(|axis| axis.kernel_len).product()
    }

    pub fn is_wide(&self) -> bool {
        self.tap_count() >= WIDE_TAPS * self.convolved().count()
    }

    /// The taps in row-major order, from the values of the kernel's array.
    pub fn taps(&self, values: &[f64]) -> Vec<f64> {
        let mut at = Affine::constant(self.kernel.offset);
        at.strides.iter_mut().zip(&self.axes).for_each(|(stride, axis)| *stride = axis.kernel_stride as i32);
        let mut taps = Vec::with_capacity(self.tap_count());
        for_each_point(&self.kernel_extents(), |tap| taps.push(values[at.at(tap) as usize]));
        taps
    }

    /// A kernel for each convolved axis, if the `taps` are separable.
    pub fn factors(&self, taps: &[f64]) -> Option<Vec<Vec<f64>>> {
        separate(taps, &self.convolved().map(|axis| axis.kernel_len).collect::<Vec<_>>())
    }
}

/// The axes of a sum, where the signal depends on `output + sign * tap` alone.
pub(super) struct Pairing {
    /// For each axis of the output, its summed axis and the sign, if it has one.
    taps: Vec<(usize, Option<(usize, i64)>)>,
}

impl Pairing {
    /// Pairs as many summed axes as can be. `maps` are those of the signal and of the sum's inequalities.
    pub fn of(maps: &[Affine], signal_axes: u8, summed: u8) -> Self {
        let mut unpaired: Vec<_> = (0..MAX_AXES).filter(|axis| summed >> axis & 1 == 1).collect();
        let mut pair = |output: usize| {
            let moves_with = |&(tap, sign): &(usize, i64)| {
                maps.iter().all(|at| i64::from(at.strides[tap]) == sign * i64::from(at.strides[output]))
            };
            let found = unpaired.iter().flat_map(|&tap| [(tap, 1), (tap, -1)]).find(moves_with);
            unpaired.retain(|&tap| found.is_none_or(|(paired, _)| paired != tap));
            (output, found)
        };
        Self { taps: (0..MAX_AXES).filter(|axis| (signal_axes & !summed) >> axis & 1 == 1).map(&mut pair).collect() }
    }

    pub fn dimensions(&self) -> usize {
        self.taps.iter().filter(|(_, tap)| tap.is_some()).count()
    }
}

/// The parts of a sum that may be a convolution.
pub(super) struct Candidate<'a> {
    pub signal: &'a [NodeId],
    pub kernel: &'a [NodeId],
    pub inequalities: &'a [Affine],
    pub extents: &'a [usize],
    pub summed: u8,
    pub output: Affine,
}

impl Candidate<'_> {
    pub fn pairing(&self, graph: &Graph) -> Pairing {
        let maps = [maps_in(graph, self.signal).as_slice(), self.inequalities].concat();
        Pairing::of(&maps, axes_of(graph, self.signal), self.summed)
    }

    /// `None` also if a stage is faster.
    pub fn convolution(&self, graph: &mut Graph, operands: &mut Operands, pairing: &Pairing) -> Option<Convolution> {
        let &Self { extents, summed, output, .. } = self;
        let paired = || pairing.taps.iter().filter_map(|&(axis, tap)| Some((extents[axis], extents[tap?.0])));
        let output_count: usize = paired().map(|(outputs, _)| outputs).product();
        let tap_count: usize = paired().map(|(_, taps)| taps).product();
        let dimensions = pairing.dimensions();
        let min_taps = if dimensions == 1 { WIDE_TAPS } else { MIN_TAPS };
        if dimensions != summed.count_ones() as usize
            || axes_of(graph, self.kernel) & !summed != 0
            || output_count < WIDE_TAPS * dimensions
            || tap_count < min_taps
        {
            return None;
        }
        let points = extents.iter().product();
        let mut kernel = if self.kernel.is_empty() {
            // A plain sum over a window has a kernel of ones.
            let one = graph.constant(1.0);
            operands.store(graph, &[one], extents)?
        } else {
            operands.view(graph, self.kernel, extents, points)?
        };
        let is_outer_product = dimensions > 1 && self.kernel.iter().all(|&id| graph.axes(id).count_ones() == 1);

        // The signal gets a domain of its own, whose coordinate takes the place of the output's, with the tap at 0.
        let mut coordinates = [Affine::default(); MAX_AXES];
        let mut signal_extents = Vec::new();
        let mut axes = Vec::new();
        let mut inequalities = self.inequalities.to_vec();
        for (position, &(axis, tap)) in pairing.taps.iter().enumerate() {
            let kernel_len = tap.map_or(1, |(tap, _)| extents[tap]);
            let mut kernel_stride = tap.map_or(0, |(tap, _)| kernel.stride(tap));
            let mut least = 0;
            if let Some((_, -1)) = tap {
                least = 1 - kernel_len as i64;
                kernel.at.offset -= least * kernel_stride as i64;
                kernel_stride = -kernel_stride;
            }
            let mut range = least..least + (extents[axis] + kernel_len - 1) as i64;
            let own_axes = 1 << axis | tap.map_or(0, |(tap, _)| 1 << tap);
            for at in inequalities.extract_if(.., |at| at.axes() == own_axes) {
                inequality::narrow(&mut range, at.offset, at.strides[axis].into());
            }
            let signal_len = usize::try_from(range.end - range.start).ok().filter(|&len| len > 0)?;
            coordinates[axis] = Affine::axis(position).shifted(range.start);
            signal_extents.push(signal_len);
            axes.push(ConvolutionAxis {
                output_len: extents[axis],
                kernel_len,
                signal_len,
                first: least - range.start,
                output_stride: output.strides[axis] as isize,
                kernel_stride,
                signal_stride: 0,
            });
        }
        if !inequalities.is_empty() {
            return None;
        }
        let factors = self.signal.iter().map(|&id| graph.substitute(id, &coordinates)).collect::<Option<Vec<_>>>()?;
        let signal = operands.view(graph, &factors, &signal_extents, points)?;
        axes.iter_mut().enumerate().for_each(|(position, axis)| axis.signal_stride = signal.stride(position));
        Some(Convolution { signal: signal.start(), kernel: kernel.start(), axes, is_outer_product })
    }
}
