//! Reads text files, undoing gzip, encodings and line ends, and parses the numbers in them.

use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use flate2::bufread::MultiGzDecoder;

use super::source::{file_error, map, open, unreadable};
use crate::error::{Error, Result};

/// The largest text file, before and after decompression: 1 GiB.
const MAX_TEXT_BYTES: u64 = 1 << 30;

/// Threads parse a text in pieces of about this size.
pub(super) const PIECE_BYTES: usize = 1 << 19;
/// A file is read so many bytes at a time, which have a piece for each of many threads and stay in the last cache.
pub(super) const BLOCK_BYTES: u64 = 1 << 23;
/// A scan takes so many bytes at a time with no branch, which lets it run in vector lanes.
const SCAN_BLOCK: usize = 4096;

const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

/// Reads a text file of at most 1 GiB, gzipped or not, in UTF-8, UTF-16 or Windows-1252. Lines end in `\n`.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    decode_text(path, read_unpacked(path)?)
}

/// Reads a file of at most 1 GiB, gzipped or not.
pub(crate) fn read_unpacked(path: &Path) -> Result<Vec<u8>> {
    unpacked(path, read_bytes(path)?)
}

fn unpacked(path: &Path, bytes: Vec<u8>) -> Result<Vec<u8>> {
    if bytes.starts_with(GZIP_MAGIC) { decompress(path, &bytes, MAX_TEXT_BYTES) } else { Ok(bytes) }
}

pub(crate) fn decode_text(path: &Path, bytes: Vec<u8>) -> Result<String> {
    let text =
        decode(bytes).map_err(|encoding| file_error(path, format!("the file is not valid {}", encoding.name())))?;
    if text.contains('\0') {
        return Err(file_error(path, "this is not a text file in UTF-8, UTF-16 or a code page: it holds zero bytes"));
    }
    Ok(with_plain_line_ends(text))
}

/// Lends `parse` what [`read_text`] gives. A large file that needs no decoding is not copied.
pub(super) fn with_text<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    let is_plain_block = |block: &[u8]| block.iter().fold(true, |all, &byte| all & is_plain(byte));
    // Opening a pipe twice would lose its contents.
    let is_within_limit = path.metadata().is_ok_and(|file| file.is_file() && file.len() <= MAX_TEXT_BYTES);
    let mapped = if is_within_limit { map(&open(path)?.0) } else { None };
    match mapped.filter(|bytes| bytes.chunks(SCAN_BLOCK).all(is_plain_block)) {
        // SAFETY: every byte is ASCII.
        Some(bytes) => parse(unsafe { str::from_utf8_unchecked(&bytes) }),
        None => parse(&read_text(path)?),
    }
}

#[inline]
fn is_plain(byte: u8) -> bool {
    (b' '..=b'~').contains(&byte) | (byte == b'\n') | (byte == b'\t')
}

/// Lends `parse` what [`read_text`] gives, in blocks of whole lines, which may end in `\r\n` too. Only a file in gzip
/// or UTF-16, or with no `\n`, is held whole, so any other may have any length.
pub(super) fn for_each_block(path: &Path, mut parse: impl FnMut(&str) -> Result<()>) -> Result<()> {
    let mut file = open(path)?.0;
    let mut fill = |bytes: &mut Vec<u8>, count: u64| {
        let count = file.by_ref().take(count).read_to_end(bytes).map_err(|error| unreadable(path, &error))?;
        if bytes.len() as u64 > MAX_TEXT_BYTES { Err(too_long(path)) } else { Ok(count) }
    };
    let mut bytes = Vec::new();
    let mut count = fill(&mut bytes, BLOCK_BYTES)?;
    if bytes.starts_with(GZIP_MAGIC) || encoding_of(&bytes).is_some_and(|(encoding, _)| encoding != UTF_8) {
        fill(&mut bytes, MAX_TEXT_BYTES)?;
        return parse(&decode_text(path, unpacked(path, bytes)?)?);
    }
    while !bytes.is_empty() {
        let read = bytes.len() - count;
        let last_line_end = bytes[read..].iter().rposition(|&byte| byte == b'\n');
        let end = if count == 0 { read } else { last_line_end.map_or(0, |at| read + at + 1) };
        let block = &bytes[..end];
        let pairs = block.iter().zip(&block[end.min(1)..]);
        let is_text = |(&byte, &next): (&u8, &u8)| is_plain(byte) | ((byte == b'\r') & (next == b'\n'));
        if pairs.fold(block.last().is_none_or(|&last| is_plain(last)), |all, pair| all & is_text(pair)) {
            // SAFETY: every byte is ASCII.
            parse(unsafe { str::from_utf8_unchecked(block) })?;
        } else {
            parse(&decode_text(path, block.to_vec())?)?;
        }
        bytes.drain(..end);
        count = fill(&mut bytes, BLOCK_BYTES)?;
    }
    Ok(())
}

/// Cuts the text from `start` on into pieces of whole lines.
pub(super) fn pieces_of(text: &str, mut start: usize) -> Vec<Range<usize>> {
    let mut pieces = Vec::new();
    while start < text.len() {
        let least = text.len().min(start + PIECE_BYTES);
        let end =
            text.as_bytes()[least..].iter().position(|&byte| byte == b'\n').map_or(text.len(), |at| least + at + 1);
        pieces.push(start..end);
        start = end;
    }
    pieces
}

fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let (file, byte_len) = open(path)?;
    if byte_len > MAX_TEXT_BYTES {
        return Err(too_long(path));
    }
    // A pipe reports no length, so the limit is applied again.
    let mut bytes = Vec::with_capacity(byte_len as usize);
    file.take(MAX_TEXT_BYTES + 1).read_to_end(&mut bytes).map_err(|error| unreadable(path, &error))?;
    if bytes.len() as u64 > MAX_TEXT_BYTES { Err(too_long(path)) } else { Ok(bytes) }
}

fn decompress(path: &Path, packed: &[u8], max_bytes: u64) -> Result<Vec<u8>> {
    let damaged = |error| file_error(path, format!("the gzip data is damaged or cut short: {error}"));
    // Measuring first refuses a small file that unpacks to a huge one without holding any of it.
    let byte_len = io::copy(&mut MultiGzDecoder::new(packed).take(max_bytes + 1), &mut io::sink()).map_err(damaged)?;
    if byte_len > max_bytes {
        return Err(too_long(path));
    }
    let mut bytes = Vec::with_capacity(byte_len as usize);
    MultiGzDecoder::new(packed).read_to_end(&mut bytes).map_err(damaged)?;
    Ok(bytes)
}

fn too_long(path: &Path) -> Error {
    file_error(path, format!("the text is over the limit of {} GiB", MAX_TEXT_BYTES >> 30))
}

/// The encoding that the first bytes show, and the length of its mark.
fn encoding_of(bytes: &[u8]) -> Option<(&'static Encoding, usize)> {
    // Every format here starts with an ASCII character, whose zero byte shows UTF-16 that has no byte order mark.
    Encoding::for_bom(bytes).or(match bytes {
        [1..=127, 0, ..] => Some((UTF_16LE, 0)),
        [0, 1..=127, ..] => Some((UTF_16BE, 0)),
        _ => None,
    })
}

/// The text, or else the encoding that the file claims and breaks.
fn decode(bytes: Vec<u8>) -> Result<String, &'static Encoding> {
    match encoding_of(&bytes) {
        Some((encoding, mark_len)) => {
            let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark_len..]);
            text.map(|text| text.trim_start_matches('\u{feff}').to_owned()).ok_or(encoding)
        }
        // Code pages agree on digits and punctuation, so taking the wrong one can garble a name but never a number.
        None => Ok(String::from_utf8(bytes)
            .unwrap_or_else(|error| WINDOWS_1252.decode_without_bom_handling(error.as_bytes()).0.into_owned())),
    }
}

fn with_plain_line_ends(mut text: String) -> String {
    const DOS_END_OF_FILE: char = '\x1a';
    text.truncate(text.trim_end_matches(DOS_END_OF_FILE).len());
    // `\r\r\n` is what `\r\n` becomes when Windows translates it a second time.
    for line_end in ["\r\r\n", "\r\n", "\r", "\u{85}", "\u{2028}", "\u{2029}"] {
        if text.contains(line_end) {
            text = text.replace(line_end, "\n");
        }
    }
    text
}

/// A number with a decimal point, `inf` or `nan`. Fortran's `1D3` and the typeset minus sign count; overflow does not.
pub(super) fn parse_number(word: &str) -> Option<f64> {
    let value: f64 = word.parse().or_else(|_| word.replace(['d', 'D'], "e").replace('\u{2212}', "-").parse()).ok()?;
    let overflowed = value.is_infinite() && word.contains(|c: char| c.is_ascii_digit());
    (!overflowed).then_some(value)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::testing::{Sample, gzip};

    const TEXT: &str = "größe\n1\n2\n";

    fn read(bytes: impl AsRef<[u8]>) -> Result<String> {
        read_text(&Sample::new("a.txt", bytes))
    }

    #[test]
    fn every_encoding_and_line_end_gives_the_same_text() {
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
        let marked = format!("\u{feff}{TEXT}");
        for bytes in [
            marked.clone().into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(TEXT, u16::to_le_bytes),
            utf16(TEXT, u16::to_be_bytes),
            b"gr\xf6\xdfe\r\n1\r2\r\r\n\x1a".to_vec(),
            gzip(marked.as_bytes()),
        ] {
            assert_eq!(read(&bytes).unwrap(), TEXT, "{bytes:?}");
        }
    }

    #[test]
    fn damaged_and_binary_files_are_refused() {
        let packed = gzip(TEXT.as_bytes());
        for (bytes, cause) in [
            (&packed[..packed.len() - 3], "cut short"),
            (b"\xff\xfe1\x002", "not valid UTF-16LE"),
            (b"PK\x03\x04\x00\x00", "not a text file"),
        ] {
            assert!(read(bytes).unwrap_err().to_string().contains(cause), "{cause}");
        }
    }

    #[test]
    fn the_size_limit_holds_before_and_after_decompression() {
        let sample = Sample::new("huge.txt", "");
        std::fs::File::create(&*sample).unwrap().set_len(MAX_TEXT_BYTES + 1).unwrap();
        assert!(read_text(&sample).unwrap_err().to_string().contains("over the limit"));
        let packed = gzip(&[b'1'; 1000]);
        assert_eq!(decompress(&sample, &packed, 1000).unwrap().len(), 1000);
        assert!(decompress(&sample, &packed, 999).unwrap_err().to_string().contains("over the limit"));
    }

    #[test]
    fn numbers_are_read_in_every_usual_spelling() {
        for word in ["-1500", "-1.5e3", "-1.5D+03", "-.15E4", "-1500.", "\u{2212}1500"] {
            assert_eq!(parse_number(word), Some(-1500.0), "{word}");
        }
        for word in ["", "1e999", "1,5", "1 2", "0x10", "5%"] {
            assert_eq!(parse_number(word), None, "{word}");
        }
    }
}
