//! Long work in, its result out, as Python expects: the GIL is free, Ctrl-C raises, and what is logged is a warning.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Mutex, Once, PoisonError};
use std::time::Duration;

use pyo3::exceptions::{PyRuntimeError, PyRuntimeWarning, PyValueError};
use pyo3::prelude::*;

use crate::{Error, ErrorKind, Result};

const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);
/// That of a main thread on Linux, where the command does the same work.
const STACK_BYTES: usize = 8 << 20;

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        let message = error.to_string().trim_start_matches("error: ").trim_end().to_owned();
        match error.kind() {
            ErrorKind::Device => PyRuntimeError::new_err(message),
            _ => PyValueError::new_err(message),
        }
    }
}

/// Set once a signal handler has raised.
#[derive(Default)]
pub struct Interrupt(AtomicBool);

impl Interrupt {
    pub fn check(&self) -> ControlFlow<()> {
        if self.0.load(Ordering::Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

/// Python runs signal handlers only on its main thread, so `work` gets another, and the caller's keeps watch.
pub fn supervise<T: Send>(py: Python<'_>, work: impl FnOnce(&Interrupt) -> Result<T> + Send) -> PyResult<T> {
    LOG.install();
    let interrupt = &Interrupt::default();
    let outcome = py.detach(|| {
        std::thread::scope(|scope| -> PyResult<T> {
            let (running, finished) = channel::<()>();
            let worker = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, move || {
                let _until_the_end = running;
                work(interrupt)
            })?;
            while finished.recv_timeout(SIGNAL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                // A daemon thread may outlive the interpreter.
                if let Some(Err(raised)) = Python::try_attach(|py| py.check_signals()) {
                    interrupt.0.store(true, Ordering::Relaxed);
                    return Err(raised);
                }
            }
            Ok(worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?)
        })
    });
    for message in LOG.take() {
        py.import("warnings")?.call_method1("warn", (message, py.get_type::<PyRuntimeWarning>()))?;
    }
    outcome
}

/// Holds our own warnings, from any thread, until a call returns to Python.
struct Log(Mutex<Vec<String>>);

static LOG: Log = Log(Mutex::new(Vec::new()));

impl Log {
    /// Not on import, since the command brings its own logger.
    fn install(&'static self) {
        static ONCE: Once = Once::new();
        ONCE.call_once(|| {
            if log::set_logger(self).is_ok() {
                log::set_max_level(log::LevelFilter::Warn);
            }
        });
    }

    fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl log::Log for Log {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.target().starts_with("boxmin")
    }

    fn log(&self, record: &log::Record) {
        if self.enabled(record.metadata()) {
            let message = record.args().to_string();
            let mut held = self.0.lock().unwrap_or_else(PoisonError::into_inner);
            if !held.contains(&message) {
                held.push(message);
            }
        }
    }

    fn flush(&self) {}
}
