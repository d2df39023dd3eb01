//! A GPU as a [`Backend`].

use wgpu::Buffer;

use super::bounds::Interval;
use super::candidate::Cancellation;
use super::device::{Gpu, MIN_BUFFER_BYTES};
use super::float::Float;
use super::layout::ranges;
use super::levels::Levels;
use super::meter::Meter;
use super::offsets::{OffsetKernels, Offsets, offset_of_bound, point_at};
use super::plan::Plan;
use super::routine::{GpuRoutine, upload};
use super::shader::Target;
use super::step::{self, StepKernels};
use super::stream::{Span, Stream};
use super::user_objective;
use crate::backend::{Backend, Direction, LevelPass, Loaded, Point, Shape, Step, Trial, Vector};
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
    levels: Option<(Shape, Levels)>,
    /// `None` while the points are absolute.
    offsets: Option<Offsets>,
    /// The memory taken so far, but for the step kernels'.
    byte_len: u64,
}

impl GpuBackend {
    pub fn new(gpu: &Gpu, float: Float, objective: Objective, lower: &[f64], upper: &[f64]) -> Result<Self> {
        Self::cancellable(gpu, float, objective, [lower, upper], Cancellation::default())
    }

    /// A back end whose every call fails once `cancellation` is set.
    pub fn cancellable(
        gpu: &Gpu,
        float: Float,
        objective: Objective,
        [lower, upper]: [&[f64]; 2],
        cancellation: Cancellation,
    ) -> Result<Self> {
        let target = gpu.target(float)?;
        let len = lower.len();
        let plan = objective.plan(len, target)?;
        let byte_len = plan.byte_len() as u64;
        let mut stream = Stream::new(gpu);
        stream.cancellation = cancellation;
        let mut new = Self {
            objective: GpuRoutine::new(plan, &mut stream).map_err(|error| needing(error, byte_len))?,
            step_kernels: StepKernels::new(&mut stream, target, len, 0)?,
            exact_bounds: None,
            vector_count: 0,
            vectors: Vec::new(),
            routines: Vec::new(),
            levels: None,
            offsets: None,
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
        if let Some(offsets) = self.offsets.take() {
            self.swap_bounds(offsets.kernels.bounds);
        }
        let used = std::mem::replace(&mut self.vector_count, Vector::UPPER.0 + 1);
        self.vectors[self.vector_count..used].iter().flatten().for_each(|page| self.stream.clear(page));
        self.stream.submit()
    }

    /// From now on, points are [offsets](super::offsets) from `x`, where the objective has this `value` and `gradient`.
    /// It moves `point` there. `hessian` is the program's product, and the precision has to be f32.
    pub fn centre(&mut self, hessian: &Routine, point: Point, x: &[f64], value: f64, gradient: &[f64]) -> Result<()> {
        let (kernels, mut centre) = match self.offsets.take() {
            Some(Offsets { kernels, centre, .. }) => (kernels, centre),
            None => {
                let kernels = OffsetKernels::new(self, hessian)?;
                self.swap_bounds(kernels.bounds);
                (kernels, Vec::new())
            }
        };
        x.clone_into(&mut centre);
        let values = [(kernels.origin.x, value), (point.x, value)].into_iter().collect();
        self.offsets = Some(Offsets { kernels, centre, values, located: None });
        self.write(kernels.origin.gradient, gradient)?;
        self.write(kernels.centre, x)?;
        let Self { stream, target, len, vectors, exact_bounds, .. } = self;
        for (vector, exact) in [Vector::LOWER, Vector::UPPER].into_iter().zip(exact_bounds.iter().flatten()) {
            write(stream, *target, *len, &vectors[vector.0], |i| offset_of_bound(exact[i], x[i]))?;
        }
        vectors[point.x.0].iter().for_each(|page| stream.clear(page));
        for (from, to) in vectors[kernels.origin.gradient.0].iter().zip(&vectors[point.gradient.0]) {
            stream.copy(Span::whole(from), Span::whole(to));
        }
        Ok(())
    }

    /// Trades the memory of the bounds for that of two other vectors.
    fn swap_bounds(&mut self, [lower, upper]: [Vector; 2]) {
        self.vectors.swap(Vector::LOWER.0, lower.0);
        self.vectors.swap(Vector::UPPER.0, upper.0);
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
        if let Some(offsets) = &self.offsets {
            return self.complete_by_offsets(offsets.kernels, step);
        }
        let arguments = [step.to.x, step.to.gradient].map(|vector| self.vectors[vector.0].as_slice());
        self.objective.enqueue(&mut self.stream, &arguments, &[])?;
        let spans = [self.objective.parts(), self.step_kernels.measure(&mut self.stream, &self.vectors, &step)?];
        let bytes = self.stream.read(&spans)?;
        let (objective, measures) = bytes.split_at(spans[0].len);
        let mut value = [0.0];
        self.objective.finish(objective, &mut value);
        Ok(self.step_kernels.finish(measures, value[0], step))
    }

    fn complete_by_offsets(&mut self, kernels: OffsetKernels, step: Step) -> Result<Trial> {
        let Step { from, to, .. } = step;
        kernels.differentiate(self, from, to)?;
        let span = self.step_kernels.measure(&mut self.stream, &self.vectors, &step)?;
        let mut trial = self.step_kernels.finish(&self.stream.read(&[span])?, 0.0, step);
        let Offsets { values, located, .. } = self.offsets.as_mut().expect("there are offsets");
        trial.value = values[&from.x] + 0.5 * (trial.slope_before + trial.slope_after);
        values.insert(to.x, trial.value);
        *located = None;
        Ok(trial)
    }
}

impl Backend for GpuBackend {
    fn len(&self) -> usize {
        self.len
    }

    fn epsilon(&self) -> f64 {
        if self.offsets.is_some() { f64::EPSILON } else { self.target.float.epsilon() }
    }

    fn is_host(&self) -> bool {
        false
    }

    fn takes_units(&self) -> bool {
        step::takes_units(self.target)
    }

    fn vector_of_len(&mut self, len: usize) -> Result<Vector> {
        let entry_bytes = self.target.float.byte_len();
        let sizes: Vec<_> = ranges(len, self.target.page_len()).map(|page| page.len() * entry_bytes).collect();
        let fits = |pages: &Vec<Buffer>| {
            pages.iter().map(|page| page.size() as usize).eq(sizes.iter().map(|&size| size.max(MIN_BUFFER_BYTES)))
        };
        let spare = match self.vectors[self.vector_count..].iter().position(fits) {
            Some(position) => self.vector_count + position,
            None => {
                self.byte_len += (len * entry_bytes) as u64;
                let pages: Result<_> = sizes.iter().map(|&size| self.stream.gpu.storage(size)).collect();
                self.vectors.push(pages.map_err(|error| needing(error, self.bytes_with(self.step_kernels.slots)))?);
                self.vectors.len() - 1
            }
        };
        self.vectors.swap(self.vector_count, spare);
        self.vector_count += 1;
        Ok(Vector(self.vector_count - 1))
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
                let values = &mut values[block];
                self.target.float.decode(&bytes).enumerate().for_each(|(at, read)| values[at] = read);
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
        let Some([lower, upper]) = &self.exact_bounds else { return Ok(()) };
        for (i, value) in values.iter_mut().enumerate() {
            *value = match &self.offsets {
                Some(offsets) => point_at(*value, offsets.centre[i], [lower[i], upper[i]]),
                None => Interval::new(self.target.float, lower[i], upper[i]).to_host(*value),
            };
        }
        Ok(())
    }

    fn position(&mut self, x: Vector) -> Result<Vector> {
        let Some(Offsets { kernels, located, .. }) = &mut self.offsets else { return Ok(x) };
        let kernels = *kernels;
        if located.replace(x) != Some(x) {
            kernels.locate(self, x, x)?;
        }
        Ok(kernels.position)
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
        let routine = &mut self.routines[routine.0].1;
        let arguments: Vec<_> = vectors.iter().map(|vector| self.vectors[vector.0].as_slice()).collect();
        routine.enqueue(&mut self.stream, &arguments, scalars)?;
        results.fill(0.0);
        if results.is_empty() || routine.parts().len == 0 {
            return Ok(());
        }
        routine.finish(&self.stream.read(&[routine.parts()])?, results);
        Ok(())
    }

    fn evaluate(&mut self, point: Point, threshold: f64) -> Result<Trial> {
        let direction = Direction::Stored(point.gradient);
        let from = self.offsets.as_ref().map_or(point, |offsets| offsets.kernels.origin);
        let step = Step { from, to: point, direction, length: 0.0, threshold, record: None };
        self.step_kernels.prepare(&mut self.stream, &step)?;
        Ok(Trial { slope_before: 0.0, slope_after: 0.0, ..self.complete(step)? })
    }

    fn reserve_history(&mut self, slots: usize) -> Result<()> {
        if slots > self.step_kernels.slots {
            self.stream.forget_bindings();
            let step_kernels = StepKernels::new(&mut self.stream, self.target, self.len, slots);
            self.step_kernels = step_kernels.map_err(|error| needing(error, self.bytes_with(slots)))?;
        }
        self.prepare_readback()
    }

    fn reserve_levels(&mut self, shape: Shape) -> Result<bool> {
        self.levels.take_if(|(own, _)| *own != shape);
        if Levels::fit(self.target, shape) {
            self.levels.get_or_insert_with(|| (shape, Levels::new(self.target, shape)));
        }
        Ok(self.levels.is_some())
    }

    fn level_pass(&mut self, pass: LevelPass) -> Result<()> {
        let (_, levels) = self.levels.as_mut().expect("the levels are reserved");
        levels.run(&mut self.stream, pass, &self.vectors)
    }

    fn try_step(&mut self, step: Step) -> Result<Trial> {
        self.step_kernels.prepare(&mut self.stream, &step)?;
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
    stream.submit_waiting()?;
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
