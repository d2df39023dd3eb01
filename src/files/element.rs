//! The types in which binary files store real numbers, and how a run of them is read as f64.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

/// Elements are converted this many bytes at a time, which stay in the cache.
const CHUNK_BYTES: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum NumberKind {
    Unsigned,
    Signed,
    Float,
    Other,
}

pub(super) struct Element {
    pub(super) byte_len: usize,
    big_endian: bool,
    pub(super) is_native_f64: bool,
    /// Appends the values of little-endian elements.
    widen: fn(&[u8], &mut Vec<f64>),
}

impl Element {
    pub(super) fn new(kind: NumberKind, byte_len: usize, big_endian: bool) -> Option<Self> {
        fn widen<const N: usize>(bytes: &[u8], into: &mut Vec<f64>, value: impl Fn([u8; N]) -> f64) {
            into.extend(bytes.as_chunks().0.iter().map(|&element| value(element)));
        }
        macro_rules! from {
            ($type:ty) => {
                |bytes, into| widen(bytes, into, |element| <$type>::from_le_bytes(element) as f64)
            };
        }
        let widen: fn(&[u8], &mut Vec<f64>) = match (kind, byte_len) {
            (NumberKind::Unsigned, 1) => from!(u8),
            (NumberKind::Unsigned, 2) => from!(u16),
            (NumberKind::Unsigned, 4) => from!(u32),
            (NumberKind::Unsigned, 8) => from!(u64),
            (NumberKind::Signed, 1) => from!(i8),
            (NumberKind::Signed, 2) => from!(i16),
            (NumberKind::Signed, 4) => from!(i32),
            (NumberKind::Signed, 8) => from!(i64),
            (NumberKind::Float, 2) => |bytes, into| widen(bytes, into, half_from_le_bytes),
            (NumberKind::Float, 4) => from!(f32),
            (NumberKind::Float, 8) => |bytes, into| widen(bytes, into, f64::from_le_bytes),
            _ => return None,
        };
        let is_native_f64 = (kind, byte_len) == (NumberKind::Float, 8) && big_endian == cfg!(target_endian = "big");
        Some(Self { byte_len, big_endian, is_native_f64, widen })
    }

    /// Appends a range of the elements that lie in a file from the byte `start` on.
    pub(super) fn read(
        &self,
        mut file: &File,
        start: u64,
        elements: Range<usize>,
        into: &mut Vec<f64>,
    ) -> io::Result<()> {
        let width = self.byte_len;
        into.try_reserve(elements.len())?;
        file.seek(SeekFrom::Start(start + elements.start as u64 * width as u64))?;
        let mut remaining = elements.len() * width;
        let mut buffer = vec![0; remaining.min(CHUNK_BYTES)];
        while remaining > 0 {
            let chunk = &mut buffer[..remaining.min(CHUNK_BYTES)];
            file.read_exact(chunk)?;
            if self.big_endian {
                chunk.chunks_exact_mut(width).for_each(<[u8]>::reverse);
            }
            (self.widen)(chunk, into);
            remaining -= chunk.len();
        }
        Ok(())
    }
}

/// IEEE 754 binary16: a sign, 5 bits of exponent biased by 15, and 10 bits of fraction.
fn half_from_le_bytes(bytes: [u8; 2]) -> f64 {
    let bits = u16::from_le_bytes(bytes);
    let fraction = f64::from(bits & 0x3ff) / 1024.0;
    let magnitude = match i32::from((bits >> 10) & 0x1f) {
        0 => fraction * 2_f64.powi(-14),
        31 if fraction == 0.0 => f64::INFINITY,
        31 => f64::NAN,
        exponent => (1.0 + fraction) * 2_f64.powi(exponent - 15),
    };
    if bits >> 15 == 1 { -magnitude } else { magnitude }
}
