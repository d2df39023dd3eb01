//! A convolution by direct sums over tiles, whole or as one pass for each factor of a separable kernel.

use super::tiled::{Tiled, counts, vector};
use crate::gpu::shader::constants;
use crate::program::{ArrayId, Convolution, ConvolutionAxis, DenseAxis, Graph, Source, Start};

/// A workgroup's outputs and taps in one, two and three dimensions. Each invocation has four outputs, and all that
/// they read fits the 16 KiB that WebGPU promises, in f64.
const TILES: [[[usize; 3]; 2]; 3] = [[[1, 1, 512], [1, 1, 256]], [[1, 16, 32], [1, 16, 16]], [[8; 3], [4; 3]]];
pub const MAX_DIMENSIONS: usize = TILES.len();
/// The taps in a block of a kernel that runs along one axis of several.
const FACTOR_BLOCK: usize = 16;
/// The blocks of taps that one workgroup sums.
const PIECE_BLOCKS: usize = 16;
/// What reading or writing a number in device memory costs, in terms of a sum in workgroup memory.
pub const MEMORY_COST: usize = 8;

/// A convolution as the shaders see it.
#[derive(Clone)]
pub struct Geometry {
    /// The signal and the kernel.
    pub operands: [Start; 2],
    /// The first ones have one entry, if there are fewer dimensions.
    pub axes: [ConvolutionAxis; 3],
    /// Over separate signals.
    pub loops: Vec<DenseAxis>,
    tile: [usize; 3],
    block: [usize; 3],
}

impl Geometry {
    pub fn new(Convolution { signal, kernel, axes, .. }: &Convolution) -> Self {
        let (mut convolved, separate): (Vec<ConvolutionAxis>, Vec<_>) =
            axes.iter().partition(|axis| axis.kernel_len > 1);
        convolved.sort_by_key(|axis| std::cmp::Reverse(axis.signal_stride.abs()));
        let [tile, block] = TILES[convolved.len() - 1];
        let single = ConvolutionAxis { output_len: 1, kernel_len: 1, signal_len: 1, first: 0, ..convolved[0] };
        let axes =
            std::array::from_fn(|axis| (axis + convolved.len()).checked_sub(3).map_or(single, |at| convolved[at]));
        let as_loop = |axis: ConvolutionAxis| DenseAxis {
            extent: axis.output_len,
            strides: [axis.signal_stride, 0, axis.output_stride],
        };
        Self { operands: [*signal, *kernel], axes, loops: separate.into_iter().map(as_loop).collect(), tile, block }
    }

    pub fn signal_count(&self) -> usize {
        self.loops.iter().map(|axis| axis.extent).product()
    }

    /// The extents and strides, and the functions for their points.
    pub fn declarations(&self) -> String {
        let axes = &self.axes;
        [
            &counts("OUTPUT_LENS", axes.map(|axis| axis.output_len)),
            &counts("KERNEL_LENS", axes.map(|axis| axis.kernel_len)),
            &counts("SIGNAL_LENS", axes.map(|axis| axis.signal_len)),
            &vector("FIRST", axes.map(|axis| axis.first as isize)),
            &vector("OUTPUT_STRIDES", axes.map(|axis| axis.output_stride)),
            &vector("KERNEL_STRIDES", axes.map(|axis| axis.kernel_stride)),
            &vector("SIGNAL_STRIDES", axes.map(|axis| axis.signal_stride)),
            include_str!("../../../shaders/products/points.wgsl"),
        ]
        .concat()
    }

    fn tiles(&self) -> [usize; 3] {
        [0, 1, 2].map(|axis| self.axes[axis].output_len.div_ceil(self.tile[axis]))
    }

    /// The work of summing every output directly, in terms of a sum. A tile costs the same however few it has.
    pub fn cost(&self) -> usize {
        let outputs = self.signal_count() * self.tiles().iter().chain(&self.tile).product::<usize>();
        let taps: usize = self.axes.iter().map(|axis| axis.kernel_len).product();
        outputs.saturating_mul(taps + 2 * MEMORY_COST)
    }

    pub fn every_output(&self) -> Tiled {
        self.tiled("convolution", include_str!("../../../shaders/products/every_output.wgsl"), false)
    }

    /// Sums the outputs that a transform has left at 0.
    pub fn doubtful_outputs(&self) -> Tiled {
        self.tiled("doubtful outputs", include_str!("../../../shaders/products/doubtful_outputs.wgsl"), true)
    }

    fn tiled(&self, name: &'static str, run: &str, reads_output: bool) -> Tiled {
        let blocks = [0, 1, 2].map(|axis| self.axes[axis].kernel_len.div_ceil(self.block[axis]));
        let block_count: usize = blocks.iter().product();
        let piece_count = block_count.div_ceil(PIECE_BLOCKS);
        let code = [
            &constants(&[("PIECE_BLOCKS", block_count.div_ceil(piece_count))]),
            &counts("TILE", self.tile),
            &counts("TILES", self.tiles()),
            &counts("BLOCK", self.block),
            &counts("BLOCKS", blocks),
            &self.declarations(),
            include_str!("../../../shaders/products/convolution.wgsl"),
            run,
        ];
        Tiled {
            name,
            code: code.concat(),
            operands: self.operands,
            tile_count: self.tiles().iter().product(),
            piece_count,
            loops: self.loops.clone(),
            cost: self.cost(),
            reads_output,
        }
    }

    /// A pass for each convolved axis in turn, with the array that it writes. The last writes `output`.
    pub fn passes(&self, graph: &mut Graph, factors: Vec<Vec<f64>>, output: ArrayId) -> Vec<(Self, ArrayId)> {
        // What lies between two passes is row-major, and is convolved along the axes so far.
        let mut between = self.clone();
        for axis in &mut between.axes {
            *axis = ConvolutionAxis { output_len: axis.signal_len, kernel_len: 1, first: 0, ..*axis };
        }
        let pass = |(along, factor): (usize, Vec<f64>)| {
            let mut pass = between.clone();
            pass.operands[1] = Start { array: graph.known_array(factor, Source::Constant), offset: 0 };
            let signal_stride = pass.axes[along].signal_stride;
            pass.axes[along] = ConvolutionAxis { kernel_stride: 1, signal_stride, ..self.axes[along] };
            pass.block = [0, 1, 2].map(|axis| if axis == along { FACTOR_BLOCK } else { 1 });
            if along == 2 {
                (0..3).for_each(|axis| pass.axes[axis].output_stride = self.axes[axis].output_stride);
                pass.loops.iter_mut().zip(&self.loops).for_each(|(own, whole)| own.strides[2] = whole.strides[2]);
                return (pass, output);
            }
            let mut len = 1;
            for (written, read) in pass.axes.iter_mut().zip(&mut between.axes).rev() {
                [written.output_stride, read.signal_stride] = [len as isize; 2];
                [read.output_len, read.signal_len] = [written.output_len; 2];
                len *= written.output_len;
            }
            for (written, read) in pass.loops.iter_mut().zip(&mut between.loops) {
                [written.strides[2], read.strides[0]] = [len as isize; 2];
                len *= written.extent;
            }
            between.operands[0] = Start { array: graph.array(len, Source::Variable), offset: 0 };
            (pass, between.operands[0].array)
        };
        (3 - factors.len()..3).zip(factors).map(pass).collect()
    }
}
