//! Reads linear and quadratic programs from MPS and QPS files, in fixed or free form.

mod fields;
mod parser;
mod problem;
#[cfg(test)]
mod tests;

use std::path::Path;

use self::fields::Form;
use self::parser::Parser;
pub(crate) use self::problem::Mps;
use super::source::line_error;
use super::text::read_text;
use crate::error::Result;

pub(crate) fn read_mps(path: &Path) -> Result<Mps> {
    parse_mps(path, &read_text(path)?)
}

pub(super) fn parse_mps(path: &Path, text: &str) -> Result<Mps> {
    // A file does not state its form. Fixed form reads as free unless a name holds a space, which breaks the free
    // reading at once. If both fail, the one that got further has found the real mistake.
    let parsed = Parser::parse(text, Form::Free).or_else(|free| {
        Parser::parse(text, Form::Fixed).map_err(|fixed| if fixed.line > free.line { fixed } else { free })
    });
    let (mps, warnings) = parsed.map_err(|diagnostic| line_error(path, diagnostic.line, diagnostic.text))?;
    for diagnostic in warnings {
        log::warn!("{}", line_error(path, diagnostic.line, diagnostic.text));
    }
    Ok(mps)
}
