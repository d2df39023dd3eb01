//! A convolution by overlap-save, as the sweeps of `shaders/products/fourier.wgsl`.

use std::f64::consts::PI;
use std::ops::Range;

use super::direct::{Geometry, MEMORY_COST};
use super::tiled::{ProductKernel, counts, open, origin, reader, writer};
use crate::error::Result;
use crate::gpu::float::Float;
use crate::gpu::layout::{Layout, Store};
use crate::gpu::shader::constants;
use crate::program::{ArrayId, Graph, Source, for_each_point};

/// The workgroup memory for the entries of a sweep: half of what WebGPU promises.
const LOCAL_BYTES: usize = 8192;
/// A workgroup reads runs of at least `2^LOW_BITS` entries, which fill a cache line.
const LOW_BITS: usize = 3;
/// A tile has at most `2^MAX_BITS` entries, which fill one binding in f32.
const MAX_BITS: usize = 24;
/// What an entry costs in a round of butterflies, in terms of a sum.
const ROUND_COST: usize = 6;

pub struct Fourier<'a> {
    geometry: &'a Geometry,
    float: Float,
    /// The logarithms of the sides of a tile.
    side_bits: [usize; 3],
}

/// One dispatch.
struct Sweep {
    bits: Range<usize>,
    /// Number 0 is the kernel's.
    transforms: Range<usize>,
    /// One that goes both ways multiplies by the kernel's spectrum in between.
    goes_forward: bool,
    goes_back: bool,
}

impl Sweep {
    /// For each entry, which is read and written as two numbers.
    fn cost(&self) -> usize {
        let rounds = self.bits.len() * (usize::from(self.goes_forward) + usize::from(self.goes_back));
        rounds * ROUND_COST + 4 * MEMORY_COST
    }
}

fn bits_for(len: usize) -> usize {
    len.next_power_of_two().ilog2() as usize
}

/// The logarithm of the entries that a workgroup holds.
fn local_bits(float: Float) -> usize {
    bits_for(LOCAL_BYTES / (2 * float.byte_len()))
}

/// The share of the largest output that a tile could give, below which one is summed directly. Those above it have
/// about three right digits at the least in f32, and six in f64.
fn doubtful(float: Float) -> f64 {
    float.epsilon() * f64::from(if float == Float::F32 { 1 << 11 } else { 1 << 20 })
}

/// `exp(-i pi j / 2^level)` is entry `2^level + j`, for `j < 2^level`. WGSL's own sines may have only three digits.
fn twiddles(level_count: usize) -> Vec<f64> {
    let root = |entry: usize| {
        let half = 1_usize << entry.max(1).ilog2();
        let (sin, cos) = (PI * (entry % half) as f64 / half as f64).sin_cos();
        [cos, -sin]
    };
    (0..1 << level_count).flat_map(root).collect()
}

impl<'a> Fourier<'a> {
    /// With the tiles that make the least work. `None` if the kernel fits in none.
    pub fn best(geometry: &'a Geometry, float: Float) -> Option<Self> {
        let least = geometry.axes.map(|axis| bits_for(axis.kernel_len));
        let choices = geometry.axes.map(|axis| if axis.kernel_len > 1 { MAX_BITS } else { 1 });
        let mut candidates = Vec::new();
        for_each_point(&choices, |more| {
            let candidate = Self { geometry, float, side_bits: [0, 1, 2].map(|axis| least[axis] + more[axis]) };
            candidates.extend((local_bits(float)..=MAX_BITS).contains(&candidate.bits()).then_some(candidate));
        });
        candidates.into_iter().min_by_key(Self::cost)
    }

    fn bits(&self) -> usize {
        self.side_bits.iter().sum()
    }

    fn tiles(&self) -> [usize; 3] {
        let axes = &self.geometry.axes;
        [0, 1, 2].map(|axis| axes[axis].output_len.div_ceil((1 << self.side_bits[axis]) - axes[axis].kernel_len + 1))
    }

    fn tile_count(&self) -> usize {
        self.geometry.signal_count() * self.tiles().iter().product::<usize>()
    }

    fn transform_count(&self) -> usize {
        1 + self.tile_count().div_ceil(2)
    }

    fn sweeps(&self) -> Vec<Sweep> {
        let local = local_bits(self.float);
        let count = self.transform_count();
        let longest = local - LOW_BITS;
        let high = (local..self.bits()).step_by(longest).map(|first| first..self.bits().min(first + longest));
        let forward = |bits, transforms| Sweep { bits, transforms, goes_forward: true, goes_back: false };
        let mut sweeps: Vec<_> = high.clone().rev().map(|bits| forward(bits, 0..count)).collect();
        sweeps.extend([forward(0..local, 0..1), Sweep { goes_back: true, ..forward(0..local, 1..count) }]);
        sweeps.extend(high.map(|bits| Sweep { bits, transforms: 1..count, goes_forward: false, goes_back: true }));
        sweeps
    }

    /// The work of all sweeps, in terms of a sum.
    pub fn cost(&self) -> usize {
        let of_sweep = |sweep: &Sweep| sweep.transforms.len() * sweep.cost();
        self.sweeps().iter().map(of_sweep).sum::<usize>().saturating_mul(1 << self.bits())
    }

    /// They leave the doubtful outputs at 0.
    pub fn kernels(&self, graph: &mut Graph, layout: &mut Layout, output: ArrayId) -> Result<Vec<ProductKernel>> {
        let &Self { geometry, float, side_bits } = self;
        let local = local_bits(float);
        let tile_groups = 1 << (self.bits() - local);
        // A tile that fits in a workgroup never leaves it.
        let stored_count = if tile_groups == 1 { 1 } else { self.transform_count() };
        let transforms = graph.array((2 * stored_count) << self.bits(), Source::Variable);
        let sizes = graph.array(self.transform_count() * tile_groups, Source::Variable);
        let twiddles = graph.known_array(twiddles(side_bits.into_iter().fold(0, usize::max)), Source::Constant);
        let [signal, kernel] = geometry.operands.map(|start| start.array);
        let read =
            [("left", signal), ("right", kernel), ("twiddles", twiddles), ("transforms", transforms), ("sizes", sizes)]
                .map(|(name, array)| (name, Store::Array(array)));
        let written = [("set_transforms", transforms), ("set_sizes", sizes), ("store", output)];
        let shared = [
            &counts("SIDES", side_bits.map(|bits| 1 << bits)),
            &counts("AXIS_BITS", [side_bits[1] + side_bits[2], side_bits[2], 0]),
            &counts("TILES", self.tiles()),
            &constants(&[("TILE_COUNT", self.tile_count())]),
            // Two sizes above this have a product whose rounding error is a normal number, and so is not flushed.
            &float.constants(&[("LEAST_SIZE", (float.smallest_normal() / float.epsilon()).sqrt())]),
            &float.constants(&[("DOUBTFUL", doubtful(float))]),
            &origin(geometry.operands, 0, &geometry.loops),
            &geometry.declarations(),
            include_str!("../../../shaders/products/fourier.wgsl"),
        ]
        .concat();
        let kernel = |sweep: Sweep| {
            let windows = open(graph, layout, &read.map(|(_, store)| store), &written.map(|(_, array)| array))?;
            let groups = sweep.transforms.len() * tile_groups;
            let is_highest = sweep.bits.end == self.bits();
            let flags = [
                ("GATHERS", is_highest && sweep.goes_forward),
                ("GOES_FORWARD", sweep.goes_forward),
                ("GOES_BACK", sweep.goes_back),
                ("SCATTERS", is_highest && sweep.goes_back),
            ];
            let code = [
                windows.declarations(),
                read.map(|(name, store)| reader(&windows, name, store)).concat(),
                written.map(|(name, array)| writer(&windows, name, array)).concat(),
                flags.map(|(name, value)| format!("const {name} = {value};\n")).concat(),
                constants(&[
                    ("GROUPS", groups),
                    ("SKIPPED_GROUPS", sweep.transforms.start * tile_groups),
                    ("FIRST_BIT", sweep.bits.start),
                    ("SWEPT_BITS", sweep.bits.len()),
                    ("LOW_BITS", local - sweep.bits.len()),
                ]),
            ];
            let shader = layout.target.shader("fourier transform", &(code.concat() + &shared));
            Ok(ProductKernel { shader, windows, groups, cost: (groups << local) * sweep.cost(), rest: None })
        };
        self.sweeps().into_iter().map(kernel).collect()
    }
}
