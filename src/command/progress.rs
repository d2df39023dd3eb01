//! The progress line on a terminal.

use indicatif::{ProgressBar, ProgressStyle};

use crate::Progress;

const SECONDS_BETWEEN_DRAWS: f64 = 0.1;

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
