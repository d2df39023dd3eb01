//! The threads of a solve. Work is cut into chunks by its size alone and partial sums are added in chunk order, so
//! the number of threads never changes a result.

use std::sync::{Arc, Mutex, PoisonError};

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

/// Threads far beyond the cores only cost memory.
const MAX_THREADS_PER_CORE: usize = 4;

/// A number of threads. They start when first needed, and are kept for later solves.
#[derive(Clone, Copy, Debug)]
pub struct Workers {
    count: usize,
}

impl Workers {
    pub const ONE: Self = Self { count: 1 };

    /// So many threads, or one for each core.
    pub fn new(count: Option<usize>) -> Self {
        static CORES: std::sync::LazyLock<usize> =
            std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
        Self { count: count.unwrap_or(*CORES).clamp(1, MAX_THREADS_PER_CORE * *CORES) }
    }

    pub fn count(self) -> usize {
        self.count
    }

    /// Runs `work` on one of the threads, from where it hands chunks to the others without waking the caller.
    pub fn install<T: Send>(self, work: impl FnOnce() -> T + Send) -> T {
        match self.pool() {
            Some(pool) => pool.install(work),
            None => work(),
        }
    }

    /// Calls `work` with the number and the state of each chunk. A single chunk stays on the caller's thread.
    pub fn for_each<T: Send>(self, chunks: &mut [T], work: impl Fn(usize, &mut T) + Sync) {
        match (chunks.len() > 1).then(|| self.pool()).flatten() {
            Some(pool) => pool.install(|| chunks.par_iter_mut().enumerate().for_each(|(i, chunk)| work(i, chunk))),
            None => chunks.iter_mut().enumerate().for_each(|(i, chunk)| work(i, chunk)),
        }
    }

    /// Maps items on the threads, and keeps their order.
    pub fn map<T: Send, U: Send>(self, items: impl IntoIterator<Item = T>, work: impl Fn(T) -> U + Sync) -> Vec<U> {
        let mut slots: Vec<_> = items.into_iter().map(|item| (Some(item), None)).collect();
        self.for_each(&mut slots, |_, (item, result)| *result = item.take().map(&work));
        slots.into_iter().filter_map(|(_, result)| result).collect()
    }

    /// `None` for one thread, or if the system refuses more.
    fn pool(self) -> Option<Arc<ThreadPool>> {
        // Threads do not survive a fork, so a pool belongs to one process.
        type Key = (u32, usize);
        static POOLS: Mutex<Vec<(Key, Option<Arc<ThreadPool>>)>> = Mutex::new(Vec::new());
        if self.count == 1 {
            return None;
        }
        let key = (std::process::id(), self.count);
        let mut pools = POOLS.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, pool)) = pools.iter().find(|(other, _)| *other == key) {
            return pool.clone();
        }
        let builder = ThreadPoolBuilder::new().num_threads(self.count).thread_name(|i| format!("boxmin-{i}"));
        let pool = builder.build().ok().map(Arc::new);
        pools.push((key, pool.clone()));
        pool
    }
}

/// Memory that several threads read, or write in parts that do not overlap.
///
/// Where only some rows of an array are held, `start` lies before them, so it is moved by wrapping arithmetic.
#[derive(Clone, Copy)]
pub struct Shared<T> {
    pub start: *mut T,
    pub len: usize,
}

// SAFETY: the pointer is only followed in `unsafe` code, which answers for the parts being distinct.
unsafe impl<T: Send> Send for Shared<T> {}
unsafe impl<T: Sync> Sync for Shared<T> {}

impl<T> Shared<T> {
    pub fn writable(values: &mut [T]) -> Self {
        Self { start: values.as_mut_ptr(), len: values.len() }
    }

    pub fn read_only(values: &[T]) -> Self {
        Self { start: values.as_ptr().cast_mut(), len: values.len() }
    }

    /// # Safety
    /// The memory must be writable and outlive the part, and no one else may use the part meanwhile.
    #[inline(always)]
    pub unsafe fn part<'a>(&self, first: usize, len: usize) -> &'a mut [T] {
        assert!(first <= self.len && len <= self.len - first);
        unsafe { std::slice::from_raw_parts_mut(self.start.wrapping_add(first), len) }
    }

    /// # Safety
    /// The memory must outlive the slice, and no one may write that part of it meanwhile.
    #[inline(always)]
    pub unsafe fn slice<'a>(&self, first: usize, len: usize) -> &'a [T] {
        assert!(first <= self.len && len <= self.len - first);
        unsafe { std::slice::from_raw_parts(self.start.wrapping_add(first), len) }
    }
}
