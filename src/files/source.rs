//! What all readers share: opening a path, the limit on arrays, and the wording of errors.

use std::fmt::Display;
use std::fs::File;
use std::io;
use std::path::Path;

use memmap2::{Mmap, MmapOptions};

use crate::error::{Error, ErrorKind, Result};

/// The most values in an array that is held in memory: 2 GiB of them.
pub(super) const MAX_VALUES: usize = 1 << 28;

/// A smaller file is read, which takes no longer and leaves other programs free to change it.
const LEAST_MAPPED_BYTES: u64 = 4 << 20;

/// Names and values longer than this are cut short in messages.
const MAX_SHOWN_CHARS: usize = 60;

/// How many names a message lists.
const MAX_SHOWN_NAMES: usize = 12;

/// The lower-case extension that says what a file holds: `mps` for `AFIRO.MPS.gz`. Empty if there is none.
pub(crate) fn extension(path: &Path) -> String {
    let last = |path: &Path| path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    match last(path) {
        outer if outer == "gz" => last(&path.with_extension("")),
        outer => outer,
    }
}

/// Opens a file for reading, and gives its length in bytes.
pub(super) fn open(path: &Path) -> Result<(File, u64)> {
    if path.is_dir() {
        return Err(file_error(path, "this is a folder, not a file"));
    }
    File::open(path)
        .and_then(|file| file.metadata().map(|metadata| (file, metadata.len())))
        .map_err(|error| unreadable(path, &error))
}

/// A large file as memory. `None` for a small one, or one that the system does not map, such as a pipe.
pub(super) fn map(file: &File) -> Option<Mmap> {
    let byte_len = file.metadata().ok()?.len();
    // SAFETY: the manual tells users not to write to a large input while it is in use. No program can prevent that.
    (byte_len >= LEAST_MAPPED_BYTES).then(|| unsafe { MmapOptions::new().populate().map(file) }.ok())?
}

/// The number of values in an array, if it is small enough to hold in memory.
pub(super) fn value_count(path: &Path, shape: &[usize]) -> Result<usize> {
    let count = shape.iter().try_fold(1_usize, |count, &extent| count.checked_mul(extent));
    count.filter(|&count| count <= MAX_VALUES).ok_or_else(|| {
        file_error(path, format!("an array of shape {shape:?} is over the limit of {MAX_VALUES} values in memory"))
    })
}

pub(super) fn file_error(path: &Path, cause: impl Display) -> Error {
    Error::new(ErrorKind::File, format!("{}: {cause}", path.display()))
}

/// An error on a line, counted from 1.
pub(super) fn line_error(path: &Path, line: usize, cause: impl Display) -> Error {
    Error::new(ErrorKind::File, format!("{}:{line}: {cause}", path.display()))
}

pub(super) fn unreadable(path: &Path, error: &io::Error) -> Error {
    Error::new(ErrorKind::File, format!("cannot read {}: {error}", path.display()))
}

pub(super) fn unwritable(path: &Path, cause: impl Display) -> Error {
    Error::new(ErrorKind::File, format!("cannot write {}: {cause}", path.display()))
}

/// A piece of a file, quoted for a message: short, on one line, and with no terminal control codes.
pub(crate) fn quoted(text: &str) -> String {
    let shown: String = text.chars().take(MAX_SHOWN_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect();
    let ellipsis = if text.chars().nth(MAX_SHOWN_CHARS).is_some() { "..." } else { "" };
    format!("`{shown}{ellipsis}`")
}

/// The first few of some names, for a message.
pub(super) fn listed<'a>(names: impl Iterator<Item = &'a str>) -> String {
    names.take(MAX_SHOWN_NAMES).map(quoted).collect::<Vec<_>>().join(", ")
}

/// The end of a message about an unknown name: the nearest known one, or nothing if none is near.
pub(crate) fn suggestion<S: AsRef<str>>(name: &str, known: impl IntoIterator<Item = S>) -> String {
    // The edit distance is quadratic in the length.
    let head = |text: &str| text.chars().take(MAX_SHOWN_CHARS).collect::<String>().to_lowercase();
    let name = head(name);
    known
        .into_iter()
        .map(|candidate| (strsim::osa_distance(&name, &head(candidate.as_ref())), candidate))
        .filter(|(distance, _)| *distance <= name.len().div_ceil(3))
        .min_by_key(|(distance, _)| *distance)
        .map_or_else(String::new, |(_, nearest)| format!("; did you mean {}?", quoted(nearest.as_ref())))
}
