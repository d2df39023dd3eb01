//! The files of `--log` and `--plot FILE.svg`, which record each iteration of a solve.

use std::io::Write;
use std::path::Path;

use super::arguments::Solve;
use super::plot::Plot;
use crate::files::AtomicFile;
use crate::{Error, Progress, Result, Solution};

pub struct HistoryFiles {
    /// The first failure to write is kept for the end, so that it does not cost the solve.
    log: Option<Result<AtomicFile>>,
    plot: Option<(AtomicFile, Plot)>,
}

impl HistoryFiles {
    /// Fails now if a file could not be written later.
    pub fn create(arguments: &Solve) -> Result<Self> {
        let [log, plot] = [&arguments.log, &arguments.plot].map(Option::as_deref);
        let log = log.map(create_log).transpose()?;
        let plot = plot.filter(|path| ends_in(path, "svg")).map(AtomicFile::create).transpose()?;
        let header = "iteration,evaluations,seconds,method,objective,optimality,infeasibility\n";
        Ok(Self { log: log.map(|log| append(log, header)), plot: plot.map(|file| (file, Plot::default())) })
    }

    pub fn push(&mut self, progress: &Progress) {
        let Progress { iterations, evaluations, seconds, method, objective, optimality, infeasibility, .. } = progress;
        let row = || {
            format!("{iterations},{evaluations},{seconds:.6},{method},{objective:?},{optimality:?},{infeasibility:?}\n")
        };
        self.log = self.log.take().map(|log| append(log?, &row()));
        if let Some((_, plot)) = &mut self.plot {
            plot.push(progress);
        }
    }

    pub fn finish(self, solution: &Solution) -> Result<()> {
        let logged = self.log.map_or(Ok(()), |log| log?.commit());
        let plotted = self.plot.map_or(Ok(()), |(file, plot)| append(file, &plot.draw(solution))?.commit());
        logged.and(plotted)
    }
}

pub fn ends_in(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|given| given.eq_ignore_ascii_case(extension))
}

fn create_log(path: &Path) -> Result<AtomicFile> {
    match ends_in(path, "csv") {
        true => AtomicFile::create(path),
        false => Err(Error::options(format!("--log writes a .csv file, and {} is not one", path.display()))),
    }
}

fn append(mut file: AtomicFile, text: &str) -> Result<AtomicFile> {
    file.write_all(text.as_bytes()).map_err(|cause| file.error(cause))?;
    Ok(file)
}
