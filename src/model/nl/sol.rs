//! Writes the `.sol` file that answers an `.nl` file.

use std::io::{self, Write};

use super::bounds::Presolved;
use super::problem::Nl;

/// The kind of a suffix that gives a real number to some variables.
const REAL_OF_VARIABLES: u8 = 4;

/// The suffixes in which users' scripts look for the multipliers of the lower and of the upper bounds.
const BOUND_SUFFIXES: [&str; 2] = ["ipopt_zL_out", "ipopt_zU_out"];

/// The result of a solve. It has no multipliers if none was begun.
pub(crate) struct Answer<'a> {
    pub(crate) result_code: u16,
    /// Lines that are not blank.
    pub(crate) message: &'a str,
    pub(crate) x: &'a [f64],
    pub(crate) multipliers: &'a [f64],
    pub(crate) constraint_multipliers: &'a [f64],
}

pub(crate) fn write_sol(out: &mut impl Write, nl: &Nl, answer: &Answer) -> io::Result<()> {
    let duals = Presolved::of(nl).duals(nl, answer.multipliers, answer.constraint_multipliers);
    // A tolerance counts as two options, and follows the sizes.
    let option_count = nl.options.len() + 2 * usize::from(nl.bound_tolerance.is_some());
    writeln!(out, "{}\n\nOptions\n{option_count}", answer.message)?;
    nl.options.iter().try_for_each(|option| writeln!(out, "{option}"))?;
    writeln!(out, "{0}\n{0}\n{1}\n{1}", nl.rows.len(), answer.x.len())?;
    nl.bound_tolerance.iter().chain(&duals.rows).chain(answer.x).try_for_each(|value| writeln!(out, "{value:?}"))?;
    writeln!(out, "objno 0 {}", answer.result_code)?;
    for (side, (name, multipliers)) in BOUND_SUFFIXES.into_iter().zip(&duals.bounds).enumerate() {
        let bounded = || multipliers.iter().enumerate().filter(|&(variable, _)| nl.bounds[variable][side].is_finite());
        if let count @ 1.. = bounded().count() {
            writeln!(out, "suffix {REAL_OF_VARIABLES} {count} {} 0 0\n{name}", name.len() + 1)?;
            bounded().try_for_each(|(variable, multiplier)| writeln!(out, "{variable} {multiplier:?}"))?;
        }
    }
    Ok(())
}
