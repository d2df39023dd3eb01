//! The protocol by which AMPL, Pyomo and JuMP call a solver: `boxmin STUB -AMPL` answers `STUB.nl` with `STUB.sol`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use clap::{Args, FromArgMatches};

use super::arguments::Solve;
use super::output::{SUCCESS, say};
use super::signals::catch_interrupts;
use super::solve::{solve, summarise};
use crate::files::{AtomicFile, quoted, suggestion};
use crate::model::{Answer, read_nl, write_sol};
use crate::{Error, Model, Problem, Result, Status};

const VERSION: &str = concat!("boxmin ", env!("CARGO_PKG_VERSION"));

/// The variable of the environment that holds options. Those on the command line override them.
const OPTIONS_VARIABLE: &str = "boxmin_options";

/// The flags of `solve` that are no options here, since the caller has the model and takes the solution.
const FILE_FLAGS: [&str; 8] = ["set", "data", "start", "batch", "batch-axis", "log", "plot", "out"];

/// Ipopt's and AMPL's names for our options.
const SYNONYMS: [(&str, &str); 5] = [
    ("maxit", "max_iter"),
    ("max_cpu_time", "time_limit"),
    ("max_wall_time", "time_limit"),
    ("limited_memory_max_history", "history"),
    ("outlev", "print_level"),
];

/// Options that tools pass to any solver, and that ask for what happens anyway.
const IGNORED: [&str; 3] = ["wantsol", "sb", "halt_on_ampl_error"];

/// `None` unless the arguments after the program's name are a call by this protocol.
pub fn run(arguments: &[OsString]) -> Option<Result<u8>> {
    match arguments {
        [only] if only == "-v" => say(VERSION),
        [only] if only == "-=" => list_options(),
        [stub, rest @ ..] if rest.iter().any(|word| word == "-AMPL") => return Some(answer(Path::new(stub), rest)),
        _ => return None,
    }
    Some(Ok(SUCCESS))
}

fn answer(stub: &Path, words: &[OsString]) -> Result<u8> {
    let began = Instant::now();
    let with_ending = |ending: &str| match stub.extension().is_some_and(|own| own == "nl") {
        true => stub.with_extension(ending),
        false => PathBuf::from([stub.as_os_str(), ending.as_ref()].join(".".as_ref())),
    };
    let path = with_ending("nl");
    let mut text = std::env::var(OPTIONS_VARIABLE).unwrap_or_default();
    text.extend(words.iter().filter(|&word| word != "-AMPL").map(|word| format!(" {}", word.display())));
    let (arguments, is_silent) = parse_options(&path, &text)?;
    arguments.options().validate()?;
    let nl = Arc::new(read_nl(&path)?);
    catch_interrupts();
    let mut file = AtomicFile::create(&with_ending("sol"))?;
    let written = if let Some(name) = nl.crossed_variable() {
        let status = Status::Infeasible;
        let message = &format!("{VERSION}: {status}: the lower bound of {name} is above its upper bound");
        write_sol(
            &mut file,
            &nl,
            &Answer {
                result_code: result_code(status),
                message,
                x: &nl.full_start(),
                multipliers: &[],
                constraint_multipliers: &[],
            },
        )
    } else {
        let solution = solve(Problem::new(&Model::from_nl(nl.clone()))?, &arguments, began, |_| {})?;
        if !is_silent {
            summarise(&solution);
        }
        let answer = Answer {
            result_code: result_code(solution.status),
            message: &format!("{VERSION}: {}: {}", solution.status, solution.message),
            x: &solution.x,
            multipliers: &solution.multipliers,
            constraint_multipliers: &solution.constraint_multipliers,
        };
        write_sol(&mut file, &nl, &answer)
    };
    written.map_err(|error| file.error(error))?;
    // The caller reads the status from the file, and takes any other exit status for a crash.
    file.commit().map(|()| SUCCESS)
}

/// AMPL's `solve_result_num`, whose hundreds mean solved, solved in doubt, infeasible, unbounded, limit and failure.
fn result_code(status: Status) -> u16 {
    match status {
        Status::Converged => 0,
        Status::Infeasible => 200,
        Status::Unbounded => 300,
        Status::IterationLimit => 400,
        Status::TimeLimit => 401,
        Status::Interrupted => 402,
        // Tools take "solved in doubt" for optimal, and throw away the point of a failure.
        Status::Stalled => 403,
        Status::Invalid => 500,
    }
}

fn command() -> clap::Command {
    Solve::augment_args(clap::Command::new("boxmin")).args_override_self(true)
}

/// Each flag that is an option, by its name as one.
fn options(command: &clap::Command) -> impl Iterator<Item = (String, &clap::Arg)> {
    let flags = command.get_arguments().filter_map(|flag| Some((flag.get_long()?, flag)));
    flags.filter(|(long, _)| !FILE_FLAGS.contains(long)).map(|(long, flag)| (long.replace('-', "_"), flag))
}

fn list_options() {
    for (name, flag) in options(&command()) {
        say(format!("{name:16}{}", flag.get_help().map(ToString::to_string).unwrap_or_default()));
    }
    say(format!("{:16}0 prints no summary", "print_level"));
}

/// Reads `name=value` or `name value`, any number of times. Also says whether nothing is to be printed.
fn parse_options(path: &Path, text: &str) -> Result<(Solve, bool)> {
    let command = command();
    let mut flags = vec![OsString::from("boxmin")];
    let mut is_silent = false;
    let mut words = text.split(|c: char| c.is_whitespace() || "=\"'".contains(c)).filter(|word| !word.is_empty());
    while let Some(given) = words.next() {
        let name = given.to_ascii_lowercase().replace('-', "_");
        let name = SYNONYMS.iter().find(|(synonym, _)| *synonym == name).map_or(name.as_str(), |&(_, own)| own);
        let value = words.next().ok_or_else(|| Error::options(format!("the option {} has no value", quoted(given))))?;
        let flag = format!("--{}", name.replace('_', "-"));
        match options(&command).find(|(own, _)| own == name) {
            Some((_, known)) if known.get_action().takes_values() => flags.push(format!("{flag}={value}").into()),
            Some(_) => match value.to_ascii_lowercase().as_str() {
                "1" | "yes" | "true" => flags.push(flag.into()),
                "0" | "no" | "false" => flags.retain(|earlier| *earlier != *flag),
                _ => return Err(Error::options(format!("the option {name} is yes or no, and not {}", quoted(value)))),
            },
            None if name == "print_level" => is_silent = value == "0",
            None if IGNORED.contains(&name) => {}
            None => {
                let near = suggestion(name, options(&command).map(|(name, _)| name));
                return Err(Error::options(format!(
                    "there is no option {}{near}; `boxmin -=` lists them",
                    quoted(given)
                )));
            }
        }
    }
    flags.extend(["--".into(), path.into()]);
    let parsed = command.try_get_matches_from(flags).and_then(|matches| Solve::from_arg_matches(&matches));
    let refusal =
        |error: clap::Error| Error::options(error.to_string().split("\n\nFor more").next().unwrap_or_default());
    Ok((parsed.map_err(refusal)?, is_silent))
}
