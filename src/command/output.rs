//! What every subcommand gives back: lines on standard output, and an exit status.

use std::io::Write;

use crate::Status;

pub const SUCCESS: u8 = 0;
pub const NOT_CONVERGED: u8 = 1;
pub const BAD_INPUT: u8 = 2;

pub fn exit_status(status: Status) -> u8 {
    if status == Status::Converged { SUCCESS } else { NOT_CONVERGED }
}

/// Prints a line on standard output. Its reader may have gone, as `head` does, and that is no error.
pub fn say(text: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}
