//! Units for the variables of a sparse problem, from the steps that `lbfgs` takes anyway.
//!
//! Where a variable is in few terms, its curvature is a sum of few numbers, and some variables have far less than the
//! rest. Those few set the pace, and random products hardly see them. The steps do: such a variable keeps moving while
//! its slope barely changes. So its scale is `sqrt(Y / S)`, where `Y` sums `y_i^2 / s.y` and `S` sums `s_i^2 / s.y`.
//!
//! Units `u` suit a pair the better, the less `|s / u|^2 |u y|^2` is (Oren and Spedicato, 1976). New ones have to suit
//! the latest step, which they have not seen. A smooth error also moves with little change of slope, though no unit
//! helps against it, so the first ones have to suit a random step as well.

use super::scaling::{RandomProduct, Scaling, unit};
use super::stepper::{Setting, made};
use crate::backend::{Backend, Coordinate, Pass, State, Vector, vectors};
use crate::error::Result;
use crate::program::{Kernel, Unary, Value};

/// The steps before the first review, and the least between two. New units cost `lbfgs` its history.
const LEAST_STEPS: u64 = 8;
/// How many times better new units have to suit the latest step.
const LEAST_GAIN: f64 = 1.2;
/// Scales within this factor of the typical one count as equal to it, since a few steps tell no more.
const SAME_SCALE: f64 = 2.0;

pub struct SecantScaler {
    /// `S` and `Y`.
    sums: [Vector; 2],
    units: Vector,
    steps: u64,
    next_review: u64,
    /// Whether any units have passed the test of a random step.
    is_trusted: bool,
    random: Option<RandomProduct>,
    gather: Pass,
    average: Pass,
    compare_on_step: Pass,
    keep_inner: Pass,
    compare_on_product: Pass,
    set_units: Pass,
}

/// `s` and `y` of the step to the point, over the root of `s.y`. As in `lbfgs`, `y` is 0 for a variable that rests.
fn latest_pair<'k>(kernel: &'k Kernel, new: Coordinate<'k>) -> [Value<'k>; 2] {
    let [old_x, old_gradient] = kernel.vectors();
    let [weight] = kernel.scalars();
    let (step, change) = (new.x - old_x, new.gradient - old_gradient);
    let counts = !(step.equals(0.0) & new.is_on_bound()) & change.abs().below(f64::INFINITY);
    [weight * step, counts.select(weight * change, 0.0)]
}

/// The logarithm of a variable's scale, and whether the steps have shown it.
fn log_scale(kernel: &Kernel) -> [Value<'_>; 2] {
    let [steps, changes] = kernel.vectors();
    let log_scale = 0.5 * (changes.apply(Unary::Log) - steps.apply(Unary::Log));
    [log_scale, steps.min(changes).above(0.0) & log_scale.abs().below(f64::INFINITY)]
}

fn new_unit(kernel: &Kernel) -> Value<'_> {
    let [log_scale, is_known] = log_scale(kernel);
    let [log_typical] = kernel.scalars();
    unit(is_known.select(log_typical - log_scale, 0.0).apply(Unary::Exp), SAME_SCALE)
}

/// Sums `|s / u|^2` and `|u y|^2` in the old units, and then in the new.
fn compare<'k>(kernel: &'k Kernel, [step, change]: [Value<'k>; 2]) {
    let [old_unit] = kernel.vectors();
    let [has_units] = kernel.scalars();
    for unit in [has_units.select(old_unit, 1.0), new_unit(kernel)] {
        [step / unit, change * unit].into_iter().for_each(|entry| kernel.sum(entry * entry));
    }
}

/// How many times better the new units suit a pair than the old, from the sums of [`compare`].
fn gain([old_step, old_change, step, change]: [f64; 4]) -> f64 {
    (old_step / step) * (old_change / change)
}

impl SecantScaler {
    pub fn new(backend: &mut dyn Backend) -> Result<Self> {
        let gather = Pass::new(backend, |kernel, new| {
            for (entry, sum) in latest_pair(kernel, new).into_iter().zip(kernel.vectors::<2>()) {
                kernel.set(sum, sum + entry * entry);
            }
        })?;
        let average = Pass::new(backend, |kernel, _| {
            let [log_scale, is_known] = log_scale(kernel);
            kernel.sum(is_known.select(log_scale, 0.0));
            kernel.sum(is_known);
        })?;
        let compare_on_step = Pass::new(backend, |kernel, new| compare(kernel, latest_pair(kernel, new)))?;
        let keep_inner = Pass::new(backend, |kernel, coordinate| {
            let [signs] = kernel.vectors();
            kernel.set(signs, coordinate.is_on_bound().select(0.0, signs));
        })?;
        let compare_on_product = Pass::new(backend, |kernel, coordinate| {
            let [signs, product] = kernel.vectors();
            let [weight] = kernel.scalars();
            compare(kernel, [signs, coordinate.is_on_bound().select(0.0, weight * product)]);
        })?;
        let set_units = Pass::new(backend, |kernel, _| {
            let [units] = kernel.vectors();
            kernel.set(units, new_unit(kernel));
        })?;
        let [steps, changes, units] = vectors(backend)?;
        Ok(Self {
            sums: [steps, changes],
            units,
            steps: 0,
            next_review: LEAST_STEPS,
            is_trusted: false,
            random: None,
            gather,
            average,
            compare_on_step,
            keep_inner,
            compare_on_product,
            set_units,
        })
    }

    /// Learns from the step that the state has just taken in the `old` units. Returns better ones, if it is time.
    pub fn learn(
        &mut self,
        backend: &mut dyn Backend,
        state: &mut State,
        setting: Setting,
        s_dot_y: f64,
        old: Option<Scaling>,
    ) -> Result<Option<Scaling>> {
        let [steps, changes] = self.sums;
        let (here, before) = (state.current, state.trial);
        let weight = s_dot_y.sqrt().recip();
        let old_units = old.map_or(self.units, |old| old.units);
        let has_units = f64::from(u8::from(old.is_some()));
        self.steps += 1;

        let mut proposal = None;
        if self.steps == self.next_review {
            self.next_review = 2 * self.steps;
            let [logs, count] = self.average.run(backend, here, &self.sums, &[])?;
            let vectors = [before.x, before.gradient, old_units, steps, changes];
            let sums = self.compare_on_step.run(backend, here, &vectors, &[weight, has_units, logs / count])?;
            proposal = (gain(sums) > LEAST_GAIN).then_some((logs / count, sums[3]));
        }
        let [] = self.gather.run(backend, here, &[before.x, before.gradient, steps, changes], &[weight])?;
        let Some((log_typical, curvature)) = proposal else { return Ok(None) };

        if !self.is_trusted {
            let random = made(&mut self.random, || RandomProduct::new(backend, setting))?;
            let signs = random.draw(backend)?;
            let [] = self.keep_inner.run(backend, here, &[signs], &[])?;
            let product = random.multiply(backend, state)?;
            let vectors = [signs, product, old_units, steps, changes];
            let scalars = [(-log_typical).exp(), has_units, log_typical];
            self.is_trusted = gain(self.compare_on_product.run(backend, here, &vectors, &scalars)?) > 1.0;
        }
        if !self.is_trusted {
            return Ok(None);
        }
        self.next_review = self.steps + LEAST_STEPS.max(self.steps / 2);
        let [] = self.set_units.run(backend, here, &[self.units, steps, changes], &[log_typical])?;
        Ok(Some(Scaling { units: self.units, curvature }))
    }
}
