//! The stored pairs of a quasi-Newton method, and the two things done with them: a weighted sum, and dot products.
//!
//! They are most of what an iteration reads, so they are laid out tile by tile, as one sequential stream however many
//! there are. A large problem keeps them as 16-bit multiples of a unit for each tile. Products are always taken from
//! the rounded values, so rounding bends the secant condition by 2e-5 and never spoils the matrix's definiteness.

// As in `lanes`, indices keep iterator adapters out of the inner loops.
#![allow(clippy::needless_range_loop)]

use bytemuck::{Pod, Zeroable};
use pulp::Simd;

use super::buffer::Buffer;
use crate::backend::{Products, Weights};
use crate::error::Result;
use crate::simd::{Lanes, MAX_WIDTH};
use crate::workers::Shared;

/// Vectors are padded to whole tiles, with variables that are fixed at 0.
pub const TILE: usize = 64;
pub type Tile = [f64; TILE];

/// From so many variables on, the history no longer fits a cache, and long sums average out the rounding.
pub const COMPACT_FROM: usize = 50_000;
/// How many vectors are worked on together, in registers.
const GROUP: usize = 8;

/// `s` and `y` of one slot in one tile. Sums over them are in f64.
type Fine = [[f32; TILE]; 2];

/// The same in half the bytes. Sums over a tile are in f32, which has twice the lanes.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Compact {
    multiples: [[i16; TILE]; 2],
    /// Two, and padding to keep the multiples aligned.
    units: [f32; 4],
}

/// Lanes of partial sums for the four [`Products`] of a slot: f64, or twice as many f32.
pub type ProductSums = [[f64; MAX_WIDTH]; 4];

/// One tile of a step, already scaled.
pub struct Entries {
    pub pair: Fine,
    pub free_gradient: Tile,
}

enum Pairs {
    Fine(Buffer<Fine>),
    Compact(Buffer<Compact>),
}

pub struct PairStore {
    pairs: Pairs,
    pub slots: usize,
}

/// A history whose tiles several threads write.
pub struct Recorder<'a> {
    fine: Shared<Fine>,
    compact: Shared<Compact>,
    slots: usize,
    slot: usize,
    wanted: &'a [Products],
}

impl Default for PairStore {
    fn default() -> Self {
        Self { pairs: Pairs::Fine(Buffer::default()), slots: 0 }
    }
}

impl PairStore {
    pub fn new(len: usize, slots: usize) -> Result<Self> {
        let count = slots.saturating_mul(len.div_ceil(TILE));
        let pairs =
            if len < COMPACT_FROM { Pairs::Fine(Buffer::zeros(count)?) } else { Pairs::Compact(Buffer::zeros(count)?) };
        Ok(Self { pairs, slots })
    }

    /// The memory that [`Self::new`] takes.
    pub fn byte_len(len: usize, slots: usize) -> u64 {
        let pair = if len < COMPACT_FROM { size_of::<Fine>() } else { size_of::<Compact>() };
        (slots * pair) as u64 * len.div_ceil(TILE) as u64
    }

    /// The stored `s` and `y` of variable `i`.
    #[cfg(feature = "python")]
    pub fn entry(&self, slot: usize, i: usize) -> [f32; 2] {
        let at = i / TILE * self.slots + slot;
        let lane = i % TILE;
        [0, 1].map(|side| match &self.pairs {
            Pairs::Fine(pairs) => pairs[at][side][lane],
            Pairs::Compact(pairs) => f32::from(pairs[at].multiples[side][lane]) * pairs[at].units[side],
        })
    }

    pub fn combiner<'a>(&'a self, weights: &'a [Weights]) -> Combiner<'a> {
        let (fine, compact): (&[_], &[_]) = match &self.pairs {
            Pairs::Fine(pairs) => (pairs, &[]),
            Pairs::Compact(pairs) => (&[], pairs),
        };
        let scale = weights.iter().fold(f64::MIN_POSITIVE, |most, pair| most.max(pair.s.abs()).max(pair.y.abs()));
        Combiner { fine, compact, slots: self.slots, weights, scale }
    }

    /// Stores in `slot`, and takes the products that are `wanted`. It must not outlive the history.
    pub fn recorder<'a>(&mut self, slot: usize, wanted: &'a [Products]) -> Recorder<'a> {
        let (fine, compact): (&mut [_], &mut [_]) = match &mut self.pairs {
            Pairs::Fine(pairs) => (pairs, &mut []),
            Pairs::Compact(pairs) => (&mut [], pairs),
        };
        Recorder { fine: Shared::writable(fine), compact: Shared::writable(compact), slots: self.slots, slot, wanted }
    }
}

/// A weighted sum of the pairs.
pub struct Combiner<'a> {
    fine: &'a [Fine],
    compact: &'a [Compact],
    slots: usize,
    weights: &'a [Weights],
    /// The greatest weight. Dividing by it brings the others into the range of f32.
    scale: f64,
}

impl Combiner<'_> {
    #[inline(always)]
    pub fn sum<S: Simd>(&self, simd: S, tile: usize, to: &mut Tile) {
        let slots = tile * self.slots..(tile + 1) * self.slots;
        match self.compact.is_empty() {
            true => self.sum_fine(simd, &self.fine[slots], to),
            false => self.sum_compact(simd, &self.compact[slots], to),
        }
    }

    #[inline(always)]
    fn sum_fine<S: Simd>(&self, simd: S, pairs: &[Fine], to: &mut Tile) {
        let width = Lanes::<S>::WIDTH;
        for group in 0..TILE / (GROUP * width) {
            let at = |member: usize| (group * GROUP + member) * width;
            let mut sums = [Lanes::splat(simd, 0.0); GROUP];
            for weights in self.weights {
                let [s, y] = &pairs[weights.slot];
                for member in 0..GROUP {
                    let sum = Lanes::widen(simd, &s[at(member)..]).mul_add(weights.s, sums[member]);
                    sums[member] = Lanes::widen(simd, &y[at(member)..]).mul_add(weights.y, sum);
                }
            }
            for member in 0..GROUP {
                sums[member].store(&mut to[at(member)..]);
            }
        }
    }

    #[inline(always)]
    fn sum_compact<S: Simd>(&self, simd: S, pairs: &[Compact], to: &mut Tile) {
        let mut tile = [0.0; TILE];
        let shrink = 1.0 / self.scale;
        let sums = S::as_mut_simd_f32s(&mut tile).0;
        for weights in self.weights {
            let pair = &pairs[weights.slot];
            prefetch(pair, self.slots);
            let s_weight = simd.splat_f32s((weights.s * shrink) as f32 * pair.units[0]);
            let y_weight = simd.splat_f32s((weights.y * shrink) as f32 * pair.units[1]);
            for member in 0..TILE / S::F32_LANES {
                let sum = simd.mul_add_e_f32s(unpack::<S>(&pair.multiples[0], member), s_weight, sums[member]);
                sums[member] = simd.mul_add_e_f32s(unpack::<S>(&pair.multiples[1], member), y_weight, sum);
            }
        }
        for i in 0..TILE {
            to[i] = f64::from(tile[i]) * self.scale;
        }
    }
}

impl Recorder<'_> {
    /// Adds up the lanes of each sum, into its first.
    pub fn merge_lanes(&self, totals: &mut [ProductSums]) {
        for lanes in totals[..self.wanted.len()].as_flattened_mut() {
            lanes[0] = match self.compact.len {
                0 => lanes.iter().sum(),
                _ => bytemuck::cast_slice::<_, f32>(lanes).iter().copied().map(f64::from).sum(),
            };
        }
    }

    /// Stores a tile, and adds its products to `totals` unless it `is_idle`, with no `y` and no free gradient.
    ///
    /// # Safety
    /// Nothing else may use this tile of the history meanwhile.
    #[inline(always)]
    pub unsafe fn record<S: Simd>(
        &self,
        simd: S,
        tile: usize,
        new: &Entries,
        is_idle: bool,
        totals: &mut [ProductSums],
    ) {
        let first = tile * self.slots;
        let wanted = if is_idle { &[] } else { self.wanted };
        if self.compact.len == 0 {
            let pairs = unsafe { self.fine.part(first, self.slots) };
            pairs[self.slot] = new.pair;
            for number in 0..wanted.len() {
                add_fine_products(simd, &pairs[wanted[number].slot], new, &mut totals[number]);
            }
            return;
        }
        let pairs = unsafe { self.compact.part(first, self.slots) };
        let stored = &mut pairs[self.slot];
        for side in 0..2 {
            stored.units[side] = pack(&new.pair[side], &mut stored.multiples[side]);
        }
        let mut factors = [[0.0; TILE]; 2];
        for i in 0..TILE {
            factors[0][i] = f32::from(stored.multiples[1][i]) * stored.units[1];
            factors[1][i] = new.free_gradient[i] as f32;
        }
        for number in 0..wanted.len() {
            let pair = &pairs[wanted[number].slot];
            prefetch(pair, self.slots);
            add_compact_products(simd, pair, &factors, &mut totals[number]);
        }
    }
}

#[inline(always)]
fn add_fine_products<S: Simd>(simd: S, [s, y]: &Fine, new: &Entries, totals: &mut ProductSums) {
    let mut sums = [Lanes::splat(simd, 0.0); 4];
    for member in 0..TILE / Lanes::<S>::WIDTH {
        let at = member * Lanes::<S>::WIDTH;
        let s = Lanes::widen(simd, &s[at..]);
        let y = Lanes::widen(simd, &y[at..]);
        let new_y = Lanes::widen(simd, &new.pair[1][at..]);
        let gradient = Lanes::load(simd, &new.free_gradient[at..]);
        sums = [
            s.mul_add(new_y, sums[0]),
            y.mul_add(new_y, sums[1]),
            s.mul_add(gradient, sums[2]),
            y.mul_add(gradient, sums[3]),
        ];
    }
    for kind in 0..4 {
        (Lanes::load(simd, &totals[kind]) + sums[kind]).store(&mut totals[kind]);
    }
}

/// `factors` are the new `y` and the free gradient.
#[inline(always)]
fn add_compact_products<S: Simd>(simd: S, pair: &Compact, factors: &Fine, totals: &mut ProductSums) {
    let mut sums = [simd.splat_f32s(0.0); 4];
    for member in 0..TILE / S::F32_LANES {
        for kind in 0..4 {
            let factor = S::as_simd_f32s(&factors[kind / 2]).0[member];
            sums[kind] = simd.mul_add_e_f32s(unpack::<S>(&pair.multiples[kind % 2], member), factor, sums[kind]);
        }
    }
    for kind in 0..4 {
        let total = &mut S::as_mut_simd_f32s(bytemuck::cast_slice_mut(&mut totals[kind])).0[0];
        *total = simd.mul_add_e_f32s(sums[kind], simd.splat_f32s(pair.units[kind % 2]), *total);
    }
}

/// Rounds to multiples of the returned unit, which is not finite if any value is not.
#[inline(always)]
fn pack(values: &[f32; TILE], multiples: &mut [i16; TILE]) -> f32 {
    /// 1.5 * 2^23. Adding it rounds to a whole number, which then stands in the low bits.
    const ROUNDER: f32 = 12_582_912.0;
    // Magnitudes are ordered as their bits are, with NaN above all. The floor keeps the unit from underflowing.
    let mut greatest = 1e-25_f32.to_bits();
    for value in values {
        greatest = greatest.max(value.abs().to_bits());
    }
    let unit = f32::from_bits(greatest) / f32::from(i16::MAX);
    let inverse = 1.0 / unit;
    for i in 0..TILE {
        multiples[i] = (values[i] * inverse + ROUNDER).to_bits() as i16;
    }
    unit
}

#[inline(always)]
fn unpack<S: Simd>(multiples: &[i16; TILE], member: usize) -> S::f32s {
    let mut vector = S::f32s::zeroed();
    let lanes: &mut [f32] = bytemuck::cast_slice_mut(std::slice::from_mut(&mut vector));
    for lane in 0..S::F32_LANES {
        lanes[lane] = multiples[member * S::F32_LANES + lane].into();
    }
    vector
}

/// Asks for the same slot two tiles on. Slots are visited in the order of their age, which the processor's own
/// prefetching cannot foresee.
#[inline(always)]
fn prefetch(pair: &Compact, slots: usize) {
    let ahead = std::ptr::from_ref(pair).wrapping_add(slots.wrapping_mul(2)).cast::<i8>();
    for line in 0..size_of::<Compact>().div_ceil(64) {
        let _address = ahead.wrapping_add(64 * line);
        // SAFETY: a prefetch is a hint, valid for any address.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address);
        }
    }
}
