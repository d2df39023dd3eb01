//! The results of a batch out to a file as they come, and any such file back in as the starts of a batch.

mod read;
mod write;

pub(crate) use self::read::Starts;
pub(crate) use self::write::{Fit, FitsFile};
