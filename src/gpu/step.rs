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

/// Where `combine.wgsl` and `measure.wgsl` have the units, after all their other bindings.
const UNITS_BINDINGS: [usize; 2] = [9, 10];
/// The work of a kernel for each variable, in additions: without the history, and for each of its slots.
const VARIABLE_COST: usize = 64;
const SLOT_COST: usize = 16;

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
    fn of(step: &Step) -> Self {
        let mut new = Self { length: step.length, threshold: step.threshold, ..Self::default() };
        if let Direction::Combination { threshold, gradient, pairs, .. } = step.direction {
            new.direction_threshold = threshold;
            new.gradient_weight = gradient;
            new.pair_count = pairs.len();
        }
        if let Some(record) = &step.record {
            new.slot = record.slot;
            new.s_scale = record.s_scale;
            new.y_scale = record.y_scale;
            new.slot_count = 1 + record.products.iter().fold(record.slot, |last, wanted| last.max(wanted.slot));
        }
        new
    }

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

/// With `units`, a kernel has them at that binding.
fn shader(target: Target, name: &str, kernel: &str, units: Option<usize>) -> Shader {
    let absent = format!("const ABSENT = {};\n", target.float.literal(target.float.absent_bound()));
    let shared = constants(&[("ITEMS", ITEMS), ("BLOCK_SLOTS", BLOCK_SLOTS)]) + &absent;
    let unit = match units {
        Some(binding) => format!(
            "@group(0) @binding({binding}) var<storage, read> units: array<real>;\n\
             fn unit_of(i: u32) -> real {{ return units[i]; }}"
        ),
        None => "fn unit_of(i: u32) -> real { return ONE; }".into(),
    };
    target.shader(name, &[kernel, include_str!("../../shaders/classify.wgsl"), &shared, &unit].join("\n"))
}

/// `combine` and `measure`.
pub fn history_shaders(target: Target, has_units: bool) -> [Shader; 2] {
    let [combine, measure] = UNITS_BINDINGS.map(|binding| has_units.then_some(binding));
    [
        shader(target, "combine", include_str!("../../shaders/combine.wgsl"), combine),
        shader(target, "measure", include_str!("../../shaders/measure.wgsl"), measure),
    ]
}

/// The shaders `combine`, `measure`, `project`, `multipliers` and `reduce`.
pub fn shaders(target: Target) -> [Shader; 5] {
    let [combine, measure] = history_shaders(target, false);
    let project = shader(target, "project", include_str!("../../shaders/project.wgsl"), None);
    let multipliers = shader(target, "multipliers", include_str!("../../shaders/multipliers.wgsl"), None);
    [combine, measure, project, multipliers, reduce::shader(target)]
}

/// Whether `measure` has a binding left for the units. Its first two are uniforms.
pub fn takes_units(target: Target) -> bool {
    target.bindings + 1 >= UNITS_BINDINGS[1]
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
    /// `combine` and `measure`, and the same with units once a step has had some.
    plain: [Pipeline; 2],
    with_units: Option<[Pipeline; 2]>,
    project: Pipeline,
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
        let [combine, measure, project, multipliers, reduce] = shaders(target).map(|shader| stream.compile(&shader));
        let reals = |count: usize| gpu.storage(count * target.float.byte_len());
        let new = Self {
            target,
            slots,
            chunks,
            plain: [combine?, measure?],
            with_units: None,
            project: project?,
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

    /// Sends the numbers that [`Self::advance`] and [`Self::measure`] need for a step.
    pub fn prepare(&mut self, stream: &mut Stream, step: &Step) -> Result<()> {
        if let Direction::Combination { pairs, units, .. } = step.direction {
            let weights = pairs.iter().flat_map(|weights| [weights.s, weights.y, weights.slot as f64]);
            stream.write(&self.weights, 0, &self.target.float.encode(weights))?;
            if units.is_some() && self.with_units.is_none() {
                let [combine, measure] = history_shaders(self.target, true).map(|shader| stream.compile(&shader));
                self.with_units = Some([combine?, measure?]);
            }
        }
        stream.write(&self.parameters, 0, &Parameters::of(step).encode(self.target))
    }

    /// `combine` and `measure` for a step, and its units.
    fn kernels(&self, step: &Step) -> (&[Pipeline; 2], Option<Vector>) {
        match (step.direction, &self.with_units) {
            (Direction::Combination { units: Some(units), .. }, Some(kernels)) => (kernels, Some(units)),
            _ => (&self.plain, None),
        }
    }

    fn cost(&self, chunk: &Chunk) -> usize {
        chunk.entries.len() * (VARIABLE_COST + SLOT_COST * self.slots)
    }

    /// Sets the trial point.
    pub fn advance(&self, stream: &mut Stream, vectors: Vectors, step: &Step) -> Result<()> {
        let Step { from, to, .. } = *step;
        let ([combine, _], units) = self.kernels(step);
        for chunk in &self.chunks {
            let (kernel, mut bindings) = match step.direction {
                Direction::Stored(direction) => {
                    (&self.project, self.bind(chunk, vectors, &[from.x, direction, to.x], &[]))
                }
                Direction::Combination { .. } => {
                    let others = [&chunk.history, &self.weights];
                    (combine, self.bind(chunk, vectors, &[from.x, from.gradient, to.x], &others))
                }
            };
            bindings.extend(units.map(|units| self.part(chunk, vectors, units)));
            stream.dispatch(kernel, bindings, chunk.entries.len().div_ceil(WORKGROUP))?;
            stream.spend(self.cost(chunk))?;
        }
        Ok(())
    }

    /// Measures and records a step, and returns what to read back.
    pub fn measure(&self, stream: &mut Stream, vectors: Vectors, step: &Step) -> Result<Span> {
        let parameters = Parameters::of(step);
        let ([_, measure], units) = self.kernels(step);
        let points = [step.from.x, step.from.gradient, step.to.x, step.to.gradient];
        for chunk in &self.chunks {
            let mut bindings = self.bind(chunk, vectors, &points, &[&chunk.history, &self.partials]);
            bindings.extend(units.map(|units| self.part(chunk, vectors, units)));
            stream.dispatch(measure, bindings, measuring_groups(&chunk.entries) * parameters.block_count())?;
            stream.spend(self.cost(chunk))?;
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
        let mut bindings = vec![Span::whole(&self.parameters), Span::whole(&chunk.description)];
        bindings.extend(
            [Vector::LOWER, Vector::UPPER].iter().chain(arguments).map(|&vector| self.part(chunk, vectors, vector)),
        );
        bindings.extend(others.iter().copied().map(Span::whole));
        bindings
    }

    fn part(&self, chunk: &Chunk, vectors: Vectors, vector: Vector) -> Span {
        let [offset, len] =
            [chunk.entries.start, chunk.entries.len()].map(|count| count * self.target.float.byte_len());
        Span::new(&vectors[vector.0][chunk.page], offset, len)
    }
}

fn measuring_groups(entries: &Range<usize>) -> usize {
    entries.len().div_ceil(ITEMS * WORKGROUP)
}

fn reducer(column: usize) -> Reducer {
    if column == MAXIMA_COLUMN { Reducer::Max } else { Reducer::Sum }
}
