//! Loads the model, its data and its start from the files and values on the command line.

use std::path::Path;

use super::arguments::{Input, Solve};
use crate::files::{Cut, InstanceArray, is_array_file, read_data, read_point};
use crate::workers::Workers;
use crate::{Batch, Error, ErrorKind, Model, Problem, Result};

pub fn model(input: &Input, workers: Workers) -> Result<Model> {
    let mut names: Vec<_> = input.set.iter().chain(&input.data).map(|(name, _)| name).collect();
    names.sort_unstable();
    if let Some(pair) = names.windows(2).find(|pair| pair[0] == pair[1]) {
        return Err(Error::options(format!("{} is given a value twice", pair[0])));
    }
    let mut model = Model::open(&input.model)?;
    for path in &input.dat {
        if is_array_file(path) {
            return Err(Error::options(format!("{0} is an array; bind it with --data NAME={0}", path.display())));
        }
        model.read_dat(path)?;
    }
    for (name, value) in &input.set {
        let number = value.trim().parse::<f64>().ok().filter(|number| !number.is_nan());
        let hint = if Path::new(value).is_file() { "; --data reads a file" } else { "" };
        model
            .set(name, number.ok_or_else(|| Error::data(format!("--set {name}: {value:?} is not a number{hint}")))?)?;
    }
    for (name, source) in &input.data {
        let (path, part) = file_and_part(source);
        let data = read_data(path, part, workers)?;
        model.set(name, data).map_err(|error| Error::new(error.kind(), format!("{source}: {error}")))?;
    }
    Ok(model)
}

pub fn problem(input: &Input, workers: Workers) -> Result<Problem<'static>> {
    let mut problem = Problem::new(&model(input, workers)?)?;
    if let (Some(path), Some(compiled)) = (&input.start, problem.compiled()) {
        let mut start = problem.start().to_vec();
        read_point(path, &*compiled.names, &mut start)?;
        problem.set_start(start)?;
    }
    Ok(problem)
}

/// The compiled model, and the instances of each varying parameter.
pub fn batch(arguments: &Solve) -> Result<(Batch, Vec<InstanceArray>)> {
    let input = &arguments.input;
    let workers = Workers::new(arguments.threads);
    let model = model(input, workers)?;
    let mut sources = Vec::<InstanceArray>::new();
    for (name, source) in &arguments.batch {
        if input.set.iter().chain(&input.data).any(|(other, _)| other == name) {
            return Err(Error::options(format!("{name} is given a value twice")));
        }
        let (path, part) = file_and_part(source);
        let shared = input.data.iter().map(|(_, source)| file_and_part(source));
        let shared = shared.filter(|(other, _)| other.canonicalize().ok() == path.canonicalize().ok());
        let shared_columns = &shared.filter_map(|(_, column)| column).collect::<Vec<_>>();
        let cut = Cut { rank: model.subscript_count(name)?, axis: arguments.batch_axis, shared_columns };
        let array = InstanceArray::open(path, part, cut, workers)?;
        if let Some(other) = sources.iter().position(|other| !have_same_instances(other, &array)) {
            let [own, theirs] = [&array, &sources[other]].map(|array| extents(array.grid()));
            let (other, _) = &arguments.batch[other];
            return Err(Error::data(format!("{source}: {name} has {own} instances, but {other} has {theirs}")));
        }
        sources.push(array);
    }
    let names = arguments.batch.iter().map(|(name, _)| name.as_str());
    let varying: Vec<_> = names.zip(sources.iter().map(InstanceArray::instance_shape)).collect();
    let batch = Batch::new(&model, &varying).map_err(|error| {
        let curves = arguments.batch.iter().zip(&sources).find(|(_, array)| !array.instance_shape().is_empty());
        let Some(((_, source), array)) = curves.filter(|_| error.kind() == ErrorKind::Data) else { return error };
        let [grid, shape] = [array.grid(), array.instance_shape()].map(extents);
        let advice = "--batch-axis names the axis of the points: 0 for a column per curve";
        Error::data(format!("{error}\n{source} is read as {grid} instances of {shape} values; {advice}"))
    })?;
    Ok((batch, sources))
}

/// A flat list goes with any arrangement of as many instances, but an image does not go with its transpose.
fn have_same_instances(a: &InstanceArray, b: &InstanceArray) -> bool {
    let [a_axes, b_axes] = [a, b].map(|array| array.grid().iter().filter(|&&len| len > 1).collect::<Vec<_>>());
    a_axes == b_axes || (a.count() == b.count() && a_axes.len().min(b_axes.len()) == 1)
}

fn extents(shape: &[usize]) -> String {
    if shape.is_empty() { "1".to_owned() } else { shape.iter().map(usize::to_string).collect::<Vec<_>>().join(" x ") }
}

/// Refuses an output that would replace the model, its data or another output. Replacing the start is what is wanted.
pub fn protect_inputs(arguments: &Solve) -> Result<()> {
    let resolve = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
    let Solve { input, batch, out, log, plot, .. } = arguments;
    let arrays = input.data.iter().chain(batch).map(|(_, source)| file_and_part(source).0);
    let inputs = arrays.chain(input.dat.iter().chain([&input.model]).map(AsRef::as_ref));
    let mut taken: Vec<_> = inputs.map(|path| ("an input", resolve(path))).collect();
    for (option, path) in [("--log", log), ("--plot", plot), ("--out", out)] {
        let Some(path) = path else { continue };
        let own = resolve(path);
        if let Some((other, _)) = taken.iter().find(|(_, taken)| own.is_some() && *taken == own) {
            return Err(Error::options(format!("{other} and {option} name the same file, {}", path.display())));
        }
        taken.push((option, own));
    }
    Ok(())
}

/// `FILE` or `FILE:NAME`. Either part may hold colons, so the file is the longest prefix that exists.
pub fn file_and_part(source: &str) -> (&Path, Option<&str>) {
    let splits = source.rmatch_indices(':').map(|(at, _)| (Path::new(&source[..at]), Some(&source[at + 1..])));
    let whole = (Path::new(source), None);
    std::iter::once(whole).chain(splits).find(|(path, _)| path.exists()).unwrap_or(whole)
}
