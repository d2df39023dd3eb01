//! A GPU as a [`Backend`].

use wgpu::Buffer;

use super::bounds::Interval;
use super::device::Gpu;
use super::float::Float;
use super::layout::ranges;
use super::meter::Meter;
use super::plan::Plan;
use super::routine::{GpuRoutine, upload};
use super::shader::Target;
use super::step::{self, StepKernels};
use super::stream::{Span, Stream};
use super::user_objective;
use crate::backend::{Backend, Direction, Loaded, Point, Step, Trial, Vector};
use crate::error::{Error, Result};
use crate::program::{Graph, Routine};

#[derive(Clone, Copy)]
pub enum Objective<'a> {
    /// A program's gradient.
    Routine(&'a Routine),
    /// The user's `fn term(i: u32) -> Term`, and the numbers that it reads as `data(j)`.
    Wgsl { source: &'a str, data: &'a [f64] },
}

impl Objective<'_> {
    pub(super) fn plan(self, len: usize, target: Target) -> Result<Plan> {
        match self {
            // A point of the box is finite.
            Self::Routine(routine) => Plan::new(routine, &routine.vectors[..1], target),
            Self::Wgsl { source, data } => user_objective::plan(source, data, len, target),
        }
    }
}

/// The device memory that a solve of `len` variables takes, with so many vectors besides the bounds.
///
/// An objective that no GPU can run counts as nothing: [`GpuBackend::new`] says what is wrong with it.
pub fn bytes_needed(float: Float, objective: Objective, len: usize, vectors: usize, history_slots: usize) -> u64 {
    let target = Target::portable(float);
    let objective = match objective {
        Objective::Routine(_) => objective.plan(len, target).map_or(0, |plan| plan.byte_len()),
        Objective::Wgsl { data, .. } => data.len() * float.byte_len(),
    };
    let vectors = ((len * float.byte_len()) as u64).saturating_mul(vectors as u64 + 2);
    step::byte_len(target, len, history_slots).saturating_add(vectors).saturating_add(objective as u64)
}

pub struct GpuBackend {
    stream: Stream,
    target: Target,
    len: usize,
    /// The exact bounds, if the device's are rounded.
    exact_bounds: Option<[Vec<f64>; 2]>,
    /// The pages of each vector.
    vectors: Vec<Vec<Buffer>>,
    /// How many are in use. The others hold zeros, and wait for the next solve.
    vector_count: usize,
    objective: GpuRoutine,
    /// Each with its [`Routine::fingerprint`].
    routines: Vec<(u64, GpuRoutine)>,
    step_kernels: StepKernels,
    /// The memory taken so far, but for the step kernels'.
    byte_len: u64,
}

impl GpuBackend {
    pub fn new(gpu: &Gpu, float: Float, objective: Objective, lower: &[f64], upper: &[f64]) -> Result<Self> {
        let target = gpu.target(float)?;
        let len = lower.len();
        let plan = objective.plan(len, target)?;
        let byte_len = plan.byte_len() as u64;
        let mut stream = Stream::new(gpu);
        let mut new = Self {
            objective: GpuRoutine::new(plan, &mut stream).map_err(|error| needing(error, byte_len))?,
            step_kernels: StepKernels::new(&mut stream, target, len, 0)?,
            exact_bounds: None,
            vector_count: 0,
            vectors: Vec::new(),
            routines: Vec::new(),
            stream,
            target,
            len,
            byte_len,
        };
        for _ in [Vector::LOWER, Vector::UPPER] {
            new.vector()?;
        }
        new.set_bounds(lower, upper)?;
        new.prepare_readback()?;
        Ok(new)
    }

    pub fn set_bounds(&mut self, lower: &[f64], upper: &[f64]) -> Result<()> {
        let Self { stream, target, len, vectors, .. } = self;
        let interval = |i: usize| Interval::new(target.float, lower[i], upper[i]);
        (0..*len).try_for_each(|i| interval(i).check())?;
        write(stream, *target, *len, &vectors[Vector::LOWER.0], |i| interval(i).device_lower)?;
        write(stream, *target, *len, &vectors[Vector::UPPER.0], |i| interval(i).device_upper)?;
        self.exact_bounds = (target.float == Float::F32).then(|| [lower.to_vec(), upper.to_vec()]);
        Ok(())
    }

    /// Uploads the inputs that have changed in the program's graph, for the objective and every loaded routine.
    pub fn set_inputs(&mut self, graph: &Graph) -> Result<()> {
        self.objective.set_inputs(&mut self.stream, graph)?;
        self.routines.iter_mut().try_for_each(|(_, routine)| routine.set_inputs(&mut self.stream, graph))
    }

    /// Takes back every vector but the bounds. Their memory stays on the device, for the next solve.
    pub fn recycle_vectors(&mut self) -> Result<()> {
        let used = std::mem::replace(&mut self.vector_count, Vector::UPPER.0 + 1);
        self.vectors[self.vector_count..used].iter().flatten().for_each(|page| self.stream.clear(page));
        self.stream.submit()
    }

    pub fn gpu(&self) -> &Gpu {
        &self.stream.gpu
    }

    pub fn meter(&self) -> Meter {
        self.stream.meter.clone()
    }

    /// From now on the meter has the time of each kernel, if the device offers timestamps.
    pub fn time_kernels(&mut self) -> Result<()> {
        self.stream.time_kernels()?;
        self.prepare_readback()
    }

    /// Makes the buffer that steps are read back through, so that the first step does not have to.
    fn prepare_readback(&mut self) -> Result<()> {
        self.stream.readback(self.objective.parts().len + self.step_kernels.largest_read()).map(drop)
    }

    /// The memory in use with a history of so many slots.
    fn bytes_with(&self, slots: usize) -> u64 {
        self.byte_len.saturating_add(step::byte_len(self.target, self.len, slots))
    }

    /// Evaluates at `step.to`, measures, and waits for all that is on the stream.
    fn complete(&mut self, step: Step) -> Result<Trial> {
        let arguments = [step.to.x, step.to.gradient].map(|vector| self.vectors[vector.0].as_slice());
        self.objective.enqueue(&mut self.stream, &arguments, &[])?;
        let spans = [self.objective.parts(), self.step_kernels.measure(&mut self.stream, &self.vectors, &step)?];
        let bytes = self.stream.read(&spans)?;
        let (objective, measures) = bytes.split_at(spans[0].len);
        let mut value = [0.0];
        self.objective.finish(objective, &mut value);
        Ok(self.step_kernels.finish(measures, value[0], step))
    }
}

impl Backend for GpuBackend {
    fn len(&self) -> usize {
        self.len
    }

    fn epsilon(&self) -> f64 {
        self.target.float.epsilon()
    }

    fn vector(&mut self) -> Result<Vector> {
        if self.vector_count < self.vectors.len() {
            self.vector_count += 1;
            return Ok(Vector(self.vector_count - 1));
        }
        let entry_bytes = self.target.float.byte_len();
        self.byte_len += (self.len * entry_bytes) as u64;
        let pages =
            ranges(self.len, self.target.page_len()).map(|page| self.stream.gpu.storage(page.len() * entry_bytes));
        let pages =
            pages.collect::<Result<_>>().map_err(|error| needing(error, self.bytes_with(self.step_kernels.slots)))?;
        self.vectors.push(pages);
        self.vector_count += 1;
        Ok(Vector(self.vectors.len() - 1))
    }

    fn write(&mut self, vector: Vector, values: &[f64]) -> Result<()> {
        self.target.float.check(values)?;
        write(&mut self.stream, self.target, self.len, &self.vectors[vector.0], |i| values[i])
    }

    fn read(&mut self, vector: Vector, values: &mut [f64]) -> Result<()> {
        let entry_bytes = self.target.float.byte_len();
        let block_len = self.stream.largest_read() / entry_bytes;
        for (page, values) in self.vectors[vector.0].iter().zip(values.chunks_mut(self.target.page_len())) {
            for block in ranges(values.len(), block_len) {
                let bytes =
                    self.stream.read(&[Span::new(page, block.start * entry_bytes, block.len() * entry_bytes)])?;
                values[block].iter_mut().zip(self.target.float.decode(&bytes)).for_each(|(value, read)| *value = read);
            }
        }
        Ok(())
    }

    fn write_point(&mut self, x: Vector, values: &[f64]) -> Result<()> {
        let float = self.target.float;
        if let Some(&value) = values.iter().find(|value| value.abs() >= float.absent_bound()) {
            return Err(float.too_large(value));
        }
        let Some([lower, upper]) = &self.exact_bounds else { return self.write(x, values) };
        let value = |i: usize| Interval::new(float, lower[i], upper[i]).to_device(values[i]);
        write(&mut self.stream, self.target, self.len, &self.vectors[x.0], value)
    }

    fn read_point(&mut self, x: Vector, values: &mut [f64]) -> Result<()> {
        self.read(x, values)?;
        if let Some([lower, upper]) = &self.exact_bounds {
            for ((value, &lower), &upper) in values.iter_mut().zip(lower).zip(upper) {
                *value = Interval::new(self.target.float, lower, upper).to_host(*value);
            }
        }
        Ok(())
    }

    fn load(&mut self, routine: &Routine) -> Result<Loaded> {
        let fingerprint = routine.fingerprint();
        if let Some(position) = self.routines.iter().position(|(other, _)| *other == fingerprint) {
            return Ok(Loaded(position));
        }
        let plan = Plan::new(routine, &[], self.target)?;
        self.byte_len += plan.byte_len() as u64;
        let needed = self.bytes_with(self.step_kernels.slots);
        let routine = GpuRoutine::new(plan, &mut self.stream).map_err(|error| needing(error, needed))?;
        self.routines.push((fingerprint, routine));
        Ok(Loaded(self.routines.len() - 1))
    }

    fn run(&mut self, routine: Loaded, vectors: &[Vector], scalars: &[f64], results: &mut [f64]) -> Result<()> {
        let routine = &self.routines[routine.0].1;
        let arguments: Vec<_> = vectors.iter().map(|vector| self.vectors[vector.0].as_slice()).collect();
        routine.enqueue(&mut self.stream, &arguments, scalars)?;
        results.fill(0.0);
        if results.is_empty() || routine.parts().len == 0 {
            return self.stream.submit();
        }
        routine.finish(&self.stream.read(&[routine.parts()])?, results);
        Ok(())
    }

    fn evaluate(&mut self, point: Point, threshold: f64) -> Result<Trial> {
        let direction = Direction::Stored(point.gradient);
        self.complete(Step { from: point, to: point, direction, length: 0.0, threshold, record: None })
    }

    fn reserve_history(&mut self, slots: usize) -> Result<()> {
        if slots > self.step_kernels.slots {
            self.stream.forget_bindings();
            let step_kernels = StepKernels::new(&mut self.stream, self.target, self.len, slots);
            self.step_kernels = step_kernels.map_err(|error| needing(error, self.bytes_with(slots)))?;
        }
        self.prepare_readback()
    }

    fn try_step(&mut self, step: Step) -> Result<Trial> {
        self.step_kernels.advance(&mut self.stream, &self.vectors, &step)?;
        self.complete(step)
    }

    fn multipliers(&mut self, point: Point) -> Result<()> {
        self.step_kernels.multipliers(&mut self.stream, &self.vectors, point)?;
        self.stream.submit()
    }
}

/// Sets entry `i` of a vector to `value(i)`.
fn write(
    stream: &mut Stream,
    target: Target,
    len: usize,
    pages: &[Buffer],
    value: impl Fn(usize) -> f64,
) -> Result<()> {
    let mut parts = pages.iter().zip(ranges(len, target.page_len()));
    parts.try_for_each(|(page, entries)| {
        upload(stream, target.float, page, 0, entries.len(), |i| value(entries.start + i))
    })
}

/// Adds the size of the problem to a failure to make room for it.
fn needing(error: Error, byte_len: u64) -> Error {
    let mebibytes = byte_len.div_ceil(1 << 20);
    Error::new(error.kind(), format!("{error} (the solve needs at least {mebibytes} MiB of GPU memory)"))
}
