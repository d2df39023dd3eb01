//! Scratch files for the tests of this folder.

use std::io::Write;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use rawzip::CompressionMethod;
use tempfile::TempDir;

/// The path of a file in a folder of its own. Both go when this is dropped.
pub(super) struct Sample {
    path: PathBuf,
    _folder: TempDir,
}

impl Sample {
    pub(super) fn new(name: &str, contents: impl AsRef<[u8]>) -> Self {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join(name);
        std::fs::write(&path, contents).unwrap();
        Self { path, _folder: folder }
    }
}

impl Deref for Sample {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

pub(super) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// An NPY file with the given header fields, which need not suit the body.
pub(super) fn npy(element: &str, column_major: bool, shape: &str, body: &[u8]) -> Vec<u8> {
    let order = if column_major { "True" } else { "False" };
    let header = format!("{{'descr': {element}, 'fortran_order': {order}, 'shape': {shape}, }}\n");
    [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), body].concat()
}

/// An archive of the arrays `time` and `y`.
pub(super) fn npz(is_packed: bool) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut archive = rawzip::ZipArchiveWriter::new(&mut bytes);
    for (name, body) in [("time.npy", [0, 1]), ("y.npy", [4, 5])] {
        let method = if is_packed { CompressionMethod::DEFLATE } else { CompressionMethod::STORE };
        let (mut entry, config) = archive.new_file(name).compression_method(method).start().unwrap();
        let packer = |entry| flate2::write::DeflateEncoder::new(entry, flate2::Compression::fast());
        let sink: Box<dyn Write> = if is_packed { Box::new(packer(&mut entry)) } else { Box::new(&mut entry) };
        let mut writer = config.wrap(sink);
        writer.write_all(&npy("'|u1'", false, "(2,)", &body)).unwrap();
        let descriptor = writer.finish().unwrap().1;
        entry.finish(descriptor).unwrap();
    }
    archive.finish().unwrap();
    bytes
}

#[track_caller]
pub(super) fn assert_refused<T>(result: crate::error::Result<T>, cause: &str) {
    let Err(error) = result else { panic!("accepted, but expected: {cause}") };
    assert!(error.to_string().contains(cause), "expected: {cause}\n   found: {error}");
}
