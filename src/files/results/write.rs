//! Writes the results of a batch, a few instances at a time.

use std::io::{self, Write};
use std::path::Path;

use serde::Serialize;
use serde_json::Value;

use crate::error::Result;
use crate::files::point::JSON_FORMAT;
use crate::files::source::unwritable;
use crate::files::tiff::TiffStack;
use crate::files::{AtomicFile, Labels, csv_text, npy};

/// The result of one instance.
#[derive(Serialize)]
pub(crate) struct InstanceResult<'a> {
    pub(crate) instance: usize,
    pub(crate) status: &'a str,
    pub(crate) objective: f64,
    pub(crate) iterations: u64,
    pub(crate) x: &'a [f64],
    pub(crate) standard_errors: &'a [f64],
    /// Row-major. Only JSON has room for it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) covariance: Vec<f64>,
    pub(crate) singular: bool,
    pub(crate) on_bound: bool,
}

pub(crate) enum ResultsFile {
    Npy(AtomicFile),
    Csv(AtomicFile),
    Json(AtomicFile),
    Maps(Box<TiffStack>),
}

impl ResultsFile {
    /// Fails now if the file could not be written later. `grid` has the axes that count the instances.
    pub(crate) fn create(path: &Path, labels: &dyn Labels, grid: &[usize]) -> Result<Self> {
        let begin = |head: &dyn Fn(&mut AtomicFile) -> io::Result<()>| {
            let mut file = AtomicFile::create(path)?;
            head(&mut file).map_err(|error| file.error(error))?;
            Ok(file)
        };
        match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
            Some("npy") => begin(&|file| npy::write_header(file, &[grid, &[labels.len()]].concat())).map(Self::Npy),
            Some("csv") => begin(&|file| csv_head(file, labels)).map(Self::Csv),
            Some("json") => begin(&|file| json_head(file, labels)).map(Self::Json),
            Some("tif" | "tiff") => {
                let names = || (0..labels.len()).map(|index| labels.label(index));
                let pages = names().chain(names().map(|name| name + "_stderr")).chain(["status".into()]).collect();
                Ok(Self::Maps(Box::new(TiffStack::create(AtomicFile::create(path)?, grid, pages)?)))
            }
            _ => Err(unwritable(path, "for a batch, the name must end in .tif, .npy, .csv or .json")),
        }
    }

    pub(crate) fn holds_covariance(&self) -> bool {
        matches!(self, Self::Json(_))
    }

    /// The text for some instances. Printing numbers takes about as long as finding them, so threads may share it.
    pub(crate) fn print<'a>(&self, results: impl Iterator<Item = InstanceResult<'a>>) -> Vec<u8> {
        let mut text = Vec::new();
        for result in results {
            let printed = match self {
                Self::Npy(_) | Self::Maps(_) => break,
                Self::Csv(_) => csv_row(&mut text, &result),
                Self::Json(_) => json_row(&mut text, &result),
            };
            printed.expect("numbers can be printed to memory");
        }
        text
    }

    /// Appends instances, given both their numbers, with the code of each status, and what [`Self::print`] made of them.
    pub(crate) fn push(&mut self, x: &[f64], errors: &[f64], status: &[u8], texts: &[Vec<u8>]) -> Result<()> {
        let len = x.len() / status.len();
        match self {
            Self::Npy(file) => npy::write_values(file, x).map_err(|error| file.error(error)),
            Self::Maps(maps) => maps.push(status.len(), |instance, page| match [x, errors].get(page / len) {
                Some(values) => values[instance * len + page % len],
                None => f64::from(status[instance]),
            }),
            Self::Csv(file) | Self::Json(file) => {
                texts.iter().try_for_each(|text| file.write_all(text)).map_err(|error| file.error(error))
            }
        }
    }

    /// Commits the file. Only JSON has room for the fields of the `summary` object.
    pub(crate) fn finish(self, summary: &Value) -> Result<()> {
        match self {
            Self::Maps(maps) => maps.finish(),
            Self::Npy(file) | Self::Csv(file) => file.commit(),
            Self::Json(mut file) => {
                writeln!(file, "\n],{}", &summary.to_string()[1..]).map_err(|error| file.error(error))?;
                file.commit()
            }
        }
    }
}

/// The columns of a CSV file before and after those of the variables.
const LEADING: [&str; 4] = ["instance", "status", "objective", "iterations"];
const TRAILING: [&str; 2] = ["singular", "on_bound"];

/// The heading of a variable's column. It is set apart from a fixed column of the same name.
pub(super) fn heading(label: &str) -> String {
    if LEADING.contains(&label) || TRAILING.contains(&label) { format!("{label}[]") } else { csv_text(label).into() }
}

fn csv_head(file: &mut AtomicFile, labels: &dyn Labels) -> io::Result<()> {
    let names = || (0..labels.len()).map(|index| heading(&labels.label(index)));
    let errors = names().map(|name| name + "_stderr");
    let mut writer = csv::Writer::from_writer(file);
    writer.write_record(
        LEADING.map(String::from).into_iter().chain(names()).chain(errors).chain(TRAILING.map(String::from)),
    )?;
    writer.flush()
}

fn csv_row(text: &mut Vec<u8>, result: &InstanceResult) -> io::Result<()> {
    write!(text, "{},{}", result.instance, result.status)?;
    csv_number(text, result.objective)?;
    write!(text, ",{}", result.iterations)?;
    result.x.iter().chain(result.standard_errors).try_for_each(|&value| csv_number(text, value))?;
    writeln!(text, ",{},{}", u8::from(result.singular), u8::from(result.on_bound))
}

/// The fewest digits that read back exactly. The JSON printer finds them several times faster than `Debug`.
fn csv_number(text: &mut Vec<u8>, value: f64) -> io::Result<()> {
    text.push(b',');
    if value.is_finite() { Ok(serde_json::to_writer(text, &value)?) } else { write!(text, "{value}") }
}

fn json_head(file: &mut AtomicFile, labels: &dyn Labels) -> io::Result<()> {
    write!(file, "{{\"format\":{JSON_FORMAT},\"layout\":{},\"results\":[", serde_json::to_string(&labels.blocks())?)
}

fn json_row(text: &mut Vec<u8>, result: &InstanceResult) -> io::Result<()> {
    text.extend(if result.instance == 0 { "\n" } else { ",\n" }.bytes());
    Ok(serde_json::to_writer(text, result)?)
}
