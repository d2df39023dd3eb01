//! A plan on a device: vectors and scalars in, commands on a stream out, and results from the bytes read back.

use wgpu::Buffer;

use super::device::Pipeline;
use super::float::Float;
use super::layout::{Page, Segment, Store, ranges};
use super::plan::{Command, Plan};
use super::reduce::{self, PARTS};
use super::stream::{Span, Stream};
use crate::error::Result;
use crate::program::Total;

/// How many entries are uploaded at a time, which bounds the copies that the host holds.
const UPLOAD_LEN: usize = 1 << 21;

pub struct GpuRoutine {
    float: Float,
    pages: Vec<Buffer>,
    commands: Vec<Command<Pipeline>>,
    scalars: Vec<Segment>,
    host_totals: Vec<Total>,
    host_page: Page,
}

impl GpuRoutine {
    /// Allocates, uploads and compiles.
    pub fn new(plan: Plan, stream: &mut Stream) -> Result<Self> {
        let Plan { graph, layout, commands, jobs, scalars, host_totals, host_page } = plan;
        let mut new = Self {
            float: layout.target.float,
            pages: layout.pages.iter().map(|&byte_len| stream.gpu.storage(byte_len)).collect::<Result<_>>()?,
            commands: Vec::new(),
            scalars: layout.segments.get(&Store::Array(scalars)).cloned().unwrap_or_default(),
            host_totals,
            host_page,
        };
        for (store, segments) in layout.segments {
            match store {
                Store::Table(table) => {
                    for Segment { entries, page, offset } in segments {
                        let bytes = bytemuck::cast_slice(&graph.entries(table)[entries]);
                        stream.write(new.buffer(page, &[]), offset * size_of::<u32>(), bytes)?;
                    }
                }
                Store::Array(array) => {
                    let Some(values) = graph.values(array) else { continue };
                    new.write(stream, &segments, values)?;
                }
            }
        }
        for (page, jobs) in jobs {
            stream.write(new.buffer(page, &[]), 0, bytemuck::cast_slice(&jobs))?;
        }
        let compile = |command| match command {
            Command::Copy(transfer) => Ok(Command::Copy(transfer)),
            Command::Dispatch { shader, pages, groups } => {
                stream.gpu.compile(&shader).map(|shader| Command::Dispatch { shader, pages, groups })
            }
        };
        new.commands = commands.into_iter().map(compile).collect::<Result<_>>()?;
        stream.readback(new.parts().len)?;
        Ok(new)
    }

    fn write(&self, stream: &mut Stream, segments: &[Segment], values: &[f64]) -> Result<()> {
        for Segment { entries, page, offset } in
            segments.iter().filter_map(|segment| segment.within(&(0..values.len())))
        {
            let values = &values[entries];
            upload(stream, self.float, self.buffer(page, &[]), offset, values.len(), |i| values[i])?;
        }
        Ok(())
    }

    /// Puts one call on the stream. Each of `vectors` is the pages of an argument.
    pub fn enqueue(&self, stream: &mut Stream, vectors: &[&[Buffer]], scalars: &[f64]) -> Result<()> {
        self.write(stream, &self.scalars, scalars)?;
        for command in &self.commands {
            match command {
                Command::Dispatch { shader, pages, groups } => {
                    let bindings = pages.iter().map(|&page| Span::whole(self.buffer(page, vectors))).collect();
                    stream.dispatch(shader, bindings, *groups)?;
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
        Span::new(self.buffer(self.host_page, &[]), 0, PARTS * self.host_totals.len() * self.float.byte_len())
    }

    /// Sets `results` from the bytes of [`Self::parts`].
    pub fn finish(&self, bytes: &[u8], results: &mut [f64]) {
        let parts: Vec<_> = self.float.decode(bytes).collect();
        for (position, total) in self.host_totals.iter().enumerate() {
            if let Some(result) = results.get_mut(total.index) {
                *result = reduce::finish(&parts, position, total.reduction) + if total.add { *result } else { 0.0 };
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
