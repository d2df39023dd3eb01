//! Writes an ImageJ hyperstack of floats, whose pixels arrive a few at a time with all their channels.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

use tiff::TiffResult;
use tiff::encoder::{DirectoryEncoder, TiffEncoder, TiffKind, TiffKindBig, TiffKindStandard};
use tiff::tags::{PhotometricInterpretation, SampleFormat, Tag};

use crate::error::Result;
use crate::files::atomic::AtomicFile;

/// Room for the tags of a page and for its label, by which a file is judged to need 64-bit offsets.
const PAGE_OVERHEAD_BYTES: usize = 1024;

const COPIED_BYTES: usize = 1 << 16;

/// ImageJ's private tags: the lengths of the parts of its metadata, and those parts.
const METADATA_LENGTHS: Tag = Tag::Unknown(50838);
const METADATA: Tag = Tag::Unknown(50839);

pub(crate) struct TiffStack {
    file: AtomicFile,
    /// The pixels of all the pages in their final order. The encoder cannot write them out of order.
    pixels: File,
    channels: Vec<String>,
    slices: usize,
    height: usize,
    width: usize,
    pushed: usize,
}

impl TiffStack {
    /// The last two axes of `grid` are those of a page, and any others are joined as the slices.
    pub(in crate::files) fn create(file: AtomicFile, grid: &[usize], channels: Vec<String>) -> Result<Self> {
        let mut extents = grid.iter().rev().copied();
        let width = extents.next().unwrap_or(1);
        let height = extents.next().unwrap_or(1);
        Ok(Self { pixels: file.scratch()?, file, channels, slices: extents.product(), height, width, pushed: 0 })
    }

    /// Appends `count` pixels, given the value of each in each channel.
    pub(in crate::files) fn push(&mut self, count: usize, value: impl Fn(usize, usize) -> f64) -> Result<()> {
        let page_len = self.height * self.width;
        let mut done = 0;
        while done < count {
            let len = (count - done).min(page_len - self.pushed % page_len);
            for channel in 0..self.channels.len() {
                let values: Vec<_> = (done..done + len).map(|pixel| value(pixel, channel) as f32).collect();
                let page = self.pushed / page_len * self.channels.len() + channel;
                let offset = size_of::<f32>() * (page * page_len + self.pushed % page_len);
                let sought = self.pixels.seek(SeekFrom::Start(offset as u64));
                let written = sought.and_then(|_| self.pixels.write_all(bytemuck::cast_slice(&values)));
                written.map_err(|error| self.file.error(error))?;
            }
            done += len;
            self.pushed += len;
        }
        Ok(())
    }

    pub(in crate::files) fn finish(mut self) -> Result<()> {
        let byte_len = self.slices * self.channels.len() * (self.page_bytes() + PAGE_OVERHEAD_BYTES);
        let encoded = match u32::try_from(byte_len) {
            Ok(_) => self.encode::<TiffKindStandard>(),
            Err(_) => self.encode::<TiffKindBig>(),
        };
        encoded.map_err(|error| self.file.error(error))?;
        self.file.commit()
    }

    fn page_bytes(&self) -> usize {
        size_of::<f32>() * self.height * self.width
    }

    fn encode<K: TiffKind>(&mut self) -> TiffResult<()> {
        let page_bytes = self.page_bytes() as u64;
        let page_count = self.slices * self.channels.len();
        let mut encoder = TiffEncoder::<_, K>::new_generic(&mut self.file)?;
        let mut first_offset = 0;
        for page in 0..page_count as u64 {
            let mut directory = encoder.new_directory()?;
            if page == 0 {
                // ImageJ reads only the first page's tags, and expects the pixels of the others to follow its own.
                first_offset = copy_pixels(&mut self.pixels, &mut directory)?;
                describe(&mut directory, &self.channels, self.slices)?;
            }
            directory.write_tag(Tag::ImageWidth, u32::try_from(self.width)?)?;
            directory.write_tag(Tag::ImageLength, u32::try_from(self.height)?)?;
            directory.write_tag(Tag::BitsPerSample, 32_u16)?;
            directory.write_tag(Tag::SampleFormat, SampleFormat::IEEEFP.to_u16())?;
            directory.write_tag(Tag::PhotometricInterpretation, PhotometricInterpretation::BlackIsZero.to_u16())?;
            directory.write_tag(Tag::RowsPerStrip, u32::try_from(self.height)?)?;
            directory.write_tag(Tag::StripOffsets, K::convert_offset(first_offset + page * page_bytes)?)?;
            directory.write_tag(Tag::StripByteCounts, K::convert_offset(page_bytes)?)?;
            directory.finish()?;
        }
        Ok(())
    }
}

type Directory<'a, 'b, K> = DirectoryEncoder<'a, &'b mut AtomicFile, K>;

/// Returns where the pixels start.
fn copy_pixels<K: TiffKind>(pixels: &mut File, directory: &mut Directory<K>) -> TiffResult<u64> {
    let start = directory.write_data(&[0_u8; 0][..])?;
    let mut buffer = vec![0_u8; COPIED_BYTES];
    pixels.rewind()?;
    loop {
        match pixels.read(&mut buffer) {
            Ok(0) => return Ok(start),
            Ok(len) => directory.write_data(&buffer[..len]).map(drop)?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error.into()),
        }
    }
}

/// Writes the axes, and a label for each page.
fn describe<K: TiffKind>(directory: &mut Directory<K>, channels: &[String], slices: usize) -> TiffResult<()> {
    let count = slices * channels.len();
    let axes = format!("images={count}\nchannels={}\nslices={slices}", channels.len());
    let mut description = format!("ImageJ=1.11a\n{axes}\nhyperstack=true\nmode=grayscale\n");
    // With its closing zero, the text has to end on a word boundary.
    if description.len().is_multiple_of(2) {
        description.push('\n');
    }
    directory.write_tag(Tag::ImageDescription, description.as_str())?;
    let header = [u32::from_be_bytes(*b"IJIJ"), u32::from_be_bytes(*b"labl"), u32::try_from(count)?];
    let label = |name: &String| name.encode_utf16().flat_map(u16::to_ne_bytes).collect();
    let mut parts: Vec<Vec<u8>> = vec![bytemuck::cast_slice(&header).to_vec()];
    parts.extend(channels.iter().cycle().take(count).map(label));
    directory.write_tag(METADATA_LENGTHS, &parts.iter().map(|part| part.len() as u32).collect::<Vec<_>>()[..])?;
    directory.write_tag(METADATA, &parts.concat()[..])
}
