//! A figure of panels, each a raster with a title and a colour scale, written as PNG or as SVG.

use std::io::{self, Write};
use std::path::Path;

use base64::Engine;
use colorous::Gradient;
use noto_sans_mono_bitmap::{FontWeight, RasterHeight, get_raster, get_raster_width};

use crate::files::AtomicFile;
use crate::{Error, Result};

pub type Colour = [u8; 3];

/// A figure with more panels is no longer taken in at a glance.
pub const MAX_PANELS: usize = 12;
const PANELS_ACROSS: usize = 3;

/// Lengths in pixels.
const MARGIN: usize = 16;
const GAP: usize = 6;
const SCALE_WIDTH: usize = 14;
const LEAST_SCALE_HEIGHT: usize = 80;
const LINE_HEIGHT: usize = RasterHeight::Size16.val();
const CHAR_WIDTH: usize = get_raster_width(FontWeight::Regular, RasterHeight::Size16);
/// The size and the baseline at which a viewer's own font covers about what ours does.
const SVG_FONT_SIZE: usize = 12;
const SVG_BASELINE: usize = 12;

/// As many digits as tell any two f64 apart.
const MAX_DIGITS: usize = 17;

pub struct Raster {
    pub width: usize,
    pub height: usize,
    pixels: Vec<Colour>,
}

impl Raster {
    /// `colour` takes a row and a column.
    pub fn new([height, width]: [usize; 2], colour: impl Fn(usize, usize) -> Colour) -> Self {
        Self { width, height, pixels: (0..height * width).map(|pixel| colour(pixel / width, pixel % width)).collect() }
    }

    fn write_png(&self, out: impl Write) -> io::Result<()> {
        let mut encoder = png::Encoder::new(out, self.width as u32, self.height as u32);
        encoder.set_color(png::ColorType::Rgb);
        let mut writer = encoder.write_header()?;
        writer.write_image_data(self.pixels.as_flattened())?;
        Ok(writer.finish()?)
    }
}

/// The size in pixels at which an array of some shape has `side` pixels along its longer axis.
pub fn size_for(shape: [usize; 2], side: usize) -> [usize; 2] {
    shape.map(|len| (len * side / shape[0].max(shape[1])).max(LINE_HEIGHT))
}

/// `share` of one colour over another.
pub fn blend(over: Colour, under: Colour, share: f64) -> Colour {
    std::array::from_fn(|i| (share * f64::from(over[i]) + (1.0 - share) * f64::from(under[i])).round() as u8)
}

#[derive(Clone, Copy)]
pub struct Scale {
    pub gradient: Gradient,
    pub low: f64,
    pub high: f64,
}

impl Scale {
    /// From 0 at the low end to 1 at the high end.
    pub fn position(self, value: f64) -> f64 {
        if self.high > self.low { (value - self.low) / (self.high - self.low) } else { 0.5 }
    }

    pub fn colour_at(self, position: f64) -> Colour {
        self.gradient.eval_continuous(if position.is_nan() { 0.0 } else { position.clamp(0.0, 1.0) }).as_array()
    }

    /// The top, the middle and the bottom, with digits enough to tell them apart.
    fn labels(self) -> [String; 3] {
        let size = self.low.abs().max(self.high.abs());
        let shared_digits = if self.high > self.low { (size / (self.high - self.low)).log10() as usize } else { 0 };
        let decimals = (2 + shared_digits).min(MAX_DIGITS);
        [self.high, self.low.midpoint(self.high), self.low].map(|value| {
            let scientific = format!("{value:.decimals$e}");
            let plain = scientific.parse::<f64>().unwrap_or(value).to_string();
            if plain.len() <= scientific.len() { plain } else { scientific }
        })
    }
}

pub struct Panel {
    pub title: String,
    pub raster: Raster,
    pub scale: Scale,
}

/// Each part has the column and the row of its top left corner.
#[derive(Default)]
struct Figure {
    rasters: Vec<([usize; 2], Raster)>,
    texts: Vec<([usize; 2], String)>,
}

/// The file of a figure, which is known to be writable.
pub struct FigureFile {
    file: AtomicFile,
    is_svg: bool,
}

impl FigureFile {
    pub fn create(path: &Path) -> Result<Self> {
        match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
            Some(ending @ ("png" | "svg")) => Ok(Self { file: AtomicFile::create(path)?, is_svg: ending == "svg" }),
            _ => Err(Error::options(format!("--plot writes a .png or .svg file, and {} is not one", path.display()))),
        }
    }

    pub fn write(mut self, panels: Vec<Panel>, caption: Vec<String>) -> Result<()> {
        let figure = Figure::new(panels, caption);
        let written =
            if self.is_svg { figure.write_svg(&mut self.file) } else { figure.painted().write_png(&mut self.file) };
        written.map_err(|error| self.file.error(error))?;
        self.file.commit()
    }
}

impl Figure {
    fn new(panels: Vec<Panel>, caption: Vec<String>) -> Self {
        let label_len = panels.iter().flat_map(|panel| panel.scale.labels()).map(|label| label.len()).max();
        let widest = panels.iter().map(|panel| panel.raster.width).max().unwrap_or(0);
        let pitch = widest + 2 * GAP + SCALE_WIDTH + label_len.unwrap_or(0) * CHAR_WIDTH + MARGIN;
        let across = if panels.len() == 4 { 2 } else { PANELS_ACROSS };
        let mut figure = Self::default();
        let mut top = 0;
        for (number, panel) in panels.into_iter().enumerate() {
            if number % across == 0 {
                top = figure.size()[1];
            }
            figure.add_panel([MARGIN + number % across * pitch, top], panel);
        }
        let top = figure.size()[1] - GAP;
        figure.texts.extend((top..).step_by(LINE_HEIGHT).map(|top| [MARGIN, top]).zip(caption));
        figure
    }

    fn add_panel(&mut self, [left, title_top]: [usize; 2], Panel { title, raster, scale }: Panel) {
        let top = title_top + LINE_HEIGHT + GAP;
        let height = raster.height.max(LEAST_SCALE_HEIGHT);
        let scale_left = left + raster.width + GAP;
        let bar = Raster::new([height, SCALE_WIDTH], |row, _| scale.colour_at(1.0 - row as f64 / (height - 1) as f64));
        self.texts.push(([left, title_top], title));
        for (halves, label) in scale.labels().into_iter().enumerate() {
            self.texts.push(([scale_left + SCALE_WIDTH + GAP, top + halves * (height - LINE_HEIGHT) / 2], label));
        }
        self.rasters.extend([([left, top], raster), ([scale_left, top], bar)]);
    }

    /// The width and the height, with the margins.
    fn size(&self) -> [usize; 2] {
        let rasters = self.rasters.iter().map(|([left, top], raster)| [left + raster.width, top + raster.height]);
        let texts =
            self.texts.iter().map(|([left, top], text)| [left + text.chars().count() * CHAR_WIDTH, top + LINE_HEIGHT]);
        rasters.chain(texts).fold([0; 2], |a, b| [a[0].max(b[0]), a[1].max(b[1])]).map(|len| len + MARGIN)
    }

    fn painted(&self) -> Raster {
        let [width, height] = self.size();
        let mut canvas = Raster::new([height, width], |_, _| [u8::MAX; 3]);
        for ([left, top], raster) in &self.rasters {
            for (row, pixels) in raster.pixels.chunks(raster.width).enumerate() {
                canvas.pixels[(top + row) * width + left..][..raster.width].copy_from_slice(pixels);
            }
        }
        let glyph = |character| get_raster(character, FontWeight::Regular, RasterHeight::Size16);
        for ([left, top], text) in &self.texts {
            let glyphs = text.chars().filter_map(|character| glyph(character).or_else(|| glyph('?')));
            for (left, glyph) in (*left..).step_by(CHAR_WIDTH).zip(glyphs) {
                for (row, inks) in glyph.rows().enumerate() {
                    let pixels = &mut canvas.pixels[(top + row) * width + left..];
                    pixels.iter_mut().zip(inks).for_each(|(pixel, ink)| *pixel = [u8::MAX - ink; 3]);
                }
            }
        }
        canvas
    }

    fn write_svg(&self, out: &mut impl Write) -> io::Result<()> {
        let [width, height] = self.size();
        let size = format!(r#"width="{width}" height="{height}" viewBox="0 0 {width} {height}""#);
        let font = format!(r#"font-family="sans-serif" font-size="{SVG_FONT_SIZE}""#);
        writeln!(out, r#"<svg xmlns="http://www.w3.org/2000/svg" {size} {font}>"#)?;
        writeln!(out, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
        for ([left, top], raster) in &self.rasters {
            let mut png = Vec::new();
            raster.write_png(&mut png)?;
            let data = base64::engine::general_purpose::STANDARD.encode(png);
            let place = format!(r#"x="{left}" y="{top}" width="{}" height="{}""#, raster.width, raster.height);
            writeln!(out, r#"<image {place} href="data:image/png;base64,{data}"/>"#)?;
        }
        for ([left, top], text) in &self.texts {
            let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
            writeln!(out, r#"<text x="{left}" y="{}">{text}</text>"#, top + SVG_BASELINE)?;
        }
        writeln!(out, "</svg>")
    }
}
