//! The fixed kernels around an evaluation, and the history that they share.
//!
//! The variables are cut into *chunks*, each within one page of a vector and short enough that all its slots of the
//! history fit one page too. Each kernel is dispatched once per chunk, and most problems have one chunk.

use std::ops::Range;

use wgpu::Buffer;

use super::device::Pipeline;
use super::layout::ranges;
use super::reduce::{self, Job, PARTS, QUAD};
use super::shader::{Shader, Target, WORKGROUP, constants};
use super::stream::{Span, Stream};
use crate::backend::{Direction, Measures, Point, Products, Step, Trial, Vector};
use crate::error::{Error, Result};
use crate::program::Reducer;

/// The variables that one invocation of `measure.wgsl` keeps in registers.
const ITEMS: usize = 8;
/// The slots of the history that it multiplies them with. A longer history takes more workgroups.
const BLOCK_SLOTS: usize = 32;
/// The columns of partial results that come before those of the slots.
const MEASURE_COLUMNS: usize = 2;
const SUMS_COLUMN: usize = 0;
const MAXIMA_COLUMN: usize = 1;
/// The reals in `Weights` of `combine.wgsl`.
const WEIGHTS_LEN: usize = 3;
/// `combine.wgsl` loops over the slots, and software Vulkan ends a loop after 65,535 rounds.
const MAX_SLOTS: usize = 60_000;
const PAIR_BYTES: usize = 2 * size_of::<f32>();
/// A binding starts at a multiple of 256 bytes, which is this many f32.
const CHUNK_ALIGNMENT: usize = 64;

/// Mirrors `Parameters` in `classify.wgsl`.
#[derive(Default)]
struct Parameters {
    length: f64,
    direction_threshold: f64,
    gradient_weight: f64,
    threshold: f64,
    s_scale: f64,
    y_scale: f64,
    pair_count: usize,
    slot: usize,
    slot_count: usize,
}

impl Parameters {
    fn block_count(&self) -> usize {
        self.slot_count.div_ceil(BLOCK_SLOTS).max(1)
    }

    fn encode(&self, target: Target) -> Vec<u8> {
        let reals =
            [self.length, self.direction_threshold, self.gradient_weight, self.threshold, self.s_scale, self.y_scale];
        let counts = [self.pair_count, self.slot, self.slot_count, self.block_count()].map(|count| count as u32);
        [&target.float.encode(reals), bytemuck::cast_slice(&counts)].concat()
    }
}

/// The shaders `combine`, `project`, `measure`, `multipliers` and `reduce`.
pub fn shaders(target: Target) -> [Shader; 5] {
    let absent = format!("const ABSENT = {};\n", target.float.literal(target.float.absent_bound()));
    let shared = constants(&[("ITEMS", ITEMS), ("BLOCK_SLOTS", BLOCK_SLOTS)]) + &absent;
    let shader =
        |name, kernel| target.shader(name, &[kernel, include_str!("../../shaders/classify.wgsl"), &shared].join("\n"));
    [
        shader("combine", include_str!("../../shaders/combine.wgsl")),
        shader("project", include_str!("../../shaders/project.wgsl")),
        shader("measure", include_str!("../../shaders/measure.wgsl")),
        shader("multipliers", include_str!("../../shaders/multipliers.wgsl")),
        reduce::shader(target),
    ]
}

/// The memory that a [`StepKernels`] takes, but for its few small buffers.
pub fn byte_len(target: Target, len: usize, slots: usize) -> u64 {
    let partials = len.div_ceil(ITEMS * WORKGROUP) * QUAD * target.float.byte_len();
    let slot = (len * PAIR_BYTES + partials) as u64;
    slot.saturating_mul(slots as u64).saturating_add((MEASURE_COLUMNS * partials) as u64)
}

struct Chunk {
    /// Which page of each vector it lies in.
    page: usize,
    /// Its variables, counted from the start of that page.
    entries: Range<usize>,
    /// `Chunk` of `classify.wgsl`.
    description: Buffer,
    history: Buffer,
}

pub struct StepKernels {
    target: Target,
    pub slots: usize,
    chunks: Vec<Chunk>,
    combine: Pipeline,
    project: Pipeline,
    measure: Pipeline,
    multipliers: Pipeline,
    reduce: Pipeline,
    parameters: Buffer,
    weights: Buffer,
    partials: Buffer,
    jobs: Buffer,
    parts: Buffer,
}

/// The pages of each vector, by its number.
type Vectors<'a> = &'a [Vec<Buffer>];

impl StepKernels {
    /// For `len` variables, with a history of zeros.
    pub fn new(stream: &mut Stream, target: Target, len: usize, slots: usize) -> Result<Self> {
        let longest = target.page_bytes / PAIR_BYTES / slots.max(1) / CHUNK_ALIGNMENT * CHUNK_ALIGNMENT;
        if longest == 0 || slots > MAX_SLOTS {
            return Err(Error::device(format!("a history of {slots} pairs is too long for the GPU")));
        }
        let parts_of_page =
            |(page, entries): (_, Range<_>)| ranges(entries.len(), longest).map(move |part| (page, part));
        let parts: Vec<_> = ranges(len, target.page_len()).enumerate().flat_map(parts_of_page).collect();
        let all_groups: usize = parts.iter().map(|(_, entries)| measuring_groups(entries)).sum();
        let gpu = &stream.gpu;
        let mut chunks = Vec::new();
        let mut first_group = 0;
        for (page, entries) in parts {
            let numbers = [entries.len(), first_group, all_groups].map(|number| number as u32);
            let description = gpu.uniform(size_of_val(&numbers))?;
            stream.write(&description, 0, bytemuck::cast_slice(&numbers))?;
            first_group += measuring_groups(&entries);
            chunks.push(Chunk {
                page,
                history: gpu.storage(slots * entries.len() * PAIR_BYTES)?,
                entries,
                description,
            });
        }

        let columns = MEASURE_COLUMNS + slots;
        let jobs_of = |column: usize| {
            let mut job = Job::new(column * all_groups, all_groups, reducer(column));
            job.destinations = std::array::from_fn(|lane| (QUAD * column + lane) as u32);
            job.in_parts()
        };
        let jobs: Vec<_> = (0..columns).flat_map(jobs_of).collect();
        let [combine, project, measure, multipliers, reduce] = shaders(target).map(|shader| gpu.compile(&shader));
        let reals = |count: usize| gpu.storage(count * target.float.byte_len());
        let new = Self {
            target,
            slots,
            chunks,
            combine: combine?,
            project: project?,
            measure: measure?,
            multipliers: multipliers?,
            reduce: reduce?,
            parameters: gpu.uniform(Parameters::default().encode(target).len())?,
            weights: reals(WEIGHTS_LEN * slots)?,
            partials: reals(QUAD * columns * all_groups)?,
            jobs: gpu.storage(size_of_val(jobs.as_slice()))?,
            parts: reals(QUAD * columns * PARTS)?,
        };
        stream.write(&new.jobs, 0, bytemuck::cast_slice(&jobs))?;
        Ok(new)
    }

    /// The most that a step reads back.
    pub fn largest_read(&self) -> usize {
        self.parts.size() as usize
    }

    /// Sets the trial point.
    pub fn advance(&self, stream: &mut Stream, vectors: Vectors, step: &Step) -> Result<()> {
        let Step { from, to, .. } = *step;
        if let Direction::Combination { pairs, .. } = step.direction {
            let weights = pairs.iter().flat_map(|weights| [weights.s, weights.y, weights.slot as f64]);
            stream.write(&self.weights, 0, &self.target.float.encode(weights))?;
        }
        for chunk in &self.chunks {
            let (kernel, bindings) = match step.direction {
                Direction::Stored(direction) => {
                    (&self.project, self.bind(chunk, vectors, &[from.x, direction, to.x], &[]))
                }
                Direction::Combination { .. } => {
                    let others = [&chunk.history, &self.weights];
                    (&self.combine, self.bind(chunk, vectors, &[from.x, from.gradient, to.x], &others))
                }
            };
            stream.dispatch(kernel, bindings, chunk.entries.len().div_ceil(WORKGROUP))?;
        }
        Ok(())
    }

    /// Measures and records a step, and returns what to read back. It also sets the parameters of [`Self::advance`],
    /// so the two belong in one submission.
    pub fn measure(&self, stream: &mut Stream, vectors: Vectors, step: &Step) -> Result<Span> {
        let mut parameters = Parameters { length: step.length, threshold: step.threshold, ..Parameters::default() };
        if let Direction::Combination { threshold, gradient, pairs, units } = step.direction {
            assert!(units.is_none(), "only the CPU scales the variables");
            parameters.direction_threshold = threshold;
            parameters.gradient_weight = gradient;
            parameters.pair_count = pairs.len();
        }
        if let Some(record) = &step.record {
            parameters.slot = record.slot;
            parameters.s_scale = record.s_scale;
            parameters.y_scale = record.y_scale;
            parameters.slot_count = 1 + record.products.iter().fold(record.slot, |last, wanted| last.max(wanted.slot));
        }
        stream.write(&self.parameters, 0, &parameters.encode(self.target))?;
        let points = [step.from.x, step.from.gradient, step.to.x, step.to.gradient];
        for chunk in &self.chunks {
            let bindings = self.bind(chunk, vectors, &points, &[&chunk.history, &self.partials]);
            stream.dispatch(&self.measure, bindings, measuring_groups(&chunk.entries) * parameters.block_count())?;
        }
        let job_count = PARTS * (MEASURE_COLUMNS + parameters.slot_count);
        stream.dispatch(&self.reduce, [&self.jobs, &self.partials, &self.parts].map(Span::whole).into(), job_count)?;
        Ok(Span::new(&self.parts, 0, QUAD * job_count * self.target.float.byte_len()))
    }

    /// Takes the bytes that [`Self::measure`] asked for.
    pub fn finish(&self, bytes: &[u8], value: f64, step: Step) -> Trial {
        let parts: Vec<_> = self.target.float.decode(bytes).collect();
        let quad =
            |column: usize| [0, 1, 2, 3].map(|lane| reduce::finish(&parts, QUAD * column + lane, reducer(column)));
        for products in step.record.into_iter().flat_map(|record| record.products) {
            let [s_dot_y, y_dot_y, s_dot_gradient, y_dot_gradient] = quad(MEASURE_COLUMNS + products.slot);
            *products = Products { slot: products.slot, s_dot_y, y_dot_y, s_dot_gradient, y_dot_gradient };
        }
        let [slope_before, slope_after, gradient_sum, _] = quad(SUMS_COLUMN);
        let [optimality, gradient_norm, largest, _] = quad(MAXIMA_COLUMN);
        Trial {
            value,
            slope_before,
            slope_after,
            measures: Measures { optimality, gradient_norm, gradient_sum, largest },
        }
    }

    pub fn multipliers(&self, stream: &mut Stream, vectors: Vectors, point: Point) -> Result<()> {
        stream.write(&self.parameters, 0, &Parameters::default().encode(self.target))?;
        self.chunks.iter().try_for_each(|chunk| {
            let bindings = self.bind(chunk, vectors, &[point.x, point.gradient], &[]);
            stream.dispatch(&self.multipliers, bindings, chunk.entries.len().div_ceil(WORKGROUP))
        })
    }

    /// The bindings of `classify.wgsl`, then the chunk's part of some vectors, then other buffers.
    fn bind(&self, chunk: &Chunk, vectors: Vectors, arguments: &[Vector], others: &[&Buffer]) -> Vec<Span> {
        let [offset, len] =
            [chunk.entries.start, chunk.entries.len()].map(|count| count * self.target.float.byte_len());
        let part = |vector: &Vector| Span::new(&vectors[vector.0][chunk.page], offset, len);
        let mut bindings = vec![Span::whole(&self.parameters), Span::whole(&chunk.description)];
        bindings.extend([Vector::LOWER, Vector::UPPER].iter().chain(arguments).map(part));
        bindings.extend(others.iter().copied().map(Span::whole));
        bindings
    }
}

fn measuring_groups(entries: &Range<usize>) -> usize {
    entries.len().div_ceil(ITEMS * WORKGROUP)
}

fn reducer(column: usize) -> Reducer {
    if column == MAXIMA_COLUMN { Reducer::Max } else { Reducer::Sum }
}
