//! A queue of dispatches and copies, which go to the device as one submission with at most one readback.

use std::sync::{Arc, mpsc};

use rustc_hash::FxHashMap;
use wgpu::{BindGroup, Buffer, BufferUsages, CommandEncoder, ComputePipeline};

use super::candidate::Cancellation;
use super::device::{Gpu, Pipeline};
use super::meter::Meter;
use super::shader::Shader;
use crate::error::{Error, Result};

/// The most dispatches that are timed between two readbacks. Each takes two of the 4096 queries that a set may have.
const MAX_TIMED_DISPATCHES: usize = 2048;
const TIMESTAMP_PAIR_BYTES: usize = 2 * size_of::<u64>();

/// A longer read goes in pieces, which bounds the memory that is mapped.
const MAX_READBACK_BYTES: u64 = 16 << 20;

/// A readback starts with the receipt, and what follows is aligned for any number.
const RECEIPT_BYTES: usize = size_of::<u64>();

const SECONDS_PER_NANOSECOND: f64 = 1e-9;

/// A range of a buffer, in bytes.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Span {
    pub buffer: Buffer,
    pub offset: usize,
    pub len: usize,
}

impl Span {
    pub fn new(buffer: &Buffer, offset: usize, len: usize) -> Self {
        Self { buffer: buffer.clone(), offset, len }
    }

    pub fn whole(buffer: &Buffer) -> Self {
        Self::new(buffer, 0, buffer.size() as usize)
    }
}

/// A uniform that the host changes from time to time.
pub struct Parameters {
    buffer: Buffer,
    bytes: Vec<u8>,
}

impl Parameters {
    pub fn new(gpu: &Gpu, byte_len: usize) -> Result<Self> {
        Ok(Self { buffer: gpu.uniform(byte_len)?, bytes: Vec::new() })
    }

    /// The binding through which the next dispatches see `bytes`.
    pub fn set(&mut self, stream: &mut Stream, bytes: &[u8]) -> Result<Span> {
        if self.bytes != bytes {
            // Nothing on the stream can have bound a new buffer.
            if !self.bytes.is_empty() {
                stream.submit_waiting()?;
            }
            stream.write(&self.buffer, 0, bytes)?;
            bytes.clone_into(&mut self.bytes);
        }
        Ok(Span::whole(&self.buffer))
    }
}

enum Pending {
    Dispatch { pipeline: Pipeline, bindings: BindGroup, groups: usize },
    Copy { from: Span, to: Span },
    Clear(Buffer),
}

#[derive(PartialEq, Eq, Hash)]
struct BindGroupKey {
    pipeline: ComputePipeline,
    spans: Vec<Span>,
}

struct Timer {
    queries: wgpu::QuerySet,
    resolved: Buffer,
    /// The kernels that were timed since the last readback.
    pending: Vec<Arc<str>>,
}

/// The device's count of the submissions that it has run, and the dispatch that adds to it.
struct Receipt {
    count: Buffer,
    pipeline: ComputePipeline,
    bindings: BindGroup,
    /// The host's count, which wraps around as the device's does.
    expected: u32,
}

/// Commands wait here until [`Self::submit`] or [`Self::read`]. A read fails if the device has skipped any submission.
pub struct Stream {
    pub gpu: Gpu,
    pub meter: Meter,
    /// Once it is set, the stream compiles and submits nothing more.
    pub cancellation: Cancellation,
    commands: Vec<Pending>,
    /// The work of the commands, as far as it has been [spent](Self::spend).
    cost: usize,
    bind_groups: FxHashMap<BindGroupKey, BindGroup>,
    readback: Option<Buffer>,
    timer: Option<Timer>,
    receipt: Option<Receipt>,
    first_group: Option<Buffer>,
}

impl Stream {
    pub fn new(gpu: &Gpu) -> Self {
        Self {
            gpu: gpu.clone(),
            meter: Meter::default(),
            cancellation: Cancellation::default(),
            commands: Vec::new(),
            cost: 0,
            bind_groups: FxHashMap::default(),
            readback: None,
            timer: None,
            receipt: None,
            first_group: None,
        }
    }

    /// Times every later dispatch, if the device can. The times come back with the next readback.
    pub fn time_kernels(&mut self) -> Result<()> {
        if self.gpu.adapter().has_timestamps && self.timer.is_none() {
            let byte_len =
                (MAX_TIMED_DISPATCHES * TIMESTAMP_PAIR_BYTES).min(self.gpu.adapter().max_buffer_bytes as usize / 4);
            let resolved = self.gpu.buffer(byte_len, BufferUsages::QUERY_RESOLVE | BufferUsages::COPY_SRC)?;
            let count = (byte_len / size_of::<u64>()) as u32;
            let descriptor = wgpu::QuerySetDescriptor { label: None, ty: wgpu::QueryType::Timestamp, count };
            let queries = self.gpu.guarded(|| Ok(self.gpu.device().create_query_set(&descriptor)))?;
            self.timer = Some(Timer { queries, resolved, pending: Vec::new() });
        }
        Ok(())
    }

    pub fn compile(&self, shader: &Shader) -> Result<Pipeline> {
        self.cancellation.check()?;
        self.gpu.compile(shader)
    }

    /// Takes effect before all the commands of the next submission. See [`Self::submit_waiting`].
    pub fn write(&self, buffer: &Buffer, offset: usize, bytes: &[u8]) -> Result<()> {
        self.cancellation.check()?;
        self.gpu.count(|requests| requests.bytes_uploaded += bytes.len());
        self.gpu.guarded(|| {
            self.gpu.queue().write_buffer(buffer, offset as u64, bytes);
            Ok(())
        })
    }

    /// `bindings` are those of group 0, from binding 0 on.
    pub fn dispatch(&mut self, pipeline: &Pipeline, bindings: Vec<Span>, groups: usize) -> Result<()> {
        let key = BindGroupKey { pipeline: pipeline.inner.clone(), spans: bindings };
        let bindings = match self.bind_groups.get(&key) {
            Some(known) => known.clone(),
            None => {
                let new = self
                    .gpu
                    .guarded(|| Ok(self.bind(&key.pipeline, &key.spans)))
                    .inspect_err(|_| self.commands.clear())?;
                self.bind_groups.entry(key).or_insert(new).clone()
            }
        };
        self.commands.push(Pending::Dispatch { pipeline: pipeline.clone(), bindings, groups });
        Ok(())
    }

    /// Runs a dispatch that would take too long for a watchdog, a piece in each submission. The shader has to be
    /// [`Shader::in_pieces`].
    pub fn dispatch_in_pieces(
        &mut self,
        pipeline: &Pipeline,
        bindings: &[Span],
        groups: usize,
        cost: usize,
    ) -> Result<()> {
        // A piece is never folded into rows, whose spare workgroups would run the next piece's work.
        let row_limit = self.gpu.device().limits().max_compute_workgroups_per_dimension as usize;
        let piece_len = groups.div_ceil(cost.div_ceil(self.gpu.submission_cost())).min(row_limit);
        let first_group = self.first_group.take().map_or_else(|| self.gpu.uniform(size_of::<u32>()), Ok)?;
        self.first_group = Some(first_group.clone());
        self.submit_waiting()?;
        (0..groups).step_by(piece_len).try_for_each(|first| {
            self.write(&first_group, 0, &(first as u32).to_le_bytes())?;
            self.dispatch(pipeline, [bindings, &[Span::whole(&first_group)]].concat(), piece_len.min(groups - first))?;
            self.submit()
        })
    }

    /// Notes the work of the latest commands, in additions, and submits before there is too much for a watchdog.
    pub fn spend(&mut self, cost: usize) -> Result<()> {
        self.cost = self.cost.saturating_add(cost);
        if self.cost >= self.gpu.submission_cost() { self.submit() } else { Ok(()) }
    }

    fn bind(&self, pipeline: &ComputePipeline, spans: &[Span]) -> BindGroup {
        let entries = spans.iter().zip(0..).map(|(span, binding)| {
            let size = wgpu::BufferSize::new(span.len as u64);
            let range = wgpu::BufferBinding { buffer: &span.buffer, offset: span.offset as u64, size };
            wgpu::BindGroupEntry { binding, resource: wgpu::BindingResource::Buffer(range) }
        });
        let layout = &pipeline.get_bind_group_layout(0);
        let entries = &entries.collect::<Vec<_>>();
        self.gpu.device().create_bind_group(&wgpu::BindGroupDescriptor { label: None, layout, entries })
    }

    /// Lets go of the buffers that earlier dispatches bound.
    pub fn forget_bindings(&mut self) {
        self.bind_groups.clear();
    }

    /// Copies `from` to the start of `to`, in another buffer.
    pub fn copy(&mut self, from: Span, to: Span) {
        self.commands.push(Pending::Copy { from, to });
    }

    /// Fills a buffer with zeros.
    pub fn clear(&mut self, buffer: &Buffer) {
        self.commands.push(Pending::Clear(buffer.clone()));
    }

    /// Starts the commands, and does not wait.
    pub fn submit(&mut self) -> Result<()> {
        self.gpu.clone().guarded(|| {
            let encoder = self.encode()?;
            self.gpu.submit(encoder);
            Ok(())
        })
    }

    /// Starts any commands that wait, so that they do not see what is written next.
    pub fn submit_waiting(&mut self) -> Result<()> {
        if self.commands.is_empty() { Ok(()) } else { self.submit() }
    }

    /// Runs the commands and waits, which frees the host's copies of what was written.
    pub fn flush(&mut self) -> Result<()> {
        self.submit()?;
        self.gpu.guarded(|| self.wait(None))
    }

    /// Runs the commands, and returns the bytes that are then in `spans`, end to end.
    pub fn read(&mut self, spans: &[Span]) -> Result<Vec<u8>> {
        let byte_len = spans.iter().map(|span| span.len).sum::<usize>();
        let readback = self.readback(byte_len.next_multiple_of(align_of::<u64>()))?;
        self.gpu.clone().guarded(|| {
            let mut encoder = self.encode()?;
            let Receipt { ref count, expected, .. } = *self.receipt()?;
            copy(&mut encoder, &Span::new(count, 0, RECEIPT_BYTES), &Span::new(&readback, 0, RECEIPT_BYTES));
            let mut end = RECEIPT_BYTES;
            for span in spans {
                copy(&mut encoder, span, &Span::new(&readback, end, span.len));
                end += span.len;
            }
            let times_start = end.next_multiple_of(align_of::<u64>());
            let timed = self.resolve_times(&mut encoder, &readback, times_start);
            let mut bytes = self.map(encoder, &readback, times_start + timed.len() * TIMESTAMP_PAIR_BYTES)?;
            if !bytes.starts_with(&expected.to_le_bytes()) {
                return Err(self.gpu.lose("it reported work as done that it had not run"));
            }
            self.meter.add_readback(bytes.len() - RECEIPT_BYTES);
            let tick = f64::from(self.gpu.queue().get_timestamp_period()) * SECONDS_PER_NANOSECOND;
            for (kernel, times) in timed.iter().zip(bytes[times_start..].chunks_exact(TIMESTAMP_PAIR_BYTES)) {
                let [start, end]: [u64; 2] = bytemuck::pod_read_unaligned(times);
                self.meter.add_time(kernel, end.saturating_sub(start) as f64 * tick);
            }
            bytes.truncate(end);
            bytes.drain(..RECEIPT_BYTES);
            Ok(bytes)
        })
    }

    /// The most that one [`Self::read`] may ask for.
    pub fn largest_read(&self) -> usize {
        1 << (self.gpu.adapter().max_buffer_bytes / 2).min(MAX_READBACK_BYTES).ilog2()
    }

    /// The buffer that the host maps, grown if it cannot hold so many bytes and the times.
    pub fn readback(&mut self, byte_len: usize) -> Result<Buffer> {
        self.receipt()?;
        let times = self.timer.as_ref().map_or(0, |timer| timer.resolved.size() as usize);
        let byte_len = RECEIPT_BYTES + byte_len + times;
        let buffer = match self.readback.take_if(|buffer| buffer.size() as usize >= byte_len) {
            Some(buffer) => buffer,
            None => {
                let ample = byte_len.next_power_of_two().min(self.gpu.adapter().max_buffer_bytes as usize);
                self.gpu.buffer(ample.max(byte_len), BufferUsages::MAP_READ | BufferUsages::COPY_DST)?
            }
        };
        Ok(self.readback.insert(buffer).clone())
    }

    fn receipt(&mut self) -> Result<&mut Receipt> {
        if self.receipt.is_none() {
            let count = self.gpu.storage(RECEIPT_BYTES)?;
            let pipeline = self.gpu.compile(&Shader::receipt())?.inner;
            let bindings = self.gpu.guarded(|| Ok(self.bind(&pipeline, &[Span::whole(&count)])))?;
            self.receipt = Some(Receipt { count, pipeline, bindings, expected: 0 });
        }
        Ok(self.receipt.as_mut().expect("it has been made"))
    }

    fn resolve_times(&mut self, encoder: &mut CommandEncoder, readback: &Buffer, offset: usize) -> Vec<Arc<str>> {
        let Some(timer) = self.timer.as_mut().filter(|timer| !timer.pending.is_empty()) else { return Vec::new() };
        let byte_len = timer.pending.len() * TIMESTAMP_PAIR_BYTES;
        encoder.resolve_query_set(&timer.queries, 0..2 * timer.pending.len() as u32, &timer.resolved, 0);
        copy(encoder, &Span::new(&timer.resolved, 0, byte_len), &Span::new(readback, offset, byte_len));
        std::mem::take(&mut timer.pending)
    }

    fn map(&self, encoder: CommandEncoder, readback: &Buffer, byte_len: usize) -> Result<Vec<u8>> {
        let submission = self.gpu.submit(encoder);
        let (sender, receiver) = mpsc::channel();
        readback.map_async(wgpu::MapMode::Read, ..byte_len as u64, move |outcome| drop(sender.send(outcome)));
        self.wait(submission)?;
        // The callback may be running on another thread that polled the same device.
        receiver.recv().map_err(no_answer)?.map_err(no_answer)?;
        let bytes = readback.get_mapped_range(..byte_len as u64).map(|view| view.to_vec());
        readback.unmap();
        bytes.map_err(no_answer)
    }

    fn wait(&self, submission_index: Option<wgpu::SubmissionIndex>) -> Result<()> {
        self.gpu.device().poll(wgpu::PollType::Wait { submission_index, timeout: None }).map(drop).map_err(no_answer)
    }

    /// The commands that wait, and the receipt.
    fn encode(&mut self) -> Result<CommandEncoder> {
        self.cancellation.check()?;
        self.cost = 0;
        let mut encoder = self.gpu.device().create_command_encoder(&<_>::default());
        let row_limit = self.gpu.device().limits().max_compute_workgroups_per_dimension as usize;
        let commands = std::mem::take(&mut self.commands);
        // Dispatches share a pass unless they are timed, since only a pass has portable timestamps.
        let timing = self.timer.is_some();
        let share_a_pass = |a: &Pending, b: &Pending| {
            !timing && matches!((a, b), (Pending::Dispatch { .. }, Pending::Dispatch { .. }))
        };
        for same_pass in commands.chunk_by(share_a_pass) {
            let timestamp_writes = match &same_pass[0] {
                Pending::Dispatch { pipeline, .. } => self.timer.as_mut().and_then(|timer| timer.next(&pipeline.name)),
                Pending::Copy { from, to } => {
                    copy(&mut encoder, from, to);
                    continue;
                }
                Pending::Clear(buffer) => {
                    encoder.clear_buffer(buffer, 0, None);
                    continue;
                }
            };
            let mut pass = encoder.begin_compute_pass(&wgpu::ComputePassDescriptor { label: None, timestamp_writes });
            for command in same_pass {
                if let Pending::Dispatch { pipeline, bindings, groups } = command {
                    let rows = groups.div_ceil(row_limit);
                    pass.set_pipeline(&pipeline.inner);
                    pass.set_bind_group(0, bindings, &[]);
                    pass.dispatch_workgroups(groups.div_ceil(rows) as u32, rows as u32, 1);
                }
            }
            self.meter.add_dispatches(same_pass.len());
        }
        let receipt = self.receipt()?;
        receipt.expected = receipt.expected.wrapping_add(1);
        let mut pass = encoder.begin_compute_pass(&<_>::default());
        pass.set_pipeline(&receipt.pipeline);
        pass.set_bind_group(0, &receipt.bindings, &[]);
        pass.dispatch_workgroups(1, 1, 1);
        drop(pass);
        Ok(encoder)
    }
}

impl Timer {
    fn next(&mut self, kernel: &Arc<str>) -> Option<wgpu::ComputePassTimestampWrites<'_>> {
        let first = 2 * self.pending.len() as u32;
        (first < self.queries.count()).then(|| {
            self.pending.push(Arc::clone(kernel));
            wgpu::ComputePassTimestampWrites {
                query_set: &self.queries,
                beginning_of_pass_write_index: Some(first),
                end_of_pass_write_index: Some(first + 1),
            }
        })
    }
}

fn copy(encoder: &mut CommandEncoder, from: &Span, to: &Span) {
    encoder.copy_buffer_to_buffer(&from.buffer, from.offset as u64, &to.buffer, to.offset as u64, from.len as u64);
}

fn no_answer(error: impl std::fmt::Display) -> Error {
    Error::device(format!("the GPU did not answer: {error}"))
}
