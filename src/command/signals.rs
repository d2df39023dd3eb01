//! Ctrl-C, and the signals by which a scheduler or a closing terminal ends a job.

use std::ops::ControlFlow;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use crate::files::remove_drafts;

/// The status that a shell reports for a process that Ctrl-C has killed: 128 plus the number of the signal.
const KILLED_BY_SIGINT: i32 = 130;

/// Signals within this time are one request. `timeout` signals both the process and its group, and systemd may follow
/// SIGTERM with SIGHUP.
const SAME_REQUEST: Duration = Duration::from_millis(500);

static FIRST_SIGNAL: OnceLock<Instant> = OnceLock::new();

/// From here on, SIGINT, SIGTERM or SIGHUP ends the solve and keeps its point. A later one ends the process.
pub fn catch_interrupts() {
    // `nohup` has the process ignore SIGHUP, which `ctrlc` would undo.
    // SAFETY: ignoring a signal runs no code.
    #[cfg(unix)]
    let ignore_hangup = || unsafe { libc::signal(libc::SIGHUP, libc::SIG_IGN) };
    #[cfg(unix)]
    let was_ignored = ignore_hangup() == libc::SIG_IGN;
    let handled = ctrlc::set_handler(|| {
        if FIRST_SIGNAL.get_or_init(Instant::now).elapsed() > SAME_REQUEST {
            remove_drafts();
            std::process::exit(KILLED_BY_SIGINT);
        }
    });
    #[cfg(unix)]
    if was_ignored {
        ignore_hangup();
    }
    if let Err(error) = handled {
        log::warn!("Ctrl-C will not keep the point: {error}");
    }
}

pub fn unless_interrupted() -> ControlFlow<()> {
    if FIRST_SIGNAL.get().is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

/// Makes a write beyond the limit on a file's size fail as one to a full disk does. By default it kills the process.
pub fn survive_oversized_writes() {
    // SAFETY: ignoring a signal runs no code.
    #[cfg(unix)]
    unsafe {
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN)
    };
}
