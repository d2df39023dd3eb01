//! Reads the starts of a batch from stored results or from a stored point.

use std::ops::Range;
use std::path::Path;

use serde::Deserialize;

use super::write::heading;
use crate::error::Result;
use crate::files::point::{check_format, check_layout};
use crate::files::source::{extension, file_error};
use crate::files::table::Table;
use crate::files::{AxisName, Block, Cut, InstanceArray, Labels, read_point, read_text};
use crate::workers::Workers;

/// NaN stands for a value that the file does not give.
pub(crate) enum Starts {
    /// One point for all instances.
    Shared(Vec<f64>),
    /// Each instance begins with its variables. In maps, their errors and the status follow.
    Array {
        rows: Box<InstanceArray>,
        variable_count: usize,
    },
    Listed {
        values: Vec<f64>,
        variable_count: usize,
    },
}

impl Starts {
    pub(crate) fn open(path: &Path, labels: &dyn Labels, count: usize) -> Result<Self> {
        let variable_count = labels.len();
        let format = extension(path);
        let is_table = matches!(format.as_str(), "csv" | "tsv" | "txt");
        let text = if is_table { read_text(path)? } else { String::new() };
        let table = Table::new(path, &text);
        let listed = match format.as_str() {
            "json" => from_json(path, labels)?,
            _ => table.has_headings("instance", "status").then(|| from_table(table, labels)).transpose()?,
        };
        if let Some(values) = listed {
            return match values.len() / variable_count {
                found if found == count => Ok(Self::Listed { values, variable_count }),
                found => Err(file_error(path, format!("the file has {found} instances, but the batch has {count}"))),
            };
        }
        let is_maps = matches!(format.as_str(), "tif" | "tiff");
        let open = |axis| InstanceArray::open(path, None, Cut { rank: 1, axis: Some(axis), ..Cut::ROWS }, Workers::ONE);
        let rows = match InstanceArray::open(path, None, Cut::ROWS, Workers::ONE) {
            _ if is_maps => Some(open(AxisName::Letter('C'))?),
            _ if table.has_headings("value", "name") => None,
            Ok(rows) if rows.count() != count && rows.instance_shape().len() > 1 => Some(open(AxisName::Number(-1))?),
            rows => rows.ok(),
        };
        if let Some(rows) = rows {
            let found = rows.count();
            let len = rows.instance_shape().iter().product::<usize>();
            if found == count && len == if is_maps { 2 * variable_count + 1 } else { variable_count } {
                return Ok(Self::Array { rows: Box::new(rows), variable_count });
            }
            if is_maps || (found * len != variable_count && format == "npy") {
                let needed = format!("{count} instances of {variable_count} variables");
                return Err(file_error(
                    path,
                    format!("the file has {found} rows of {len} values, but the batch has {needed}"),
                ));
            }
        }
        let mut point = vec![f64::NAN; variable_count];
        read_point(path, labels, &mut point)?;
        Ok(Self::Shared(point))
    }

    /// Replaces the contents of `into` with a start for each of `instances`, or with one for all.
    pub(crate) fn read(&mut self, instances: Range<usize>, into: &mut Vec<f64>) -> Result<()> {
        match self {
            Self::Shared(point) => point.clone_into(into),
            Self::Array { rows, variable_count } => {
                rows.read(instances, into)?;
                let len = rows.instance_shape().iter().product();
                *into = into.chunks(len).flat_map(|row| &row[..*variable_count]).copied().collect();
            }
            Self::Listed { values, variable_count } => {
                values[instances.start * *variable_count..instances.end * *variable_count].clone_into(into);
            }
        }
        Ok(())
    }
}

fn from_table(table: Table, labels: &dyn Labels) -> Result<Vec<f64>> {
    // The rows may have been sorted since.
    let instances = table.column("instance")?;
    let mut order: Vec<_> = (0..instances.len()).collect();
    order.sort_by(|&a, &b| instances[a].total_cmp(&instances[b]));
    let mut values = vec![f64::NAN; order.len() * labels.len()];
    for index in 0..labels.len() {
        let column = table.column(&heading(&labels.label(index)))?;
        values[index..].iter_mut().step_by(labels.len()).zip(&order).for_each(|(value, &row)| *value = column[row]);
    }
    Ok(values)
}

/// `None` unless the object is the result of a batch.
fn from_json(path: &Path, labels: &dyn Labels) -> Result<Option<Vec<f64>>> {
    #[derive(Deserialize)]
    struct Stored {
        format: Option<u64>,
        #[serde(default)]
        layout: Vec<Block>,
        results: Option<Vec<Row>>,
    }
    #[derive(Deserialize)]
    struct Row {
        x: Vec<Option<f64>>,
    }
    let malformed = |error| file_error(path, format!("this is not a stored batch or point: {error}"));
    let Stored { format, layout, results } = serde_json::from_str(&read_text(path)?).map_err(malformed)?;
    let Some(rows) = results else { return Ok(None) };
    check_format(path, format)?;
    check_layout(path, &layout, labels)?;
    if let Some(instance) = rows.iter().position(|row| row.x.len() != labels.len()) {
        let found = rows[instance].x.len();
        let expected = labels.len();
        return Err(file_error(
            path,
            format!("instance {instance} has {found} values, but the model has {expected} variables"),
        ));
    }
    Ok(Some(rows.into_iter().flat_map(|row| row.x).map(|value| value.unwrap_or(f64::NAN)).collect()))
}
