//! Reads numbers from delimited text: the whole table, or the columns under given headings.
//!
//! Titles and headings may stand above the numbers, and the names of the rows beside them. A row or a column that
//! could as well be values as not is never read or left out without a warning.

mod block;
mod column;
mod layout;
mod numbers;
mod records;
mod rows;
mod sheet;
#[cfg(test)]
mod tests;
mod words;

pub(super) use self::sheet::{Reading, Table};
