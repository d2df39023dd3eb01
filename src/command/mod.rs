//! The `boxmin` command: arguments in, text or JSON and an exit status out.

mod arguments;
mod batch;
mod inspect;
mod load;
mod plot;
mod progress;
mod record;
mod solve;

use std::ffi::OsString;
use std::io::Write;

use clap::Parser;

use self::arguments::{Arguments, Command};

const CONVERGED: u8 = 0;
const UNFINISHED: u8 = 1;
const BAD_INPUT: u8 = 2;

/// Runs the command, and returns its exit status. The first argument is the program's name.
pub fn run_command(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    let arguments = match Arguments::try_parse_from(arguments) {
        Ok(arguments) => arguments,
        Err(error) => {
            let _ = error.print();
            return if error.use_stderr() { BAD_INPUT } else { CONVERGED };
        }
    };
    show_warnings();
    let outcome = match &arguments.command {
        Command::Solve(solve) => load::protect_inputs(solve).and_then(|()| match solve.batch.is_empty() {
            true => solve::run(solve, arguments.json),
            false => batch::run(solve, arguments.json),
        }),
        Command::Check(input) => inspect::check(input, arguments.json),
        Command::Devices => Ok(inspect::devices(arguments.json)),
    };
    outcome.unwrap_or_else(|error| {
        let message = error.to_string();
        let _ = writeln!(std::io::stderr(), "error: {}", message.trim_start_matches("error: ").trim_end());
        BAD_INPUT
    })
}

/// Prints a line on standard output. Its reader may have gone, as `head` does, and that is no fault.
fn say(text: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

/// Our own warnings go to standard error. `RUST_LOG` selects more, from wgpu too.
fn show_warnings() {
    let _ = env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("boxmin=warn"))
        .format(|out, record| match record.level() {
            log::Level::Warn => writeln!(out, "warning: {}", record.args()),
            level => writeln!(out, "{}: {}", level.as_str().to_lowercase(), record.args()),
        })
        .try_init();
}
