//! The `boxmin` command.

mod ampl;
mod arguments;
mod batch;
mod device_check;
mod history;
mod inspect;
mod load;
mod output;
mod plot;
mod progress;
mod signals;
mod solve;

use std::ffi::OsString;
use std::io::Write;

use clap::Parser;

use self::arguments::{Arguments, Command};
use self::output::{BAD_INPUT, SUCCESS, finish_printing, note_printed};
use crate::Result;

/// Runs the command, and returns its exit status. The first argument is the program's name.
pub fn run_command(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    signals::survive_oversized_writes();
    show_warnings();
    let outcome = run(arguments.into_iter().collect());
    let printed = finish_printing();
    outcome.and_then(|status| printed.map(|()| status)).unwrap_or_else(|error| {
        let message = error.to_string();
        let _ = writeln!(std::io::stderr(), "error: {}", message.trim_start_matches("error: ").trim_end());
        BAD_INPUT
    })
}

fn run(arguments: Vec<OsString>) -> Result<u8> {
    if let Some(outcome) = ampl::run(arguments.get(1..).unwrap_or_default()) {
        return outcome;
    }
    let arguments = match Arguments::try_parse_from(arguments) {
        Ok(arguments) => arguments,
        Err(mistake) if mistake.use_stderr() => {
            let _ = mistake.print();
            return Ok(BAD_INPUT);
        }
        Err(help) => {
            note_printed(help.print());
            return Ok(SUCCESS);
        }
    };
    match &arguments.command {
        Command::Solve(solve) => load::protect_inputs(solve).and_then(|()| match solve.batch.is_empty() {
            true => solve::run(solve, arguments.json),
            false => batch::run(solve, arguments.json),
        }),
        Command::Check(input) => inspect::check(input, arguments.json),
        Command::Devices { check } => Ok(inspect::devices(*check, arguments.json)),
    }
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
