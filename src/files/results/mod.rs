//! Files that hold the results of a batch. Any of them can be read back as the starts of another.

mod read;
mod write;

pub(crate) use self::read::Starts;
pub(crate) use self::write::{InstanceResult, ResultsFile};
