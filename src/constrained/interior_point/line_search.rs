//! The line search along a Newton direction of a [`Subproblem`], by the filter of Wächter and Biegler (2006) or by
//! the merit function.

use super::iterate::{Direction, Iterate};
use super::subproblem::{FilterEntry, ROUNDING, Subproblem};
use crate::constrained::scaled::Scaled;
use crate::derivatives::{Functions, Values};
use crate::linalg::{largest, moved};

/// A step must gain this share of what its slope promises.
const SUFFICIENT: f64 = 1e-6;
/// The shares of the primal residual by which a point must beat each entry of the filter, in residual or in value.
const RESIDUAL_MARGIN: f64 = 1e-5;
const VALUE_MARGIN: f64 = 1e-8;
/// The paper's switching condition: a step aims at the value if `length * |slope|^2.3 > residual^1.1`.
const SLOPE_EXPONENT: f64 = 2.3;
const RESIDUAL_EXPONENT: f64 = 1.1;
/// A primal residual is small below the first residual divided by this, and is refused above their product.
const RESIDUAL_RANGE: f64 = 1e4;
/// The least and the greatest share of a slack or a dual that one step may use.
const LEAST_BOUNDARY: f64 = 0.99;
const GREATEST_BOUNDARY: f64 = 1.0 - 1e-8;
/// A step below this is negligible even for a variable at 0.
const TINY: f64 = 1e-20;
/// A change of the merit below this share is lost in rounding.
const FLAT: f64 = 1e-13;
/// Second-order corrections go on while each leaves less than this share of the residual, and is not so many times
/// longer than the step.
const MAX_CORRECTIONS: usize = 4;
const CORRECTION_PROGRESS: f64 = 0.99;
const CORRECTION_LENGTH: f64 = 3.0;
/// How often the filter and the merit function may halve a step.
const MAX_FILTER_CUTS: usize = 14;
const MAX_MERIT_CUTS: usize = 40;

pub struct Accepted {
    pub point: Iterate,
    pub values: Values,
    pub length: f64,
    pub cuts: usize,
    /// The derivative of the merit along the direction.
    pub slope: f64,
    /// Whether the change of the merit is lost in rounding.
    pub is_flat: bool,
}

pub struct LineSearch {
    pub uses_filter: bool,
    filter: Vec<FilterEntry>,
    /// The primal residual at the start, or 1 if that is more.
    first_residual: f64,
}

impl LineSearch {
    pub fn new(start: FilterEntry, uses_filter: bool) -> Self {
        Self { uses_filter, filter: Vec::new(), first_residual: start.primal_residual.max(1.0) }
    }

    /// Starts on a new subproblem.
    pub fn reset(&mut self) {
        self.filter.clear();
    }

    pub fn search(
        &mut self,
        functions: &mut Functions,
        scaled: &mut Scaled,
        subproblem: &Subproblem,
        point: &Iterate,
        values: &Values,
        direction: &Direction,
    ) -> Option<Accepted> {
        let here = subproblem.filter_entry(scaled, point, values);
        let primal_residual = subproblem.primal_residual(scaled, point, values);
        let slopes = subproblem.slopes(scaled, point, &primal_residual, direction);
        let share = (1.0 - subproblem.barrier).clamp(LEAST_BOUNDARY, GREATEST_BOUNDARY);
        let is_negligible = direction.v.iter().zip(&point.v).all(|(step, v)| step.abs() <= ROUNDING * v.abs() + TINY);
        let [longest, _] = point.lengths(direction, share);
        let is_linear = functions.has_linear_rows;
        let uses_filter = self.uses_filter;
        let mut trial = |scaled: &Scaled, direction: &Direction, cut: f64| {
            let [primal, dual] = point.lengths(direction, share);
            let mut point = point.moved(direction, [cut * primal, dual, cut * primal]);
            point.v = scaled.bounds.project(&point.v);
            let values = scaled.values(functions, &point.v);
            if !(is_linear || uses_filter) {
                point.shift_slacks(&scaled.bounds, subproblem.primal_residual(scaled, &point, &values));
            }
            (subproblem.filter_entry(scaled, &point, &values), point, values)
        };

        for cuts in 0..if self.uses_filter { MAX_FILTER_CUTS } else { MAX_MERIT_CUTS } {
            let cut = 0.5_f64.powi(cuts as i32);
            let length = cut * longest;
            let (mut there, mut next, mut values) = trial(scaled, direction, cut);
            // The constraints' curvature can spoil a good step. Solving again with what was missed repairs it.
            let mut missed = primal_residual.clone();
            let mut reached = length;
            for correction in 0.. {
                if values.is_finite() && (is_negligible || self.accepts(here, there, slopes, length)) {
                    let is_flat = is_negligible || (there.merit - here.merit).abs() <= FLAT * here.merit.abs();
                    return Some(Accepted { point: next, values, length, cuts, slope: slopes[1], is_flat });
                }
                if cuts > 0 || is_linear || correction == MAX_CORRECTIONS || !values.is_finite() {
                    break;
                }
                let remaining = subproblem.primal_residual(scaled, &next, &values);
                missed = moved(&missed, 1.0 / reached, &moved(&remaining, reached - 1.0, &primal_residual));
                let corrected =
                    point.direction(scaled, &subproblem.gradient(scaled, point), &missed, |_| subproblem.barrier);
                reached = point.lengths(&corrected, share)[0];
                let old_residual = there.primal_residual;
                (there, next, values) = trial(scaled, &corrected, 1.0);
                if there.primal_residual > CORRECTION_PROGRESS * old_residual
                    || largest(&corrected.v) > CORRECTION_LENGTH * largest(&direction.v)
                {
                    break;
                }
            }
        }
        None
    }

    fn accepts(&mut self, here: FilterEntry, there: FilterEntry, [slope, merit_slope]: [f64; 2], length: f64) -> bool {
        let falls =
            |from: f64, to: f64, slope: f64| to - from <= SUFFICIENT * length * slope.min(0.0) + ROUNDING * from.abs();
        if there.primal_residual > RESIDUAL_RANGE * self.first_residual || !there.merit.is_finite() {
            return false;
        }
        if !self.uses_filter {
            return falls(here.merit, there.merit, merit_slope);
        }
        let beats = |old: &FilterEntry| {
            there.primal_residual < (1.0 - RESIDUAL_MARGIN) * old.primal_residual
                || falls(old.value - VALUE_MARGIN * old.primal_residual, there.value, 0.0)
        };
        let aims_at_value =
            slope < 0.0 && length * (-slope).powf(SLOPE_EXPONENT) > here.primal_residual.powf(RESIDUAL_EXPONENT);
        let is_descent = aims_at_value && falls(here.value, there.value, slope);
        let is_progress = if aims_at_value && here.primal_residual <= self.first_residual / RESIDUAL_RANGE {
            is_descent
        } else {
            beats(&here)
        };
        let is_accepted = is_progress && self.filter.iter().all(beats);
        if is_accepted && !is_descent {
            self.filter.push(here);
        }
        is_accepted
    }
}
