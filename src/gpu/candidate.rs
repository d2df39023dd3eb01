//! A GPU that the device `auto` may take, and the thread that tries it while the CPU solves.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use super::device::Gpu;
use crate::error::{Error, Result};

/// That of a main thread on Linux. Drivers compile shaders by recursion.
const STACK_BYTES: usize = 8 << 20;

/// The machine's GPU, if it has one. Finding that out takes as long as many a solve, so it has not been looked for.
#[derive(Clone)]
pub struct Candidate {
    pub needs_f64: bool,
    /// Takes the place of the machine's.
    #[cfg(test)]
    pub own: Option<Gpu>,
}

impl Candidate {
    pub fn new(needs_f64: bool) -> Self {
        Self {
            needs_f64,
            #[cfg(test)]
            own: None,
        }
    }

    /// `None` if there is no hardware that suits, or, with a warning, if it cannot be opened.
    pub fn open(&self) -> Option<Gpu> {
        #[cfg(test)]
        if self.own.is_some() {
            return self.own.clone();
        }
        let gpu = Gpu::open(false).inspect_err(|error| log::warn!("{error}; solving on the CPU")).ok()??;
        (gpu.adapter().has_f64 || !self.needs_f64).then_some(gpu)
    }

    /// Opens the GPU on another thread, and there hands it to `work`.
    pub fn in_background<T: Send + 'static>(
        self,
        work: impl FnOnce(Gpu, &Cancellation) -> Option<T> + Send + 'static,
    ) -> Background<T> {
        let cancellation = Cancellation::default();
        let seen = cancellation.clone();
        let thread = std::thread::Builder::new().name("boxmin-gpu".into()).stack_size(STACK_BYTES);
        let thread = thread.spawn(move || work(self.open().filter(|_| !seen.is_set())?, &seen)).ok();
        Background { thread, cancellation }
    }
}

/// Set once no one wants the result of some work, which should then end soon.
#[derive(Clone, Default)]
pub struct Cancellation(Arc<AtomicBool>);

impl Cancellation {
    pub fn is_set(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    pub(super) fn check(&self) -> Result<()> {
        if self.is_set() { Err(Error::device("the GPU's work was cancelled")) } else { Ok(()) }
    }
}

/// Work on another thread. Dropping this cancels it and waits: a process that exits beside a busy driver may crash.
pub struct Background<T> {
    thread: Option<JoinHandle<Option<T>>>,
    cancellation: Cancellation,
}

impl<T> Background<T> {
    /// Whether [`Self::wait`] would return at once.
    pub fn is_finished(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Asks the work to end, and does not wait.
    pub fn cancel(&self) {
        self.cancellation.0.store(true, Ordering::Relaxed);
    }

    /// `None` if there is no GPU, or the work gave nothing.
    pub fn wait(mut self) -> Option<T> {
        self.thread.take()?.join().ok()?
    }
}

impl<T> Drop for Background<T> {
    fn drop(&mut self) {
        self.cancel();
        self.thread.take().map(JoinHandle::join);
    }
}
