//! Reads a start point.

use std::collections::HashMap;
use std::path::Path;

use serde::Deserialize;

use super::{Block, JSON_FORMAT, Labels, csv_text, image_block};
use crate::data::Data;
use crate::error::Result;
use crate::files::arrays::read_data;
use crate::files::image::{Image, read_image};
use crate::files::source::{extension, file_error, quoted, suggestion};
use crate::files::table::Table;
use crate::files::text::read_text;
use crate::workers::Workers;

/// Overwrites the entries of `start` that the file gives. After an error, `start` may be partly overwritten.
pub(crate) fn read_point(path: &Path, labels: &dyn Labels, start: &mut [f64]) -> Result<()> {
    match extension(path).as_str() {
        "npy" => copy_array(path, &read_data(path, None, Workers::ONE)?, labels, start),
        "csv" | "tsv" | "txt" => read_table(path, labels, start),
        "json" => read_json(path, labels, start),
        "png" => read_png(path, labels, start),
        _ => Err(file_error(path, "a start point is read from a file ending in .npy, .csv, .tsv, .txt, .json or .png")),
    }
}

/// Takes every variable from a flat list, or from an array in the shape of the only variable.
fn copy_array(path: &Path, data: &Data, labels: &dyn Labels, start: &mut [f64]) -> Result<()> {
    let long_axes = |shape: &[usize]| shape.iter().copied().filter(|&extent| extent != 1).collect::<Vec<_>>();
    let shape = data.shape();
    let axes = long_axes(data.shape());
    if data.values().len() != labels.len() {
        let found = data.values().len();
        let expected = labels.len();
        let shape = if axes.len() > 1 { format!(" in shape {shape:?}") } else { String::new() };
        return Err(file_error(
            path,
            format!("the file has {found} values{shape}, but the model has {expected} variables"),
        ));
    }
    if axes.len() > 1 && !labels.blocks().iter().any(|block| long_axes(&block.shape) == axes) {
        return Err(file_error(
            path,
            format!("no variable has the file's shape {shape:?}; save the point as a flat list"),
        ));
    }
    copy_finite(path, data.values().iter().copied(), 0, labels, start)
}

fn copy_finite(
    path: &Path,
    values: impl Iterator<Item = f64>,
    offset: usize,
    labels: &dyn Labels,
    start: &mut [f64],
) -> Result<()> {
    for (index, value) in (offset..).zip(values) {
        start[index] = finite(value, index, labels).map_err(|cause| file_error(path, cause))?;
    }
    Ok(())
}

fn finite(value: f64, index: usize, labels: &dyn Labels) -> Result<f64, String> {
    if value.is_finite() { Ok(value) } else { Err(format!("{} cannot start at {value}", quoted(&labels.label(index)))) }
}

fn read_table(path: &Path, labels: &dyn Labels, start: &mut [f64]) -> Result<()> {
    let text = read_text(path)?;
    let table = Table::new(path, &text);
    if table.has_headings("instance", "status") {
        return Err(file_error(path, "this is the result of a batch, but a start point is a single instance"));
    }
    if !table.has_headings("value", "name") {
        return copy_array(path, &table.array(Workers::ONE)?, labels, start);
    }
    let mut finder = Finder { labels, next: 0, indices: None };
    let mut given = vec![false; labels.len()];
    table.visit_column("value", "name", |name, value| {
        let index = finder.index_of(name)?;
        if std::mem::replace(&mut given[index], true) {
            return Err(format!("{} is given twice", quoted(name)));
        }
        start[index] = finite(value, index, labels)?;
        Ok(())
    })?;
    if let Some(first) = given.iter().position(|&given| !given) {
        let count = given.iter().filter(|&&given| given).count();
        let total = labels.len();
        let first = quoted(&labels.label(first));
        log::warn!(
            "{}: gives {count} of {total} variables; the rest, such as {first}, keep their start",
            path.display()
        );
    }
    Ok(())
}

/// Finds variables by the text of their CSV cell.
struct Finder<'a> {
    labels: &'a dyn Labels,
    /// The next variable in declaration order. A file in that order needs no index.
    next: usize,
    indices: Option<HashMap<String, usize>>,
}

impl Finder<'_> {
    fn index_of(&mut self, cell: &str) -> Result<usize, String> {
        let labels = self.labels;
        let cell_of = |index| csv_text(&labels.label(index)).into_owned();
        if self.next < labels.len() && cell_of(self.next) == cell {
            self.next += 1;
            return Ok(self.next - 1);
        }
        let indices =
            self.indices.get_or_insert_with(|| (0..labels.len()).map(|index| (cell_of(index), index)).collect());
        // A spreadsheet may drop the apostrophe when it saves the file again.
        indices.get(cell).or_else(|| indices.get(&*csv_text(cell))).copied().ok_or_else(|| {
            let hint = suggestion(cell, (0..labels.len()).map(|index| labels.label(index)));
            format!("the model has no variable {}{hint}", quoted(cell))
        })
    }
}

fn read_json(path: &Path, labels: &dyn Labels, start: &mut [f64]) -> Result<()> {
    #[derive(Deserialize)]
    struct Version {
        format: Option<u64>,
    }
    #[derive(Deserialize)]
    struct Stored {
        x: Vec<Option<f64>>,
        #[serde(default)]
        layout: Vec<Block>,
    }
    let text = read_text(path)?;
    let malformed = |error| file_error(path, format!("this is not a stored point: {error}"));
    if !text.trim_start().starts_with('{') {
        return Err(file_error(path, "this is not a stored point: expected an object with the list \"x\""));
    }
    let version: Version = serde_json::from_str(&text).map_err(malformed)?;
    check_format(path, version.format)?;
    let Stored { x, layout } = serde_json::from_str(&text).map_err(malformed)?;
    check_layout(path, &layout, labels)?;
    let values: Vec<f64> = x.into_iter().map(|value| value.unwrap_or(f64::NAN)).collect();
    copy_array(path, &Data::from(values), labels, start)
}

pub(in crate::files) fn check_format(path: &Path, format: Option<u64>) -> Result<()> {
    if let Some(format) = format.filter(|&format| format > JSON_FORMAT) {
        return Err(file_error(path, format!("the point has format {format}, which needs a newer boxmin")));
    }
    Ok(())
}

pub(in crate::files) fn check_layout(path: &Path, layout: &[Block], labels: &dyn Labels) -> Result<()> {
    if let Some((stored, declared)) = layout.iter().zip(labels.blocks()).find(|(stored, declared)| *stored != declared)
    {
        let show = |block: &Block| format!("{} of shape {:?}", quoted(&block.name), block.shape);
        return Err(file_error(path, format!("the file has {} where the model has {}", show(stored), show(&declared))));
    }
    Ok(())
}

fn read_png(path: &Path, labels: &dyn Labels, start: &mut [f64]) -> Result<()> {
    let block = image_block(labels).map_err(|cause| file_error(path, cause))?;
    let Image { levels, range: [black, white] } = read_image(path)?;
    if levels.shape() != block.shape {
        let found = levels.shape();
        let name = quoted(&block.name);
        let expected = &block.shape;
        return Err(file_error(path, format!("the image has shape {found:?}, but {name} has shape {expected:?}")));
    }
    let values = levels.values().iter().map(|level| black * (1.0 - level) + white * level);
    copy_finite(path, values, block.offset, labels, start)
}
