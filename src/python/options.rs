//! [`Options`] from keyword arguments.

use std::time::Duration;

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::Options;
use crate::files::suggestion;
use crate::solve::starts::check_count;

const NAMES: [&str; 12] = [
    "method",
    "device",
    "precision",
    "verify",
    "tol",
    "max_iter",
    "time_limit",
    "threads",
    "history",
    "secant",
    "identification",
    "starts",
];

/// The options, and the number of starts. `None` stands for the default.
pub fn read(keywords: &Bound<'_, PyDict>) -> PyResult<(Options, u32)> {
    let mut options = Options::default();
    let mut starts = 1;
    for (name, value) in keywords {
        let name: String = name.extract()?;
        let wrong = |wanted: &str| PyValueError::new_err(format!("{name} must be {wanted}, but is {value:?}"));
        let word = || value.extract::<String>().map_err(|_| wrong("a string"));
        let number = || value.extract::<f64>().ok().filter(|&number| number >= 0.0);
        let amount = || number().ok_or_else(|| wrong("a number that is not negative"));
        let count = || number().filter(|n| n.floor() == *n).ok_or_else(|| wrong("a whole number that is not negative"));
        match name.as_str() {
            known if value.is_none() && NAMES.contains(&known) => {}
            "method" => options.method = word()?.parse()?,
            "device" => options.device = word()?.parse()?,
            "precision" => options.precision = word()?.parse()?,
            "verify" => options.verify = word()?.parse()?,
            "tol" => options.tol = Some(amount()?),
            "max_iter" => options.max_iter = count()? as u64,
            "time_limit" => options.time_limit = Duration::try_from_secs_f64(amount()?).ok(),
            "threads" => options.threads = Some(count()? as usize),
            "history" => options.history = count()? as usize,
            "secant" => options.secant = word()?.parse()?,
            "identification" => options.identification = word()?.parse()?,
            "starts" => starts = count()? as u32,
            _ => return Err(PyTypeError::new_err(format!("there is no option `{name}`{}", suggestion(&name, NAMES)))),
        }
    }
    options.validate()?;
    check_count(starts)?;
    Ok((options, starts))
}
