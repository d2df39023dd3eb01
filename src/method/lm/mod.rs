//! Projected Levenberg-Marquardt, for a sum of any number of squares in a few variables.
//!
//! [`squares`] finds the residuals, the device sums `J'J` over them, and the host takes the [`damped`] steps. Batches
//! use the same parts, with one instance in each lane.

mod basis;
mod covariance;
pub mod damped;
mod factor;
mod squares;

use pulp::{Arch, Scalar};

pub use self::covariance::{Covariance, Misfit, scaled};
use self::damped::{Damped, FIRST_DAMPING};
pub use self::factor::{WEAK, triangle};
pub use self::squares::{Along, Square, Squares, as_squares};
use super::{Method, Setting, Stepper, made};
use crate::backend::State;
use crate::backend::{Backend, Loaded, Point, Vector};
use crate::cpu::{Argument, CpuRoutine, Workers};
use crate::error::{Error, Result};
use crate::program::{Affine, FullReduction, Program, Routine, Source, Stage};
use crate::simd::Lanes;

/// The work for each residual grows with the square of the number of variables.
pub const MAX_VARIABLES: usize = 40;

/// Whether the method takes this objective.
pub fn suits(program: &Program) -> bool {
    program.variable_count() <= MAX_VARIABLES && as_squares(&mut program.graph.clone(), &program.terms).is_some()
}

pub fn stepper<'a>(backend: &mut dyn Backend, setting: Setting<'a>) -> Result<Box<dyn Stepper + 'a>> {
    let program =
        setting.program.ok_or_else(|| Error::options("the method lm needs a model, to find its residuals"))?;
    let curvature = backend.load(&curvature(program, false)?)?;
    let mut bounds = [vec![0.0; backend.len()], vec![0.0; backend.len()]];
    backend.read(Vector::LOWER, &mut bounds[0])?;
    backend.read(Vector::UPPER, &mut bounds[1])?;
    let damped = Damped::new(Scalar, backend.len(), true, backend.epsilon());
    Ok(Box::new(Lm {
        program,
        in_basis: None,
        steps: 0,
        damped,
        curvature,
        bounds,
        x: Vec::new(),
        is_settled: false,
        is_stalled: false,
    }))
}

/// The covariance of a fit at `x`, and its misfit. `None` if the method does not suit the objective.
pub fn covariance(program: &Program, x: &[f64], bounds: [&[f64]; 2]) -> Result<Option<(Covariance, Misfit)>> {
    let Ok(routine) = curvature(program, false) else { return Ok(None) };
    let len = triangle(x.len());
    let mut covariance = Covariance::new(x.len());
    let mut sums = vec![0.0; len + 2];
    CpuRoutine::new(&routine)?.run([Argument::Read(x)], &[], &mut sums, (Arch::new(), Workers::ONE));
    let misfit = Misfit { sum: sums[len], count: sums[len + 1] };
    covariance.compute(&sums[..len], Some(misfit), bounds);
    Ok(Some((covariance, misfit)))
}

/// The routine of the vector `x` whose results are the lower triangle of `2 J'J`, then the two parts of the misfit.
/// `in_basis`, it is the one that [`basis::step`] takes.
fn curvature(program: &Program, in_basis: bool) -> Result<Routine> {
    let mut graph = program.graph.clone();
    let len = program.variable_count();
    let terms = as_squares(&mut graph, &program.terms).ok_or_else(|| {
        Error::options("the method lm needs an objective that is a sum of squares, with no negative weight")
    })?;
    if len > MAX_VARIABLES {
        return Err(Error::options(format!(
            "the method lm takes at most {MAX_VARIABLES} variables, but there are {len}"
        )));
    }
    let forward = program.objective_stages();
    let mut stages = forward.clone();
    let mut directions: Vec<_> = (0..len).map(|i| Along::new(&mut graph, program.variables, i)).collect();
    for stage in &forward {
        stages.extend(directions.iter_mut().map(|along| along.stage(&mut graph, stage)));
    }
    let [scalar_count, slope_count] = if in_basis { [triangle(len), len] } else { [0, 0] };
    let [scalars, results] =
        [scalar_count, triangle(len) + 2 + slope_count].map(|len| graph.array(len, Source::Variable));
    let zero = graph.constant(0.0);
    let one = graph.constant(1.0);
    let terms = program.terms.iter().zip(terms).filter(|(_, parts)| !parts.squares.is_empty());
    for (number, (term, Squares { squares, .. })) in terms.enumerate() {
        let residuals: Vec<_> = squares.iter().map(|square| square.residual).collect();
        let mut columns: Vec<_> = directions.iter_mut().map(|along| along.slopes(&mut graph, &residuals)).collect();
        for (k, row) in (0..slope_count).rev().flat_map(|k| (0..squares.len()).map(move |row| (k, row))) {
            columns[k][row] = (0..=k).fold(zero, |sum, i| {
                let weight = graph.load(scalars, Affine::constant(triangle(k) + i));
                let part = graph.multiply(weight, columns[i][row]);
                // The slope in an active variable may be infinite.
                let part = graph.only_if(weight, part);
                graph.add(sum, part)
            });
        }
        let mut sums = vec![zero; graph.len(results)];
        for (row, &Square { weight, residual }) in squares.iter().enumerate() {
            let doubled = graph.scale(2.0, weight);
            let pairs = (0..len).flat_map(|i| (0..=i).map(move |j| (i, j)));
            let factors = pairs.map(|(i, j)| [doubled, columns[i][row], columns[j][row]]);
            let misfit = [[weight, residual, residual], [graph.only_if(weight, one), one, one]];
            let slopes = columns[..slope_count].iter().map(|column| [doubled, column[row], residual]);
            for (sum, [weight, a, b]) in sums.iter_mut().zip(factors.chain(misfit).chain(slopes)) {
                let weighted = graph.multiply(weight, a);
                let product = graph.multiply(weighted, b);
                *sum = graph.add(*sum, product);
            }
        }
        let sums = sums.into_iter().enumerate().filter(|&(_, sum)| number == 0 || sum != zero);
        let reductions = sums
            .map(|(index, sum)| FullReduction { add: number > 0, ..FullReduction::sum(sum, results, index) })
            .collect();
        stages.push(Stage { reductions, ..Stage::over(&term.extents) });
    }
    let stages = graph.prune(&stages, &mut [results].into_iter().collect());
    Ok(Routine { graph, stages, vectors: vec![program.variables], scalars, results })
}

struct Lm<'a> {
    program: &'a Program,
    /// Made when a fit first turns out to need it.
    in_basis: Option<CpuRoutine>,
    steps: u64,
    damped: Damped<Scalar>,
    curvature: Loaded,
    /// As the device sees them.
    bounds: [Vec<f64>; 2],
    /// Where the latest step ended.
    x: Vec<f64>,
    is_settled: bool,
    is_stalled: bool,
}

impl Lm<'_> {
    /// Looks along a direction that `J'J` cannot resolve, where damped steps crawl or have ended. True if it moved.
    fn look_deeper(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        const LEAST_GAIN: f64 = 1e-9;
        self.steps += 1;
        let is_crawling = self.steps.is_multiple_of(50) && self.damped.has_pivot_below(WEAK * f64::EPSILON).any();
        let has_ended = !self.is_inaccurate() && self.damped.has_pivot_below(1e-8).any();
        if !(is_crawling || has_ended) || backend.epsilon() > f64::EPSILON {
            return Ok(false);
        }
        let routine = made(&mut self.in_basis, || CpuRoutine::new(&curvature(self.program, true)?))?;
        let active: Vec<_> = self.damped.active.iter().map(|active| active.any()).collect();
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
        let mut found = vec![value; damped::expansion_len(len) + 2];
        // The device may have rounded the point.
        backend.read(point.x, &mut x)?;
        backend.read(point.gradient, &mut found[1..=len])?;
        backend.run(self.curvature, &[point.x], &[], &mut found[1 + len..])?;
        for (lanes, values) in [(&mut self.damped.trial, &x), (&mut self.damped.found, &found)] {
            lanes.iter_mut().zip(values).for_each(|(lane, &value)| *lane = Lanes::splat(Scalar, value));
        }
        let moves = self.damped.consider().any();
        if moves {
            self.x = x;
        }
        let verdicts = self.damped.judge(None);
        self.is_settled = verdicts.converged.any();
        self.is_stalled = verdicts.stalled.any();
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
            self.damped.begin(Lanes::splat(Scalar, 0.0).equals(0.0), [lower, upper, &x], 0, FIRST_DAMPING);
            if !self.consider(backend, state.current, state.value)? {
                return Ok(false);
            }
        }
        while !self.is_stalled && !state.is_out_of_time() {
            self.damped.propose();
            x.iter_mut().zip(&self.damped.trial).for_each(|(x, trial)| *x = trial.sum());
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
