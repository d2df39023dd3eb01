//! What the threads of a batch share.

use std::ops::Range;

use super::instances::{BatchModel, Instances};
use super::progress::SharedProgress;
use crate::cpu::Workers;
use crate::options::Options;

pub struct Job<'a, 'w> {
    pub batch: &'a BatchModel,
    pub instances: &'a Instances<'a>,
    pub options: &'a Options,
    pub progress: &'a SharedProgress<'w>,
}

impl Job<'_, '_> {
    /// The values of each varying parameter.
    pub fn data(&self, instance: usize) -> impl Iterator<Item = &[f64]> {
        self.instances.data.iter().zip(self.batch.data_lens()).map(move |(all, len)| &all[instance * len..][..len])
    }

    pub fn has_nan(&self, instance: usize) -> bool {
        self.data(instance).any(|values| values.iter().fold(false, |found, value| found | value.is_nan()))
    }

    /// Puts what the caller gave into the model's own `start`. False if the instance is invalid.
    pub fn begin(&self, instance: usize, [lower, upper]: [&[f64]; 2], start: &mut [f64]) -> bool {
        for (start, &given) in start.iter_mut().zip(self.start(instance)).filter(|(_, given)| !given.is_nan()) {
            *start = given;
        }
        let is_sound = |i: usize| lower[i] <= upper[i] && start[i].clamp(lower[i], upper[i]).is_finite();
        (0..start.len()).all(is_sound) && !self.has_nan(instance)
    }

    /// The start that the caller gave, or nothing.
    pub fn start(&self, instance: usize) -> &[f64] {
        start_of(self.batch, self.instances.start, instance)
    }
}

pub fn start_of<'a>(batch: &BatchModel, start: Option<&'a [f64]>, instance: usize) -> &'a [f64] {
    let len = batch.variable_count();
    start.map_or(&[], |all| if all.len() == len { all } else { &all[instance * len..][..len] })
}

pub fn pieces(whole: Range<usize>, len: usize) -> impl Iterator<Item = Range<usize>> {
    whole.clone().step_by(len).map(move |first| first..whole.end.min(first + len))
}

/// The length of the pieces of `count` instances: at most `most`, and short enough that the threads finish together.
pub fn share(count: usize, workers: Workers, most: usize) -> usize {
    count.div_ceil(4 * workers.count()).min(most).max(1)
}
