//! Writes a solution, with the names of its variables.

use std::fmt::Write as _;
use std::io::{self, Write};

use serde::Serialize;
use serde_json::{Map, Value};

use super::{Block, JSON_FORMAT, Labels, Point, PointFormat, csv_text, image_block};
use crate::error::Result;
use crate::files::atomic::AtomicFile;
use crate::files::image::{display_range, write_image};
use crate::files::npy::write_vector;

/// Writes the point and commits the file. Only JSON has room for the fields of the `summary` object.
pub(crate) fn write_point(
    mut file: AtomicFile,
    format: PointFormat,
    point: &Point,
    labels: &dyn Labels,
    summary: Value,
) -> Result<()> {
    let written = match format {
        PointFormat::Npy => write_vector(&mut file, point.x),
        PointFormat::Csv => write_csv(&mut file, point, labels),
        PointFormat::Json => write_json(&mut file, point, labels, summary),
        PointFormat::Png => write_png(&mut file, point, labels),
    };
    written.map_err(|error| file.error(error))?;
    file.commit()
}

fn write_csv(file: &mut AtomicFile, point: &Point, labels: &dyn Labels) -> io::Result<()> {
    writeln!(file, "name,value,lower,upper,multiplier")?;
    let mut writer = csv::WriterBuilder::new().quote_style(csv::QuoteStyle::NonNumeric).from_writer(file);
    let mut digits = String::new();
    for index in 0..point.x.len() {
        writer.write_field(csv_text(&labels.label(index)).as_bytes())?;
        for column in [point.x, point.lower, point.upper, point.multipliers] {
            digits.clear();
            // `Debug` gives the fewest digits that read back exactly, with an exponent where `Display` gives 300 zeros.
            write!(digits, "{:?}", column[index]).map_err(io::Error::other)?;
            writer.write_field(&digits)?;
        }
        writer.write_record(None::<&str>)?;
    }
    writer.flush()
}

fn write_json(file: &mut AtomicFile, point: &Point, labels: &dyn Labels, summary: Value) -> io::Result<()> {
    #[derive(Serialize)]
    struct Stored<'a> {
        format: u64,
        #[serde(flatten)]
        summary: Map<String, Value>,
        layout: Vec<Block>,
        x: &'a [f64],
        multipliers: &'a [f64],
    }
    let mut summary = if let Value::Object(fields) = summary { fields } else { Map::new() };
    summary.retain(|key, _| !["format", "layout", "x", "multipliers"].contains(&key.as_str()));
    let &Point { x, multipliers, .. } = point;
    serde_json::to_writer(
        &mut *file,
        &Stored { format: JSON_FORMAT, summary, layout: labels.blocks(), x, multipliers },
    )?;
    writeln!(file)
}

fn write_png(file: &mut AtomicFile, point: &Point, labels: &dyn Labels) -> io::Result<()> {
    let block = image_block(labels).map_err(io::Error::other)?;
    let values = &point.x[block.entries()];
    let range @ [black, white] = display_range(values);
    if range != [0.0, 1.0] {
        let path = file.path().display();
        let name = &block.name;
        log::warn!("{path}: {name} leaves [0, 1], so black stands for {black:?} and white for {white:?}");
    }
    write_image(file, values, block.shape[1], range)
}
