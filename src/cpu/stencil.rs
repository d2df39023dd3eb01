//! A fold that sums weights times contiguous entries: a convolution, its adjoint, or a transposed matrix product.
//!
//! The interpreter would pass over a block once for each weight. Here the sums stay in the processor's registers
//! while the weights go by, which is several times faster.

use std::ops::Range;

use pulp::Simd;

use super::machine::{Machine, inside};
use crate::program::{Access, Affine, ArrayId, Binary, Graph, Node, NodeId};
use crate::simd::Lanes;

/// How many weights, and how many vectors of sums, are worked on together.
const TAPS: usize = 64;
const GROUP: usize = 8;

/// `factor * weights[..] * entries[..]` under guards. Each array goes by its place in memory.
#[derive(Clone, Debug)]
pub struct Stencil {
    factor: f64,
    weights: Option<(usize, Affine)>,
    entries: (usize, Affine),
    guards: Vec<(Affine, u32)>,
}

#[derive(Clone)]
struct Tap {
    weight: f64,
    /// The entry for lane 0, which may lie outside its array, and the lanes that take part.
    entries: *const f64,
    lanes: Range<usize>,
}

impl Stencil {
    /// `value` as a stencil, if it is one with the lanes along `axis`.
    pub fn of(graph: &Graph, value: NodeId, axis: usize, place: &mut dyn FnMut(ArrayId) -> usize) -> Option<Self> {
        let mut factor = 1.0;
        let mut weights = None;
        let mut entries = None;
        let mut guards = Vec::new();
        let mut pending = vec![value];
        while let Some(id) = pending.pop() {
            match graph.node(id) {
                Node::Guard { value, at, limit } => {
                    guards.push((at, limit));
                    pending.push(value);
                }
                Node::Binary(Binary::Multiply, a, b) => pending.extend([a, b]),
                Node::Constant(bits) => factor *= f64::from_bits(bits),
                Node::Load(Access { array, table: None, at }) => match at.strides[axis] {
                    0 if weights.is_none() => weights = Some((place(array), at)),
                    1 if entries.is_none() => entries = Some((place(array), at)),
                    _ => return None,
                },
                _ => return None,
            }
        }
        Some(Self { factor, weights, entries: entries?, guards })
    }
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
            weight *= (index < weights.len).then(|| unsafe { *weights.start.add(index) })?;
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
