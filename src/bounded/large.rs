//! The gain of a Newton step on a large box problem, and the look for a saddle.
//!
//! A sparse factorisation gives the gain exactly, and shows that the Hessian is positive definite. Where it costs too
//! much, conjugate gradients give a gain that grows towards the true one. Both add the diagonal of Coleman and Li
//! (1996), so that a variable gains only as far as its bound.

use super::gpu_products::GpuProducts;
use crate::backend::{Backend, Direction, State, Vector, vectors};
use crate::cpu::CpuBackend;
use crate::derivatives::{Derivatives, work};
use crate::error::Result;
use crate::linalg::{
    BandedHessian, ConjugateGradients, Equilibration, Factorization, HessianProduct, NewtonSystem, PROBE_COUNT,
    Truncation, largest, refined_step,
};
use crate::method::{LineSearch, made};
use crate::program::{Program, degrees};
use crate::progress::Monitor;
use crate::termination::{Checker, Comparison, Finding, GainScales, Occasion, Patience};

/// After so many steps the main method gets the point back.
const MAX_STEPS: usize = 30;
/// The shares of the Hessian's diagonal that are added in turn, until a singular matrix has a factor.
const DAMPINGS: [f64; 2] = [4.0 * f64::EPSILON, 1e-13];
/// With more damping than this, a factor no longer gives the gain.
const SLIGHT_DAMPING: f64 = 1e-9;
/// A start gets a first look with so many products, which shows a steep saddle far sooner than a factor would.
const FIRST_LOOK: usize = 20;
/// So narrow a band costs no more than the fewest conjugate gradients do.
const MAX_HALF_BANDWIDTH: usize = 2;
/// Conjugate gradients get at least so many products, and end at this share of the first residual.
const LEAST_PRODUCTS: usize = 2;
const FORCING: f64 = 1e-4;
/// Beyond a quadratic, equal starts often lead to a saddle, as they do in a factorisation. So many products show it.
const SYMMETRY_PRODUCTS: usize = 10;
/// The variables are scaled by up to so many rounds of equilibration, with this share of the products.
const ROUNDS: usize = 3;
const SCALING_SHARE: usize = 4;
/// Where the Hessian is indefinite, the damping grows by this factor until it has a factor, up to the limit. So many
/// inverse iterations then leave a direction that curves down.
const DAMPING_GROWTH: f64 = 4.0;
const MAX_DAMPING: f64 = 1e3;
const INVERSE_ITERATIONS: usize = 20;
/// The lengths that are tried along a direction of negative curvature, each a quarter of the last.
const ESCAPE_TRIALS: i32 = 10;

/// The Hessian's half bandwidth, if it is small.
pub fn narrow_band(program: &Program) -> Option<usize> {
    program.half_bandwidth().filter(|&half_bandwidth| half_bandwidth <= MAX_HALF_BANDWIDTH)
}

pub struct LargeExamination<'a, 'c, 'f> {
    checker: &'a mut Checker<'c, 'f>,
    derivatives: &'a Derivatives,
    products: HessianProduct,
    system: NewtonSystem,
    cg: Option<ConjugateGradients>,
    equilibration: Option<Equilibration>,
    /// A direction of negative curvature that a factor has found at the point.
    way_down: Option<Vector>,
    may_step: bool,
    /// A GPU, while it is at the point. Its products are set up when they are first needed.
    gpu: Option<(&'a mut dyn Backend, &'a mut State)>,
    gpu_products: Option<GpuProducts<'a>>,
}

impl<'a, 'c, 'f> LargeExamination<'a, 'c, 'f> {
    /// Takes the memory of the main method, which has to begin again if the solve goes on.
    pub fn new(
        checker: &'a mut Checker<'c, 'f>,
        derivatives: &'a Derivatives,
        may_step: bool,
        gpu: Option<(&'a mut dyn Backend, &'a mut State)>,
    ) -> Result<Self> {
        checker.release_method();
        let products = HessianProduct::new(checker.cpu, derivatives.hessian_product())?;
        let [scale, shift, direction] = vectors(checker.cpu)?;
        checker.cpu.values_mut(scale).fill(1.0);
        let system = NewtonSystem { scale, shift, direction, typical: 1.0 };
        Ok(Self {
            checker,
            derivatives,
            products,
            system,
            cg: None,
            equilibration: None,
            way_down: None,
            may_step,
            gpu,
            gpu_products: None,
        })
    }

    /// A check may take `budget` work. Once it has failed, each step may take `step_budget`. `None` if the point is not
    /// stationary and has no factor, since a few conjugate gradients then prove nothing.
    pub fn run(
        mut self,
        monitor: &mut Monitor,
        occasion: Occasion,
        mut budget: f64,
        step_budget: f64,
    ) -> Result<Option<Finding>> {
        if monitor.iterations == 0 && self.checker.state.measures.gradient_norm == 0.0 {
            self.set_shift(0.0);
            if self.escape(FIRST_LOOK, self.scales(false).allowed_at_last(0.0))? {
                return Ok(Some(self.leave_saddle(monitor)));
            }
        }
        let mut patience = Patience::default();
        let mut comparison = Comparison::default();
        let mut is_progress = true;
        for count in 0..MAX_STEPS {
            let is_exact = self.solve_by_factor(budget)?;
            if !is_exact && occasion != Occasion::Stationary {
                return Ok((count > 0).then_some(Finding::Unfinished(comparison)));
            }
            let product_count = (budget / work::product(self.checker.cpu.len(), self.derivatives.program())) as usize;
            if !is_exact {
                self.solve_by_products(product_count)?;
            }
            let scales = self.scales(is_exact);
            let gain = self.gain();
            let at_last = Comparison { measured: gain, allowed: scales.allowed_at_last(0.0) };
            comparison = if is_exact { Comparison { measured: gain, allowed: scales.allowed() } } else { at_last };
            log::debug!("a Newton step would gain {gain:.1e} of {scales:?}, by a factor: {is_exact}");
            let before = scales.value;
            if comparison.passes() || !is_progress || !self.search()? {
                let is_saddle =
                    (!is_exact || self.way_down.is_some()) && self.escape(product_count, at_last.allowed)?;
                let settled = Finding::Settled(if comparison.passes() { comparison } else { at_last });
                return Ok(Some(if is_saddle { self.leave_saddle(monitor) } else { settled }));
            }
            if !(self.may_step && self.checker.step_to_trial(monitor)) {
                break;
            }
            is_progress = patience.allows(gain, before - self.checker.state.value, &scales);
            budget = step_budget;
            (self.gpu, self.gpu_products) = (None, None);
        }
        Ok(Some(Finding::Unfinished(comparison)))
    }

    fn leave_saddle(&mut self, monitor: &mut Monitor) -> Finding {
        if self.may_step {
            self.checker.step_to_trial(monitor);
        }
        Finding::Unfinished(Comparison { measured: f64::INFINITY, allowed: 0.0 })
    }

    /// Leaves out the active variables, and adds `damping` times the scale to the others.
    fn set_shift(&mut self, damping: f64) {
        let here = self.checker.state.current;
        let scale = self.system.scale;
        self.checker.cpu.rewrite(self.system.shift, |cpu, i| {
            let [x, slope, scale] = [here.x, here.gradient, scale].map(|vector| cpu.values(vector)[i]);
            let barrier = cpu.bounds().barrier_curvature(i, x, slope);
            if cpu.is_active(here, i) || !barrier.is_finite() { -1.0 } else { barrier + damping * scale }
        });
    }

    /// False if a factor costs more than `budget`, or the Hessian is not positive definite.
    fn solve_by_factor(&mut self, budget: f64) -> Result<bool> {
        let Checker { cpu, state, .. } = self.checker;
        let (len, program) = (cpu.len(), self.derivatives.program());
        if let Some(half_bandwidth) = program.and_then(narrow_band) {
            let mut band = BandedHessian::new(len, half_bandwidth);
            band.update(*cpu, state, &self.products, &mut self.system)?;
            return self.solve_with_damping(&mut band);
        }
        let is_dear = || work::analysis(len, program) > budget || self.derivatives.least_hessian_work() > budget;
        if !self.derivatives.is_hessian_analysed() && is_dear() {
            return Ok(false);
        }
        let hessian = self.derivatives.sparse_hessian()?;
        // A factor that the main method has used costs one more of its steps.
        let hessian = hessian.filter(|own| own.has_factor() || own.update_work + own.solve_work <= budget);
        let Some(mut hessian) = hessian else { return Ok(false) };
        hessian.update(*cpu, state, &self.products, &mut self.system)?;
        let is_definite = self.solve_with_damping(&mut *hessian)?;
        if is_definite {
            self.refine_direction(&mut |vector| hessian.solve_again(vector));
        }
        Ok(is_definite)
    }

    /// Recovers what the factor has lost to rounding and to the damping.
    fn refine_direction(&mut self, solve: &mut dyn FnMut(&[f64]) -> Vec<f64>) {
        let allowed = self.scales(true).allowed();
        self.set_shift(0.0);
        let NewtonSystem { scale, shift, direction, .. } = self.system;
        let Checker { cpu, state, .. } = self.checker;
        let [diagonal, shift] = [scale, shift].map(|vector| cpu.values(vector).to_vec());
        let on_free = |entry: &dyn Fn(usize) -> f64| -> Vec<f64> {
            shift.iter().enumerate().map(|(i, &shift)| if shift < 0.0 { 0.0 } else { entry(i) }).collect()
        };
        let gradient = on_free(&|i| cpu.values(state.current.gradient)[i]);
        let mut times = |vector: &[f64]| {
            cpu.values_mut(direction).copy_from_slice(vector);
            let product = self.products.times(*cpu, state, direction).expect("the CPU's routines do not fail");
            on_free(&|i| cpu.values(product)[i] + shift[i] * vector[i])
        };
        let (step, _) = refined_step(&gradient, &mut times, diagonal, solve, allowed);
        cpu.values_mut(direction).copy_from_slice(&step);
    }

    fn solve_with_damping(&mut self, factor: &mut dyn Factorization) -> Result<bool> {
        for damping in DAMPINGS {
            self.set_shift(damping);
            if factor.solve(self.checker.cpu, &self.checker.state, self.system)? {
                return Ok(true);
            }
        }
        let mut damping = DAMPINGS[DAMPINGS.len() - 1];
        while damping < MAX_DAMPING && !self.checker.state.is_out_of_time() {
            damping *= DAMPING_GROWTH;
            self.set_shift(damping);
            if factor.solve(self.checker.cpu, &self.checker.state, self.system)? {
                self.way_down = Some(self.inverse_iteration(factor)?);
                return Ok(damping <= SLIGHT_DAMPING);
            }
        }
        Ok(false)
    }

    /// The direction of least curvature, relative to the scales, from the factor as it is.
    fn inverse_iteration(&mut self, factor: &mut dyn Factorization) -> Result<Vector> {
        let pull = self.random_pull()?;
        let cpu = &mut *self.checker.cpu;
        let [scale, shift] = [self.system.scale, self.system.shift].map(|vector| cpu.values(vector));
        let mut force: Vec<_> =
            cpu.values(pull).iter().zip(shift).map(|(pull, &shift)| if shift < 0.0 { 0.0 } else { -pull }).collect();
        let mut direction = Vec::new();
        for _ in 0..INVERSE_ITERATIONS {
            direction = factor.solve_again(&force);
            let length = largest(&direction);
            force = direction.iter().zip(scale).map(|(entry, scale)| scale * entry / length).collect();
        }
        cpu.write(pull, &direction)?;
        Ok(pull)
    }

    /// A stand-in for the gradient, which pulls a variable on a bound into the box.
    fn random_pull(&mut self) -> Result<Vector> {
        let Checker { cpu, state, .. } = self.checker;
        let pull = cpu.vector()?;
        let mut random = fastrand::Rng::with_seed(0);
        cpu.rewrite(pull, |cpu, i| {
            let weight = (0.5 + 0.5 * random.f64()) * cpu.values(self.system.scale)[i].sqrt();
            match cpu.values(state.current.x)[i] {
                x if x == cpu.bounds().lower[i] => -weight,
                x if x == cpu.bounds().upper[i] || random.bool() => weight,
                _ => -weight,
            }
        });
        Ok(pull)
    }

    fn solve_by_products(&mut self, product_count: usize) -> Result<()> {
        let rounds = ROUNDS.min(product_count / (SCALING_SHARE * PROBE_COUNT));
        if let Some((backend, state)) = self.gpu.take() {
            self.gpu_products = Some(GpuProducts::new(backend, state, self.derivatives)?);
        }
        let Checker { cpu, state, .. } = self.checker;
        match &mut self.gpu_products {
            _ if rounds == 0 => {}
            Some(gpu) => gpu.rescale(cpu, &mut self.system, rounds)?,
            None => {
                let spare = made(&mut self.cg, || ConjugateGradients::new(*cpu))?.vectors;
                let equilibration = made(&mut self.equilibration, || Equilibration::new(*cpu, true))?;
                for _ in 0..rounds {
                    self.system.typical =
                        equilibration.rescale(*cpu, state, &self.products, self.system.scale, spare)?;
                }
            }
        }
        self.set_shift(0.0);
        self.conjugate_gradients(self.checker.state.current.gradient, product_count / 2).map(drop)
    }

    /// Returns a direction with no positive curvature, if they meet one.
    fn conjugate_gradients(&mut self, gradient: Vector, product_count: usize) -> Result<Option<Vector>> {
        let Checker { cpu, state, .. } = self.checker;
        let truncation = Truncation { forcing: FORCING, products: product_count.max(LEAST_PRODUCTS) };
        if let Some(gpu) = &mut self.gpu_products
            && gpu.solve(cpu, (self.system, gradient), truncation)?
        {
            return Ok(None);
        }
        let cg = made(&mut self.cg, || ConjugateGradients::new(*cpu))?;
        let end = cg.solve(*cpu, state, &self.products, None, (self.system, gradient), truncation)?;
        let [_, search] = cg.vectors;
        Ok(end.filter(|end| end.is_indefinite).map(|_| search))
    }

    fn free_sum(&self, term: impl Fn(usize) -> f64) -> f64 {
        let shifts = self.checker.cpu.values(self.system.shift).iter().enumerate();
        shifts.filter(|(_, shift)| **shift >= 0.0).map(|(i, _)| term(i)).sum()
    }

    fn gain(&self) -> f64 {
        let Checker { cpu, state, .. } = &*self.checker;
        let [gradient, direction] = [state.current.gradient, self.system.direction].map(|vector| cpu.values(vector));
        0.5 * self.free_sum(|i| gradient[i] * direction[i]).abs()
    }

    /// The Hessian's diagonal is known if `is_exact`, and otherwise the gradient's probes stand in.
    fn scales(&self, is_exact: bool) -> GainScales {
        let Checker { cpu, state, baseline, probed_terms, .. } = &*self.checker;
        let [x, gradient, diagonal] =
            [state.current.x, state.current.gradient, self.system.scale].map(|v| cpu.values(v));
        let decrease = baseline.value - state.value;
        let terms = |size: &dyn Fn(usize) -> f64| match is_exact {
            true => self.free_sum(|i| 0.5 * diagonal[i] * size(i).powi(2)),
            false => probed_terms.min(decrease),
        };
        GainScales {
            value: state.value,
            decrease,
            linear_terms: self.free_sum(|i| (gradient[i] * x[i]).abs()),
            quadratic_terms: terms(&|i| x[i]),
            start_terms: terms(&|i| baseline.size(i, x[i])),
        }
    }

    /// Whether a better point lies along the direction. It is then the trial point.
    fn search(&mut self) -> Result<bool> {
        let Checker { cpu, state, .. } = self.checker;
        let mut search = LineSearch::new(*cpu, state, Direction::Stored(self.system.direction), 0.0);
        Ok(search.run_twice(*cpu, state)?.is_some())
    }

    /// Whether a direction of negative curvature gains more than `least`. The point is then the trial point.
    fn escape(&mut self, product_count: usize, least: f64) -> Result<bool> {
        if let Some(way_down) = self.way_down.take()
            && self.falls_along(way_down, least)?
        {
            return Ok(true);
        }
        let pull = self.random_pull()?;
        let is_quadratic = self.derivatives.program().is_some_and(|program| degrees(program).0 <= 2);
        let least_products = if is_quadratic { LEAST_PRODUCTS } else { SYMMETRY_PRODUCTS };
        let way_down = self.conjugate_gradients(pull, least_products.max(product_count / 2))?;
        way_down.map_or(Ok(false), |way_down| self.falls_along(way_down, least))
    }

    fn falls_along(&mut self, search: Vector, least: f64) -> Result<bool> {
        let Checker { cpu, state, baseline, .. } = self.checker;
        let here = state.current;
        let radius = |i: usize| Some(cpu.values(here.x)[i].abs().max(baseline.x[i].abs())).filter(|&size| size > 0.0);
        let reach = largest(cpu.values(search).iter().enumerate().map(|(i, step)| step / radius(i).unwrap_or(1.0)));
        for length in (0..ESCAPE_TRIALS).flat_map(|k| [1.0, -1.0].map(|sign| sign * 0.25_f64.powi(k) / reach)) {
            let along = |cpu: &CpuBackend, i: usize| cpu.values(here.x)[i] + length * cpu.values(search)[i];
            cpu.rewrite(state.trial.x, |cpu, i| cpu.bounds().nearest(i, along(cpu, i)));
            state.evaluations += 1;
            let trial = cpu.evaluate(state.trial, 0.0)?;
            if trial.is_finite() && state.value - trial.value > least {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
