//! A plan that is loaded on a device, with its buffers and pipelines.

use wgpu::Buffer;

use super::device::Pipeline;
use super::float::Float;
use super::layout::{Page, Slice, Store, ranges};
use super::plan::{Command, Plan};
use super::reduce::{self, PARTS};
use super::stream::{Span, Stream};
use crate::error::Result;
use crate::program::{ArrayId, FullReduction, Graph, Source};
use crate::values::SharedValues;

/// How many entries are uploaded at a time, which bounds the copies that the host holds.
const UPLOAD_LEN: usize = 1 << 21;

/// Where an input lies, and which values were last sent there.
struct Input {
    array: ArrayId,
    slices: Vec<Slice>,
    uploaded: SharedValues,
}

pub struct GpuRoutine {
    float: Float,
    pages: Vec<Buffer>,
    commands: Vec<Command<Pipeline>>,
    scalars: Vec<Slice>,
    /// Those that the device has.
    last_scalars: Vec<f64>,
    inputs: Vec<Input>,
    host_reductions: Vec<FullReduction>,
    host_page: Page,
}

impl GpuRoutine {
    /// Allocates, uploads and compiles.
    pub fn new(plan: Plan, stream: &mut Stream) -> Result<Self> {
        let Plan { graph, layout, commands, jobs, scalars, host_reductions, host_page } = plan;
        let mut new = Self {
            float: layout.target.float,
            pages: layout.pages.iter().map(|&byte_len| stream.gpu.storage(byte_len)).collect::<Result<_>>()?,
            commands: Vec::new(),
            scalars: layout.slices.get(&Store::Array(scalars)).cloned().unwrap_or_default(),
            last_scalars: Vec::new(),
            inputs: Vec::new(),
            host_reductions,
            host_page,
        };
        for (store, slices) in layout.slices {
            match store {
                Store::Table(table) => {
                    for Slice { entries, page, offset } in slices {
                        let bytes = bytemuck::cast_slice(&graph.entries(table)[entries]);
                        stream.write(new.buffer(page, &[]), offset * size_of::<u32>(), bytes)?;
                    }
                }
                Store::Array(array) => {
                    let Some(values) = graph.values(array) else { continue };
                    new.write(stream, &slices, values)?;
                    if graph.array_source(array) == Source::Input {
                        new.inputs.push(Input { array, slices, uploaded: values.clone() });
                    }
                }
            }
        }
        for (page, jobs) in jobs {
            stream.write(new.buffer(page, &[]), 0, bytemuck::cast_slice(&jobs))?;
        }
        let compile = |command| match command {
            Command::Copy(transfer) => Ok(Command::Copy(transfer)),
            Command::Dispatch { shader, pages, groups, cost } => {
                stream.compile(&shader).map(|shader| Command::Dispatch { shader, pages, groups, cost })
            }
        };
        new.commands = commands.into_iter().map(compile).collect::<Result<_>>()?;
        stream.readback(new.parts().len)?;
        Ok(new)
    }

    /// Uploads the inputs that have changed in `graph`, from which the routine must have been derived.
    pub fn set_inputs(&mut self, stream: &mut Stream, graph: &Graph) -> Result<()> {
        for (array, values) in graph.inputs() {
            let is_stale = |input: &Input| input.array == array && !input.uploaded.is_shared_with(values);
            if let Some(position) = self.inputs.iter().position(is_stale) {
                self.float.check(values)?;
                self.write(stream, &self.inputs[position].slices, values)?;
                self.inputs[position].uploaded = values.clone();
            }
        }
        Ok(())
    }

    fn write(&self, stream: &mut Stream, slices: &[Slice], values: &[f64]) -> Result<()> {
        for Slice { entries, page, offset } in slices.iter().filter_map(|slice| slice.within(&(0..values.len()))) {
            let values = &values[entries];
            upload(stream, self.float, self.buffer(page, &[]), offset, values.len(), |i| values[i])?;
        }
        Ok(())
    }

    /// Puts one call on the stream. Each of `vectors` is the pages of an argument.
    pub fn enqueue(&mut self, stream: &mut Stream, vectors: &[&[Buffer]], scalars: &[f64]) -> Result<()> {
        if self.last_scalars != scalars {
            stream.submit_waiting()?;
            self.write(stream, &self.scalars, scalars)?;
            scalars.clone_into(&mut self.last_scalars);
        }
        for command in &self.commands {
            match command {
                &Command::Dispatch { ref shader, ref pages, groups, cost } => {
                    let bindings: Vec<_> = pages.iter().map(|&page| Span::whole(self.buffer(page, vectors))).collect();
                    if cost > stream.gpu.submission_cost() {
                        stream.dispatch_in_pieces(shader, &bindings, groups, cost)?;
                    } else {
                        stream.dispatch(shader, bindings, groups)?;
                        stream.spend(cost)?;
                    }
                }
                Command::Copy(transfer) => {
                    let span = |(page, offset)| Span::new(self.buffer(page, vectors), offset, transfer.byte_len);
                    stream.copy(span(transfer.from), span(transfer.to));
                }
            }
        }
        Ok(())
    }

    /// What to read back after a call.
    pub fn parts(&self) -> Span {
        Span::new(self.buffer(self.host_page, &[]), 0, PARTS * self.host_reductions.len() * self.float.byte_len())
    }

    /// Sets `results` from the bytes of [`Self::parts`].
    pub fn finish(&self, bytes: &[u8], results: &mut [f64]) {
        let parts: Vec<_> = self.float.decode(bytes).collect();
        for (position, reduction) in self.host_reductions.iter().enumerate() {
            if let Some(result) = results.get_mut(reduction.index) {
                *result =
                    reduce::finish(&parts, position, reduction.reducer) + if reduction.add { *result } else { 0.0 };
            }
        }
    }

    fn buffer<'a>(&'a self, page: Page, vectors: &[&'a [Buffer]]) -> &'a Buffer {
        match page {
            Page::Own(page) => &self.pages[page],
            Page::Argument { position, page } => &vectors[position][page],
        }
    }
}

/// Sets entry `offset + i` of a buffer of reals to `value(i)`, for `i < len`.
pub fn upload(
    stream: &mut Stream,
    float: Float,
    buffer: &Buffer,
    offset: usize,
    len: usize,
    value: impl Fn(usize) -> f64,
) -> Result<()> {
    for block in ranges(len, UPLOAD_LEN) {
        stream.write(buffer, (offset + block.start) * float.byte_len(), &float.encode(block.map(&value)))?;
        if len > UPLOAD_LEN {
            stream.flush()?;
        }
    }
    Ok(())
}
