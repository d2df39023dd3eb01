//! `--log` and `--plot`.

use std::path::Path;

use crate::{Error, Progress, Result, Solution};

pub struct Record;

impl Record {
    pub fn create(log: Option<&Path>, plot: Option<&Path>) -> Result<Self> {
        log.or(plot).map_or(Ok(Self), |_| Err(Error::options("--log and --plot are not available")))
    }

    pub fn note(&mut self, _: &Progress) {}

    pub fn finish(self, _: &Solution) -> Result<()> {
        Ok(())
    }
}
