//! Runs a convolution in the cheapest way that its kernel allows, and chooses again whenever the kernel changes.

use pulp::Arch;

use super::overlap_save::OverlapSave;
use super::passes::Passes;
use crate::program::{ArrayId, Convolution};
use crate::workers::{Shared, Workers};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Way {
    Direct,
    Separated,
    Fourier,
}

pub struct ConvolutionKernel {
    /// The places in memory.
    signal: usize,
    kernel: usize,
    output: usize,
    convolution: Convolution,
    way: Way,
    passes: Passes,
    overlap_save: OverlapSave,
}

impl ConvolutionKernel {
    pub fn new(convolution: &Convolution, output: ArrayId, place: &mut dyn FnMut(ArrayId) -> usize) -> Self {
        let mut convolution = convolution.clone();
        convolution.axes.retain(|axis| axis.output_len > 1 || axis.kernel_len > 1);
        convolution.axes.sort_by_key(|axis| std::cmp::Reverse(axis.signal_stride.abs()));
        Self {
            signal: place(convolution.signal.array),
            kernel: place(convolution.kernel.array),
            output: place(output),
            way: Way::Direct,
            passes: Passes::new(convolution.clone()),
            overlap_save: OverlapSave::new(convolution.clone()),
            convolution,
        }
    }

    /// # Safety
    /// `memory` must be live, and the output writable and used by nothing else meanwhile.
    pub unsafe fn run(&mut self, memory: &[Shared<f64>], changed: &[bool], arch: Arch, workers: Workers) {
        let [signal, kernel] =
            [self.signal, self.kernel].map(|place| unsafe { memory[place].slice(0, memory[place].len) });
        if changed[self.kernel] {
            self.way = self.set_kernel(self.convolution.taps(kernel));
        }
        let output = &memory[self.output];
        match self.way {
            Way::Direct | Way::Separated => unsafe { self.passes.run(signal, output, arch, workers) },
            Way::Fourier => unsafe { self.overlap_save.run(signal, output, arch, workers) },
        }
    }

    fn set_kernel(&mut self, taps: Vec<f64>) -> Way {
        let [direct, separated, fourier] =
            [self.passes.whole_cost(), self.passes.separated_cost(), self.overlap_save.cost()];
        if separated < direct.min(fourier)
            && let Some(factors) = self.convolution.factors(&taps)
        {
            self.passes.set_factors(factors);
            Way::Separated
        } else if direct <= fourier {
            self.passes.set_kernel(taps);
            Way::Direct
        } else {
            self.overlap_save.set_kernel(taps);
            Way::Fourier
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::program::{Affine, ConvolutionAxis, Graph, Source, Start, for_each_point};

    /// On row-major arrays, with an output as large as the signal and zeros beyond its edges.
    fn centred(lens: &[usize], kernel_lens: &[usize]) -> ConvolutionKernel {
        let mut graph = Graph::default();
        let arrays = [(); 3].map(|()| graph.array(1, Source::Variable));
        let stride = |lens, axis: usize| Affine::row_major(lens).strides[axis] as isize;
        let axis = |axis: usize| ConvolutionAxis {
            output_len: lens[axis],
            kernel_len: kernel_lens[axis],
            signal_len: lens[axis],
            first: -(kernel_lens[axis] as i64 / 2),
            output_stride: stride(lens, axis),
            kernel_stride: stride(kernel_lens, axis),
            signal_stride: stride(lens, axis),
        };
        let [signal, kernel, _] = arrays.map(|array| Start { array, offset: 0 });
        let axes = (0..lens.len()).map(axis).collect();
        let place = &mut |array| arrays.iter().position(|&other| other == array).unwrap();
        ConvolutionKernel::new(&Convolution { signal, kernel, axes, is_outer_product: false }, arrays[2], place)
    }

    #[test]
    fn the_way_follows_the_width_and_the_values() {
        let way = |width: usize, tap: fn(f64, f64) -> f64| {
            let taps = (0..width * width).map(|at| tap((at / width) as f64, (at % width) as f64)).collect();
            centred(&[512; 2], &[width; 2]).set_kernel(taps)
        };
        let ways = |tap| [5, 31, 101].map(|width| way(width, tap));
        assert_eq!(ways(|p, q| (-(p * p + q * q) / 99.0).exp()), [Way::Separated, Way::Separated, Way::Fourier]);
        assert_eq!(ways(|p, q| 1.0 / (1.0 + p + q)), [Way::Direct, Way::Fourier, Way::Fourier]);
    }

    #[test]
    fn every_way_gives_the_same_sums_over_many_tiles() {
        let shapes: [[&[usize]; 2]; 4] =
            [[&[20_000], &[9]], [&[70, 301], &[6, 5]], [&[50, 131, 3], &[3, 4, 1]], [&[35, 21, 40], &[4, 2, 3]]];
        for [lens, kernel_lens] in shapes {
            let mut kernel = centred(lens, kernel_lens);
            let signal: Vec<_> = (0..lens.iter().product()).map(|at: usize| (at * at % 1009) as f64).collect();
            let mut taps = Vec::new();
            for_each_point(kernel_lens, |&[p, q, r, ..]| taps.push(((p + 1) * (2 * q + 1) * (3 - r)) as f64));
            let mut found = [(); 3].map(|()| vec![f64::NAN; signal.len()]);
            let [direct, separated, fourier] = found.each_mut().map(|output| Shared::writable(output));
            kernel.passes.set_kernel(taps.clone());
            unsafe { kernel.passes.run(&signal, &direct, Arch::new(), Workers::new(Some(3))) };
            kernel.passes.set_factors(kernel.convolution.factors(&taps).unwrap_or(vec![taps.clone()]));
            unsafe { kernel.passes.run(&signal, &separated, Arch::new(), Workers::new(Some(3))) };
            kernel.overlap_save.set_kernel(taps);
            unsafe { kernel.overlap_save.run(&signal, &fourier, Arch::new(), Workers::new(Some(3))) };
            let [direct, others @ ..] = &found;
            for other in others {
                assert!(direct.iter().zip(other).all(|(a, b)| (a - b).abs() <= 1e-12 * a), "{lens:?}");
            }
        }
    }
}
