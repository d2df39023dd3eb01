//! The line search along a Newton direction of a [`Subproblem`], by the filter of Wächter and Biegler
//! (2006) or by the merit function.

use super::barrier::{Direction, Interior};
use super::subproblem::{Standing, Subproblem};
use crate::solve::constrained::algebra::{largest, moved};
use crate::solve::constrained::functions::{Functions, Values};
use crate::solve::constrained::scaled::Scaled;

/// A step must gain this share of what its slope promises.
const SUFFICIENT: f64 = 1e-6;
/// The share of the mismatch by which a point must beat each entry of the filter.
const MARGIN: f64 = 1e-5;
const MAX_CORRECTIONS: usize = 4;
/// How often the filter and the merit function may halve a step.
const MAX_CUTS: (usize, usize) = (14, 40);

pub struct Found {
    pub point: Interior,
    pub values: Values,
    pub length: f64,
    pub cuts: usize,
    /// The derivative of the merit along the direction.
    pub slope: f64,
    /// Whether the change of the merit is lost in rounding.
    pub is_flat: bool,
}

pub struct Search {
    pub uses_filter: bool,
    filter: Vec<Standing>,
    /// The mismatch at the start, or 1 if that is more.
    unit: f64,
}

impl Search {
    pub fn new(start: Standing, uses_filter: bool) -> Self {
        Self { uses_filter, filter: Vec::new(), unit: start.mismatch.max(1.0) }
    }

    /// Starts on a new subproblem.
    pub fn reset(&mut self) {
        self.filter.clear();
    }

    pub fn run(
        &mut self,
        functions: &mut Functions,
        scaled: &mut Scaled,
        subproblem: &Subproblem,
        (point, values): (&Interior, &Values),
        direction: &Direction,
    ) -> Option<Found> {
        let here = subproblem.standing(scaled, point, values);
        let mismatch = subproblem.mismatch(scaled, point, values);
        let slopes = subproblem.slopes(scaled, point, &mismatch, direction);
        let share = (1.0 - subproblem.barrier).clamp(0.99, 1.0 - 1e-8);
        let is_negligible = direction.v.iter().zip(&point.v).all(|(step, v)| step.abs() <= 1e-14 * v.abs() + 1e-20);
        let [longest, _] = point.lengths(direction, share);
        let is_linear = functions.has_linear_rows;
        let uses_filter = self.uses_filter;
        let mut trial = |scaled: &Scaled, direction: &Direction, cut: f64| {
            let [primal, dual] = point.lengths(direction, share);
            let mut point = point.moved(direction, [cut * primal, dual, cut * primal]);
            point.v = scaled.limits.project(&point.v);
            let values = scaled.values(functions, &point.v);
            if !(is_linear || uses_filter) {
                point.shift_slacks(&scaled.limits, subproblem.mismatch(scaled, &point, &values));
            }
            (subproblem.standing(scaled, &point, &values), point, values)
        };

        for cuts in 0..if self.uses_filter { MAX_CUTS.0 } else { MAX_CUTS.1 } {
            let cut = 0.5_f64.powi(cuts as i32);
            let length = cut * longest;
            let (mut there, mut next, mut values) = trial(scaled, direction, cut);
            // The constraints' curvature can spoil a good step. Solving again with what was missed repairs it.
            let mut missed = mismatch.clone();
            let mut reached = length;
            for correction in 0.. {
                if values.is_finite() && (is_negligible || self.accepts(here, there, slopes, length)) {
                    let is_flat = is_negligible || (there.merit - here.merit).abs() <= 1e-13 * here.merit.abs();
                    return Some(Found { point: next, values, length, cuts, slope: slopes[1], is_flat });
                }
                if cuts > 0 || is_linear || correction == MAX_CORRECTIONS || !values.is_finite() {
                    break;
                }
                let remaining = subproblem.mismatch(scaled, &next, &values);
                missed = moved(&missed, 1.0 / reached, &moved(&remaining, reached - 1.0, &mismatch));
                let corrected =
                    point.direction(scaled, &subproblem.gradient(scaled, point), &missed, |_| subproblem.barrier);
                reached = point.lengths(&corrected, share)[0];
                let old_mismatch = there.mismatch;
                (there, next, values) = trial(scaled, &corrected, 1.0);
                if there.mismatch > 0.99 * old_mismatch || largest(&corrected.v) > 3.0 * largest(&direction.v) {
                    break;
                }
            }
        }
        None
    }

    fn accepts(&mut self, here: Standing, there: Standing, [slope, merit_slope]: [f64; 2], length: f64) -> bool {
        let falls =
            |from: f64, to: f64, slope: f64| to - from <= SUFFICIENT * length * slope.min(0.0) + 1e-14 * from.abs();
        if there.mismatch > 1e4 * self.unit || !there.merit.is_finite() {
            return false;
        }
        if !self.uses_filter {
            return falls(here.merit, there.merit, merit_slope);
        }
        let beats = |old: &Standing| {
            there.mismatch < (1.0 - MARGIN) * old.mismatch || falls(old.value - 1e-8 * old.mismatch, there.value, 0.0)
        };
        let aims_at_value = slope < 0.0 && length * (-slope).powf(2.3) > here.mismatch.powf(1.1);
        let is_descent = aims_at_value && falls(here.value, there.value, slope);
        let is_progress = if aims_at_value && here.mismatch <= 1e-4 * self.unit { is_descent } else { beats(&here) };
        let is_accepted = is_progress && self.filter.iter().all(beats);
        if is_accepted && !is_descent {
            self.filter.push(here);
        }
        is_accepted
    }
}
