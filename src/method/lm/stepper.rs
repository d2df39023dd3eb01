//! Levenberg-Marquardt for one problem: the device sums `J'J`, and the host takes the steps.

use pulp::Scalar;

use super::levenberg_marquardt::{FIRST_DAMPING, LevenbergMarquardt};
use crate::backend::{Backend, Loaded, Point, State, Vector};
use crate::error::Result;
use crate::method::stepper::{Setting, Stepper};
use crate::options::Method;
use crate::program::model_len;
use crate::simd::Lanes;

pub struct Lm {
    lm: LevenbergMarquardt<Scalar>,
    curvature: Loaded,
    /// As the device sees them.
    bounds: [Vec<f64>; 2],
    /// Where the latest step ended.
    x: Vec<f64>,
    is_settled: bool,
    is_stalled: bool,
}

impl Lm {
    pub fn new(backend: &mut dyn Backend, Setting { derivatives, .. }: Setting) -> Result<Self> {
        let curvature = backend.load(derivatives.gauss_newton()?)?;
        let mut bounds = [vec![0.0; backend.len()], vec![0.0; backend.len()]];
        backend.read(Vector::LOWER, &mut bounds[0])?;
        backend.read(Vector::UPPER, &mut bounds[1])?;
        Ok(Self {
            lm: LevenbergMarquardt::new(Scalar, backend.len(), derivatives.estimator(), backend.epsilon()),
            curvature,
            bounds,
            x: Vec::new(),
            is_settled: false,
            is_stalled: false,
        })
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

impl Stepper for Lm {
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
                return Ok(true);
            }
        }
        Ok(false)
    }
}
