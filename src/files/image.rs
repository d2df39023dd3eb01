//! Grey PNG images. They are read as `[height, width]` arrays in [0, 1], and written with 8 bits.

use std::io::{self, BufReader, Write};
use std::path::Path;

use png::{BitDepth, ColorType, Decoder, Encoder, Transformations};

use super::source::{file_error, open, value_count};
use crate::data::Data;
use crate::error::Result;

/// The text chunk in which a scaled image keeps the values of black and white.
const RANGE_KEYWORD: &str = "boxmin range";

/// Deflate spends at least 2 bits on a run of 258 bytes.
const MAX_DEFLATE_RATIO: u64 = 1032;

pub(super) struct Image {
    /// Black is 0 and white is 1.
    pub(super) levels: Data,
    /// The values that black and white stood for when [`write_image`] wrote the file.
    pub(super) range: [f64; 2],
}

/// Reads an image whose pixels are all grey and opaque, however they are stored.
pub(super) fn read_image(path: &Path) -> Result<Image> {
    let damaged = |error| file_error(path, format!("this is not a whole PNG image: {error}"));
    let (file, byte_len) = open(path)?;
    let mut decoder = Decoder::new(BufReader::new(file));
    decoder.set_transformations(Transformations::EXPAND);
    let header = decoder.read_header_info().map_err(damaged)?;
    let height = header.height as usize;
    let width = header.width as usize;
    let pixel_count = value_count(path, &[height, width])?;
    if pixel_count as u64 * header.bits_per_pixel() as u64 / 8 > byte_len.saturating_mul(MAX_DEFLATE_RATIO) {
        return Err(file_error(
            path,
            format!("{byte_len} bytes cannot hold the {width} x {height} pixels of the header"),
        ));
    }
    let mut reader = decoder.read_info().map_err(damaged)?;
    if reader.info().animation_control.is_some_and(|animation| animation.num_frames > 1) {
        return Err(file_error(path, "the image is animated; save a single frame"));
    }
    let mut bytes = vec![0; reader.output_buffer_size().ok_or_else(|| file_error(path, "the image is too large"))?];
    let frame = reader.next_frame(&mut bytes).map_err(damaged)?;

    let sample_len = if frame.bit_depth == BitDepth::Sixteen { 2 } else { 1 };
    let white = f64::from((1_u32 << (8 * sample_len)) - 1);
    let color_len = sample_len * if frame.color_type.samples() < 3 { 1 } else { 3 };
    let mut levels = Vec::with_capacity(pixel_count);
    for (index, pixel) in bytes.chunks_exact(sample_len * frame.color_type.samples()).enumerate() {
        let (color, alpha) = pixel.split_at(color_len);
        let grey = &color[..sample_len];
        let colored = color.chunks_exact(sample_len).skip(1).any(|sample| sample != grey);
        if colored || alpha.iter().any(|&byte| byte != u8::MAX) {
            let row = index / width + 1;
            let column = index % width + 1;
            let flaw = if colored { "grey" } else { "opaque" };
            return Err(file_error(
                path,
                format!("the pixel in row {row}, column {column} is not {flaw}; save a grey image"),
            ));
        }
        levels.push(grey.iter().fold(0.0, |level, &byte| level * 256.0 + f64::from(byte)) / white);
    }
    let chunk = reader.info().uncompressed_latin1_text.iter().find(|chunk| chunk.keyword == RANGE_KEYWORD);
    let range = chunk.and_then(|chunk| {
        let (black, white) = chunk.text.split_once(' ')?;
        Some([black.parse().ok()?, white.parse().ok()?])
    });
    Ok(Image { levels: Data::dense(&[height, width], levels)?, range: range.unwrap_or([0.0, 1.0]) })
}

/// The values to show as black and white: 0 and 1 if those hold them all, else the least and the greatest.
pub(super) fn display_range(values: &[f64]) -> [f64; 2] {
    let finite = values.iter().copied().filter(|value| value.is_finite());
    let [least, greatest] = finite.fold([f64::INFINITY, f64::NEG_INFINITY], |[a, b], x| [a.min(x), b.max(x)]);
    if least >= 0.0 && greatest <= 1.0 { [0.0, 1.0] } else { [least, greatest] }
}

pub(super) fn write_image(out: impl Write, values: &[f64], width: usize, [black, white]: [f64; 2]) -> io::Result<()> {
    let extent = |extent: usize| u32::try_from(extent).map_err(io::Error::other);
    let mut encoder = Encoder::new(out, extent(width)?, extent(values.len() / width)?);
    encoder.set_color(ColorType::Grayscale);
    encoder.set_depth(BitDepth::Eight);
    if [black, white] != [0.0, 1.0] {
        encoder.add_text_chunk(RANGE_KEYWORD.to_owned(), format!("{black:?} {white:?}"))?;
    }
    // The cast takes NaN, and so a constant image, to black.
    let pixels: Vec<u8> =
        values.iter().map(|value| ((value - black) / (white - black) * 255.0).round() as u8).collect();
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&pixels)?;
    Ok(writer.finish()?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::testing::{Sample, assert_refused};

    fn read_row(width: u32, color: ColorType, depth: BitDepth, row: &[u8]) -> Result<Vec<f64>> {
        let mut bytes = Vec::new();
        let mut encoder = Encoder::new(&mut bytes, width, 1);
        encoder.set_color(color);
        encoder.set_depth(depth);
        if color == ColorType::Indexed {
            encoder.set_palette(&[255, 255, 255, 51, 51, 51][..]);
        }
        encoder.write_header().unwrap().write_image_data(row).unwrap();
        Ok(read_image(&Sample::new("a.png", bytes))?.levels.values.to_vec())
    }

    #[test]
    fn grey_of_every_depth_and_storage_is_scaled_to_one() {
        for (color, depth, row, second) in [
            (ColorType::Grayscale, BitDepth::One, &[0b1000_0000][..], 0.0),
            (ColorType::Grayscale, BitDepth::Two, &[0b1101_0000], 1.0 / 3.0),
            (ColorType::Grayscale, BitDepth::Four, &[0xf3], 0.2),
            (ColorType::Grayscale, BitDepth::Eight, &[255, 51], 0.2),
            (ColorType::Grayscale, BitDepth::Sixteen, &[255, 255, 1, 2], 258.0 / 65535.0),
            (ColorType::Indexed, BitDepth::Eight, &[0, 1], 0.2),
            (ColorType::Rgba, BitDepth::Eight, &[255, 255, 255, 255, 51, 51, 51, 255], 0.2),
        ] {
            assert_eq!(read_row(2, color, depth, row).unwrap(), [1.0, second], "{color:?} {depth:?}");
        }
    }

    #[test]
    fn colour_and_transparency_are_refused() {
        assert_refused(read_row(2, ColorType::Rgb, BitDepth::Eight, &[1, 1, 1, 1, 2, 1]), "column 2 is not grey");
        assert_refused(read_row(1, ColorType::GrayscaleAlpha, BitDepth::Eight, &[1, 9]), "column 1 is not opaque");
    }

    #[test]
    fn a_header_without_its_pixels_is_refused() {
        for (side, cause) in [(1_000_000, "over the limit"), (10_000, "cannot hold"), (2, "not a whole PNG")] {
            let mut bytes = Vec::new();
            drop(Encoder::new(&mut bytes, side, side).write_header().unwrap());
            assert_refused(read_image(&Sample::new("a.png", bytes)), cause);
        }
    }
}
