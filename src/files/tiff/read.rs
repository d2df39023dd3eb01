//! Reads any range of a stack's elements, so that a stack of any size can be streamed.

use std::fs::File;
use std::io::BufReader;
use std::ops::Range;
use std::path::{Path, PathBuf};

use tiff::TiffError;
use tiff::tags::Tag;

use super::axes::{Arrangement, Run, UNKNOWN, arrangement, len_of};
use super::page::{Decoder, Pixels, is_thumbnail};
use crate::data::Data;
use crate::error::{Error, Result};
use crate::files::element::Element;
use crate::files::source::{file_error, open, unreadable, value_count};

/// The most pages in a stack.
const MAX_PAGES: usize = 1 << 20;

/// LZW, which packs best, takes 12 bits for a run of at most 4096 bytes.
const MAX_PACKING_RATIO: u64 = 4096;

/// The values that are kept between reads, from all the pages together: 512 MiB. A batch reads a part of every page in
/// turn, and would otherwise decode each strip many times.
const KEPT_VALUES: usize = 1 << 26;

#[derive(Clone)]
enum Page {
    /// The bytes lie in order from this offset on.
    Plain(u64),
    /// It is page `number` of the file. `kept` has its decoded elements from `start` on.
    Coded { number: usize, start: usize, kept: Vec<f64> },
}

pub(in crate::files) struct TiffFile {
    path: PathBuf,
    file: File,
    decoder: Decoder,
    pixels: Pixels,
    element: Element,
    page_len: usize,
    pages: Vec<Page>,
    shape: Vec<usize>,
    letters: String,
}

impl TiffFile {
    pub(in crate::files) fn open(path: &Path) -> Result<Self> {
        let failed = |error| decoding_error(path, error);
        let (file, byte_len) = open(path)?;
        let mut decoder = Decoder::new(BufReader::new(open(path)?.0)).map_err(failed)?;
        let description = decoder.find_tag(Tag::ImageDescription).map(|text| text?.into_string().ok());
        let description = description.inspect_err(|_| log::warn!("{}: the description is unreadable", path.display()));
        let pixels = Pixels::of(&mut decoder).map_err(failed)?;
        let element = pixels.element(is_big_endian(&file).map_err(|error| unreadable(path, &error))?);
        let element = element.ok_or_else(|| {
            file_error(path, format!("the pixels have {} bits; save real numbers of 8, 16, 32 or 64", pixels.bits))
        })?;
        let page_len = value_count(path, &[pixels.planes, pixels.height, pixels.width, pixels.interleaved])?;
        let page_bytes = (page_len * element.byte_len) as u64;
        let stored = stored_pages(path, &mut decoder, pixels, page_bytes)?;

        let within = pixels.axes();
        let described = arrangement(&description.ok().flatten().unwrap_or_default(), &within, stored.len());
        let Arrangement { axes, runs } = described.map_err(|cause| file_error(path, cause))?.unwrap_or_else(|| {
            Arrangement { axes: [&[(UNKNOWN, stored.len())], &within[..]].concat(), runs: Vec::new() }
        });
        let count = len_of(&axes) / page_len;
        let pages = arranged(stored, count, &runs, page_bytes).map_err(|cause| file_error(path, cause))?;
        let lies_inside = |page: &Page| !matches!(page, Page::Plain(at) if at.saturating_add(page_bytes) > byte_len);
        if !pages.iter().all(lies_inside) || count as u64 * page_bytes / MAX_PACKING_RATIO > byte_len {
            return Err(file_error(path, format!("the file is cut short: it cannot hold its {count} page(s)")));
        }
        let long_axes = axes.into_iter().filter(|&(letter, len)| len != 1 || "YX".contains(letter));
        let (letters, shape) = long_axes.unzip();
        Ok(Self { path: path.to_owned(), file, decoder, pixels, element, page_len, pages, shape, letters })
    }

    pub(in crate::files) fn shape(&self) -> &[usize] {
        &self.shape
    }

    pub(in crate::files) fn letters(&self) -> &str {
        &self.letters
    }

    pub(in crate::files) fn into_data(mut self) -> Result<Data> {
        let mut values = Vec::new();
        self.read(0..value_count(&self.path, &self.shape)?, &mut values)?;
        Data::dense(&self.shape, values)
    }

    /// Appends a range of the elements, in row-major order.
    pub(in crate::files) fn read(&mut self, elements: Range<usize>, into: &mut Vec<f64>) -> Result<()> {
        for place in elements.start / self.page_len..elements.end.div_ceil(self.page_len) {
            let first = place * self.page_len;
            self.read_page(place, elements.start.saturating_sub(first)..self.page_len.min(elements.end - first), into)?;
        }
        Ok(())
    }

    fn read_page(&mut self, place: usize, mut wanted: Range<usize>, into: &mut Vec<f64>) -> Result<()> {
        let share = KEPT_VALUES / self.pages.len();
        let (number, start, kept) = match &mut self.pages[place] {
            Page::Plain(offset) => {
                let read = self.element.read(&self.file, *offset, wanted, into);
                return read.map_err(|error| unreadable(&self.path, &error));
            }
            Page::Coded { number, start, kept } => (*number, start, kept),
        };
        let mut is_current = false;
        while !wanted.is_empty() {
            if !(*start..*start + kept.len()).contains(&wanted.start) {
                let failed = |error| decoding_error(&self.path, error);
                if !std::mem::replace(&mut is_current, true) {
                    self.decoder.seek_to_image(number).map_err(failed)?;
                }
                (*start, *kept) = self.pixels.decode_band(&mut self.decoder, wanted.start).map_err(failed)?;
            }
            let end = wanted.end.min(*start + kept.len());
            into.extend(&kept[wanted.start - *start..end - *start]);
            wanted.start = end;
        }
        if is_current || wanted.end == *start + kept.len() {
            *kept = kept.iter().skip(wanted.end - *start).take(share).copied().collect();
            *start = wanted.end;
        }
        Ok(())
    }
}

fn is_big_endian(mut file: &File) -> std::io::Result<bool> {
    let mut mark = [0; 2];
    std::io::Read::read_exact(&mut file, &mut mark).map(|()| mark == *b"MM")
}

fn decoding_error(path: &Path, error: TiffError) -> Error {
    let cause = match error {
        TiffError::UnsupportedError(what) => {
            format!("{what}; save grey pages, uncompressed or with Deflate, LZW or PackBits")
        }
        TiffError::LimitsExceeded => "a strip or a tag is damaged, or is over the limit of 128 MiB".to_owned(),
        error => format!("this is not a whole TIFF file: {error}"),
    };
    file_error(path, cause)
}

/// The pages in the order of the file, without its thumbnails.
fn stored_pages(path: &Path, decoder: &mut Decoder, pixels: Pixels, page_bytes: u64) -> Result<Vec<Page>> {
    let failed = |error| decoding_error(path, error);
    let mut pages = Vec::new();
    for number in 0..MAX_PAGES {
        if Pixels::of(decoder).map_err(failed)? == pixels {
            let offset = pixels.plain_offset(decoder, page_bytes).map_err(failed)?;
            pages.push(offset.map_or(Page::Coded { number, start: 0, kept: Vec::new() }, Page::Plain));
        } else if !is_thumbnail(decoder).map_err(failed)? {
            return Err(file_error(path, format!("page {} differs from the first in size or type", number + 1)));
        }
        if !decoder.more_images() {
            return Ok(pages);
        }
        decoder.next_image().map_err(failed)?;
    }
    Err(file_error(path, format!("the stack is over the limit of {MAX_PAGES} pages")))
}

/// The `count` pages of the description, in the order of the array.
fn arranged(stored: Vec<Page>, count: usize, runs: &[Run], page_bytes: u64) -> Result<Vec<Page>, String> {
    match stored[..] {
        // Beyond 4 GiB, ImageJ lists only the first page, and the others follow it.
        [Page::Plain(first)] if (2..=MAX_PAGES).contains(&count) && runs.is_empty() => {
            return Ok((0..count as u64).map(|page| Page::Plain(first.saturating_add(page * page_bytes))).collect());
        }
        _ if stored.len() != count => {
            let found = stored.len();
            return Err(format!(
                "the description has {count} pages, but the file has {found}; is it cut short or split?"
            ));
        }
        _ if runs.is_empty() => return Ok(stored),
        _ => {}
    }
    let mut pages = vec![None; count];
    let moves = runs.iter().flat_map(|run| stored.iter().skip(run.stored).take(run.len).zip(run.place.min(count)..));
    for (page, place) in moves.take(count) {
        pages.get_mut(place).into_iter().for_each(|slot| *slot = Some(page.clone()));
    }
    pages.into_iter().collect::<Option<_>>().ok_or_else(|| "the description does not place every page".to_owned())
}
