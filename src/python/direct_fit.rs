//! Levenberg-Marquardt on residuals that are a Python function, for one that cannot be traced.
//!
//! Such a function is dear, and its differences have half of its digits at best. So a refused trial gets no Jacobian,
//! and the rule for stopping is looser than a lane's. `docs/fitting.md` states it.

use std::time::Instant;

use pulp::Scalar;
use pyo3::prelude::*;

use super::differences::{Residuals, SCHEMES, size};
use crate::linalg::packed::Ldlt;
use crate::linalg::{dot, largest};
use crate::method::lm::{FIRST_DAMPING, LevenbergMarquardt};
use crate::program::Estimator;
use crate::simd::Lanes;
use crate::{Options, Status};

/// The first damping where the Gauss-Newton step changes no variable by more than its size, and gains in proportion.
/// Lowering the usual one would take several steps, of many calls each.
const NEAR_DAMPING: f64 = 1e-8;
/// So many steps in a row are a stall, if each gains less than so many tolerances of a point's variance.
const PATIENCE: u32 = 8;
const IDLE_SHARE: f64 = 1e4;
/// How often a fit may leave one kink for another.
const KINK_ROUNDS: u32 = 8;
/// At a stall, a step that is this share of each variable, or a gain of this share of a point's variance, is noise.
const NOISY_STEP: f64 = 1e-5;
const NOISY_GAIN: f64 = 1e-4;

pub struct Limits<'a, 'py> {
    pub options: &'a Options,
    pub deadline: Option<Instant>,
    pub tolerance: f64,
    pub proceed: Option<&'a Bound<'py, PyAny>>,
}

/// The best point from one start.
pub struct Fit {
    pub lm: LevenbergMarquardt<Scalar>,
    factor: Ldlt<Scalar>,
    pub x: Vec<f64>,
    pub values: Vec<f64>,
    pub columns: Vec<f64>,
    least_sizes: Vec<f64>,
    pub steps: u64,
}

/// What the Gauss-Newton step promises.
struct Promise {
    gain: f64,
    /// The same, with the most that directions of no known curvature may hold.
    greatest_gain: f64,
    /// The greatest change of a variable, as a share of its size.
    step: f64,
    /// Whether many trials have failed to keep it.
    is_stalled: bool,
}

impl Fit {
    pub fn new(x: Vec<f64>) -> Self {
        Self {
            lm: LevenbergMarquardt::new(Scalar, x.len(), Some(Estimator::LeastSquares), f64::EPSILON),
            factor: Ldlt::new(Scalar, x.len(), f64::EPSILON),
            values: Vec::new(),
            columns: Vec::new(),
            least_sizes: vec![0.0; x.len()],
            steps: 0,
            x,
        }
    }

    pub fn objective(&self) -> f64 {
        dot(&self.values, &self.values)
    }

    /// The objective for each point.
    fn variance(&self) -> f64 {
        self.objective() / self.values.len() as f64
    }

    pub fn run(&mut self, residuals: &mut Residuals, limits: &Limits) -> PyResult<Status> {
        self.values = residuals.at(&self.x)?;
        residuals.scheme = SCHEMES[usize::from(limits.options.max_iter == 0)];
        let mut status = self.restart(residuals, limits)?;
        for &scheme in &SCHEMES[1..] {
            if status == Status::Stalled {
                // The user's Jacobian may be what is wrong.
                (residuals.scheme, residuals.jacobian) = (scheme, None);
                status = self.restart(residuals, limits)?;
            }
        }
        if status == Status::Stalled { self.along_kink(residuals, limits) } else { Ok(status) }
    }

    /// A variable on a kink or a jump, or with no slope at its minimum, spoils every step that it takes part in. So one
    /// after another is held, until the others converge.
    fn along_kink(&mut self, residuals: &mut Residuals, limits: &Limits) -> PyResult<Status> {
        residuals.scheme = SCHEMES[1];
        for _ in 0..KINK_ROUNDS {
            let mut status = Status::Stalled;
            for i in 0..self.x.len() {
                if status == Status::Stalled {
                    let own = residuals.bounds.each_mut().map(|side| std::mem::replace(&mut side[i], self.x[i]));
                    status = self.restart(residuals, limits)?;
                    [residuals.bounds[0][i], residuals.bounds[1][i]] = own;
                }
            }
            let settled = self.objective();
            match self.restart(residuals, limits)? {
                Status::Stalled if settled - self.objective() > NOISY_GAIN * self.variance() => {}
                // In noise no slope vanishes, but the data may not tell the point from the one that is promised.
                Status::Stalled if status == Status::Converged || self.is_within(1.0) => return Ok(Status::Converged),
                status => return Ok(status),
            }
        }
        Ok(Status::Stalled)
    }

    /// Descends from the best point, with a new Jacobian and a new damping.
    fn restart(&mut self, residuals: &mut Residuals, limits: &Limits) -> PyResult<Status> {
        self.begin(residuals, FIRST_DAMPING);
        if !self.consider(residuals, self.x.clone(), self.values.clone())? {
            return Ok(if self.columns.is_empty() { Status::Invalid } else { Status::Stalled });
        }
        let promise = self.promise();
        if promise.step <= 1.0 && promise.gain >= 0.5 * promise.step * self.objective() {
            self.begin(residuals, NEAR_DAMPING);
            self.lm.consider();
        }
        Ok(match self.descend(residuals, limits)? {
            Status::Stalled if self.is_within(NOISY_GAIN) => Status::Converged,
            status => status,
        })
    }

    fn begin(&mut self, Residuals { bounds: [lower, upper], .. }: &Residuals, damping: f64) {
        self.lm.begin(Lanes::splat(Scalar, 0.0).equals(0.0), [lower, upper, &self.x], self.steps, damping);
    }

    fn descend(&mut self, residuals: &mut Residuals, limits: &Limits) -> PyResult<Status> {
        let mut idle_steps = 0;
        loop {
            let objective = self.objective();
            let negligible = limits.tolerance * objective;
            let promise = self.promise();
            let has_converged = promise.greatest_gain <= negligible || promise.step <= limits.tolerance;
            if self.steps >= limits.options.max_iter {
                return Ok(if has_converged { Status::Converged } else { Status::IterationLimit });
            }
            if !has_converged && limits.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return Ok(Status::TimeLimit);
            }
            self.lm.propose();
            let trial: Vec<_> = self.lm.trial.iter().map(|x| x.sum()).collect();
            if trial == self.x || (promise.is_stalled && !has_converged) {
                return Ok(if has_converged { Status::Converged } else { Status::Stalled });
            }
            let values = residuals.at(&trial)?;
            // The last step needs no Jacobian of its own.
            if has_converged {
                if dot(&values, &values) <= objective {
                    (self.x, self.values) = (trial, values);
                    self.steps += 1;
                }
                return Ok(Status::Converged);
            }
            let slope: f64 = (0..trial.len()).map(|i| self.lm.model[1 + i].sum() * (trial[i] - self.x[i])).sum();
            if !self.consider(residuals, trial, values)? {
                if slope.abs() <= negligible {
                    return Ok(Status::Stalled);
                }
                continue;
            }
            self.steps += 1;
            if let Some(proceed) = limits.proceed
                && !proceed.call1((self.x.clone(), self.steps, residuals.evaluations))?.is_truthy()?
            {
                return Ok(Status::Interrupted);
            }
            let is_idle =
                objective - self.objective() <= negligible.max(IDLE_SHARE * limits.tolerance * self.variance());
            idle_steps = if is_idle { idle_steps + 1 } else { 0 };
            if idle_steps == PATIENCE {
                return Ok(Status::Stalled);
            }
        }
    }

    /// Shows the method a point. True if it moves there.
    fn consider(&mut self, residuals: &mut Residuals, x: Vec<f64>, values: Vec<f64>) -> PyResult<bool> {
        let objective = dot(&values, &values);
        let mut columns = Vec::new();
        self.lm.trial_model.fill(Lanes::splat(Scalar, f64::NAN));
        if objective.is_finite() && objective <= self.objective() {
            columns = residuals.columns(&x, &values, &mut self.least_sizes)?;
            let column = |i: usize| &columns[i * values.len()..][..values.len()];
            let gradient = (0..x.len()).map(|i| 2.0 * dot(column(i), &values));
            let curvature = (0..x.len()).flat_map(|i| (0..=i).map(move |j| 2.0 * dot(column(i), column(j))));
            for (entry, value) in
                self.lm.trial_model.iter_mut().zip([objective].into_iter().chain(gradient).chain(curvature))
            {
                *entry = Lanes::splat(Scalar, value);
            }
        }
        let moves = self.lm.consider().any();
        if moves {
            (self.x, self.values, self.columns) = (x, values, columns);
        }
        Ok(moves)
    }

    fn promise(&mut self) -> Promise {
        let is_stalled = self.lm.assess(None).stalled.any();
        let (gradient, curvature) = self.lm.model[1..].split_at(self.x.len());
        let mut step = gradient.to_vec();
        self.factor.compute(curvature, &self.lm.active);
        let greatest_gain = 0.5 * self.factor.solve(&mut step).sum();
        let gain = 0.5 * step.iter().zip(gradient).map(|(step, slope)| step.sum() * slope.sum()).sum::<f64>();
        let shares = (0..step.len()).map(|i| step[i].sum() / size(self.x[i], self.least_sizes[i]));
        Promise { gain, greatest_gain, step: largest(shares), is_stalled }
    }

    /// Whether the step that is promised is noise, or gains at most this share of the variance of one point.
    fn is_within(&mut self, share: f64) -> bool {
        let promise = self.promise();
        promise.step <= NOISY_STEP || promise.gain <= share * self.variance()
    }
}
