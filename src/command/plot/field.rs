//! Draws the two-dimensional variables of a solution, with contour lines and the entries that are on a bound.

use std::path::Path;

use super::figure::{Colour, FigureFile, MAX_PANELS, Panel, Raster, Scale, blend, size_for};
use crate::files::{Block, Labels};
use crate::{Error, Result, Solution};

const SIDE_PIXELS: usize = 480;
const CONTOUR_INTERVALS: f64 = 12.0;
const ON_BOUND: Colour = [0xf0, 0x8c, 0x2e];
const CONTOUR: Colour = [0x10, 0x24, 0x3e];

/// Contour lines that would cover more of the picture than this, as those of a photograph do, are left out.
const MAX_CONTOUR_COVER: f64 = 0.1;

/// An array with fewer entries along an axis is a table rather than a field, so its cells are not interpolated.
const LEAST_FIELD_LEN: usize = 16;

pub struct FieldPicture {
    file: FigureFile,
    blocks: Vec<Block>,
}

impl FieldPicture {
    pub fn create(path: &Path, labels: &dyn Labels) -> Result<Self> {
        let file = FigureFile::create(path)?;
        let planes = labels.blocks().into_iter().filter(|block| block.shape.len() == 2 && !block.entries().is_empty());
        let blocks: Vec<_> = planes.take(MAX_PANELS).collect();
        if blocks.is_empty() {
            let advice = "a .svg file shows the convergence";
            return Err(Error::options(format!("the model has no two-dimensional variable for --plot; {advice}")));
        }
        Ok(Self { file, blocks })
    }

    pub fn write(self, solution: &Solution) -> Result<()> {
        let caption = vec![format!("{}; orange: on a bound", solution.status)];
        self.file.write(self.blocks.iter().map(|block| panel(block, solution)).collect(), caption)
    }
}

fn panel(block: &Block, solution: &Solution) -> Panel {
    let [x, lower, upper] = [&solution.x, &*solution.lower, &*solution.upper].map(|all| &all[block.entries()]);
    let shape @ [rows, columns] = [block.shape[0], block.shape[1]];
    let low = x.iter().copied().fold(f64::INFINITY, f64::min);
    let scale = Scale { gradient: colorous::BLUES, low, high: x.iter().copied().fold(low, f64::max) };
    let size @ [height, width] = size_for(shape, SIDE_PIXELS);
    let is_field = rows.min(columns) >= LEAST_FIELD_LEN;

    // Bilinear interpolation, at the centre of a pixel, of a value that each entry has.
    let sample = |row: usize, column: usize, value: &dyn Fn(usize) -> f64| -> f64 {
        let neighbours = |pixel: usize, pixels: usize, len: usize| {
            let at = ((pixel as f64 + 0.5) * len as f64 / pixels as f64 - 0.5).clamp(0.0, (len - 1) as f64);
            let at = if is_field { at } else { at.round() };
            [(at.floor() as usize, 1.0 - at.fract()), (at.ceil() as usize, at.fract())]
        };
        let across = neighbours(column, width, columns);
        let along_row = |i: usize| across.iter().map(|&(j, weight)| weight * value(i * columns + j)).sum::<f64>();
        neighbours(row, height, rows).iter().map(|&(i, weight)| weight * along_row(i)).sum()
    };
    let position = |row, column| sample(row, column, &|entry| scale.position(x[entry]));
    // How much of a pixel a contour line covers, from the distance to the nearest level over the slope.
    let ink = |row: usize, column: usize| {
        let here = position(row, column);
        let slope = CONTOUR_INTERVALS * (position(row + 1, column) - here).hypot(position(row, column + 1) - here);
        let level = CONTOUR_INTERVALS * here;
        (1.0 - (level - level.round().clamp(1.0, CONTOUR_INTERVALS - 1.0)).abs() / slope).max(0.0)
    };
    let inks: Vec<_> = (0..height * width).map(|pixel| ink(pixel / width, pixel % width)).collect();
    let has_contours = is_field && inks.iter().sum::<f64>() <= MAX_CONTOUR_COVER * inks.len() as f64;
    let raster = Raster::new(size, |row, column| {
        let on_bound = sample(row, column, &|i| u8::from(x[i] == lower[i] || x[i] == upper[i]).into());
        let fill = blend(ON_BOUND, scale.colour_at(position(row, column)), on_bound);
        blend(CONTOUR, fill, if has_contours { inks[row * width + column] } else { 0.0 })
    });
    Panel { title: block.name.clone(), raster, scale }
}
