//! The attempts of some parcels in; the same, as far on as a GPU can take them, out.
//!
//! The host keeps a queue of the unfinished attempts. A dispatch takes as many from its front as it can advance in a
//! few milliseconds, so a finished attempt costs nothing further and a waiting one takes its place.

use std::collections::VecDeque;

use wgpu::Buffer;

use super::parcel::{Parcel, Small};
use super::run::Job;
use super::shader::{self, CONVERGED, DECLINED, EVALUATIONS, NEW, POINT, RUNNING, STATUS, STEPS, TILE};
use crate::cpu::Workers;
use crate::error::Result;
use crate::gpu::{Float, Gpu, Interval, Meter, Pipeline, Span, Stream, WORKGROUP};
use crate::solve::{GpuUsage, Options, Precision, Status};

/// The most work in a dispatch, in additions: some tens of milliseconds on a weak GPU, far below any watchdog.
const DISPATCH_COST: usize = 1 << 32;

/// The most numbers in the states or the records of the attempts that are on the device together.
const MAX_BUFFER_LEN: usize = 1 << 24;

/// The number of a parcel, and of an attempt in it.
type Ticket = (usize, usize);

pub struct OnDevice {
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
    records: Buffer,
    states: Buffer,
}

impl OnDevice {
    /// `None` if an instance is too large for one invocation.
    pub fn new(gpu: &Gpu, small: &Small, options: &Options) -> Result<Option<Self>> {
        let float = if options.precision == Precision::F64 { Float::F64 } else { Float::F32 };
        let target = gpu.target(float)?;
        let mut stream = Stream::new(gpu);
        let Some(kernel) = shader::kernel(small, target, options)? else { return Ok(None) };
        let fitting = target.page_len().min(MAX_BUFFER_LEN) / kernel.state_len.max(small.record_len);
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
        let mut usage = GpuUsage { adapter: self.stream.gpu.adapter().name.clone(), ..GpuUsage::default() };
        usage.add(std::mem::take(&mut self.steps), std::mem::take::<Meter>(&mut self.stream.meter).counts());
        usage
    }

    /// After an error, each attempt is either as it was or as the device finished it.
    pub fn advance(&mut self, job: &Job, parcels: &mut [Parcel], workers: Workers) -> Result<()> {
        let of_parcel =
            |(number, parcel): (usize, &Parcel)| (0..parcel.attempts.len()).map(move |attempt| (number, attempt));
        let tickets: Vec<_> = parcels.iter().enumerate().flat_map(of_parcel).collect();
        for tickets in tickets.chunks(self.max_capacity).take_while(|_| job.watch.stop().is_none()) {
            let buffers = self.buffers(tickets.len(), parcels[0].small.record_len)?;
            self.upload(&buffers, parcels, tickets, workers)?;
            self.work(job, &buffers, tickets.len())?;
            self.download(job, &buffers, parcels, tickets)?;
        }
        Ok(())
    }

    fn buffers(&mut self, count: usize, record_len: usize) -> Result<Buffers> {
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
            records: gpu.storage(capacity * record_len * self.float.byte_len())?,
            states: gpu.storage(capacity * self.state_len * self.float.byte_len())?,
        };
        Ok(self.buffers.insert(buffers).clone())
    }

    fn upload(&mut self, buffers: &Buffers, parcels: &[Parcel], tickets: &[Ticket], workers: Workers) -> Result<()> {
        let float = self.float;
        let len = parcels[0].small.variable_count;
        let tiles = workers.map(tickets.chunks(TILE), |tickets| {
            let mut tile = vec![0.0; TILE * parcels[0].small.record_len];
            for (column, &(parcel, attempt)) in tickets.iter().enumerate() {
                let parcel = &parcels[parcel];
                let record = parcel.record(parcel.attempts[attempt].instance);
                tile[column..].iter_mut().step_by(TILE).zip(record).for_each(|(entry, &value)| *entry = value);
                for (i, interval) in intervals(float, parcel, attempt).enumerate() {
                    tile[i * TILE + column] = interval.device_lower;
                    tile[(len + i) * TILE + column] = interval.device_upper;
                }
            }
            float.encode(tile)
        });
        self.stream.write(&buffers.records, 0, &tiles.concat())?;
        // The fields before the point are 0 in a new attempt.
        let mut fields = vec![0.0; (POINT + len) * buffers.capacity];
        for (slot, &(parcel, attempt)) in tickets.iter().enumerate() {
            let parcel = &parcels[parcel];
            for (i, (interval, &x)) in intervals(float, parcel, attempt).zip(parcel.point(attempt)).enumerate() {
                fields[(POINT + i) * buffers.capacity + slot] = interval.to_device(x);
            }
        }
        self.stream.write(&buffers.states, 0, &float.encode(fields))
    }

    fn work(&mut self, job: &Job, buffers: &Buffers, count: usize) -> Result<()> {
        let mut unfinished: VecDeque<_> = (0..count as u32).collect();
        while !unfinished.is_empty() && job.watch.stop().is_none() {
            let queue: Vec<_> = unfinished.drain(..unfinished.len().min(self.max_queue_len)).collect();
            let Buffers { launch, records, states, .. } = buffers;
            self.stream.write(launch, 0, bytemuck::cast_slice(&[queue.len() as u32, buffers.capacity as u32]))?;
            self.stream.write(&buffers.queue, 0, bytemuck::cast_slice(&queue))?;
            let bindings = [launch, &buffers.queue, &self.constants, records, states].map(Span::whole);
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

    fn download(&mut self, job: &Job, buffers: &Buffers, parcels: &mut [Parcel], tickets: &[Ticket]) -> Result<()> {
        let len = parcels[0].small.variable_count;
        let fields = self.read(buffers, 0, (POINT + len) * buffers.capacity)?;
        let mut x = Vec::new();
        for (slot, &(parcel, attempt)) in tickets.iter().enumerate() {
            let parcel = &mut parcels[parcel];
            let field = |number: usize| fields[number * buffers.capacity + slot];
            x.clear();
            x.extend(
                intervals(self.float, parcel, attempt).zip(POINT..).map(|(interval, i)| interval.to_host(field(i))),
            );
            parcel.evaluations += field(EVALUATIONS) as u64;
            self.steps += field(STEPS) as u64;
            parcel.attempts[attempt].on_device = match field(STATUS) as usize {
                NEW | DECLINED => continue,
                RUNNING => job.watch.stop(),
                CONVERGED => Some(Status::Converged),
                _ => Some(Status::Stalled),
            };
            parcel.attempts[attempt].steps = field(STEPS) as u64;
            // A start that was not left keeps the digits that the device rounded away.
            if field(STEPS) > 0.0 {
                parcel.points[attempt * len..][..len].copy_from_slice(&x);
            }
        }
        Ok(())
    }
}

fn intervals<'a>(float: Float, parcel: &'a Parcel, attempt: usize) -> impl Iterator<Item = Interval> + 'a {
    let [lower, upper] = parcel.bounds(parcel.attempts[attempt].instance);
    lower.iter().zip(upper).map(move |(&lower, &upper)| Interval::new(float, lower, upper))
}
