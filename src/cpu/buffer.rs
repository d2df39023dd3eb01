//! Zeroed memory that starts on a cache line, on huge pages where it is large.

use std::marker::PhantomData;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytemuck::{Pod, Zeroable};
use memmap2::MmapMut;

use crate::error::{Error, Result};

const HUGE_PAGE: usize = 2 << 20;
/// Successive buffers start so many cache lines apart, which spreads eight of them over the 64 sets of an L1 cache.
const STAGGER_LINES: usize = 9;
const STAGGERED_STARTS: usize = 8;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct CacheLine([u8; 64]);

enum Storage {
    Heap(Vec<CacheLine>),
    Mapped { map: MmapMut, start: usize },
}

pub struct Buffer<T> {
    storage: Storage,
    byte_len: usize,
    entry: PhantomData<T>,
}

impl<T: Pod> Buffer<T> {
    pub fn zeros(len: usize) -> Result<Self> {
        let byte_len = len.saturating_mul(size_of::<T>());
        if byte_len < HUGE_PAGE {
            return Ok(Self::on_heap(len));
        }
        // Vectors that all start on a page boundary would compete for the same cache sets.
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let start = COUNT.fetch_add(1, Ordering::Relaxed) % STAGGERED_STARTS * STAGGER_LINES * size_of::<CacheLine>();
        let map = MmapMut::map_anon(byte_len.saturating_add(start)).map_err(|cause| {
            Error::device(format!("cannot get another {} MiB of memory: {cause}", byte_len.div_ceil(1 << 20)))
        })?;
        // Only a hint: without it the same pages come one small fault at a time.
        #[cfg(target_os = "linux")]
        let _ = map.advise(memmap2::Advice::HugePage);
        Ok(Self { storage: Storage::Mapped { map, start }, byte_len, entry: PhantomData })
    }

    /// For a length that is known to be small.
    pub fn on_heap(len: usize) -> Self {
        let byte_len = len * size_of::<T>();
        let lines = vec![CacheLine::zeroed(); byte_len.div_ceil(size_of::<CacheLine>())];
        Self { storage: Storage::Heap(lines), byte_len, entry: PhantomData }
    }
}

impl<T: Pod> Default for Buffer<T> {
    fn default() -> Self {
        Self::on_heap(0)
    }
}

impl<T: Pod> std::ops::Deref for Buffer<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        let bytes: &[u8] = match &self.storage {
            Storage::Heap(lines) => bytemuck::cast_slice(lines),
            Storage::Mapped { map, start } => &map[*start..],
        };
        bytemuck::cast_slice(&bytes[..self.byte_len])
    }
}

impl<T: Pod> std::ops::DerefMut for Buffer<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        let bytes: &mut [u8] = match &mut self.storage {
            Storage::Heap(lines) => bytemuck::cast_slice_mut(lines),
            Storage::Mapped { map, start } => &mut map[*start..],
        };
        bytemuck::cast_slice_mut(&mut bytes[..self.byte_len])
    }
}
