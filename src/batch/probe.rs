//! The look for a way down where a lane's curvature is blind.
//!
//! A variable that enters squared has no slope and no column in `J` at 0, and neither has the rate of a decay whose
//! amplitude is 0. Only the first may be at a maximum, and values tell them apart far sooner than the ordinary methods
//! would. A start that was stationary is probed in all its variables, since symmetry may have made it so.

use pulp::{Simd, WithSimd};

use super::chunk::Chunk;
use super::lanes::Finishes;
use crate::cpu::InstanceMachine;
use crate::program::triangle;
use crate::simd::Lanes;
use crate::termination::Status;

/// The moves, as shares of a variable's size. The units of a variable at 0 are unknown, so they range widely.
const SHARES: [f64; 4] = [1e3, 1.0, 1e-2, 1e-5];
/// The signs of the variables in turn.
const SIGNS: [[f64; 2]; 3] = [[1.0, 1.0], [1.0, -1.0], [-1.0, -1.0]];
/// A fall of this share of the objective is no rounding.
const VISIBLE: f64 = 1e-11;

/// For each instance of a chunk, whether it has converged beside a lower point.
pub struct Probes<'a> {
    pub chunk: &'a Chunk<'a>,
    pub finishes: &'a Finishes,
}

impl Probes<'_> {
    fn is_blind(&self, instance: usize, variable: usize) -> bool {
        let (finish, x, outputs) = self.finishes.of(instance);
        let [lower, upper] = self.chunk.bounds(instance);
        let is_start = finish.is_some_and(|finish| finish.steps == 0);
        let has_no_curvature = outputs[1 + x.len() + triangle(variable) + variable] == 0.0;
        lower[variable] < upper[variable] && (is_start || (has_no_curvature && outputs[1 + variable] == 0.0))
    }

    fn probe(&self, instance: usize, variable: usize, share: f64) -> f64 {
        let x = self.finishes.of(instance).1[variable];
        if !self.is_blind(instance, variable) {
            return x;
        }
        let [lower, upper] = self.chunk.bounds(instance).map(|side| side[variable]);
        let shift = share * if x == 0.0 { (upper - lower).min(1.0) } else { x.abs() };
        let is_blocked = if shift > 0.0 { x == upper } else { x == lower };
        (if is_blocked { x - shift } else { x + shift }).clamp(lower, upper)
    }
}

impl WithSimd for Probes<'_> {
    type Output = Vec<bool>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<bool> {
        let Self { chunk, finishes } = self;
        let len = chunk.small.variable_count;
        let is_suspect = |&instance: &usize| {
            finishes.of(instance).0.is_some_and(|finish| finish.status == Status::Converged)
                && (0..len).any(|variable| self.is_blind(instance, variable))
        };
        let mut suspects: Vec<_> = (0..chunk.instances.len()).filter(is_suspect).collect();
        let mut has_way_down = vec![false; chunk.instances.len()];
        let mut machine = None;
        for (share, signs) in SHARES.into_iter().flat_map(|share| SIGNS.map(|signs| (share, signs))) {
            for group in std::mem::take(&mut suspects).chunks(Lanes::<S>::WIDTH) {
                let machine = machine.get_or_insert_with(|| InstanceMachine::new(simd, &chunk.small.tape));
                let instance = |lane: usize| group[lane.min(group.len() - 1)];
                for (k, cell) in machine.arguments()[..len + chunk.small.data_len].iter_mut().enumerate() {
                    *cell = Lanes::from_fn(simd, |lane| match k.checked_sub(len) {
                        Some(entry) => chunk.data(instance(lane))[entry],
                        None => self.probe(instance(lane), k, share * signs[k % 2]),
                    });
                }
                machine.run();
                for (&instance, found) in group.iter().zip(machine.output(0).to_array()) {
                    let value = finishes.of(instance).2[0];
                    has_way_down[instance] = value - found > VISIBLE * value.abs();
                    // Variables that change nothing over so long a move play no part.
                    suspects.extend((found != value && !has_way_down[instance]).then_some(instance));
                }
            }
        }
        has_way_down
    }
}
