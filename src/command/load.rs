//! Loads the model, its data and its start from the files and values on the command line.

use std::path::Path;

use super::arguments::{Input, Solve};
use crate::files::{extension, read_data, read_point};
use crate::workers::Workers;
use crate::{Error, Model, Problem, Result};

pub fn model(input: &Input, workers: Workers) -> Result<Model> {
    let mut names: Vec<_> = input.set.iter().chain(&input.data).map(|(name, _)| name).collect();
    names.sort_unstable();
    if let Some(pair) = names.windows(2).find(|pair| pair[0] == pair[1]) {
        return Err(Error::options(format!("{} is given a value twice", pair[0])));
    }
    let mut model = Model::open(&input.model)?;
    for path in &input.dat {
        if ["csv", "tsv", "npy", "mtx", "png"].contains(&extension(path).as_str()) {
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
        let (path, column) = file_and_column(source);
        let data = read_data(path, column, workers)?;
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

/// Refuses an output that would replace the model, its data or another output. Replacing the start is what is wanted.
pub fn protect_inputs(arguments: &Solve) -> Result<()> {
    let resolve = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
    let Solve { input, batch, out, log, plot, .. } = arguments;
    let arrays = input.data.iter().chain(batch).map(|(_, source)| file_and_column(source).0);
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

/// `FILE` or `FILE:COLUMN`. Either part may hold colons, so the file is the longest prefix that exists.
pub fn file_and_column(source: &str) -> (&Path, Option<&str>) {
    let splits = source.rmatch_indices(':').map(|(at, _)| (Path::new(&source[..at]), Some(&source[at + 1..])));
    let whole = (Path::new(source), None);
    std::iter::once(whole).chain(splits).find(|(path, _)| path.exists()).unwrap_or(whole)
}
