//! Writes a file atomically. The bytes go to a hidden neighbour, which is renamed to the path when it is complete.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use tempfile::NamedTempFile;

use super::source::unwritable;
use crate::error::{Error, Result};

/// Large enough that the system calls cost little beside the copying.
const BUFFER_BYTES: usize = 1 << 16;

/// As many links as Linux follows.
const MAX_LINKS: usize = 40;

/// The path of every draft that has been made.
static DRAFTS: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// Removes the drafts that are still there, for a process that is about to end without running its destructors.
pub(crate) fn remove_drafts() {
    for draft in &*DRAFTS.lock().unwrap_or_else(PoisonError::into_inner) {
        let _ = fs::remove_file(draft);
    }
}

/// A file being written. Dropping it without [`commit`](Self::commit) leaves the path as it was.
pub(crate) struct AtomicFile {
    path: PathBuf,
    /// `path` with links followed, so that a link stays a link.
    target: PathBuf,
    writer: BufWriter<NamedTempFile>,
}

impl AtomicFile {
    /// Fails now if `path` could not be written later.
    pub(crate) fn create(path: &Path) -> Result<Self> {
        let file = follow_links(path).and_then(|target| {
            let writer = BufWriter::with_capacity(BUFFER_BYTES, create_neighbour(&target)?);
            Ok(Self { path: path.to_owned(), target, writer })
        });
        file.map_err(|error| unwritable(path, error))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// A file with no name, on the disk that has to have room for this one anyway.
    pub(super) fn scratch(&self) -> Result<File> {
        tempfile::tempfile_in(self.target.parent().unwrap_or(&self.target)).map_err(|error| self.error(error))
    }

    /// The error to report when a write fails.
    pub(crate) fn error(&self, cause: impl std::fmt::Display) -> Error {
        unwritable(&self.path, cause)
    }

    /// Puts the file in place, in one step.
    pub(crate) fn commit(self) -> Result<()> {
        let Self { path, target, writer } = self;
        let file = writer.into_inner().map_err(|error| unwritable(&path, error.error()))?;
        // Without this, a power cut could keep the rename and lose the contents.
        file.as_file().sync_all().map_err(|error| unwritable(&path, error))?;
        file.persist(target).map(drop).map_err(|error| unwritable(&path, error.error))
    }
}

/// Unlike `canonicalize`, this also follows a link to a file that does not exist yet.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    let mut target = std::path::absolute(path)?;
    for _ in 0..MAX_LINKS {
        let Ok(next) = fs::read_link(&target) else { return Ok(target) };
        target.pop();
        target.push(next);
    }
    Err(io::Error::other("its links form a loop"))
}

/// A new file beside `target`, with the permissions that writing to `target` itself would leave.
fn create_neighbour(target: &Path) -> io::Result<NamedTempFile> {
    if target.is_dir() || target.to_string_lossy().ends_with(std::path::is_separator) {
        return Err(io::Error::other("it is a folder"));
    }
    let old_permissions = match fs::metadata(target) {
        Ok(metadata) if metadata.is_file() => {
            // A rename would replace even a write-protected file.
            OpenOptions::new().write(true).open(target)?;
            Some(metadata.permissions())
        }
        Ok(_) => return Err(io::Error::other("it is not an ordinary file")),
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        Err(error) => return Err(error),
    };
    let folder = target.parent().filter(|folder| folder.is_dir());
    let folder = folder.ok_or_else(|| io::Error::other("its folder does not exist"))?;
    // Opened here because `tempfile` would make it private to the user.
    let create = |path: &Path| OpenOptions::new().write(true).create_new(true).open(path);
    let file = tempfile::Builder::new().prefix(".boxmin-").suffix(".part").make_in(folder, create)?;
    DRAFTS.lock().unwrap_or_else(PoisonError::into_inner).push(file.path().to_owned());
    if let Some(permissions) = old_permissions
        && let Err(error) = file.as_file().set_permissions(permissions)
    {
        log::debug!("{}: the file system keeps no permissions: {error}", target.display());
    }
    Ok(file)
}

impl Write for AtomicFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

impl Seek for AtomicFile {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        self.writer.seek(position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::testing::{Sample, assert_refused};

    fn draft_of(path: &Path, text: &str) -> AtomicFile {
        let mut file = AtomicFile::create(path).unwrap();
        file.write_all(text.as_bytes()).unwrap();
        file.flush().unwrap();
        file
    }

    #[test]
    fn the_old_file_stays_whole_until_the_commit() {
        let path = Sample::new("x.csv", "old");
        drop(draft_of(&path, "abandoned"));
        let file = draft_of(&path, "new");
        assert_eq!(fs::read(&*path).unwrap(), b"old");
        file.commit().unwrap();
        assert_eq!(fs::read(&*path).unwrap(), b"new");
        assert_eq!(fs::read_dir(path.parent().unwrap()).unwrap().count(), 1);
    }

    #[test]
    fn an_unwritable_path_is_found_at_once() {
        let path = Sample::new("x.csv", "");
        assert_refused(AtomicFile::create(path.parent().unwrap()), "it is a folder");
        assert_refused(AtomicFile::create(&path.with_file_name("missing/x.csv")), "its folder does not exist");
        assert_refused(AtomicFile::create(&path.with_file_name("x".repeat(1000))), "cannot write");
    }

    #[cfg(unix)]
    #[test]
    fn permissions_and_links_are_as_after_a_plain_write() {
        use std::os::unix::fs::{PermissionsExt, symlink};
        let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
        let plain = Sample::new("plain.csv", "");
        let new = plain.with_file_name("new.csv");
        let link = plain.with_file_name("link.csv");
        draft_of(&new, "").commit().unwrap();
        assert_eq!(mode(&new), mode(&plain));

        fs::set_permissions(&new, fs::Permissions::from_mode(0o640)).unwrap();
        symlink("new.csv", &link).unwrap();
        draft_of(&link, "through").commit().unwrap();
        assert!(link.is_symlink());
        assert_eq!((mode(&new), fs::read(&new).unwrap()), (0o640, b"through".to_vec()));
    }
}
