//! The steps of Levenberg-Marquardt, for one small problem in each SIMD lane.
//!
//! A step minimises `g's + s'(H + damping * scales)s / 2` over the variables that are not active at a bound, and the
//! damping follows the ratio of the actual gain to the predicted one (Nielsen 1999). With `H = 2 J'J` this is
//! Levenberg-Marquardt, with Fisher's information it is scoring, and with the Hessian it is Newton's method. No lane
//! affects a bit of another. `shaders/batch/levenberg_marquardt.wgsl` is the same method for a GPU.

use pulp::Simd;

use crate::bounds::is_active;
use crate::linalg::packed::{Ldlt, dot, multiply, triangle};
use crate::program::{Estimator, model_len};
use crate::simd::{Lanes, Mask};

/// The damping of the first step, relative to the diagonal of `H`.
pub const FIRST_DAMPING: f64 = 2e-3;
/// The first damping at a point that another precision has brought close to a solution.
pub const FINISHING_DAMPING: f64 = 1e-8;
/// A step must gain this share of what was predicted.
pub const SUFFICIENT: f64 = 1e-4;
/// A variable's scale is its greatest curvature so far (Moré 1978), which fades by this factor with each step.
pub const FADING: f64 = 0.8;
/// For so many steps, a variable goes only `APPROACH` of the way to a bound, unless the rest of the way is worth less
/// than `NEGLIGIBLE` of the objective. An amplitude that reached 0 at once would freeze all that it multiplies.
pub const CAUTIOUS_STEPS: f64 = 10.0;
pub const APPROACH: f64 = 0.9;
pub const NEGLIGIBLE: f64 = 1e-3;
/// A leap that leaves a variable less than this share of its curvature has landed on a plateau, and is refused.
pub const PLATEAU: f64 = 1e-6;
/// Steps that change the objective by less than this share teach the correction.
pub const SETTLING: f64 = 1e-2;
/// So many trials in a row without progress are a stall.
pub const PATIENCE: f64 = 16.0;

/// The default stopping rule, which `docs/batches.md` states.
pub const STEP_SHARE: f64 = 1e-7;
pub const GAIN_SHARE: f64 = 1e-12;
pub const ROUNDING_SHARE: f64 = 1e-13;
const STALLED_SHARE: f64 = 1e-11;
const UNRESOLVED: f64 = 1e-10;

/// With f32 alone, a fit has converged once its remaining step is below this share of each standard error.
pub const ERROR_SHARE: f64 = 0.01;

/// The decrement of a step that is as long as a standard error, in the worst direction.
///
/// The errors of a likelihood mean nothing if its units are arbitrary, so it is also held to a share of its value.
#[inline(always)]
pub fn error_decrement<S: Simd>(
    estimator: Option<Estimator>,
    value: Lanes<S>,
    [sum, count]: [Lanes<S>; 2],
) -> Lanes<S> {
    match estimator {
        Some(Estimator::LeastSquares) => sum * 2.0 / count.max(1.0),
        _ => (value.abs() * objective_share(estimator)).min(estimator.map_or(1.0, Estimator::scale)),
    }
}

/// See [`error_decrement`]. For an objective of no known kind, the gain is then below 1e-7 of its value.
pub fn objective_share(estimator: Option<Estimator>) -> f64 {
    if estimator.is_some() { 1.0 } else { 1e-3 }
}

/// The share of the sum of `H_ii x_i^2` that cancels in the objective. For a Poisson likelihood that sum is about the
/// number of events, and so are the terms of a deviance, however small their sum.
pub fn cancellation(estimator: Option<Estimator>) -> f64 {
    if matches!(estimator, Some(Estimator::Poisson { .. })) { 0.01 } else { 0.0 }
}

pub struct LevenbergMarquardt<S: Simd> {
    pub lower: Vec<Lanes<S>>,
    pub upper: Vec<Lanes<S>>,
    /// The best point, and the quadratic model there.
    pub x: Vec<Lanes<S>>,
    pub model: Vec<Lanes<S>>,
    /// The point to evaluate next, and the place for the quadratic model there.
    pub trial: Vec<Lanes<S>>,
    pub trial_model: Vec<Lanes<S>>,
    spare_model: Vec<Lanes<S>>,
    /// The steps that were accepted.
    pub steps: Lanes<S>,
    /// Where the trial is a start, so that there is no best point yet.
    pub is_new: Mask<S>,
    damping: Lanes<S>,
    /// The factor for the damping after the next failure.
    growth: Lanes<S>,
    scales: Vec<Lanes<S>>,
    /// What a fit's `H` lacks of the Hessian, learnt from gradients by rank-one updates, after Dennis, Gay and Welsch
    /// (1981). Without it a noisy fit converges only linearly. Empty if `H` is the Hessian.
    correction: Vec<Lanes<S>>,
    is_corrected: Mask<S>,
    idle_trials: Lanes<S>,
    least_decrement: Lanes<S>,
    pub active: Vec<Mask<S>>,
    factor: Ldlt<S>,
    matrix: Vec<Lanes<S>>,
    scratch: [Vec<Lanes<S>>; 3],
    epsilon: f64,
    cancellation: f64,
}

/// What [`LevenbergMarquardt::assess`] finds of the best points.
#[derive(Clone, Copy)]
pub struct Progress<S: Simd> {
    pub converged: Mask<S>,
    pub stalled: Mask<S>,
    /// `g' inverse(H) g` over the free variables: twice the gain of an undamped step.
    pub decrement: Lanes<S>,
}

impl<S: Simd> LevenbergMarquardt<S> {
    /// `epsilon` is the rounding error of the arithmetic that evaluates the objective.
    #[inline(always)]
    pub fn new(simd: S, len: usize, estimator: Option<Estimator>, epsilon: f64) -> Self {
        let zero = Lanes::splat(simd, 0.0);
        let vector = vec![zero; len];
        let model = vec![zero; model_len(len)];
        Self {
            lower: vector.clone(),
            upper: vector.clone(),
            x: vector.clone(),
            model: model.clone(),
            trial: vector.clone(),
            trial_model: model.clone(),
            spare_model: model,
            steps: zero,
            is_new: zero.equals(0.0),
            damping: zero,
            growth: zero,
            scales: vector.clone(),
            correction: vec![zero; if estimator.is_some() { triangle(len) } else { 0 }],
            is_corrected: zero.above(0.0),
            idle_trials: zero,
            least_decrement: zero,
            active: vec![zero.above(0.0); len],
            factor: Ldlt::new(simd, len, epsilon),
            matrix: vec![zero; triangle(len)],
            scratch: [vector.clone(), vector.clone(), vector],
            epsilon,
            cancellation: cancellation(estimator),
        }
    }

    /// Begins a solve in `lanes`, from a point of the box that `steps` have led to.
    #[inline(always)]
    pub fn begin(&mut self, lanes: Mask<S>, [lower, upper, start]: [&[f64]; 3], steps: u64, damping: f64) {
        for i in 0..start.len() {
            self.lower[i] = lanes.select(lower[i], self.lower[i]);
            self.upper[i] = lanes.select(upper[i], self.upper[i]);
            self.trial[i] = lanes.select(start[i], self.trial[i]);
            self.scales[i] = lanes.select(0.0, self.scales[i]);
        }
        self.is_new = self.is_new | lanes;
        self.steps = lanes.select(steps as f64, self.steps);
        self.damping = lanes.select(damping, self.damping);
        self.least_decrement = lanes.select(f64::INFINITY, self.least_decrement);
    }

    /// Moves to the trial point if `trial_model` shows it to be better, and returns where it did. A lane stays new if
    /// its start is not finite.
    #[inline(always)]
    pub fn consider(&mut self) -> Mask<S> {
        let is_finite = self.trial_is_finite();
        let len = self.x.len();
        let is_new = self.is_new;
        let value = self.model[0];
        let (gradient, matrix) = self.model[1..].split_at(len);
        let [step, curved, corrected] = &mut self.scratch;
        let mut weight = value.constant(0.0);
        let mut is_plateau = value.above(value);
        for (i, step) in step.iter_mut().enumerate() {
            let x = self.x[i];
            let diagonal = triangle(i) + i;
            let before = matrix[diagonal].abs();
            let after = self.trial_model[1 + len + diagonal].abs();
            *step = self.trial[i] - x;
            weight = (before * x).mul_add(x, weight);
            is_plateau = is_plateau | (after.below(before * PLATEAU) & step.abs().above(x.abs() * 2.0));
        }
        multiply(matrix, step, curved);
        let slope = dot(gradient, step);
        let plain = -dot(curved, step).mul_add(0.5, slope);
        let mut amended = plain;
        if !self.correction.is_empty() {
            multiply(&self.correction, step, corrected);
            amended = dot(corrected, step).mul_add(-0.5, plain);
        }
        let predicted = self.is_corrected.select(amended, plain);

        // A residual is off by about epsilon times |x| |J|. Where that hides the gain, the two slopes measure it.
        let terms = weight.mul_add(self.cancellation, value.abs());
        let noise = terms.mul_add(64.0, value.abs().sqrt() * weight.sqrt()) * (4.0 * self.epsilon);
        let fall = value - self.trial_model[0];
        let is_hidden = fall.abs().at_most(noise) & predicted.at_most(noise * 4.0);
        let gain = is_hidden.select((slope + dot(&self.trial_model[1..=len], step)) * -0.5, fall);
        let ratio = gain / predicted;
        // With the Hessian itself, a vanishing curvature is only an inflection.
        let is_sound = if self.correction.is_empty() { is_finite } else { is_finite & !is_plateau };
        let is_better = !is_new & is_sound & predicted.above(0.0) & ratio.above(SUFFICIENT);

        if !self.correction.is_empty() {
            let is_settling = !is_new & is_finite & gain.abs().below(value.abs() * SETTLING);
            self.is_corrected = is_settling & (gain - amended).abs().below((gain - plain).abs());
            self.learn_correction(is_settling);
        }
        let excess = ratio.min(1.0).mul_add(2.0, -1.0);
        let least = (ratio - 1.0).abs().below(0.05).select(0.1, 1.0 / 3.0);
        let change = is_better.select((-excess * excess).mul_add(excess, 1.0).max(least), self.growth);
        self.damping = is_new.select(self.damping, (self.damping * change).clamp(1e-100, 1e100));
        self.growth = (is_new | is_better).select(2.0, self.growth * 2.0);
        self.idle_trials = (is_new | (is_better & fall.above(noise))).select(0.0, self.idle_trials + 1.0);
        self.steps = is_better.select(self.steps + 1.0, self.steps);
        self.is_new = is_new & !is_finite;
        let moves = is_better | (is_new & is_finite);
        self.move_to_trial(moves);
        moves
    }

    /// The derivatives by an active variable are not needed, so they may be infinite, as those of `sqrt(x)` at 0.
    #[inline(always)]
    fn trial_is_finite(&mut self) -> Mask<S> {
        let is_finite = all_finite(&self.trial_model);
        if !(!is_finite).any() {
            return is_finite;
        }
        let len = self.x.len();
        let (gradient, matrix) = self.trial_model[1..].split_at_mut(len);
        for i in 0..len {
            self.active[i] = is_active(self.trial[i], gradient[i], [self.lower[i], self.upper[i]], 0.0);
            let tamed = gradient[i].equals(gradient[i]).select(gradient[i].clamp(-1e100, 1e100), 0.0);
            gradient[i] = (self.active[i] & !all_finite(&gradient[i..=i])).select(tamed, gradient[i]);
            for (entry, &other) in matrix[triangle(i)..].iter_mut().zip(&self.active[..=i]) {
                *entry = ((self.active[i] | other) & !all_finite(&[*entry])).select(0.0, *entry);
            }
        }
        all_finite(&self.trial_model)
    }

    /// The symmetric rank-one update, from the step and its products that [`Self::consider`] left in the scratch.
    #[inline(always)]
    fn learn_correction(&mut self, is_settling: Mask<S>) {
        let len = self.x.len();
        let [step, curved, miss] = &mut self.scratch;
        for i in 0..len {
            miss[i] = curved[i].mul_add(-0.5, self.trial_model[1 + i] - self.model[1 + i]) - miss[i];
        }
        multiply(&self.trial_model[1 + len..], step, curved);
        let mut miss_size = step[0].constant(0.0);
        let mut step_size = step[0].constant(0.0);
        for i in 0..len {
            let is_still = step[i].equals(0.0);
            miss[i] = is_still.select(0.0, curved[i].mul_add(-0.5, miss[i]));
            miss_size = miss_size + is_still.select(0.0, miss[i] / self.scales[i] * miss[i]);
            step_size = (step[i] * self.scales[i]).mul_add(step[i], step_size);
        }
        let overlap = dot(miss, step);
        let inverse = overlap.constant(1.0) / overlap;
        let is_telling = overlap.abs().above(miss_size.sqrt() * step_size.sqrt() * 1e-3) & all_finite(&[inverse]);
        for i in 0..len {
            let share = miss[i] * inverse;
            for (entry, &other) in self.correction[triangle(i)..].iter_mut().zip(&miss[..=i]) {
                *entry = is_settling.select(is_telling.select(share.mul_add(other, *entry), *entry), 0.0);
            }
        }
    }

    #[inline(always)]
    fn move_to_trial(&mut self, lanes: Mask<S>) {
        // A choice in place would become a masked store, which is slow on AMD's processors.
        for ((chosen, &found), &own) in self.spare_model.iter_mut().zip(&self.trial_model).zip(&self.model) {
            *chosen = lanes.select(found, own);
        }
        std::mem::swap(&mut self.model, &mut self.spare_model);
        let len = self.x.len();
        for i in 0..len {
            let x = lanes.select(self.trial[i], self.x[i]);
            let slope = self.model[1 + i];
            let scale = self.model[1 + len + triangle(i) + i].abs().max(self.scales[i] * FADING);
            // With no curvature to go by, a step is measured against the variable itself.
            let scale = scale.above(0.0).select(scale, slope.abs() / x.abs().max(1.0));
            self.x[i] = x;
            self.scales[i] = lanes.select(scale, self.scales[i]);
        }
    }

    /// Applies `tol`, or else the default rule, to the best points.
    #[inline(always)]
    pub fn assess(&mut self, tol: Option<f64>) -> Progress<S> {
        self.identify();
        let len = self.x.len();
        let value = self.model[0];
        let (gradient, matrix) = self.model[1..].split_at(len);
        let newton = &mut self.scratch[0];
        newton.copy_from_slice(gradient);
        self.factor.compute(matrix, &self.active);
        let decrement = self.factor.solve(newton);
        let is_flatter = decrement.below(self.least_decrement * 0.8);
        self.idle_trials = is_flatter.select(0.0, self.idle_trials);
        self.least_decrement = is_flatter.select(decrement, self.least_decrement);
        let stalled = !self.is_new & self.idle_trials.at_least(PATIENCE);

        let mut converged = !self.is_new;
        if let Some(tol) = tol {
            for (i, (&x, &slope)) in self.x.iter().zip(gradient).enumerate() {
                converged = converged & (-slope).clamp(self.lower[i] - x, self.upper[i] - x).abs().at_most(tol);
            }
            return Progress { converged, stalled, decrement };
        }
        let gains_little = decrement.at_most(value.abs() * GAIN_SHARE);
        let share = gains_little.select(STEP_SHARE, ROUNDING_SHARE);
        for (step, x) in newton.iter().zip(&self.x) {
            converged = converged & step.abs().at_most(x.abs() * share);
        }
        if stalled.any() {
            converged = converged | (stalled & (gains_little | self.gradient_is_rounding()));
        }
        // Along a direction that `H` cannot resolve, a short step and a small slope prove nothing.
        if (converged & !gains_little).any() {
            converged = converged & (gains_little | !self.has_pivot_below(UNRESOLVED));
        }
        Progress { converged, stalled, decrement }
    }

    /// Whether, as [`Self::assess`] last found, a free variable has less than `share` of its curvature to itself.
    #[inline(always)]
    fn has_pivot_below(&self, share: f64) -> Mask<S> {
        let matrix = &self.model[1 + self.x.len()..];
        let mut found = self.steps.below(0.0);
        for (i, &active) in self.active.iter().enumerate() {
            let diagonal = triangle(i) + i;
            found = found | (!active & self.factor.entries[diagonal].abs().below(matrix[diagonal].abs() * share));
        }
        found
    }

    /// Whether, as [`Self::assess`] last found, a free variable has a negative pivot.
    #[inline(always)]
    pub fn is_indefinite(&self) -> Mask<S> {
        let mut found = self.steps.below(0.0);
        for (i, &active) in self.active.iter().enumerate() {
            found = found | (!active & self.factor.entries[triangle(i) + i].below(0.0));
        }
        found
    }

    /// Whether each free slope is a tiny share of the terms that cancel in it.
    #[inline(always)]
    fn gradient_is_rounding(&mut self) -> Mask<S> {
        let len = self.x.len();
        let [sizes, terms, _] = &mut self.scratch;
        for (magnitude, entry) in self.matrix.iter_mut().zip(&self.model[1 + len..]) {
            *magnitude = entry.abs();
        }
        for (size, x) in sizes.iter_mut().zip(&self.x) {
            *size = x.abs();
        }
        multiply(&self.matrix, sizes, terms);
        let mut holds = !self.is_new;
        for ((slope, &terms), &active) in self.model[1..].iter().zip(terms.iter()).zip(&self.active) {
            holds = holds & (active | slope.abs().at_most(terms * STALLED_SHARE));
        }
        holds
    }

    #[inline(always)]
    fn identify(&mut self) {
        for (i, active) in self.active.iter_mut().enumerate() {
            *active = is_active(self.x[i], self.model[1 + i], [self.lower[i], self.upper[i]], 0.0);
        }
    }

    /// Sets the trial point of every lane that is not new.
    #[inline(always)]
    pub fn propose(&mut self) {
        self.identify();
        let len = self.x.len();
        if self.correction.is_empty() {
            self.matrix.copy_from_slice(&self.model[1 + len..]);
        }
        for ((entry, &own), &correction) in self.matrix.iter_mut().zip(&self.model[1 + len..]).zip(&self.correction) {
            *entry = own + self.is_corrected.select(correction, 0.0);
        }
        for i in 0..len {
            self.matrix[triangle(i) + i] = self.damping.mul_add(self.scales[i], self.matrix[triangle(i) + i]);
            self.trial[i] = self.is_new.select(self.trial[i], self.x[i]);
        }
        self.scratch[0].copy_from_slice(&self.model[1..=len]);
        // Variables that meet a bound stay there, and the others get a second step that allows for it. In a lane
        // where none did, the second pass repeats the first.
        if self.advance().any() {
            let [slopes, forced, _] = &mut self.scratch;
            for (i, forced) in forced.iter_mut().enumerate() {
                *forced = self.active[i].select(self.trial[i] - self.x[i], 0.0);
            }
            multiply(&self.matrix, forced, slopes);
            for (slope, &own) in slopes.iter_mut().zip(&self.model[1..]) {
                *slope = *slope + own;
            }
            self.advance();
        }
    }

    /// Steps the free variables against the slopes in the scratch. Makes active those that it has to stop short, and
    /// returns where there were any.
    #[inline(always)]
    fn advance(&mut self) -> Mask<S> {
        let len = self.x.len();
        let step = &mut self.scratch[0];
        self.factor.compute(&self.matrix, &self.active);
        self.factor.solve(step);
        let is_early = self.steps.below(CAUTIOUS_STEPS);
        let worth = self.model[0].abs() * NEGLIGIBLE;
        let mut any_stopped = worth.above(worth);
        for (i, &step) in step.iter().enumerate() {
            let x = self.x[i];
            let bound = step.above(0.0).select(self.lower[i], self.upper[i]);
            let room = bound - x;
            let is_cautious = is_early & (room * self.model[1 + len + triangle(i) + i] * room).above(worth);
            let limit = is_cautious.select(room.mul_add(APPROACH, x), bound);
            let is_stopped = step.abs().above((limit - x).abs());
            let moved = is_stopped.select(limit, x - step).clamp(self.lower[i], self.upper[i]);
            let stays = self.is_new | self.active[i] | !all_finite(&[moved]);
            self.trial[i] = stays.select(self.trial[i], moved);
            self.active[i] = self.active[i] | is_stopped;
            any_stopped = any_stopped | (is_stopped & !stays);
        }
        any_stopped
    }
}

#[inline(always)]
fn all_finite<S: Simd>(values: &[Lanes<S>]) -> Mask<S> {
    let mut is_finite = values[0].abs().below(f64::INFINITY);
    for value in &values[1..] {
        is_finite = is_finite & value.abs().below(f64::INFINITY);
    }
    is_finite
}
