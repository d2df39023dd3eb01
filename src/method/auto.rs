//! The default: `lbfgs` and `newton` in turns, whose lengths follow from counted work and from progress.
//!
//! `lbfgs` starts, since it needs no set-up and solves most problems. It keeps its turn while it has cost less than
//! `newton` would, or is about to finish. After that, the turn goes to the method that last gained more for its work,
//! but neither falls far behind the other in work. A method that stalls hands over at once.
//!
//! Two structures open otherwise. A sum of squares in a few variables opens with `lm`, whose steps are the least likely
//! to end on a plateau. A large Hessian that is diagonal, or sparse and Laplacian-like, opens with `newton`.
//!
//! If `lbfgs` keeps its turn and has far to go, it gets a unit for each variable. On a sparse problem, it also learns
//! units from its own steps.

use super::lbfgs::Lbfgs;
use super::lm::Lm;
use super::newton::{Newton, Sparsity, has_few_terms, least_work};
use super::scaling::{SCALING_PRODUCTS, Scaler, Scaling};
use super::secant_scaling::SecantScaler;
use super::stepper::{Setting, Stepper, made};
use crate::backend::{Backend, State};
use crate::derivatives::work::{self, NEWTON_STEPS};
use crate::error::Result;
use crate::options::Method;

/// `lm` goes on while so many of its steps take the objective down to this share.
const FIT_REVIEW_STEPS: u64 = 1000;
const FIT_REDUCTION: f64 = 0.999;
/// The evaluations before `lbfgs` is first reviewed.
const FIRST_REVIEW: u64 = 40;
/// The same, for a `newton` that has only plain conjugate gradients to offer.
const LATE_REVIEW: u64 = 1000;
/// The steps before `newton` is first reviewed, if it opens.
const OPENING_STEPS: u32 = 30;
/// A turn of `newton` is dear if it costs so many times the work so far. A cheap one runs its course past saddles too,
/// since its first steps gain little while the damping settles.
const DEAR_TURN: f64 = 2.0;
/// A method that has had so many times the work of the other gives way, whatever it gains.
const MOST_LEAD: f64 = 16.0;
/// `lbfgs` is scaled once it is forecast to need so many times the work of that.
const SCALING_PAYBACK: f64 = 2.0;
/// The units are renewed each time that the evaluations have grown by this factor.
const SCALING_GROWTH: u64 = 3;
/// With no more variables than this, `newton` soon takes over a problem that is badly scaled.
const SMALL: usize = 200;
/// From so many variables on, the two methods do not hold all their memory at the same time.
const LARGE: usize = 250_000;

/// Where a method stood at its last review.
#[derive(Clone, Copy)]
struct Mark {
    value: f64,
    gradient_norm: f64,
    work: f64,
}

/// How much the objective fell for each unit of work, and how much the logarithm of the gradient's norm did.
#[derive(Clone, Copy, Default)]
struct Pace {
    gain: f64,
    rate: f64,
}

pub struct Auto<'a> {
    setting: Setting<'a>,
    /// `lm` and its steps so far, while it opens a fit.
    fit: Option<(Lm, u64)>,
    /// `None` while it is `newton`'s turn.
    lbfgs: Option<Lbfgs>,
    newton: Option<Newton<'a>>,
    /// The evaluations of `lbfgs` in all its turns, their number at its next review, and the work of each.
    evaluations: u64,
    next_review: u64,
    trial_work: f64,
    /// The work at which `newton` is next reviewed, and the same if its steps are dear and meet an indefinite Hessian.
    newton_review: f64,
    early_review: Option<f64>,
    /// The steps that it has left before any review, if it opened.
    opening_steps: u32,
    /// The least value and gradient norm of this turn.
    value: f64,
    gradient_norm: f64,
    mark: Mark,
    /// The pace of the waiting method, before its last review.
    rival: Pace,
    scaler: Option<Scaler>,
    /// Made at the first step of `lbfgs`, if it `learns_units`.
    secant_scaler: Option<SecantScaler>,
    learns_units: bool,
    scaling: Option<Scaling>,
    /// The evaluations from which the units are next sought.
    next_scaling: u64,
}

impl<'a> Auto<'a> {
    pub fn new(backend: &mut dyn Backend, setting: Setting<'a>) -> Result<Self> {
        let value = f64::INFINITY;
        let gradient_norm = f64::INFINITY;
        let is_fit = setting.derivatives.is_small_fit();
        // `newton` has better means for a band or a grid.
        let learns_units = backend.takes_units()
            && backend.len() > SMALL
            && setting.program().is_some_and(has_few_terms)
            && matches!(Sparsity::of(backend.len(), setting), Sparsity::Sparse | Sparsity::General);
        Ok(Self {
            setting,
            fit: if is_fit { Some((Lm::new(backend, setting)?, 0)) } else { None },
            lbfgs: Some(Lbfgs::new(backend, setting.history)?),
            newton: None,
            evaluations: 0,
            next_review: FIRST_REVIEW / 2,
            trial_work: 0.0,
            newton_review: 0.0,
            early_review: None,
            opening_steps: 0,
            value,
            gradient_norm,
            mark: Mark { value, gradient_norm, work: 0.0 },
            rival: Pace { gain: f64::INFINITY, rate: f64::INFINITY },
            scaler: None,
            secant_scaler: None,
            learns_units,
            scaling: None,
            next_scaling: 0,
        })
    }

    fn newton(&mut self, backend: &mut dyn Backend) -> Result<&mut Newton<'a>> {
        made(&mut self.newton, || Newton::new(backend, self.setting))
    }

    /// The work of `lbfgs` and of `newton` so far.
    fn work(&self) -> [f64; 2] {
        [self.evaluations as f64 * self.trial_work, self.newton.as_ref().map_or(0.0, Newton::work)]
    }

    /// The early review, if `newton` has met an indefinite Hessian since its last. It is then not about to finish, and
    /// a small gradient may only mean a saddle.
    fn review_at_saddle(&self) -> Option<f64> {
        self.early_review.filter(|_| self.newton.as_ref().is_some_and(|newton| newton.was_indefinite))
    }

    /// Sets the mark and the next review. Returns the pace since the last mark.
    fn take_stock(&mut self, backend: &mut dyn Backend) -> Result<Pace> {
        if self.trial_work == 0.0 {
            self.trial_work = work::trial(backend.len(), self.setting.program());
        }
        let work = self.work()[usize::from(self.lbfgs.is_none())];
        if self.lbfgs.is_some() {
            self.next_review = FIRST_REVIEW.max(self.evaluations + self.evaluations / 2);
        } else {
            let newton = self.newton(backend)?;
            newton.was_indefinite = false;
            let step = newton.step_work(backend.len(), f64::INFINITY)?.unwrap_or(f64::INFINITY);
            let lbfgs_work = self.work()[0].max(FIRST_REVIEW as f64 * self.trial_work);
            // Time to finish in, unless its steps are far too dear for that.
            let to_finish = 3.0 * NEWTON_STEPS * step;
            let allowance = if NEWTON_STEPS * step <= 4.0 * lbfgs_work { to_finish } else { 0.0 };
            let spent = lbfgs_work.max(work);
            self.newton_review = work + allowance.max(0.25 * spent);
            self.early_review = (to_finish > DEAR_TURN * spent).then_some(work + 0.25 * spent);
        }
        let old =
            std::mem::replace(&mut self.mark, Mark { value: self.value, gradient_norm: self.gradient_norm, work });
        let spent = work - old.work;
        Ok(Pace { gain: (old.value - self.value) / spent, rate: (old.gradient_norm / self.gradient_norm).ln() / spent })
    }

    /// Whether the turn should pass to the other method.
    fn review(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        let is_indefinite = self.review_at_saddle().is_some();
        let pace @ Pace { gain, rate } = self.take_stock(backend)?;
        let [lbfgs_work, newton_work] = self.work();
        let passes = if self.lbfgs.is_none() {
            (gain <= self.rival.gain && (rate <= self.rival.rate || is_indefinite))
                || newton_work > MOST_LEAD * lbfgs_work
        } else {
            // The forecast is rough, so it counts for no more than twice what has been spent.
            let at_stake = ((self.gradient_norm / state.goal).ln().max(1.0) / rate).min(2.0 * lbfgs_work);
            let passes = (gain <= self.rival.gain || lbfgs_work > MOST_LEAD * newton_work)
                && at_stake >= least_work(backend.len(), self.setting)
                && (self.newton(backend)?.step_work(backend.len(), at_stake / NEWTON_STEPS)?.is_some()
                    || (self.evaluations >= LATE_REVIEW && at_stake == 2.0 * lbfgs_work));
            if !passes {
                self.scale(backend, state, at_stake)?;
            }
            passes
        };
        if passes {
            self.rival = pace;
        }
        Ok(passes)
    }

    /// Gives `lbfgs` units for the variables, if they differ and the work that is `at_stake` repays finding them.
    fn scale(&mut self, backend: &mut dyn Backend, state: &mut State, at_stake: f64) -> Result<()> {
        let len = backend.len();
        if let Some(lbfgs) = &mut self.lbfgs
            && self.evaluations >= self.next_scaling
            && backend.takes_units()
            && len > SMALL
            && at_stake >= SCALING_PAYBACK * SCALING_PRODUCTS as f64 * work::product(len, self.setting.program())
        {
            let scaler = made(&mut self.scaler, || Scaler::new(backend, self.setting))?;
            let found = scaler.find(backend, state, self.setting, lbfgs.curvature())?;
            found.into_iter().for_each(|scaling| lbfgs.rescale(scaling));
            self.scaling = found.or(self.scaling);
            // Units that suited an early point can do harm near the solution.
            self.next_scaling = if found.is_some() { SCALING_GROWTH * self.evaluations } else { u64::MAX };
        }
        Ok(())
    }

    /// Learns from the step that `lbfgs` has just taken, and gives it any better units.
    fn learn_units(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<()> {
        if let Some(lbfgs) = &mut self.lbfgs
            && let Some(s_dot_y) = lbfgs.s_dot_y
        {
            let scaler = made(&mut self.secant_scaler, || SecantScaler::new(backend))?;
            if let Some(scaling) = scaler.learn(backend, state, self.setting, s_dot_y, self.scaling)? {
                lbfgs.rescale(scaling);
                self.scaling = Some(scaling);
            }
        }
        Ok(())
    }

    /// `lbfgs` is slow on a Laplacian-like Hessian, and pins more variables to the bounds than `newton` can quickly free.
    /// On a diagonal one, a Newton step costs little more than its own.
    fn open_by_structure(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<()> {
        if self.newton(backend)?.is_preferred(backend, state)? {
            self.pass_turn(backend, state)?;
            self.opening_steps = OPENING_STEPS;
        }
        Ok(())
    }

    fn pass_turn(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<()> {
        self.settle(backend, state)?;
        self.fit = None;
        self.opening_steps = 0;
        let mut pairs = self.setting.history;
        if backend.len() >= LARGE {
            backend.release_history();
            self.newton.iter_mut().filter(|_| self.lbfgs.is_none()).for_each(|newton| newton.rest(backend));
            // A back end keeps the vectors that `newton` takes, and the pairs have to fit beside them.
            pairs = pairs.min(5);
        }
        self.lbfgs = if self.lbfgs.is_some() { None } else { Some(Lbfgs::new(backend, pairs)?) };
        self.lbfgs.iter_mut().zip(self.scaling).for_each(|(lbfgs, scaling)| lbfgs.rescale(scaling));
        self.value = state.value;
        self.gradient_norm = state.measures.gradient_norm;
        self.take_stock(backend).map(drop)
    }
}

impl Stepper for Auto<'_> {
    fn method(&self) -> Method {
        match (&self.fit, &self.lbfgs) {
            (Some(_), _) => Method::Lm,
            (None, Some(_)) => Method::Lbfgs,
            (None, None) => Method::Newton,
        }
    }

    fn step(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        if let Some((lm, steps)) = &mut self.fit {
            *steps += 1;
            if *steps % FIT_REVIEW_STEPS != 1
                || state.value < FIT_REDUCTION * std::mem::replace(&mut self.value, state.value)
            {
                return lm.step(backend, state);
            }
            self.pass_turn(backend, state)?;
        } else if self.evaluations == 0
            && self.newton.is_none()
            && Sparsity::of(backend.len(), self.setting) != Sparsity::General
        {
            self.open_by_structure(backend, state)?;
        }
        let is_due = match self.lbfgs {
            Some(_) => self.evaluations >= self.next_review,
            None if self.opening_steps > 0 => {
                self.opening_steps -= 1;
                false
            }
            None => self.work()[1] >= self.review_at_saddle().unwrap_or(self.newton_review),
        };
        if is_due && self.review(backend, state)? {
            self.pass_turn(backend, state)?;
        }
        let before = state.evaluations;
        let moved = match &mut self.lbfgs {
            Some(lbfgs) => lbfgs.step(backend, state).inspect(|_| self.evaluations += state.evaluations - before)?,
            None => self.newton(backend)?.step(backend, state)?,
        };
        if moved && self.learns_units {
            self.learn_units(backend, state)?;
        }
        self.value = self.value.min(state.value);
        self.gradient_norm = self.gradient_norm.min(state.measures.gradient_norm);
        Ok(moved)
    }

    fn settle(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        self.newton.as_mut().map_or(Ok(false), |newton| newton.settle(backend, state))
    }

    fn is_inaccurate(&self) -> bool {
        self.fit.as_ref().is_some_and(|(lm, _)| lm.is_inaccurate())
    }

    fn needs_cpu(&self) -> bool {
        self.lbfgs.is_none() && self.newton.as_ref().is_some_and(Newton::needs_cpu)
    }

    fn patience(&self, useful_steps: u64) -> u64 {
        match (&self.lbfgs, &self.newton) {
            (Some(lbfgs), _) => lbfgs.patience(useful_steps),
            (None, newton) => newton.as_ref().map_or(0, |newton| newton.patience(useful_steps)),
        }
    }

    fn change_course(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        // In f32 a stall is nearly always rounding, which only f64 cures.
        let is_exact = backend.epsilon() <= f64::EPSILON;
        if is_exact {
            self.rival = Pace::default();
            self.pass_turn(backend, state)?;
        }
        Ok(is_exact)
    }
}
