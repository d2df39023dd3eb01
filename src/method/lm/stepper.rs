//! Levenberg-Marquardt for one problem: the device sums `J'J`, and the host takes the steps.

use pulp::Scalar;

use super::basis;
use super::levenberg_marquardt::{FIRST_DAMPING, LevenbergMarquardt};
use crate::backend::{Backend, Loaded, Point, State, Vector};
use crate::cpu::CpuRoutine;
use crate::derivatives::Derivatives;
use crate::error::Result;
use crate::linalg::packed::WEAK;
use crate::method::stepper::{Setting, Stepper, made};
use crate::options::Method;
use crate::program::model_len;
use crate::simd::Lanes;

pub struct Lm<'a> {
    derivatives: &'a Derivatives,
    /// Made when a fit first turns out to need it.
    in_basis: Option<CpuRoutine>,
    steps: u64,
    lm: LevenbergMarquardt<Scalar>,
    curvature: Loaded,
    /// As the device sees them.
    bounds: [Vec<f64>; 2],
    /// Where the latest step ended.
    x: Vec<f64>,
    is_settled: bool,
    is_stalled: bool,
}

impl<'a> Lm<'a> {
    pub fn new(backend: &mut dyn Backend, Setting { derivatives, .. }: Setting<'a>) -> Result<Self> {
        let curvature = backend.load(derivatives.gauss_newton(false)?)?;
        let mut bounds = [vec![0.0; backend.len()], vec![0.0; backend.len()]];
        backend.read(Vector::LOWER, &mut bounds[0])?;
        backend.read(Vector::UPPER, &mut bounds[1])?;
        Ok(Self {
            derivatives,
            in_basis: None,
            steps: 0,
            lm: LevenbergMarquardt::new(Scalar, backend.len(), true, backend.epsilon()),
            curvature,
            bounds,
            x: Vec::new(),
            is_settled: false,
            is_stalled: false,
        })
    }

    /// Looks along a direction that `J'J` cannot resolve, where damped steps crawl or have ended. True if it moved.
    fn look_deeper(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        const LEAST_GAIN: f64 = 1e-9;
        self.steps += 1;
        let is_crawling = self.steps.is_multiple_of(50) && self.lm.has_pivot_below(WEAK * f64::EPSILON).any();
        let has_ended = !self.is_inaccurate() && self.lm.has_pivot_below(1e-8).any();
        if !(is_crawling || has_ended) || backend.epsilon() > f64::EPSILON {
            return Ok(false);
        }
        let routine = made(&mut self.in_basis, || CpuRoutine::new(self.derivatives.gauss_newton(true)?))?;
        let active: Vec<_> = self.lm.active.iter().map(|active| active.any()).collect();
        let Some((step, gain)) = basis::step(routine, &self.x, &active) else { return Ok(false) };
        let lengths = (0..16).map(|tries| 0.25_f64.powi(tries));
        let least = LEAST_GAIN * state.value.abs();
        for length in lengths.take_while(|length| (length * gain).is_normal() && length * gain > least) {
            let [lower, upper] = &self.bounds;
            let x: Vec<_> =
                (0..step.len()).map(|i| (self.x[i] + length * step[i]).max(lower[i]).min(upper[i])).collect();
            backend.write(state.trial.x, &x)?;
            state.evaluations += 1;
            let trial = backend.evaluate(state.trial, 0.0)?;
            if trial.is_finite() && state.value - trial.value > least.max(0.1 * length * gain) {
                state.accept(&trial);
                self.is_settled = false;
                self.is_stalled = false;
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Shows the method a point that has been evaluated. True if it moves there.
    fn consider(&mut self, backend: &mut dyn Backend, point: Point, value: f64) -> Result<bool> {
        let len = backend.len();
        let mut x = vec![0.0; len];
        let mut found = vec![value; model_len(len) + 2];
        // The device may have rounded the point.
        backend.read(point.x, &mut x)?;
        backend.read(point.gradient, &mut found[1..=len])?;
        backend.run(self.curvature, &[point.x], &[], &mut found[1 + len..])?;
        for (lanes, values) in [(&mut self.lm.trial, &x), (&mut self.lm.trial_model, &found)] {
            lanes.iter_mut().zip(values).for_each(|(lane, &value)| *lane = Lanes::splat(Scalar, value));
        }
        let moves = self.lm.consider().any();
        if moves {
            self.x = x;
        }
        let progress = self.lm.assess(None);
        self.is_settled = progress.converged.any();
        self.is_stalled = progress.stalled.any();
        Ok(moves)
    }
}

impl Stepper for Lm<'_> {
    fn method(&self) -> Method {
        Method::Lm
    }

    fn is_inaccurate(&self) -> bool {
        !self.is_settled && !self.is_stalled
    }

    fn step(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        let mut x = vec![0.0; backend.len()];
        backend.read(state.current.x, &mut x)?;
        if x != self.x {
            let [lower, upper] = &self.bounds;
            self.lm.begin(Lanes::splat(Scalar, 0.0).equals(0.0), [lower, upper, &x], 0, FIRST_DAMPING);
            if !self.consider(backend, state.current, state.value)? {
                return Ok(false);
            }
        }
        while !self.is_stalled && !state.is_out_of_time() {
            self.lm.propose();
            x.iter_mut().zip(&self.lm.trial).for_each(|(x, trial)| *x = trial.sum());
            backend.write(state.trial.x, &x)?;
            state.evaluations += 1;
            let trial = backend.evaluate(state.trial, 0.0)?;
            if self.consider(backend, state.trial, if trial.is_finite() { trial.value } else { f64::NAN })? {
                state.accept(&trial);
                self.look_deeper(backend, state)?;
                return Ok(true);
            }
        }
        self.look_deeper(backend, state)
    }
}
