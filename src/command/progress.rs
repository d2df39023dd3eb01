//! The progress line on a terminal, and Ctrl-C.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};

use indicatif::{ProgressBar, ProgressStyle};

use crate::Progress;

/// The status that a shell reports for a process that Ctrl-C has killed: 128 plus the number of the signal.
const KILLED_BY_SIGINT: i32 = 130;
const SECONDS_BETWEEN_DRAWS: f64 = 0.1;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// From here on, Ctrl-C ends the solve and keeps its point. A second one ends the process.
pub fn catch_interrupts() {
    let handled = ctrlc::set_handler(|| {
        if INTERRUPTED.swap(true, Ordering::Relaxed) {
            std::process::exit(KILLED_BY_SIGINT);
        }
    });
    if let Err(error) = handled {
        log::warn!("Ctrl-C will not keep the point: {error}");
    }
}

pub fn unless_interrupted() -> ControlFlow<()> {
    if INTERRUPTED.load(Ordering::Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

/// Shows nothing unless standard error is a terminal, and clears itself when dropped.
pub struct ProgressLine {
    bar: ProgressBar,
    drawn_at: f64,
}

impl ProgressLine {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{wide_msg}").unwrap_or_else(|_| ProgressStyle::default_spinner());
        Self { bar: ProgressBar::new_spinner().with_style(style), drawn_at: 0.0 }
    }

    pub fn show(&mut self, progress: &Progress) {
        let &Progress { iterations, objective, optimality, method, seconds, .. } = progress;
        if seconds - self.drawn_at >= SECONDS_BETWEEN_DRAWS {
            self.drawn_at = seconds;
            self.bar.set_message(format!(
                "{seconds:.1} s  {method} {iterations}  objective {objective:.10e}  optimality {optimality:.1e}"
            ));
        }
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
