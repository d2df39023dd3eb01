//! Runs a [`Stencil`], with the sums in the processor's registers while the weights go by.
//!
//! The interpreter would pass over a block once for each weight, which is several times slower.

use std::ops::Range;

use pulp::Simd;

use super::machine::{Machine, inside};
use super::stencil::Stencil;
use crate::simd::Lanes;

/// The weights that are collected before they are applied. A 7 by 7 kernel takes one round.
const TAPS: usize = 64;
/// The vectors of sums that are worked on together: enough to hide the latency of two multiply-add units.
const GROUP: usize = 8;

#[derive(Clone)]
struct Tap {
    weight: f64,
    /// The entry for lane 0, which may lie outside its array, and the lanes that take part.
    entries: *const f64,
    lanes: Range<usize>,
}

impl<S: Simd> Machine<'_, S> {
    /// Adds the stencil, over all points of the inner axes, to `sums`.
    #[inline(always)]
    pub fn add_stencil(&mut self, stencil: &Stencil, sums: &mut [f64]) {
        let mut taps = [const { Tap { weight: 0.0, entries: std::ptr::null(), lanes: 0..0 } }; TAPS];
        let mut count = 0;
        let mut more = true;
        while more {
            if let Some(tap) = self.tap(stencil) {
                taps[count] = tap;
                count += 1;
            }
            more = self.next_inner_point();
            if count == TAPS || !more {
                add_taps(self.simd, &taps[..count], sums);
                count = 0;
            }
        }
    }

    #[inline(always)]
    fn tap(&self, Stencil { factor, weights, entries: (array, at), guards }: &Stencil) -> Option<Tap> {
        let array = &self.memory[*array];
        let along = self.along(at);
        let mut lanes = inside(along, array.len, self.len);
        for (at, limit) in guards {
            let on = inside(self.along(at), *limit as usize, self.len);
            lanes = lanes.start.max(on.start)..lanes.end.min(on.end);
        }
        let mut weight = *factor;
        if let Some((weights, at)) = weights {
            let weights = &self.memory[*weights];
            let index = usize::try_from(at.at(&self.point)).ok()?;
            // SAFETY: the index is inside the array.
            weight *= (index < weights.len).then(|| unsafe { *weights.start.wrapping_add(index) })?;
        }
        (!lanes.is_empty()).then(|| Tap { weight, entries: array.start.wrapping_offset(along.0 as isize), lanes })
    }
}

#[inline(always)]
fn add_taps<S: Simd>(simd: S, taps: &[Tap], sums: &mut [f64]) {
    let width = Lanes::<S>::WIDTH;
    let first = taps.iter().map(|tap| tap.lanes.start).max().unwrap_or(0);
    let end = taps.iter().map(|tap| tap.lanes.end).min().unwrap_or(0);
    let mut lane = first;
    // SAFETY: each tap is read only within its own lanes.
    unsafe {
        while lane + GROUP * width <= end {
            add_group::<S, GROUP>(simd, taps, lane, sums);
            lane += GROUP * width;
        }
        while lane + width <= end {
            add_group::<S, 1>(simd, taps, lane, sums);
            lane += width;
        }
        for tap in taps {
            for edge in [tap.lanes.start..first.min(tap.lanes.end), lane.max(tap.lanes.start)..tap.lanes.end] {
                for lane in edge {
                    sums[lane] += tap.weight * *tap.entries.wrapping_add(lane);
                }
            }
        }
    }
}

#[inline(always)]
unsafe fn add_group<S: Simd, const N: usize>(simd: S, taps: &[Tap], lane: usize, sums: &mut [f64]) {
    let width = Lanes::<S>::WIDTH;
    let mut group = [Lanes::splat(simd, 0.0); N];
    for tap in taps {
        let entries = tap.entries.wrapping_add(lane);
        for (member, sum) in group.iter_mut().enumerate() {
            *sum = unsafe { Lanes::read(simd, entries.add(member * width)) }.mul_add(tap.weight, *sum);
        }
    }
    for (member, sum) in group.iter().enumerate() {
        let sums = &mut sums[lane + member * width..];
        (Lanes::load(simd, sums) + *sum).store(sums);
    }
}
