//! Long work in, its result out, as Python expects: the GIL is free, Ctrl-C raises, and what is logged is a warning.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::sync::{Mutex, Once, PoisonError};
use std::time::{Duration, Instant};

use pyo3::exceptions::{PyRuntimeError, PyRuntimeWarning, PyValueError};
use pyo3::prelude::*;

use crate::{Error, ErrorKind, Result};

const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);
const BRIEF: Duration = Duration::from_millis(100);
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

/// Work for the caller's thread, and where its answer goes.
type Question = (Box<dyn FnOnce(Python) -> PyResult<bool> + Send>, Sender<bool>);

/// The worker's line to the caller's thread.
pub struct Interrupt<'a> {
    /// Set once Python has raised.
    has_raised: &'a AtomicBool,
    questions: Sender<Question>,
}

impl Interrupt<'_> {
    pub fn check(&self) -> ControlFlow<()> {
        if self.has_raised.load(Ordering::Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    /// Asks whether to go on. Python runs on the caller's own thread, as plotting libraries need.
    pub fn ask(&self, question: impl FnOnce(Python) -> PyResult<bool> + Send + 'static) -> ControlFlow<()> {
        let (reply, answer) = channel();
        let goes_on = self.questions.send((Box::new(question), reply)).is_ok() && answer.recv() == Ok(true);
        if goes_on { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    }
}

/// Python runs signal handlers only on its main thread, so `work` gets another, and the caller's keeps watch.
pub fn supervise<T: Send>(py: Python<'_>, work: impl FnOnce(&Interrupt) -> Result<T> + Send) -> PyResult<T> {
    LOG.install();
    let has_raised = &AtomicBool::new(false);
    let outcome = py.detach(|| {
        std::thread::scope(|scope| -> PyResult<T> {
            let (questions, asked) = channel::<Question>();
            let builder = std::thread::Builder::new().stack_size(STACK_BYTES);
            let worker = builder.spawn_scoped(scope, move || work(&Interrupt { has_raised, questions }))?;
            loop {
                // A daemon thread may outlive the interpreter, and then cannot attach.
                let outcome = match asked.recv_timeout(SIGNAL_INTERVAL) {
                    Ok((question, reply)) => Python::try_attach(|py| question(py).map(|answer| _ = reply.send(answer))),
                    Err(RecvTimeoutError::Timeout) => Python::try_attach(|py| py.check_signals()),
                    Err(RecvTimeoutError::Disconnected) => break,
                };
                if let Some(Err(raised)) = outcome {
                    has_raised.store(true, Ordering::Relaxed);
                    return Err(raised);
                }
            }
            Ok(worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?)
        })
    });
    LOG.warn(py)?;
    outcome
}

/// Runs work that is likely to take less time than a new thread would. `None` if it is still going when signals are
/// overdue: it then gets a break from its argument, and is to be done again under [`supervise`].
pub fn briefly<T: Send>(
    py: Python<'_>,
    work: impl FnOnce(&(dyn Fn() -> ControlFlow<()> + Sync)) -> Result<T> + Send,
) -> PyResult<Option<T>> {
    LOG.install();
    let began = Instant::now();
    let is_overdue = || began.elapsed() > BRIEF;
    let check = || if is_overdue() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
    let outcome = py.detach(|| stacker::maybe_grow(STACK_BYTES / 2, STACK_BYTES, || work(&check)));
    if is_overdue() {
        return Ok(None);
    }
    LOG.warn(py)?;
    Ok(Some(outcome?))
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

    fn warn(&self, py: Python<'_>) -> PyResult<()> {
        let messages = std::mem::take(&mut *self.0.lock().unwrap_or_else(PoisonError::into_inner));
        for message in messages {
            py.import("warnings")?.call_method1("warn", (message, py.get_type::<PyRuntimeWarning>()))?;
        }
        Ok(())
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
