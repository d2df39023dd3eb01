//! NumPy's NPZ archives: ZIP files with an NPY file for each array.

use std::io::{self, Read, Seek};
use std::path::Path;

use flate2::read::DeflateDecoder;
use rawzip::{CompressionMethod, RECOMMENDED_BUFFER_SIZE, ZipArchive};

use super::npy::NpyFile;
use super::source::{file_error, listed, open, quoted, suggestion};
use crate::error::Result;

/// Opens the named array, or the only one. A compressed array is unpacked to a temporary file, and not to memory.
pub(super) fn open_npz(path: &Path, name: Option<&str>) -> Result<NpyFile> {
    let damaged = |error: rawzip::Error| file_error(path, format!("this is not a whole NPZ archive: {error}"));
    let mut buffer = vec![0; RECOMMENDED_BUFFER_SIZE];
    let archive = ZipArchive::from_file(open(path)?.0, &mut buffer).map_err(damaged)?;
    let mut names = Vec::new();
    let mut found = None;
    let mut entries = archive.entries(&mut buffer);
    while let Some(entry) = entries.next_entry().map_err(damaged)? {
        let own = String::from_utf8_lossy(entry.file_path().as_bytes());
        let own = own.strip_suffix(".npy").unwrap_or(&own);
        if name.is_none_or(|name| name == own) {
            found = Some((entry.wayfinder(), entry.compression_method()));
        }
        names.push(own.to_owned());
    }
    let Some((place, method)) = found.filter(|_| name.is_some() || names.len() == 1) else {
        let cause = match name {
            Some(name) => format!("no array is named {}{}", quoted(name), suggestion(name, &names)),
            None => "pick an array with FILE:NAME".to_owned(),
        };
        return Err(file_error(path, format!("{cause}; the archive has {}", listed(names.iter().map(String::as_str)))));
    };
    let entry = archive.get_entry(place).map_err(damaged)?;
    let unpack = || -> io::Result<_> {
        let mut unpacked = tempfile::tempfile()?;
        let bytes = entry.verifying_reader(DeflateDecoder::new(entry.reader()));
        // One byte more than is promised lets the reader see that the promise is false.
        let len = io::copy(&mut bytes.take(place.uncompressed_size_hint().saturating_add(1)), &mut unpacked)?;
        unpacked.rewind().map(|()| (unpacked, 0..len))
    };
    let (file, bytes) = match method {
        CompressionMethod::STORE => {
            let (file, byte_len) = open(path)?;
            let (start, end) = entry.compressed_data_range();
            (file, start..end.min(byte_len))
        }
        CompressionMethod::DEFLATE => unpack().map_err(|error| file_error(path, format!("cannot unpack: {error}")))?,
        _ => return Err(file_error(path, "the array is packed in a way that NumPy does not use")),
    };
    NpyFile::within(path, file, bytes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::testing::{Sample, assert_refused, npz};

    #[test]
    fn an_array_is_picked_by_name() {
        for is_packed in [false, true] {
            let sample = Sample::new("a.npz", npz(is_packed));
            assert_eq!(open_npz(&sample, Some("y")).unwrap().into_data().unwrap().values(), [4.0, 5.0]);
            assert_refused(open_npz(&sample, None), "FILE:NAME; the archive has `time`, `y`");
            assert_refused(open_npz(&sample, Some("tim")), "did you mean `time`");
        }
        assert_refused(open_npz(&Sample::new("a.npz", &npz(true)[..90]), None), "not a whole NPZ archive");
    }
}
