//! Draws a map of each variable over the instances of a batch. It keeps only those that a pixel shows.

use std::path::Path;

use super::figure::{Colour, FigureFile, MAX_PANELS, Panel, Raster, Scale, size_for};
use crate::files::Labels;
use crate::{BatchSolution, Result, Status};

const SIDE_PIXELS: usize = 320;
const NOT_CONVERGED: Colour = [0xc8; 3];

/// The share of the values beyond each end of a scale, so that a few wild fits do not flatten the rest.
const CLIPPED_SHARE: f64 = 0.01;

pub struct MapsPicture {
    file: FigureFile,
    names: Vec<String>,
    /// What of the batch is shown, if it is not a plain image.
    notes: Vec<String>,
    size: [usize; 2],
    /// Each pixel's instance and number, in the order of the instances.
    shown: Vec<(usize, usize)>,
    /// For each variable, its value at each pixel. NaN unless the instance has converged.
    maps: Vec<Vec<f64>>,
}

impl MapsPicture {
    pub fn create(path: &Path, labels: &dyn Labels, grid: &[usize]) -> Result<Self> {
        let names: Vec<_> = (0..labels.len().min(MAX_PANELS)).map(|index| labels.label(index)).collect();
        let count: usize = grid.iter().product();
        let mut notes = Vec::new();
        let (first, shape @ [rows, columns]) = match *grid {
            [.., rows, columns] => {
                let slices = count / (rows * columns);
                notes.extend((slices > 1).then(|| format!("slice {} of {slices}", slices / 2 + 1)));
                (slices / 2 * rows * columns, [rows, columns])
            }
            _ => {
                let columns = (count as f64).sqrt().ceil() as usize;
                notes.push(format!("the instances in rows of {columns}"));
                (0, [count.div_ceil(columns), columns])
            }
        };
        notes.extend((labels.len() > names.len()).then(|| format!("{} of {} variables", names.len(), labels.len())));
        let size @ [height, width] = size_for(shape, SIDE_PIXELS);
        let instance = |pixel: usize| first + pixel / width * rows / height * columns + pixel % width * columns / width;
        let mut shown: Vec<_> = (0..height * width).map(|pixel| (instance(pixel), pixel)).collect();
        shown.sort_unstable();
        let maps = vec![vec![f64::NAN; shown.len()]; names.len()];
        Ok(Self { file: FigureFile::create(path)?, names, notes, size, shown, maps })
    }

    /// Takes the results of the instances from `first` on.
    pub fn push(&mut self, first: usize, results: &BatchSolution) {
        let len = results.x.len() / results.status.len();
        let from = |instance| self.shown.partition_point(|&(shown, _)| shown < instance);
        for &(instance, pixel) in &self.shown[from(first)..from(first + results.status.len())] {
            if results.status[instance - first] == Status::Converged {
                self.maps.iter_mut().zip(&results.x[(instance - first) * len..]).for_each(|(map, &x)| map[pixel] = x);
            }
        }
    }

    pub fn write(self, converged: usize, count: usize) -> Result<()> {
        let panel = |(title, map): (String, Vec<f64>)| {
            let mut sorted: Vec<_> = map.iter().copied().filter(|value| value.is_finite()).collect();
            sorted.sort_unstable_by(f64::total_cmp);
            let clipped = (CLIPPED_SHARE * sorted.len() as f64) as usize;
            let [low, high] = [sorted.get(clipped), sorted.iter().nth_back(clipped)].map(|end| *end.unwrap_or(&0.0));
            let scale = Scale { gradient: colorous::VIRIDIS, low, high };
            let raster = Raster::new(self.size, |row, column| match map[row * self.size[1] + column] {
                value if value.is_nan() => NOT_CONVERGED,
                value => scale.colour_at(scale.position(value)),
            });
            Panel { title, raster, scale }
        };
        let others = if converged < count { "; the others are grey" } else { "" };
        let caption = [vec![format!("{converged} of {count} converged{others}")], self.notes].concat();
        self.file.write(self.names.into_iter().zip(self.maps).map(panel).collect(), caption)
    }
}
