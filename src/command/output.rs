//! What every subcommand gives back: lines on standard output, and an exit status.

use std::io::{self, Write};
use std::sync::{Mutex, PoisonError};

use crate::{Error, ErrorKind, Result, Status};

pub const SUCCESS: u8 = 0;
pub const NOT_CONVERGED: u8 = 1;
pub const BAD_INPUT: u8 = 2;

/// The first failure to print. It is kept for the end, so that it does not cost the files.
static PRINT_FAILURE: Mutex<Option<io::Error>> = Mutex::new(None);

pub fn exit_status(status: Status) -> u8 {
    if status == Status::Converged { SUCCESS } else { NOT_CONVERGED }
}

/// Prints a line on standard output.
pub fn say(text: impl std::fmt::Display) {
    note_printed(writeln!(io::stdout(), "{text}"));
}

/// The reader may have gone, as `head` does, and that is no failure.
pub fn note_printed(outcome: io::Result<()>) {
    if let Err(error) = outcome
        && error.kind() != io::ErrorKind::BrokenPipe
    {
        PRINT_FAILURE.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(error);
    }
}

/// Fails if anything that was printed has been lost.
pub fn finish_printing() -> Result<()> {
    note_printed(io::stdout().flush());
    match PRINT_FAILURE.lock().unwrap_or_else(PoisonError::into_inner).take() {
        Some(error) => Err(Error::new(ErrorKind::File, format!("cannot write to standard output: {error}"))),
        None => Ok(()),
    }
}
