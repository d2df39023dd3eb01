//! The two passes around each evaluation: one from the history to the trial point, and one from the new gradient to
//! the measures, the new pair and all its dot products.
//!
//! They are bound by memory, so each reads the history once. It is stored tile by tile, which makes it one
//! sequential stream however long it is, and a tile whose variables are all held is not read at all.

// As in `lanes`, indices keep iterator adapters out of the inner loops.
#![allow(clippy::needless_range_loop)]

use std::ops::Range;
use std::sync::Arc;

use pulp::{Simd, WithSimd};

use super::lanes::{Lanes, MAX_WIDTH, Mask};
use super::workers::Shared;
use crate::backend::{Products, Trial, Weights};

/// Vectors are padded to whole tiles, with variables that are fixed at 0.
pub const TILE: usize = 64;
pub type Tile = [f64; TILE];
/// `s` and `y` of one slot in one tile.
pub type Pair = [[f32; TILE]; 2];

/// How many vectors are worked on together, in registers.
const GROUP: usize = 8;

/// One side of the box.
pub struct Bound {
    pub values: Arc<Vec<f64>>,
    /// Stands for every whole tile, if all variables have the same bound.
    uniform: Option<Tile>,
    tail: Tile,
}

impl Bound {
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
pub struct Site<'a> {
    pub x: &'a [Tile],
    pub gradient: &'a [Tile],
    pub lower: &'a Bound,
    pub upper: &'a Bound,
}

#[derive(Clone, Copy)]
struct Coordinates<S: Simd> {
    x: Lanes<S>,
    gradient: Lanes<S>,
    lower: Lanes<S>,
    upper: Lanes<S>,
}

impl Site<'_> {
    #[inline(always)]
    fn tile(&self, tile: usize) -> [&Tile; 4] {
        [&self.x[tile], &self.gradient[tile], self.lower.tile(tile), self.upper.tile(tile)]
    }
}

impl<S: Simd> Coordinates<S> {
    #[inline(always)]
    fn load(simd: S, [x, gradient, lower, upper]: [&Tile; 4], at: usize) -> Self {
        let (lower, upper) = (Lanes::load(simd, &lower[at..]), Lanes::load(simd, &upper[at..]));
        let gradient = lower.equals(upper).select(0.0, Lanes::load(simd, &gradient[at..]));
        Self { x: Lanes::load(simd, &x[at..]), gradient, lower, upper }
    }

    /// The bound that the gradient presses towards.
    #[inline(always)]
    fn target(self) -> Lanes<S> {
        self.gradient.above(0.0).select(self.lower, self.upper)
    }

    /// Testing for a distance of 0 apart keeps an infinite slope from making `0 * infinity`.
    #[inline(always)]
    fn held(self, reach: f64) -> Mask<S> {
        let (distance, slope) = ((self.x - self.target()).abs(), self.gradient.abs());
        let near = distance.equals(0.0) | (distance.at_most(slope * reach) & distance.below(f64::INFINITY));
        (slope.above(0.0) & near) | self.lower.equals(self.upper)
    }

    /// A step that overflows or is undefined leaves its variable where it is.
    #[inline(always)]
    fn project(self, direction: Lanes<S>, length: f64) -> Lanes<S> {
        let moved = direction.mul_add(length, self.x).clamp(self.lower, self.upper);
        moved.abs().below(f64::INFINITY).select(moved, self.x)
    }
}

/// Asks for a group of a pair's entries in the next tile. Slots are visited in the order of their age, which the
/// processor's own prefetching cannot foresee.
#[inline(always)]
fn prefetch<S: Simd>(group: [&f32; 2], slots: usize) {
    for first in group {
        let next = std::ptr::from_ref(first).wrapping_add(slots.wrapping_mul(2 * TILE));
        for line in 0..GROUP * Lanes::<S>::WIDTH / 16 {
            let _address = next.wrapping_add(16 * line);
            // SAFETY: a prefetch is a hint, valid for any address.
            #[cfg(target_arch = "x86_64")]
            unsafe {
                std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast());
            }
        }
    }
}

pub enum Heading<'a> {
    Stored(&'a [Tile]),
    Combination { reach: f64, gradient: f64, pairs: &'a [Weights], history: &'a [Pair], slots: usize },
}

/// Sets `to`, which starts at the first of `tiles`, to the trial point.
pub struct Advance<'a> {
    pub from: Site<'a>,
    pub heading: &'a Heading<'a>,
    pub length: f64,
    pub tiles: Range<usize>,
    pub to: &'a mut [Tile],
}

impl WithSimd for Advance<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let width = Lanes::<S>::WIDTH;
        for (tile, to) in self.tiles.zip(self.to) {
            let from = self.from.tile(tile);
            match *self.heading {
                Heading::Stored(direction) => {
                    for member in 0..TILE / width {
                        let at = member * width;
                        let direction = Lanes::load(simd, &direction[tile][at..]);
                        Coordinates::load(simd, from, at).project(direction, self.length).store(&mut to[at..]);
                    }
                }
                Heading::Combination { reach, gradient, pairs, history, slots } => {
                    for group in 0..TILE / (GROUP * width) {
                        let first = group * GROUP * width;
                        let mut sums = [Lanes::splat(simd, 0.0); GROUP];
                        let mut held = [sums[0].below(0.0); GROUP];
                        let mut free = held[0];
                        for member in 0..GROUP {
                            held[member] = Coordinates::load(simd, from, first + member * width).held(reach);
                            free = free | !held[member];
                        }
                        for weights in if free.any() { pairs } else { &[] } {
                            let [s, y] = &history[tile * slots + weights.slot];
                            prefetch::<S>([&s[first], &y[first]], slots);
                            for member in 0..GROUP {
                                let at = first + member * width;
                                let sum = Lanes::widen(simd, &s[at..]).mul_add(weights.s, sums[member]);
                                sums[member] = Lanes::widen(simd, &y[at..]).mul_add(weights.y, sum);
                            }
                        }
                        for member in 0..GROUP {
                            let at = first + member * width;
                            let here = Coordinates::load(simd, from, at);
                            let free = here.project(here.gradient.mul_add(gradient, sums[member]), self.length);
                            let target = here.target();
                            let pressed =
                                if self.length < 1.0 { here.project(target - here.x, self.length) } else { target };
                            held[member].select(pressed, free).store(&mut to[at..]);
                        }
                    }
                }
            }
        }
    }
}

/// Where a step is stored, and the slots whose products are wanted.
pub struct Recording<'a> {
    pub history: Shared<Pair>,
    pub slots: usize,
    pub slot: usize,
    pub s_scale: f64,
    pub y_scale: f64,
    pub wanted: &'a [Products],
}

/// Lanes of partial sums for the four [`Products`] of a slot.
pub type ProductSums = [[f64; MAX_WIDTH]; 4];

/// Measures the step from `from` to `to` over some tiles. Nothing else may use those tiles of the history meanwhile.
pub struct Measure<'a> {
    pub from: Site<'a>,
    pub to: Site<'a>,
    pub reach: f64,
    pub recording: Option<&'a Recording<'a>>,
    pub tiles: Range<usize>,
    pub products: &'a mut [ProductSums],
}

impl WithSimd for Measure<'_> {
    type Output = Trial;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Trial {
        let (width, zero) = (Lanes::<S>::WIDTH, Lanes::splat(simd, 0.0));
        let [mut before, mut after, mut optimality, mut residual, mut free_sum, mut largest] = [zero; 6];
        self.products.fill([[0.0; MAX_WIDTH]; 4]);
        for tile in self.tiles {
            let (from, to) = (self.from.tile(tile), self.to.tile(tile));
            for group in 0..TILE / (GROUP * width) {
                let first = group * GROUP * width;
                let [mut steps, mut changes, mut free] = [[zero; GROUP]; 3];
                for member in 0..GROUP {
                    let at = first + member * width;
                    let new = Coordinates::load(simd, to, at);
                    let old_gradient = Lanes::load(simd, &from[1][at..]);
                    let step = new.x - Lanes::load(simd, &from[0][at..]);
                    let stayed = step.equals(0.0);
                    before = stayed.select(0.0, old_gradient).mul_add(step, before);
                    after = stayed.select(0.0, new.gradient).mul_add(step, after);
                    optimality = optimality.max((-new.gradient).clamp(new.lower - new.x, new.upper - new.x).abs());
                    residual = residual.max(new.x.equals(new.target()).select(0.0, new.gradient.abs()));
                    largest = largest.max(new.x.abs());
                    free[member] = new.held(self.reach).select(0.0, new.gradient);
                    free_sum = free_sum + free[member].abs();
                    let rested = stayed & (new.x.equals(new.lower) | new.x.equals(new.upper));
                    (steps[member], changes[member]) = (step, rested.select(0.0, new.gradient - old_gradient));
                }
                if let Some(recording) = self.recording {
                    // SAFETY: this tile belongs to this task.
                    let pairs = unsafe { recording.history.part(tile * recording.slots, recording.slots) };
                    recording.record(pairs, first, [steps, changes, free], self.products);
                }
            }
        }
        let mut trial = Trial { slope_before: before.sum(), slope_after: after.sum(), ..Trial::default() };
        trial.measures.optimality = optimality.greatest();
        trial.measures.residual = residual.greatest();
        trial.measures.free_sum = free_sum.sum();
        trial.measures.largest = largest.greatest();
        trial
    }
}

impl Recording<'_> {
    #[inline(always)]
    fn record<S: Simd>(
        &self,
        pairs: &mut [Pair],
        first: usize,
        [steps, mut changes, mut free]: [[Lanes<S>; GROUP]; 3],
        products: &mut [ProductSums],
    ) {
        let (width, simd) = (Lanes::<S>::WIDTH, steps[0].simd());
        let [s, y] = &mut pairs[self.slot];
        let mut size = Lanes::splat(simd, 0.0);
        for member in 0..GROUP {
            let at = first + member * width;
            (steps[member] * self.s_scale).narrow(&mut s[at..]);
            (changes[member] * self.y_scale).narrow(&mut y[at..]);
            (changes[member], free[member]) = (Lanes::widen(simd, &y[at..]), free[member] * self.y_scale);
            size = size + changes[member].abs() + free[member].abs();
        }
        if !(!size.equals(0.0)).any() {
            return;
        }
        for number in 0..self.wanted.len() {
            let ([s, y], totals) = (&pairs[self.wanted[number].slot], &mut products[number]);
            prefetch::<S>([&s[first], &y[first]], self.slots);
            let mut sums = [size; 4];
            for kind in 0..4 {
                sums[kind] = Lanes::load(simd, &totals[kind]);
            }
            for member in 0..GROUP {
                let at = first + member * width;
                let (s, y) = (Lanes::widen(simd, &s[at..]), Lanes::widen(simd, &y[at..]));
                sums[0] = s.mul_add(changes[member], sums[0]);
                sums[1] = y.mul_add(changes[member], sums[1]);
                sums[2] = s.mul_add(free[member], sums[2]);
                sums[3] = y.mul_add(free[member], sums[3]);
            }
            for kind in 0..4 {
                sums[kind].store(&mut totals[kind]);
            }
        }
    }
}
