//! The runs of the methods, in the order in which they are tried, and what the solve is called in the end.

use super::augmented_lagrangian::AugmentedLagrangian;
use super::context::{Context, Flow, Stop};
use super::interior_point::{Preset, mehrotra, nonlinear};
use super::refinement::refine;
use super::scaled::Scaled;
use super::working_set;
use crate::derivatives::work;
use crate::error::Result;
use crate::linalg::largest;
use crate::options::{Method, Options};
use crate::termination::{Comparison, KktPoint, Status, perturbed};

/// The interior-point method takes over from the augmented Lagrangian once that has taken as long as so many
/// factorisations, but within these limits on its iterations.
const TAKEOVER_FACTORIZATIONS: f64 = 100.0;
const FIRST_ORDER_BUDGETS: [f64; 2] = [20.0, 2000.0];
/// A start so much wider than the usual one finds a ray that the usual one crawls towards.
const WIDE: f64 = 1e3;
/// As a fall-back, the working-set method gets so many iterations times variables and constraints, up to a limit.
const WORKING_SET_WORK: usize = 100_000;
const WORKING_SET_ITERATIONS: usize = 500;
/// With no more variables and constraints than this, further starts cost little.
const SMALL: usize = 200;
/// The relative moves off a start whose slope is infinite, and off one that is stationary.
const OFF_SINGULARITY: f64 = 1e-6;
const OFF_STATIONARY: f64 = 1e-2;
/// A further solution must gain this share of the objective to replace the first.
const WORTHWHILE: f64 = 1e-6;
/// Perturbed start `k` is moved by `k^2` times this share.
const PERTURBATION: f64 = 0.1;
/// The working-set method looks for a feasible start so many times, from points that are moved by this share.
const FEASIBILITY_TRIES: u64 = 3;
const FEASIBILITY_PERTURBATION: f64 = 0.3;

#[derive(Clone, Copy, Debug)]
enum Attempt {
    AugmentedLagrangian {
        budget: u64,
    },
    /// See [`mehrotra::solve`].
    Mehrotra {
        width: f64,
    },
    Nonlinear(Preset),
    WorkingSet {
        budget: u64,
    },
}

/// Where an attempt starts.
#[derive(Clone, Copy, Debug)]
enum Origin {
    Start,
    /// The start, moved at random to break its symmetries.
    Perturbed(u64),
    Best,
    /// Where the last attempt ended. The units that suit it may be far from those of the start.
    LastEnd,
}

pub struct Attempts<'a> {
    options: &'a Options,
    /// `None` unless a method that factorises may run.
    scaled: Option<&'a mut Scaled>,
    augmented_lagrangian: AugmentedLagrangian<'a>,
    start: Vec<f64>,
    list: Vec<(Attempt, Origin)>,
}

impl<'a> Attempts<'a> {
    /// `methods` are those that may run, the main one first.
    pub fn new(
        context: &mut Context,
        methods: &[Method],
        mut scaled: Option<&'a mut Scaled>,
        augmented_lagrangian: AugmentedLagrangian<'a>,
        options: &'a Options,
    ) -> Self {
        // No method can start where a slope is infinite, as that of `sqrt(x)` is at 0.
        let shift = if largest(&context.start.gradient).is_finite() { 0.0 } else { OFF_SINGULARITY };
        let start = perturbed(&context.functions.bounds, &context.start.x, shift, 0);
        let list = match &mut scaled {
            Some(_) if methods == [Method::Wsm] => vec![(Attempt::WorkingSet { budget: u64::MAX }, Origin::Start)],
            Some(scaled) => interior_point_attempts(context, scaled, methods, &start),
            None => [Origin::Start, Origin::Best, Origin::Perturbed(1)]
                .map(|origin| (Attempt::AugmentedLagrangian { budget: u64::MAX }, origin))
                .into(),
        };
        Self { options, scaled, augmented_lagrangian, start, list }
    }

    /// Leaves the point to return in `context.best`.
    pub fn carry_out(&mut self, context: &mut Context) -> Result<Status> {
        context.monitor.note_method(self.reported_method());
        match self.try_each(context) {
            Err(Stop::Failed(error)) => return Err(error),
            Err(Stop::Budget(status)) => return Ok(status),
            Err(Stop::Unbounded) => return Ok(Status::Unbounded),
            Err(Stop::Infeasible) | Ok(()) => {}
        }
        Ok(match context.certificate.take() {
            _ if context.best.passes() => {
                context.prefer_better_start();
                Status::Converged
            }
            Some(certificate) if !context.has_feasible => {
                context.best = certificate;
                Status::Infeasible
            }
            _ => context.monitor.exhausted().unwrap_or(Status::Stalled),
        })
    }

    fn reported_method(&self) -> Method {
        if self.options.method.handles_constraints() { self.options.method } else { Method::Penalty }
    }

    fn try_each(&mut self, context: &mut Context) -> Flow {
        if context.best.passes() {
            self.leave_stationary_start(context)?;
            refine(context, self.scaled.as_deref_mut())?;
        }
        let mut last_end = self.start.clone();
        for (attempt, origin) in std::mem::take(&mut self.list) {
            if context.best.passes() {
                break;
            }
            let x = match origin {
                Origin::Start => self.start.clone(),
                Origin::Perturbed(seed) => {
                    perturbed(&context.functions.bounds, &self.start, PERTURBATION * (seed * seed) as f64, seed)
                }
                Origin::Best => context.best.x.clone(),
                Origin::LastEnd => last_end,
            };
            log::debug!("iteration {}: trying {attempt:?} from {origin:?}", context.monitor.iterations);
            let mut flow = self.attempt(context, attempt, &x);
            last_end = context.latest.x.clone();
            if !(context.has_feasible || context.best.passes() || flow.as_ref().is_err_and(Stop::is_final)) {
                let x = if matches!(flow, Err(Stop::Unbounded)) { x } else { context.best.x.clone() };
                flow = self.find_feasible(context, &x).and(flow);
            }
            match flow {
                Err(Stop::Failed(_)) => return flow,
                _ if context.best.passes() => {}
                Err(Stop::Budget(_)) => return flow,
                Err(Stop::Unbounded) if context.has_feasible => return flow,
                _ if context.certificate.is_some() && !context.has_feasible && context.functions.has_linear_rows => {
                    break;
                }
                _ => {}
            }
            if let Some(acceptable) = context.acceptable.take().filter(|_| !context.best.passes()) {
                context.best = acceptable;
            }
            refine(context, self.scaled.as_deref_mut())?;
        }
        if context.best.passes() && context.may_be_saddle {
            let x = perturbed(&context.functions.bounds, &context.best.x, OFF_STATIONARY, 0);
            self.look_further(context, Attempt::Nonlinear(Preset::STANDARD), &x)?;
        }
        if context.best.passes() && self.is_worth_second_path(context) {
            return self.look_further(context, Attempt::Nonlinear(Preset::SECOND_PATH), &self.start.clone());
        }
        Ok(())
    }

    /// Which local minimum an interior-point method finds depends on its first barrier. Where the problem has shown that
    /// it is not convex and a second solve costs little, two paths find the least one more often.
    fn is_worth_second_path(&self, context: &Context) -> bool {
        let is_cold = context.baseline.x == context.start.x;
        let is_cheap = |scaled: &Scaled| scaled.kkt.work() * context.monitor.iterations as f64 <= work::UNNOTICED;
        let has_choice = self.options.method == Method::Auto && context.functions.objective_degree > 0;
        is_cold && has_choice && context.is_nonconvex && self.scaled.as_deref().is_some_and(is_cheap)
    }

    /// Makes one more attempt after a solution has been found, which stands unless this finds a better one.
    fn look_further(&mut self, context: &mut Context, attempt: Attempt, x: &[f64]) -> Flow {
        let solution = std::mem::replace(&mut context.best, context.start.clone());
        context.best.gain = Some(Comparison { measured: f64::INFINITY, allowed: 0.0 });
        let ceiling = context.replace_ceiling(f64::INFINITY);
        let is_better = |best: &KktPoint| {
            best.passes() && best.objective < solution.objective - WORTHWHILE * solution.objective.abs()
        };
        let mut flow = context.visit(x, &solution.y).and_then(|()| self.attempt(context, attempt, x));
        if flow.is_ok() && is_better(&context.best) {
            flow = refine(context, self.scaled.as_deref_mut());
        }
        let is_unbounded = matches!(flow, Err(Stop::Unbounded));
        if !(is_better(&context.best) || is_unbounded) {
            context.best = solution;
            context.replace_ceiling(ceiling);
        }
        if is_unbounded || matches!(flow, Err(Stop::Failed(_))) { flow } else { Ok(()) }
    }

    /// A start that passes may be a saddle, as 0 is for `x * y`. It stands unless a solve from nearby does better.
    fn leave_stationary_start(&mut self, context: &mut Context) -> Flow {
        let is_convex = self.list.iter().any(|(attempt, _)| matches!(attempt, Attempt::Mehrotra { .. }));
        if is_convex || context.functions.objective_degree <= 1 {
            return Ok(());
        }
        let x = perturbed(&context.functions.bounds, &self.start, OFF_STATIONARY, 0);
        self.look_further(context, self.list[0].0, &x)
    }

    fn attempt(&mut self, context: &mut Context, attempt: Attempt, x: &[f64]) -> Flow {
        context.method =
            if matches!(attempt, Attempt::WorkingSet { .. }) { Method::Wsm } else { self.reported_method() };
        match attempt {
            Attempt::AugmentedLagrangian { budget } => {
                self.augmented_lagrangian.solve(context, self.options, x, budget)
            }
            Attempt::Mehrotra { width } => {
                let scaled = self.rescaled(context, x);
                mehrotra::solve(context, scaled, width)
            }
            Attempt::Nonlinear(preset) => {
                let scaled = self.rescaled(context, x);
                nonlinear::solve(context, scaled, x, preset)
            }
            Attempt::WorkingSet { budget } => {
                self.rescaled(context, x);
                self.descend(context, x, budget)
            }
        }
    }

    fn rescaled(&mut self, context: &mut Context, x: &[f64]) -> &mut Scaled {
        let scaled = self.scaled.as_deref_mut().expect("an attempt that factorises is listed only if it can");
        context.monitor.precision = crate::options::Precision::F64;
        scaled.weight = if context.seeks_feasibility { 0.0 } else { 1.0 };
        scaled.rescale(context.functions, x);
        scaled
    }

    /// The working-set method, from a feasible point near `x`.
    fn descend(&mut self, context: &mut Context, x: &[f64], budget: u64) -> Flow {
        let mut x = x.to_vec();
        for seed in 1..=FEASIBILITY_TRIES {
            let Some(scaled) = &mut self.scaled else { break };
            scaled.weight = 1.0;
            if working_set::solve(context, scaled, &x, budget)? || self.options.method != Method::Wsm {
                break;
            }
            self.find_feasible(context, &x)?;
            x = match context.latest.is_feasible {
                true => context.latest.x.clone(),
                false => perturbed(&context.functions.bounds, &self.start, FEASIBILITY_PERTURBATION, seed),
            };
        }
        Ok(())
    }

    /// Minimises the squares of the violations. Only a final stop makes this an `Err`.
    fn find_feasible(&mut self, context: &mut Context, x: &[f64]) -> Flow {
        let has_hessian = self.scaled.as_ref().is_some_and(|scaled| scaled.has_hessian);
        let least_squares = match has_hessian {
            true => Attempt::Nonlinear(Preset::FEASIBILITY),
            false => Attempt::AugmentedLagrangian { budget: u64::MAX },
        };
        // Least squares are what shows infeasibility, but linear constraints are satisfied sooner as a linear program.
        let is_linear = has_hessian && context.functions.is_quadratic() && context.certificate.is_none();
        let linear_program = is_linear.then_some(Attempt::Mehrotra { width: 1.0 });
        log::debug!("iteration {}: seeking a feasible point", context.monitor.iterations);
        context.seeks_feasibility = true;
        let mut stop = None;
        for attempt in linear_program.into_iter().chain([least_squares]) {
            stop = self.attempt(context, attempt, x).err().filter(Stop::is_final);
            if context.is_at_goal() || stop.is_some() {
                break;
            }
        }
        context.seeks_feasibility = false;
        stop.map_or(Ok(()), Err)
    }
}

/// Nearly every solve ends in the first attempt.
fn interior_point_attempts(
    context: &mut Context,
    scaled: &mut Scaled,
    methods: &[Method],
    start: &[f64],
) -> Vec<(Attempt, Origin)> {
    let mut attempts = Vec::new();
    let size = scaled.bounds.len();
    let takes_over = methods[0] == Method::AugmentedLagrangian;
    if takes_over {
        let [least, most] = FIRST_ORDER_BUDGETS;
        let budget = (TAKEOVER_FACTORIZATIONS * (scaled.kkt.work() * work::DENSE + size as f64 * work::ENTRY)
            / work::ROUND_TRIP)
            .clamp(least, most) as u64;
        attempts.push((Attempt::AugmentedLagrangian { budget }, Origin::Start));
    }
    if context.functions.is_quadratic() && scaled.is_convex(context.functions, start) {
        attempts.extend([1.0, WIDE].map(|width| (Attempt::Mehrotra { width }, Origin::Start)));
    } else if takes_over {
        attempts.push((Attempt::Nonlinear(Preset::WARM), Origin::Best));
    }
    attempts.extend([Origin::Start, Origin::LastEnd].map(|origin| (Attempt::Nonlinear(Preset::STANDARD), origin)));
    if methods.contains(&Method::Wsm) && size <= WORKING_SET_WORK {
        let budget = (WORKING_SET_WORK / size).min(WORKING_SET_ITERATIONS) as u64;
        attempts.push((Attempt::WorkingSet { budget }, Origin::Best));
    }
    // With no objective the multipliers are 0, and the dual regularisation only damps the steps.
    let is_system = context.functions.objective_degree == 0 && !context.functions.has_linear_rows && !takes_over;
    attempts.insert(if is_system { 0 } else { attempts.len() }, (Attempt::Nonlinear(Preset::STIFF), Origin::Start));
    attempts.push((Attempt::Nonlinear(Preset::MULTIPLIERS), Origin::Perturbed(1)));
    if size <= SMALL && !context.functions.has_linear_rows {
        attempts.extend((2..=5).map(|seed| (Attempt::Nonlinear(Preset::STANDARD), Origin::Perturbed(seed))));
    }
    attempts
}
