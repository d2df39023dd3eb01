//! One page of a TIFF file: what its pixels are, where they lie, and how its strips or tiles are decoded.

use std::fs::File;
use std::io::BufReader;

use tiff::decoder::DecodingResult;
use tiff::tags::Tag;
use tiff::{TiffError, TiffResult};

use super::axes::Axes;
use crate::files::element::{Element, NumberKind};

pub(super) type Decoder = tiff::decoder::Decoder<BufReader<File>>;

/// The values of the tags that say how pixels are stored.
const UNCOMPRESSED: u64 = 1;
const WHITE_IS_ZERO: u64 = 0;
const SEPARATE_PLANES: u64 = 2;
const REDUCED_RESOLUTION: u64 = 1;

/// What all the pages of a stack have in common.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Pixels {
    pub(super) height: usize,
    pub(super) width: usize,
    /// The samples of a pixel are either in planes of their own or side by side, so one of these is 1.
    pub(super) planes: usize,
    pub(super) interleaved: usize,
    pub(super) kind: NumberKind,
    pub(super) bits: usize,
}

/// The first value of a tag.
fn tag(decoder: &mut Decoder, tag: Tag) -> TiffResult<Option<u64>> {
    Ok(decoder.find_tag_unsigned_vec(tag)?.and_then(|values| values.first().copied()))
}

pub(super) fn is_thumbnail(decoder: &mut Decoder) -> TiffResult<bool> {
    Ok(tag(decoder, Tag::NewSubfileType)?.is_some_and(|flags| flags & REDUCED_RESOLUTION != 0))
}

impl Pixels {
    pub(super) fn of(decoder: &mut Decoder) -> TiffResult<Self> {
        let (width, height) = decoder.dimensions()?;
        let samples = tag(decoder, Tag::SamplesPerPixel)?.unwrap_or(1) as usize;
        let is_planar = tag(decoder, Tag::PlanarConfiguration)? == Some(SEPARATE_PLANES);
        let kind = match tag(decoder, Tag::SampleFormat)? {
            None | Some(1) => NumberKind::Unsigned,
            Some(2) => NumberKind::Signed,
            Some(3) => NumberKind::Float,
            Some(_) => NumberKind::Other,
        };
        Ok(Self {
            height: height as usize,
            width: width as usize,
            planes: if is_planar { samples } else { 1 },
            interleaved: if is_planar { 1 } else { samples },
            kind,
            bits: tag(decoder, Tag::BitsPerSample)?.unwrap_or(1) as usize,
        })
    }

    pub(super) fn element(self, big_endian: bool) -> Option<Element> {
        Element::new(self.kind, self.bits / 8, big_endian).filter(|_| self.bits.is_multiple_of(8))
    }

    pub(super) fn axes(self) -> Axes {
        let axes = [('S', self.planes), ('Y', self.height), ('X', self.width), ('S', self.interleaved)];
        axes.into_iter().filter(|&axis| axis != ('S', 1)).collect()
    }

    /// Where the page starts in the file, if its bytes lie there in order as they are.
    pub(super) fn plain_offset(self, decoder: &mut Decoder, byte_len: u64) -> TiffResult<Option<u64>> {
        let is_plain = tag(decoder, Tag::Compression)?.is_none_or(|method| method == UNCOMPRESSED)
            && tag(decoder, Tag::Predictor)?.is_none_or(|predictor| predictor == 1);
        let offsets = decoder.find_tag_unsigned_vec::<u64>(Tag::StripOffsets)?.unwrap_or_default();
        let lens = decoder.find_tag_unsigned_vec::<u64>(Tag::StripByteCounts)?.unwrap_or_default();
        let Some(&start) = offsets.first().filter(|_| is_plain) else { return Ok(None) };
        let follow = |end: u64, (&offset, &len): (&u64, &u64)| end.checked_add(len).filter(|_| offset == end);
        let end = offsets.iter().zip(&lens).try_fold(start, follow);
        Ok(end.filter(|end| end - start >= byte_len).map(|_| start))
    }

    /// Decodes the strip, or the row of tiles, that holds an element of the page. Gives its first element's number too.
    pub(super) fn decode_band(self, decoder: &mut Decoder, element: usize) -> TiffResult<(usize, Vec<f64>)> {
        let (chunk_width, chunk_height) = decoder.chunk_dimensions();
        let chunk_height = (chunk_height as usize).clamp(1, self.height);
        let across = self.width.div_ceil(chunk_width.max(1) as usize);
        let row_len = self.width * self.interleaved;
        let plane = element / row_len / self.height;
        let band = element / row_len % self.height / chunk_height;
        let row_count = chunk_height.min(self.height - band * chunk_height);
        let first_chunk = (plane * self.height.div_ceil(chunk_height) + band) * across;
        // The decoder turns such an image into one in which black is zero.
        let is_inverted = tag(decoder, Tag::PhotometricInterpretation)? == Some(WHITE_IS_ZERO);
        let white = match self.kind {
            NumberKind::Unsigned if is_inverted => Some(2_f64.powi(self.bits as i32) - 1.0),
            NumberKind::Float if is_inverted => Some(1.0),
            _ => None,
        };
        let mut chunks = Vec::new();
        for chunk in first_chunk..first_chunk + across {
            let mut values = widen(decoder.read_chunk(u32::try_from(chunk)?)?);
            white.into_iter().for_each(|white| values.iter_mut().for_each(|value| *value = white - *value));
            chunks.push(values);
        }
        let mut values = Vec::new();
        for row in 0..row_count {
            for (column, chunk) in (0..).step_by(chunk_width as usize).zip(&chunks) {
                let len = (chunk_width as usize).min(self.width - column) * self.interleaved;
                values.extend(chunk.get(row * len..(row + 1) * len).ok_or(TiffError::LimitsExceeded)?);
            }
        }
        let start = (plane * self.height + band * chunk_height) * row_len;
        Ok((start, values))
    }
}

fn widen(chunk: DecodingResult) -> Vec<f64> {
    macro_rules! each_of {
        ($($variant:ident)*) => {
            match chunk {
                $(DecodingResult::$variant(values) => values.into_iter().map(|value| value as f64).collect(),)*
                DecodingResult::F64(values) => values,
            }
        };
    }
    each_of!(U8 U16 U32 U64 I8 I16 I32 I64 F32)
}
