//! Instances on a GPU, from their parameters to their last steps.
//!
//! There is a [`Pass`] for each precision. In each, the host keeps a queue of the unfinished attempts. A submission
//! takes as many from its front as it can advance in a few milliseconds, so a finished attempt costs nothing further.

use std::collections::VecDeque;
use std::ops::Range;

use wgpu::Buffer;

use super::engine::Engine;
use super::job::{Job, pieces};
use super::kernels::{Kernels, MAX_LOOP_TURNS};
use super::records::{RECORD_POINT, RUNNING, Records};
use crate::error::Result;
use crate::gpu::{BATCH_WORKGROUP, Float, Gpu, Pipeline, Span, Stream};
use crate::options::{Options, Precision};
use crate::usage::GpuUsage;

/// Most cards take this many times as long in f64.
const F64_SLOWNESS: usize = 32;

/// The evaluations and steps in a submission. Until it ends, a finished attempt keeps its place in the queue.
const TURNS: usize = 4;

/// The most numbers in the states or the cells of the attempts that are on the device together.
const MAX_BUFFER_LEN: usize = 1 << 24;

/// Whether the caller no longer wants the work.
pub type IsCancelled<'a> = &'a (dyn Fn() -> bool + Sync);

pub struct GpuSolver {
    stream: Stream,
    passes: Vec<Pass>,
}

/// The kernels of one precision, and their memory.
struct Pass {
    float: Float,
    kernels: Kernels,
    pipelines: Vec<Pipeline>,
    /// The constants and the instructions of the setup, and the constants and the products of an evaluation.
    tables: [Buffer; 4],
    record_len: usize,
    /// The most attempts on the device.
    max_capacity: usize,
    buffers: Option<Buffers>,
    /// Numbers on their way to the device and from it. They are kept since fresh memory is slow.
    narrowed: Vec<f32>,
    found: Vec<f64>,
}

#[derive(Clone, Copy)]
enum Kernel {
    Setup,
    Evaluate,
    Step,
    Report,
}

/// `attempt.wgsl` and the kernels describe these.
#[derive(Clone)]
struct Buffers {
    capacity: usize,
    launch: Buffer,
    statuses: Buffer,
    cells: Buffer,
    states: Buffer,
    given: Buffer,
    records: Buffer,
    summaries: Buffer,
}

/// The queue follows it.
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Launch {
    count: u32,
    zero: u32,
    capacity: u32,
    starts: u32,
    first_start: u32,
    first_instruction: u32,
    end_instruction: u32,
}

impl GpuSolver {
    /// `None` if an instance is too large for the kernels, or the work is cancelled.
    pub fn new(gpu: &Gpu, engine: &Engine, options: &Options, is_cancelled: IsCancelled) -> Result<Option<Self>> {
        let mut stream = Stream::new(gpu);
        let mut passes = Vec::new();
        for &float in engine.floats(gpu, options) {
            let kernels = engine.kernels(gpu.target(float)?, options)?;
            let pass = kernels.map(|kernels| Pass::new(&mut stream, float, kernels, is_cancelled));
            let Some(pass) = pass.transpose()?.flatten() else { break };
            passes.push(pass);
        }
        if std::env::var_os("BOXMIN_TIME_KERNELS").is_some() {
            stream.time_kernels()?;
        }
        stream.meter.take();
        Ok((!passes.is_empty()).then_some(Self { stream, passes }))
    }

    /// The most attempts that are on the device together.
    pub fn capacity(&self) -> usize {
        self.passes.iter().map(|pass| pass.max_capacity).min().unwrap_or(0)
    }

    /// Takes the attempts of some instances as far as the device can. After an error, or a stop, each is where it was
    /// last read back.
    pub fn advance(
        &mut self,
        job: &Job,
        engine: &Engine,
        instances: Range<usize>,
        is_cancelled: IsCancelled,
    ) -> (Records, GpuUsage, Result<()>) {
        let mut records = engine.starts(job, instances);
        let has_to_stop = || is_cancelled() || job.progress.stop().is_some();
        let outcome = pieces(0..records.attempt_count(), self.capacity()).try_for_each(|attempts| {
            for pass in self.passes.iter_mut().take_while(|_| !has_to_stop()) {
                let buffers = pass.buffers(&mut self.stream, attempts.len())?;
                pass.upload(&mut self.stream, &buffers, job, &records, attempts.clone())?;
                pass.work(&mut self.stream, &buffers, attempts.len(), &has_to_stop)?;
                pass.download(&mut self.stream, &buffers, &mut records, attempts.clone())?;
            }
            Ok(())
        });
        let steps = records.all().map(|record| record.steps()).sum();
        let usage = GpuUsage::new(&self.stream.gpu, steps, self.stream.meter.take());
        (records, usage, outcome)
    }

    /// The arithmetic of the device's last steps.
    pub fn precision(&self) -> Precision {
        if self.passes.iter().any(|pass| pass.float == Float::F64) { Precision::F64 } else { Precision::F32 }
    }
}

impl Pass {
    fn new(stream: &mut Stream, float: Float, kernels: Kernels, is_cancelled: IsCancelled) -> Result<Option<Self>> {
        let gpu = stream.gpu.clone();
        let target = gpu.target(float)?;
        let Kernels { setup, constants, products, sizes, .. } = &kernels;
        let record_len = RECORD_POINT + sizes.variable_count;
        let longest = sizes.state_len.max(setup.cell_count).max(sizes.given_lens.iter().sum());
        let readable = stream.largest_read() / float.byte_len() / (record_len + sizes.summary_len);
        let fitting = (target.page_len().min(MAX_BUFFER_LEN) / longest).min(readable);
        let max_capacity = fitting - fitting % sizes.teams_in_workgroup;
        let mut narrowed = Vec::new();
        let contents = [
            encode(float, &setup.constants, &mut narrowed).to_vec(),
            bytemuck::cast_slice(&setup.instructions).to_vec(),
            float.encode(constants.iter().copied()),
            bytemuck::cast_slice(products).to_vec(),
        ];
        if max_capacity == 0 || contents.iter().any(|bytes| bytes.len() > target.page_bytes) {
            return Ok(None);
        }
        let [a, b, c, d] = contents.map(|bytes| {
            let buffer = gpu.storage(bytes.len())?;
            stream.write(&buffer, 0, &bytes).map(|()| buffer)
        });
        let (tables, pipelines, found) = ([a?, b?, c?, d?], Vec::new(), Vec::new());
        let buffers = None;
        let mut pass = Self { float, kernels, pipelines, tables, record_len, max_capacity, buffers, narrowed, found };
        // Some drivers finish compiling only at the first dispatch, so each kernel runs once, on no attempt.
        let buffers = pass.buffers(stream, 1)?;
        for kernel in [Kernel::Setup, Kernel::Evaluate, Kernel::Step, Kernel::Report] {
            if is_cancelled() {
                return Ok(None);
            }
            pass.pipelines.push(gpu.compile(&pass.kernels.shaders[kernel as usize])?);
            pass.dispatch(stream, &buffers, kernel, 1)?;
            stream.flush()?;
        }
        Ok(Some(pass))
    }

    fn buffers(&mut self, stream: &mut Stream, count: usize) -> Result<Buffers> {
        if let Some(buffers) = self.buffers.as_ref().filter(|buffers| buffers.capacity >= count) {
            return Ok(buffers.clone());
        }
        self.buffers = None;
        stream.forget_bindings();
        let gpu = &stream.gpu;
        let capacity = count.next_multiple_of(self.kernels.sizes.teams_in_workgroup);
        let sizes = &self.kernels.sizes;
        let given_len = sizes.given_lens.iter().sum();
        let attempt_len =
            self.kernels.setup.cell_count + sizes.state_len + given_len + self.record_len + sizes.summary_len;
        gpu.require((capacity * attempt_len * self.float.byte_len()) as u64)?;
        let reals = |len: usize| gpu.storage(capacity * len * self.float.byte_len());
        let buffers = Buffers {
            capacity,
            launch: gpu.storage(size_of::<Launch>() + capacity * size_of::<u32>())?,
            statuses: gpu.storage(capacity * size_of::<u32>())?,
            cells: reals(self.kernels.setup.cell_count)?,
            states: reals(sizes.state_len)?,
            given: reals(given_len)?,
            records: reals(self.record_len)?,
            summaries: reals(sizes.summary_len)?,
        };
        Ok(self.buffers.insert(buffers).clone())
    }

    fn dispatch(&self, stream: &mut Stream, buffers: &Buffers, kernel: Kernel, count: usize) -> Result<()> {
        let Buffers { launch, statuses, cells, states, given, records, summaries, .. } = buffers;
        let [setup_constants, instructions, constants, products] = &self.tables;
        let teams = self.kernels.sizes.teams_in_workgroup;
        let (own, attempts_in_workgroup): (&[_], _) = match kernel {
            Kernel::Setup => (&[setup_constants, instructions, given, records], BATCH_WORKGROUP),
            Kernel::Evaluate | Kernel::Step => (&[constants, products], teams),
            Kernel::Report => (&[constants, products, records, summaries], teams),
        };
        let bindings = [launch, statuses, cells, states].into_iter().chain(own.iter().copied()).map(Span::whole);
        stream.dispatch(&self.pipelines[kernel as usize], bindings.collect(), count.div_ceil(attempts_in_workgroup))
    }

    /// Sends the parameters and the records of some attempts, and has the device begin them.
    fn upload(
        &mut self,
        stream: &mut Stream,
        buffers: &Buffers,
        job: &Job,
        records: &Records,
        attempts: Range<usize>,
    ) -> Result<()> {
        let starts = job.instances.starts as usize;
        let [first, end] =
            [attempts.start / starts, attempts.end.div_ceil(starts)].map(|own| records.instances.start + own);
        let mut offset = 0;
        for (values, &len) in job.instances.data.iter().zip(&self.kernels.sizes.given_lens) {
            stream.write(
                &buffers.given,
                offset,
                encode(self.float, &values[first * len..end * len], &mut self.narrowed),
            )?;
            offset += buffers.capacity * len * self.float.byte_len();
        }
        let fields = &records.fields[attempts.start * self.record_len..attempts.end * self.record_len];
        stream.write(&buffers.records, 0, encode(self.float, fields, &mut self.narrowed))?;
        for instructions in pieces(0..self.kernels.setup.instructions.len(), MAX_LOOP_TURNS) {
            let launch = Launch {
                count: attempts.len() as u32,
                zero: 0,
                capacity: buffers.capacity as u32,
                starts: job.instances.starts,
                first_start: (attempts.start % starts) as u32,
                first_instruction: instructions.start as u32,
                end_instruction: instructions.end as u32,
            };
            stream.write(&buffers.launch, 0, bytemuck::bytes_of(&launch))?;
            self.dispatch(stream, buffers, Kernel::Setup, attempts.len())?;
            stream.submit()?;
        }
        Ok(())
    }

    fn work(&self, stream: &mut Stream, buffers: &Buffers, count: usize, has_to_stop: IsCancelled) -> Result<()> {
        let cost = TURNS * self.kernels.sizes.cost * if self.float == Float::F64 { F64_SLOWNESS } else { 1 };
        let max_queue_len = (stream.gpu.target(self.float)?.submission_cost / cost).max(BATCH_WORKGROUP);
        let mut unfinished: VecDeque<_> = (0..count as u32).collect();
        while !unfinished.is_empty() && !has_to_stop() {
            let queue: Vec<_> = unfinished.drain(..unfinished.len().min(max_queue_len)).collect();
            set_count(stream, buffers, queue.len())?;
            stream.write(&buffers.launch, size_of::<Launch>(), bytemuck::cast_slice(&queue))?;
            for kernel in [[Kernel::Evaluate, Kernel::Step]; TURNS].into_iter().flatten() {
                self.dispatch(stream, buffers, kernel, queue.len())?;
            }
            // The queue stays in rising order, so the statuses of its attempts are one short range.
            let [first, last] = [queue[0], queue[queue.len() - 1]].map(|attempt| attempt as usize);
            let width = size_of::<u32>();
            let bytes = stream.read(&[Span::new(&buffers.statuses, first * width, (last + 1 - first) * width)])?;
            let statuses = bytes.as_chunks().0;
            let is_running = |&attempt: &u32| u32::from_le_bytes(statuses[attempt as usize - first]) <= RUNNING as u32;
            queue.into_iter().rev().filter(is_running).for_each(|attempt| unfinished.push_front(attempt));
        }
        Ok(())
    }

    fn download(
        &mut self,
        stream: &mut Stream,
        buffers: &Buffers,
        records: &mut Records,
        attempts: Range<usize>,
    ) -> Result<()> {
        set_count(stream, buffers, attempts.len())?;
        self.dispatch(stream, buffers, Kernel::Report, attempts.len())?;
        let summary_len = self.kernels.sizes.summary_len;
        let span = |buffer, len| Span::new(buffer, 0, attempts.len() * len * self.float.byte_len());
        let spans = [span(&buffers.records, self.record_len), span(&buffers.summaries, summary_len)];
        let bytes = stream.read(&spans[..1 + usize::from(summary_len > 0)])?;
        let (found, summaries) = bytes.split_at(spans[0].len);
        self.found.clear();
        self.found.extend(self.float.decode(found));
        records.update(attempts.start, &self.found, self.float);
        records.summary_len = summary_len;
        records.summaries.extend(self.float.decode(summaries));
        Ok(())
    }
}

fn set_count(stream: &Stream, buffers: &Buffers, count: usize) -> Result<()> {
    stream.write(&buffers.launch, 0, bytemuck::bytes_of(&Launch { count: count as u32, ..Launch::default() }))
}

/// A number that f32 cannot hold becomes infinite. A bound is then absent, and an attempt with such data is declined.
fn encode<'a>(float: Float, values: &'a [f64], narrowed: &'a mut Vec<f32>) -> &'a [u8] {
    if float == Float::F64 {
        return bytemuck::cast_slice(values);
    }
    narrowed.clear();
    narrowed.extend(values.iter().map(|&value| value as f32));
    bytemuck::cast_slice(narrowed)
}
