//! Levenberg-Marquardt on residuals that are a Python function, for one that cannot be traced.
//!
//! Such a function is dear, and its differences have half of its digits at best. So a refused trial gets no Jacobian,
//! and the rule for stopping is looser than a lane's. `docs/fitting.md` states it.

use std::time::Instant;

use numpy::IntoPyArray;
use pulp::Scalar;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::differences::{Residuals, SCHEMES, size};
use super::model::Floats;
use super::options;
use crate::linalg::packed::{Ldlt, triangle};
use crate::linalg::{Covariance, Misfit, dot, largest};
use crate::method::lm::{FIRST_DAMPING, LevenbergMarquardt};
use crate::simd::Lanes;
use crate::solve::starts::{rank, seeded};
use crate::{Options, Status};

/// The first damping where the Gauss-Newton step changes no variable by more than its size. Lowering the usual one
/// would take several steps, of many calls each.
const NEAR_DAMPING: f64 = 1e-8;
/// So many steps in a row that gain next to nothing are a stall.
const PATIENCE: u32 = 8;
/// At a stall, a step that is this share of each variable, or a gain of this share of a point's variance, is noise.
const NOISY_STEP: f64 = 1e-5;
const NOISY_GAIN: f64 = 1e-4;

/// Minimises the sum of the squares of `function(x)`, and returns the fields of a batch for this one instance.
///
/// `jacobian(x)` gives the columns end to end, as the field of that name does. The covariance is not scaled.
/// `tolerance` is the share of the objective, or of each variable, below which a step is not worth taking.
/// `proceed(x, iterations, evaluations)` is asked after each step. With `max_iter=0`, differences are central.
#[pyfunction]
pub fn fit_residuals<'py>(
    function: &Bound<'py, PyAny>,
    jacobian: Option<&Bound<'py, PyAny>>,
    proceed: Option<&Bound<'py, PyAny>>,
    start: Floats,
    bounds: (Floats, Floats),
    tolerance: f64,
    keywords: &Bound<'py, PyDict>,
) -> PyResult<Bound<'py, PyDict>> {
    let (options, starts) = options::read(keywords)?;
    let [start, lower, upper] = [start, bounds.0, bounds.1].map(|array| array.as_array().to_vec());
    let len = start.len();
    if len == 0 || [lower.len(), upper.len()] != [len; 2] {
        return Err(PyValueError::new_err("a fit needs variables, and bounds for each"));
    }
    let bounds = [&lower[..], &upper[..]];
    let residuals = &mut Residuals { function, jacobian, bounds, evaluations: 0, len: None };
    let deadline = options.time_limit.and_then(|limit| Instant::now().checked_add(limit));
    let limits = Limits { options: &options, deadline, tolerance, proceed };
    let mut best: Option<(Fit, Status, (f64, u32))> = None;
    for number in 0..starts {
        let mut fit = Fit::new(seeded(number, [&lower, &upper, &start]).collect());
        let status = fit.run(residuals, &limits)?;
        let rank = rank(if status == Status::Invalid { f64::MAX } else { fit.objective() }, status, number);
        if best.as_ref().is_none_or(|(.., least)| rank < *least) {
            best = Some((fit, status, rank));
        }
        if matches!(status, Status::TimeLimit | Status::Interrupted) {
            break;
        }
    }
    let (fit, status, _) = best.expect("there is at least one start");
    let mut covariance = Covariance::new(len);
    let curvature: Vec<_> = fit.lm.model[1 + len..].iter().map(|entry| entry.sum()).collect();
    covariance.compute(&curvature, Some(Misfit { sum: fit.objective(), count: fit.values.len() as f64 }), bounds);
    let entry = |at: usize| covariance.unscaled[triangle((at / len).max(at % len)) + (at / len).min(at % len)];

    let py = keywords.py();
    let fields = PyDict::new(py);
    fields.set_item("status", status as u8)?;
    fields.set_item("objective", fit.objective())?;
    fields.set_item("iterations", fit.steps)?;
    fields.set_item("evaluations", residuals.evaluations)?;
    fields.set_item("singular", covariance.is_singular)?;
    fields.set_item("covariance", (0..len * len).map(entry).collect::<Vec<_>>().into_pyarray(py))?;
    fields.set_item("x", fit.x.into_pyarray(py))?;
    fields.set_item("jacobian", fit.columns.into_pyarray(py))?;
    Ok(fields)
}

struct Limits<'a, 'py> {
    options: &'a Options,
    deadline: Option<Instant>,
    tolerance: f64,
    proceed: Option<&'a Bound<'py, PyAny>>,
}

/// The best point from one start.
struct Fit {
    lm: LevenbergMarquardt<Scalar>,
    factor: Ldlt<Scalar>,
    x: Vec<f64>,
    values: Vec<f64>,
    columns: Vec<f64>,
    least_sizes: Vec<f64>,
    steps: u64,
    /// The position of the present one in [`SCHEMES`].
    scheme: usize,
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
    fn new(x: Vec<f64>) -> Self {
        Self {
            lm: LevenbergMarquardt::new(Scalar, x.len(), true, f64::EPSILON),
            factor: Ldlt::new(Scalar, x.len(), f64::EPSILON),
            values: Vec::new(),
            columns: Vec::new(),
            least_sizes: vec![0.0; x.len()],
            steps: 0,
            scheme: 0,
            x,
        }
    }

    fn objective(&self) -> f64 {
        dot(&self.values, &self.values)
    }

    fn run(&mut self, residuals: &mut Residuals, limits: &Limits) -> PyResult<Status> {
        self.values = residuals.at(&self.x)?;
        let schemes = match (residuals.jacobian, limits.options.max_iter) {
            (Some(_), _) => 0..1,
            (None, 0) => 1..2,
            (None, _) => 0..SCHEMES.len(),
        };
        for scheme in schemes {
            self.scheme = scheme;
            self.begin(residuals.bounds, FIRST_DAMPING);
            if !self.consider(residuals, self.x.clone(), self.values.clone())? {
                return Ok(Status::Invalid);
            }
            if self.promise().step <= 1.0 {
                self.begin(residuals.bounds, NEAR_DAMPING);
                self.lm.consider();
            }
            match self.descend(residuals, limits)? {
                Status::Stalled if self.is_within(NOISY_GAIN) => return Ok(Status::Converged),
                Status::Stalled => {}
                status => return Ok(status),
            }
        }
        // At a kink, or in noise, no slope vanishes. The data cannot tell the point from the one that is promised.
        Ok(if self.is_within(1.0) { Status::Converged } else { Status::Stalled })
    }

    fn begin(&mut self, [lower, upper]: [&[f64]; 2], damping: f64) {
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
            idle_steps = if objective - self.objective() <= negligible { idle_steps + 1 } else { 0 };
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
            columns = residuals.columns(&x, &values, &mut self.least_sizes, SCHEMES[self.scheme])?;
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
        promise.step <= NOISY_STEP || promise.gain <= share * self.objective() / self.values.len() as f64
    }
}
