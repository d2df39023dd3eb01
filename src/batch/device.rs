//! The attempts of some chunks on a GPU, which takes them as far as it can.
//!
//! The host keeps a queue of the unfinished attempts. A dispatch takes as many from its front as it can advance in a
//! few milliseconds, so a finished attempt costs nothing further and a waiting one takes its place.

use std::collections::VecDeque;

use wgpu::Buffer;

use super::chunk::Chunk;
use super::job::Job;
use crate::cpu::Workers;
use crate::derivatives::SmallModel;
use crate::error::Result;
use crate::gpu::{Float, Gpu, Interval, Pipeline, Span, Stream, WORKGROUP};
use crate::method::lm::shader::{
    CONVERGED, DECLINED, EVALUATIONS, NEW, POINT, RUNNING, STATUS, STEPS, TILE, instance_shader,
};
use crate::options::{Options, Precision};
use crate::termination::Status;
use crate::usage::GpuUsage;

/// The most work in a dispatch, in additions: some tens of milliseconds on a weak GPU, far below any watchdog.
const DISPATCH_COST: usize = 1 << 32;

/// The most numbers in the states or the data of the attempts that are on the device together.
const MAX_BUFFER_LEN: usize = 1 << 24;

/// The number of a chunk, and of an attempt in it.
type AttemptIndex = (usize, usize);

pub struct GpuSolver {
    stream: Stream,
    pipeline: Pipeline,
    float: Float,
    constants: Buffer,
    buffers: Option<Buffers>,
    state_len: usize,
    /// The most attempts on the device, and in one dispatch.
    max_capacity: usize,
    max_queue_len: usize,
    steps: u64,
}

#[derive(Clone)]
struct Buffers {
    capacity: usize,
    launch: Buffer,
    queue: Buffer,
    instance_data: Buffer,
    states: Buffer,
}

impl GpuSolver {
    /// `None` if an instance is too large for one invocation.
    pub fn new(gpu: &Gpu, small: &SmallModel, options: &Options) -> Result<Option<Self>> {
        let float = if options.precision == Precision::F64 { Float::F64 } else { Float::F32 };
        let target = gpu.target(float)?;
        let mut stream = Stream::new(gpu);
        let Some(kernel) = instance_shader(small, target, options)? else { return Ok(None) };
        let fitting = target.page_len().min(MAX_BUFFER_LEN) / kernel.state_len.max(small.data_len);
        let readable = stream.largest_read() / float.byte_len() / (POINT + small.variable_count);
        let max_capacity = fitting.min(readable) / TILE * TILE;
        if max_capacity == 0 || kernel.constants.len() > target.page_len() {
            return Ok(None);
        }
        let constants = gpu.storage(kernel.constants.len() * float.byte_len())?;
        stream.write(&constants, 0, &float.encode(kernel.constants))?;
        if std::env::var_os("BOXMIN_TIME_KERNELS").is_some() {
            stream.time_kernels()?;
        }
        let pipeline = gpu.compile(&kernel.shader)?;
        let state_len = kernel.state_len;
        let max_queue_len = (DISPATCH_COST / kernel.cost).max(WORKGROUP);
        Ok(Some(Self {
            stream,
            pipeline,
            float,
            constants,
            buffers: None,
            state_len,
            max_capacity,
            max_queue_len,
            steps: 0,
        }))
    }

    /// What the device has done since this was last called.
    pub fn take_usage(&mut self) -> GpuUsage {
        GpuUsage::new(&self.stream.gpu, std::mem::take(&mut self.steps), self.stream.meter.take())
    }

    /// After an error, each attempt is either as it was or as the device finished it.
    pub fn advance(&mut self, job: &Job, chunks: &mut [Chunk], workers: Workers) -> Result<()> {
        let of_chunk =
            |(number, chunk): (usize, &Chunk)| (0..chunk.attempts.len()).map(move |attempt| (number, attempt));
        let indices: Vec<_> = chunks.iter().enumerate().flat_map(of_chunk).collect();
        for indices in indices.chunks(self.max_capacity).take_while(|_| job.progress.stop().is_none()) {
            let buffers = self.buffers(indices.len(), chunks[0].small.data_len)?;
            self.upload(&buffers, chunks, indices, workers)?;
            self.work(job, &buffers, indices.len())?;
            self.download(job, &buffers, chunks, indices)?;
        }
        Ok(())
    }

    fn buffers(&mut self, count: usize, data_len: usize) -> Result<Buffers> {
        if let Some(buffers) = self.buffers.as_ref().filter(|buffers| buffers.capacity >= count) {
            return Ok(buffers.clone());
        }
        self.buffers = None;
        self.stream.forget_bindings();
        let gpu = &self.stream.gpu;
        let capacity = count.next_multiple_of(TILE);
        let buffers = Buffers {
            capacity,
            launch: gpu.uniform(2 * size_of::<u32>())?,
            queue: gpu.storage(capacity * size_of::<u32>())?,
            instance_data: gpu.storage(capacity * data_len * self.float.byte_len())?,
            states: gpu.storage(capacity * self.state_len * self.float.byte_len())?,
        };
        Ok(self.buffers.insert(buffers).clone())
    }

    fn upload(
        &mut self,
        buffers: &Buffers,
        chunks: &[Chunk],
        indices: &[AttemptIndex],
        workers: Workers,
    ) -> Result<()> {
        let float = self.float;
        let len = chunks[0].small.variable_count;
        let tiles = workers.map(indices.chunks(TILE), |indices| {
            let mut tile = vec![0.0; TILE * chunks[0].small.data_len];
            for (column, &(chunk, attempt)) in indices.iter().enumerate() {
                let chunk = &chunks[chunk];
                let data = chunk.data(chunk.attempts[attempt].instance);
                tile[column..].iter_mut().step_by(TILE).zip(data).for_each(|(entry, &value)| *entry = value);
                for (i, interval) in intervals(float, chunk, attempt).enumerate() {
                    tile[i * TILE + column] = interval.device_lower;
                    tile[(len + i) * TILE + column] = interval.device_upper;
                }
            }
            float.encode(tile)
        });
        self.stream.write(&buffers.instance_data, 0, &tiles.concat())?;
        // The fields before the point are 0 in a new attempt.
        let mut fields = vec![0.0; (POINT + len) * buffers.capacity];
        for (slot, &(chunk, attempt)) in indices.iter().enumerate() {
            let chunk = &chunks[chunk];
            for (i, (interval, &x)) in intervals(float, chunk, attempt).zip(chunk.point(attempt)).enumerate() {
                fields[(POINT + i) * buffers.capacity + slot] = interval.to_device(x);
            }
        }
        self.stream.write(&buffers.states, 0, &float.encode(fields))
    }

    fn work(&mut self, job: &Job, buffers: &Buffers, count: usize) -> Result<()> {
        let mut unfinished: VecDeque<_> = (0..count as u32).collect();
        while !unfinished.is_empty() && job.progress.stop().is_none() {
            let queue: Vec<_> = unfinished.drain(..unfinished.len().min(self.max_queue_len)).collect();
            let Buffers { launch, instance_data, states, .. } = buffers;
            self.stream.write(launch, 0, bytemuck::cast_slice(&[queue.len() as u32, buffers.capacity as u32]))?;
            self.stream.write(&buffers.queue, 0, bytemuck::cast_slice(&queue))?;
            let bindings = [launch, &buffers.queue, &self.constants, instance_data, states].map(Span::whole);
            self.stream.dispatch(&self.pipeline, bindings.into(), queue.len().div_ceil(WORKGROUP))?;
            // The queue stays in rising order, so the statuses of its attempts are one short range.
            let first = queue[0] as usize;
            let last = queue[queue.len() - 1] as usize;
            let statuses = self.read(buffers, STATUS * buffers.capacity + first, last + 1 - first)?;
            for slot in queue.into_iter().rev().filter(|&slot| statuses[slot as usize - first] <= RUNNING as f64) {
                unfinished.push_front(slot);
            }
        }
        Ok(())
    }

    fn read(&mut self, buffers: &Buffers, first: usize, len: usize) -> Result<Vec<f64>> {
        let width = self.float.byte_len();
        Ok(self.float.decode(&self.stream.read(&[Span::new(&buffers.states, first * width, len * width)])?).collect())
    }

    fn download(&mut self, job: &Job, buffers: &Buffers, chunks: &mut [Chunk], indices: &[AttemptIndex]) -> Result<()> {
        let len = chunks[0].small.variable_count;
        let fields = self.read(buffers, 0, (POINT + len) * buffers.capacity)?;
        let mut x = Vec::new();
        for (slot, &(chunk, attempt)) in indices.iter().enumerate() {
            let chunk = &mut chunks[chunk];
            let field = |number: usize| fields[number * buffers.capacity + slot];
            x.clear();
            x.extend(
                intervals(self.float, chunk, attempt).zip(POINT..).map(|(interval, i)| interval.to_host(field(i))),
            );
            chunk.evaluations += field(EVALUATIONS) as u64;
            self.steps += field(STEPS) as u64;
            chunk.attempts[attempt].gpu_status = match field(STATUS) as usize {
                NEW | DECLINED => continue,
                RUNNING => job.progress.stop(),
                CONVERGED => Some(Status::Converged),
                _ => Some(Status::Stalled),
            };
            chunk.attempts[attempt].steps = field(STEPS) as u64;
            // A start that was not left keeps the digits that the device rounded away.
            if field(STEPS) > 0.0 {
                chunk.points[attempt * len..][..len].copy_from_slice(&x);
            }
        }
        Ok(())
    }
}

fn intervals<'a>(float: Float, chunk: &'a Chunk, attempt: usize) -> impl Iterator<Item = Interval> + 'a {
    let [lower, upper] = chunk.bounds(chunk.attempts[attempt].instance);
    lower.iter().zip(upper).map(move |(&lower, &upper)| Interval::new(float, lower, upper))
}
