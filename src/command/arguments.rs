//! The command line. The comments on its fields are the help text.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};

use crate::files::AxisName;
use crate::{Device, Error, Identification, Method, Options, Precision, Secant, Verify};

/// Minimises a written model under bounds, on a GPU or on the CPU's vector units.
#[derive(Parser)]
#[command(
    name = "boxmin",
    version,
    after_help = "Pyomo, JuMP and AMPL call `boxmin STUB -AMPL`; `boxmin -=` lists its options.\n\
                  Exit status: 0 converged, 1 ended otherwise, 2 bad input, no device or a failed write."
)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// Print one JSON object, and nothing else, on standard output
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Solve a model
    Solve(Box<Solve>),
    /// Load a model, and report its size and its values at the start
    Check(Input),
    /// List the CPU and every GPU adapter
    Devices {
        /// Compare each adapter's results and speed with the CPU's; the exit status is 1 if one is wrong
        #[arg(long)]
        check: bool,
    },
}

#[derive(Args)]
pub struct Input {
    /// A .mod, .mps, .qps or .nl file
    pub model: PathBuf,
    /// AMPL data files
    #[arg(value_name = "DATA.dat")]
    pub dat: Vec<PathBuf>,
    /// A scalar parameter, which overrides the model's own value
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment)]
    pub set: Vec<(String, String)>,
    /// An array parameter from .npy, .npz, .csv, .tsv, .txt, .mtx, .png or .tif; FILE:NAME picks a column or an array
    #[arg(long, value_name = "NAME=FILE", value_parser = assignment)]
    pub data: Vec<(String, String)>,
    /// A start point, in any form that --out writes
    #[arg(long, value_name = "FILE")]
    pub start: Option<PathBuf>,
}

#[derive(Args)]
pub struct Solve {
    #[command(flatten)]
    pub input: Input,
    /// An array parameter with more axes: one instance for each row of a table, or for each pixel of a stack
    #[arg(long, value_name = "NAME=FILE", value_parser = assignment)]
    pub batch: Vec<(String, String)>,
    /// The axis of each instance's points: a number, or a TIFF stack's letter [default: the last, or a stack's pages]
    #[arg(long, value_name = "AXIS", requires = "batch", value_parser = axis, allow_hyphen_values = true)]
    pub batch_axis: Option<AxisName>,
    /// Try N seeded starts inside the box, the first being the model's own, and keep the best
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    pub starts: u32,
    /// Write a row for each iteration
    #[arg(long, value_name = "FILE.csv", conflicts_with = "batch")]
    pub log: Option<PathBuf>,
    /// Draw the convergence history (.svg), a two-dimensional solution (.png), or a batch's maps (either)
    #[arg(long, value_name = "FILE")]
    pub plot: Option<PathBuf>,
    /// Write the solution to a .npy, .csv, .json or .png file, or a batch's maps to a .tif file
    #[arg(long, value_name = "FILE")]
    pub out: Option<PathBuf>,
    /// How to minimise
    #[arg(long, default_value_t, value_parser = choice::<Method>(Method::NAMES))]
    pub method: Method,
    /// Where to solve; auto never takes a software adapter
    #[arg(long, default_value_t, value_parser = choice::<Device>(Device::NAMES))]
    pub device: Device,
    /// The GPU's arithmetic; auto ends in f64
    #[arg(long, default_value_t, value_parser = choice::<Precision>(Precision::NAMES))]
    pub precision: Precision,
    /// Which of a GPU's results for a batch the CPU checks
    #[arg(long, default_value_t, value_parser = choice::<Verify>(Verify::NAMES))]
    pub verify: Verify,
    /// Stop at max |P(x - g) - x| <= X, in place of the default rule, which does not depend on units
    #[arg(long, value_name = "X", allow_hyphen_values = true)]
    pub tol: Option<f64>,
    /// Stop after N iterations
    #[arg(long, value_name = "N", default_value_t = Options::default().max_iter)]
    pub max_iter: u64,
    /// Stop after so long
    #[arg(long, value_name = "SECONDS", value_parser = seconds, allow_hyphen_values = true)]
    pub time_limit: Option<Duration>,
    /// CPU threads [default: one for each core]
    #[arg(long, value_name = "N")]
    pub threads: Option<usize>,
    /// The pairs that limited-memory methods keep
    #[arg(long, value_name = "N", default_value_t = Options::default().history)]
    pub history: usize,
    /// The secant condition of pas-lbfgs
    #[arg(long, default_value_t, value_parser = choice::<Secant>(Secant::NAMES))]
    pub secant: Secant,
    /// How qnas estimates the active set
    #[arg(long, default_value_t, value_parser = choice::<Identification>(Identification::NAMES))]
    pub identification: Identification,
}

impl Solve {
    pub fn options(&self) -> Options {
        let &Self {
            method,
            device,
            precision,
            verify,
            tol,
            max_iter,
            time_limit,
            threads,
            history,
            secant,
            identification,
            ..
        } = self;
        Options {
            method,
            device,
            precision,
            verify,
            tol,
            max_iter,
            time_limit,
            threads,
            history,
            secant,
            identification,
        }
    }
}

fn choice<T>(names: &'static [&'static str]) -> impl TypedValueParser<Value = T>
where
    T: FromStr<Err = Error> + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(names).try_map(|name| name.parse::<T>())
}

fn assignment(text: &str) -> Result<(String, String), String> {
    match text.split_once('=') {
        Some((name, value)) if !name.trim().is_empty() && !value.is_empty() => Ok((name.trim().into(), value.into())),
        _ => Err("expected a name, `=` and a value".into()),
    }
}

fn axis(text: &str) -> Result<AxisName, String> {
    let letter = text.parse().ok().filter(char::is_ascii_alphabetic).map(|letter| letter.to_ascii_uppercase());
    let axis = text.parse().ok().map(AxisName::Number).or(letter.map(AxisName::Letter));
    axis.ok_or_else(|| "expected a number such as 0 or -1, or a letter such as T, Z or C".into())
}

fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse::<f64>().ok().filter(|&seconds| seconds >= 0.0);
    let seconds = seconds.ok_or("expected a number of seconds that is not negative")?;
    Ok(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
}
