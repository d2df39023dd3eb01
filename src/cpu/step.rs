//! The two passes around each evaluation: one from the history to the trial point, and one from the new gradient to
//! the measures, the new pair and all its dot products.
//!
//! Each reads the history once, and skips a tile of it whose variables are all active.

use std::ops::Range;
use std::sync::Arc;

use pulp::{Simd, WithSimd};

use super::history::{Combiner, Entries, ProductSums, Recorder, TILE, Tile};
use crate::backend::Trial;
use crate::bounds::is_active;
use crate::simd::{Lanes, Mask};

/// One side of the box.
pub struct TiledBound {
    pub values: Arc<Vec<f64>>,
    /// Stands for every whole tile, if all variables have the same bound.
    uniform: Option<Tile>,
    tail: Tile,
}

impl TiledBound {
    pub fn new(values: &Arc<Vec<f64>>) -> Self {
        let rest = values.as_chunks::<TILE>().1;
        let mut tail = [0.0; TILE];
        tail[..rest.len()].copy_from_slice(rest);
        let uniform = values.first().filter(|&first| values.iter().all(|value| value == first));
        Self { values: values.clone(), uniform: uniform.map(|&value| [value; TILE]), tail }
    }

    #[inline(always)]
    fn tile(&self, tile: usize) -> &Tile {
        self.values.as_chunks().0.get(tile).map_or(&self.tail, |values| self.uniform.as_ref().unwrap_or(values))
    }
}

/// A point of the box with its gradient.
#[derive(Clone, Copy)]
pub struct TiledPoint<'a> {
    pub x: &'a [Tile],
    pub gradient: &'a [Tile],
    pub lower: &'a TiledBound,
    pub upper: &'a TiledBound,
}

impl TiledPoint<'_> {
    #[inline(always)]
    fn tile(&self, tile: usize) -> [&Tile; 4] {
        [&self.x[tile], &self.gradient[tile], self.lower.tile(tile), self.upper.tile(tile)]
    }
}

#[derive(Clone, Copy)]
struct Coordinates<S: Simd> {
    x: Lanes<S>,
    gradient: Lanes<S>,
    lower: Lanes<S>,
    upper: Lanes<S>,
}

impl<S: Simd> Coordinates<S> {
    #[inline(always)]
    fn load(simd: S, [x, gradient, lower, upper]: [&Tile; 4], at: usize) -> Self {
        let lower = Lanes::load(simd, &lower[at..]);
        let upper = Lanes::load(simd, &upper[at..]);
        Self { x: Lanes::load(simd, &x[at..]), gradient: Lanes::load(simd, &gradient[at..]), lower, upper }
    }

    /// Multiplies the gradient by the square of the unit, which makes it a step in the scaled variables.
    #[inline(always)]
    fn preconditioned(self, unit: Option<Lanes<S>>) -> Self {
        Self { gradient: times(times(self.gradient, unit), unit), ..self }
    }

    /// The bound that the gradient presses towards.
    #[inline(always)]
    fn target(self) -> Lanes<S> {
        self.gradient.above(0.0).select(self.lower, self.upper)
    }

    #[inline(always)]
    fn is_active(self, threshold: f64) -> Mask<S> {
        is_active(self.x, self.gradient, [self.lower, self.upper], threshold)
    }

    /// A step that overflows or is undefined still ends in the box.
    #[inline(always)]
    fn project(self, moved: Lanes<S>) -> Lanes<S> {
        let moved = moved.quick_max(self.lower).quick_min(self.upper);
        moved.abs().below(f64::INFINITY).select(moved, self.x)
    }
}

/// The padding of a vector is 0, and so are its steps, which must not become NaN.
#[inline(always)]
fn load_unit<S: Simd>(simd: S, units: Option<&[Tile]>, tile: usize, at: usize) -> Option<Lanes<S>> {
    Some(Lanes::load(simd, &units?[tile][at..]).quick_max(Lanes::splat(simd, f64::MIN_POSITIVE)))
}

#[inline(always)]
fn times<S: Simd>(value: Lanes<S>, unit: Option<Lanes<S>>) -> Lanes<S> {
    if let Some(unit) = unit { value * unit } else { value }
}

pub enum TiledDirection<'a> {
    Stored(&'a [Tile]),
    Combination { threshold: f64, gradient: f64, pairs: Combiner<'a> },
}

/// Sets `to`, which starts at the first of `tiles`, to the trial point.
pub struct Advance<'a> {
    pub from: TiledPoint<'a>,
    pub direction: &'a TiledDirection<'a>,
    pub units: Option<&'a [Tile]>,
    pub length: f64,
    pub tiles: Range<usize>,
    pub to: &'a mut [Tile],
}

impl WithSimd for Advance<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let width = Lanes::<S>::WIDTH;
        let length = self.length;
        let mut sums = [0.0; TILE];
        for (tile, to) in self.tiles.zip(self.to) {
            let from = self.from.tile(tile);
            match *self.direction {
                TiledDirection::Stored(direction) => {
                    for member in 0..TILE / width {
                        let at = member * width;
                        let here = Coordinates::load(simd, from, member * width);
                        let direction = Lanes::load(simd, &direction[tile][at..]);
                        here.project(direction.mul_add(length, here.x)).store(&mut to[at..]);
                    }
                }
                TiledDirection::Combination { threshold, gradient, ref pairs } => {
                    for member in 0..TILE / width {
                        let here = Coordinates::load(simd, from, member * width);
                        let here = here.preconditioned(load_unit(simd, self.units, tile, member * width));
                        if (!here.is_active(threshold)).any() {
                            pairs.sum(simd, tile, &mut sums);
                            break;
                        }
                    }
                    for member in 0..TILE / width {
                        let at = member * width;
                        let unit = load_unit(simd, self.units, tile, at);
                        let here = Coordinates::load(simd, from, at).preconditioned(unit);
                        let pairs = times(Lanes::load(simd, &sums[at..]), unit);
                        let free = here.gradient.mul_add(gradient, pairs).mul_add(length, here.x);
                        let active =
                            if length < 1.0 { (here.target() - here.x).mul_add(length, here.x) } else { here.target() };
                        here.project(here.is_active(threshold).select(active, free)).store(&mut to[at..]);
                    }
                }
            }
        }
    }
}

pub struct Recording<'a> {
    pub recorder: Recorder<'a>,
    pub s_scale: f64,
    pub y_scale: f64,
}

/// Measures the step from `from` to `to` over some tiles. Nothing else may use those tiles of the history meanwhile.
pub struct Measure<'a> {
    pub from: TiledPoint<'a>,
    pub to: TiledPoint<'a>,
    pub threshold: f64,
    pub units: Option<&'a [Tile]>,
    pub recording: Option<&'a Recording<'a>>,
    pub tiles: Range<usize>,
    pub products: &'a mut [ProductSums],
}

impl WithSimd for Measure<'_> {
    type Output = Trial;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Trial {
        let width = Lanes::<S>::WIDTH;
        let zero = Lanes::splat(simd, 0.0);
        let [mut before, mut after, mut optimality, mut gradient_norm, mut gradient_sum, mut largest] = [zero; 6];
        let (s_scale, y_scale) = self.recording.map_or((0.0, 0.0), |recording| (recording.s_scale, recording.y_scale));
        let mut entries = Entries { pair: [[0.0; TILE]; 2], free_gradient: [0.0; TILE] };
        self.products.fill(ProductSums::default());
        for tile in self.tiles {
            let [old_x, old_gradient, ..] = self.from.tile(tile);
            let to = self.to.tile(tile);
            let mut has_work = zero.below(0.0);
            for member in 0..TILE / width {
                let at = member * width;
                let new = Coordinates::load(simd, to, member * width);
                let step = new.x - Lanes::load(simd, &old_x[at..]);
                let old_gradient = Lanes::load(simd, &old_gradient[at..]);
                let stayed = step.equals(0.0);
                before = stayed.select(0.0, old_gradient).mul_add(step, before);
                after = stayed.select(0.0, new.gradient).mul_add(step, after);

                let slope = new.lower.equals(new.upper).select(0.0, new.gradient);
                let gap = slope.quick_max(new.x - new.upper).quick_min(new.x - new.lower);
                optimality = optimality.quick_max(gap.abs());
                gradient_norm = gradient_norm.quick_max(gap.equals(0.0).select(0.0, new.gradient.abs()));
                largest = largest.quick_max(new.x.abs());
                let unit = load_unit(simd, self.units, tile, at);
                let active = new.preconditioned(unit).is_active(self.threshold);
                let free = active.select(0.0, new.gradient);
                gradient_sum = gradient_sum + free.abs();

                let rested = stayed & (new.x.equals(new.lower) | new.x.equals(new.upper));
                has_work = has_work | !(active & rested);
                let step = if let Some(unit) = unit { step / unit } else { step };
                (step * s_scale).narrow(&mut entries.pair[0][at..]);
                (times(rested.select(0.0, new.gradient - old_gradient), unit) * y_scale)
                    .narrow(&mut entries.pair[1][at..]);
                (times(free, unit) * y_scale).store(&mut entries.free_gradient[at..]);
            }
            if let Some(Recording { recorder, .. }) = self.recording {
                // SAFETY: this tile belongs to this task.
                unsafe { recorder.record(simd, tile, &entries, !has_work.any(), self.products) };
            }
        }
        if let Some(Recording { recorder, .. }) = self.recording {
            recorder.merge_lanes(self.products);
        }
        let mut trial = Trial { slope_before: before.sum(), slope_after: after.sum(), ..Trial::default() };
        trial.measures.optimality = optimality.greatest();
        trial.measures.gradient_norm = gradient_norm.greatest();
        trial.measures.gradient_sum = gradient_sum.sum();
        trial.measures.largest = largest.greatest();
        trial
    }
}
