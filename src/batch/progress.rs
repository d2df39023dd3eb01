//! The progress of a batch, as all its threads share it, and the reason to stop if there is one.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use crate::termination::Status;

const CALL_INTERVAL: Duration = Duration::from_millis(20);

pub type Callback<'a> = dyn FnMut(usize) -> ControlFlow<()> + Send + 'a;

pub struct SharedProgress<'a> {
    pub deadline: Option<Instant>,
    finished: AtomicUsize,
    stop: OnceLock<Status>,
    caller: Mutex<Caller<'a>>,
}

/// The callback is due after an interval, or as soon as the count that it last got has more than doubled.
struct Caller<'a> {
    callback: &'a mut Callback<'a>,
    due: Instant,
    reported: usize,
}

impl<'a> SharedProgress<'a> {
    pub fn new(deadline: Option<Instant>, callback: &'a mut Callback<'a>) -> Self {
        let caller = Mutex::new(Caller { callback, due: Instant::now(), reported: 0 });
        Self { deadline, finished: AtomicUsize::new(0), stop: OnceLock::new(), caller }
    }

    pub fn add_finished(&self, count: usize) {
        self.finished.fetch_add(count, Ordering::Relaxed);
    }

    /// Calls back if that is due, and returns the status of what is unfinished if the batch has to stop.
    pub fn stop(&self) -> Option<Status> {
        let now = Instant::now();
        let finished = self.finished.load(Ordering::Relaxed);
        if self.stop.get().is_none()
            && let Ok(mut caller) = self.caller.try_lock()
            && (now >= caller.due || finished > 2 * caller.reported)
        {
            caller.due = now + CALL_INTERVAL;
            caller.reported = finished.max(caller.reported);
            let Caller { callback, reported, .. } = &mut *caller;
            if callback(*reported).is_break() {
                self.stop.get_or_init(|| Status::Interrupted);
            }
        }
        if self.deadline.is_some_and(|deadline| now >= deadline) {
            self.stop.get_or_init(|| Status::TimeLimit);
        }
        self.stop.get().copied()
    }
}
