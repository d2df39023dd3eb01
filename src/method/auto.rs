//! The default: `lbfgs` and `newton` in turns, whose lengths follow from counted work and from progress.
//!
//! `lbfgs` starts, since it needs no set-up and solves most problems. It keeps its turn while it has cost less than
//! `newton` would, or is about to finish. Then the turns alternate and grow, so a solve takes a bounded multiple of the
//! work of the better method. A method that stalls hands over at once.

use super::lbfgs::Lbfgs;
use super::newton::Newton;
use super::{Method, Setting, Stepper, Walk, work};
use crate::backend::Backend;
use crate::error::Result;

/// The evaluations before `lbfgs` is first reviewed.
const FIRST_REVIEW: u64 = 40;
/// About how many steps `newton` takes to finish.
const NEWTON_STEPS: f64 = 10.0;
/// The work that `newton` gets for each unit that `lbfgs` has had, with a factorisation and without.
const SHARES: [f64; 2] = [8.0, 0.5];
/// From so many variables on, the two methods do not hold their memory at the same time.
const LARGE: usize = 250_000;

pub struct Auto<'a> {
    setting: Setting<'a>,
    /// `None` while it is `newton`'s turn.
    lbfgs: Option<Lbfgs>,
    newton: Option<Newton<'a>>,
    /// The evaluations of `lbfgs` in all its turns, and their number at its next review.
    evaluations: u64,
    next_review: u64,
    /// The least residual so far, and what it and the evaluations were at the last review.
    residual: f64,
    reviewed: (f64, u64),
    /// The work at which `newton`'s turn ends.
    newton_limit: f64,
}

impl<'a> Auto<'a> {
    pub fn new(backend: &mut dyn Backend, setting: Setting<'a>) -> Result<Self> {
        Ok(Self {
            setting,
            lbfgs: Some(Lbfgs::new(backend, setting.history)?),
            newton: None,
            evaluations: 0,
            next_review: FIRST_REVIEW,
            residual: f64::INFINITY,
            reviewed: (f64::INFINITY, 0),
            newton_limit: 0.0,
        })
    }

    fn newton(&mut self, backend: &mut dyn Backend) -> Result<&mut Newton<'a>> {
        match &mut self.newton {
            Some(newton) => Ok(newton),
            none => Ok(none.insert(Newton::new(backend, self.setting)?)),
        }
    }

    /// Whether `newton` is now the better bet.
    fn review(&mut self, backend: &mut dyn Backend, walk: &Walk) -> Result<bool> {
        let (old_residual, old_evaluations) = std::mem::replace(&mut self.reviewed, (self.residual, self.evaluations));
        self.next_review = self.evaluations + self.evaluations / 2;
        let rate = (old_residual / self.residual).ln() / (self.evaluations - old_evaluations) as f64;
        let remaining = (self.residual / walk.goal).ln().max(1.0) / rate;
        let (len, program) = (backend.len(), self.setting.program);
        // The forecast is rough, so it counts for no more than a few times what has been spent.
        let at_stake = work::trial(len, program) * remaining.min(2.0 * self.evaluations as f64);
        if at_stake < work::analysis(len, program) || len >= LARGE {
            return Ok(false);
        }
        Ok(match self.newton(backend)?.factor_work(backend)? {
            Some(step) if at_stake >= NEWTON_STEPS * step => true,
            _ => self.evaluations >= 1000 && remaining > 2.0 * self.evaluations as f64,
        })
    }

    fn begin_newton(&mut self, backend: &mut dyn Backend) -> Result<()> {
        self.lbfgs = None;
        if backend.len() >= LARGE {
            backend.release_history();
        }
        let spent = self.evaluations.max(FIRST_REVIEW) as f64 * work::trial(backend.len(), self.setting.program);
        let newton = self.newton(backend)?;
        let allowance = match newton.factor_work(backend)? {
            Some(step) if NEWTON_STEPS * step <= 4.0 * spent => (SHARES[0] * spent).max(5.0 * NEWTON_STEPS * step),
            _ => SHARES[1] * spent,
        };
        self.newton_limit = newton.work() + allowance;
        Ok(())
    }

    fn begin_lbfgs(&mut self, backend: &mut dyn Backend, walk: &mut Walk) -> Result<()> {
        self.settle(backend, walk)?;
        // A back end keeps the vectors that `newton` took, so a large problem makes do with fewer pairs.
        let pairs = if backend.len() >= LARGE { self.setting.history.min(3) } else { self.setting.history };
        self.lbfgs = Some(Lbfgs::new(backend, pairs)?);
        (self.residual, self.next_review) = (walk.measures.residual, 2 * self.evaluations.max(FIRST_REVIEW));
        self.reviewed = (self.residual, self.evaluations);
        Ok(())
    }
}

impl Stepper for Auto<'_> {
    fn method(&self) -> Method {
        if self.lbfgs.is_some() { Method::Lbfgs } else { Method::Newton }
    }

    fn step(&mut self, backend: &mut dyn Backend, walk: &mut Walk) -> Result<bool> {
        if self.lbfgs.is_none() && self.newton(backend)?.work() >= self.newton_limit {
            self.begin_lbfgs(backend, walk)?;
        } else if self.lbfgs.is_some() && self.evaluations >= self.next_review && self.review(backend, walk)? {
            self.begin_newton(backend)?;
        }
        let Some(lbfgs) = &mut self.lbfgs else { return self.newton(backend)?.step(backend, walk) };
        let before = walk.evaluations;
        let moved = lbfgs.step(backend, walk)?;
        self.evaluations += walk.evaluations - before;
        self.residual = self.residual.min(walk.measures.residual);
        if self.evaluations <= FIRST_REVIEW / 2 {
            self.reviewed = (self.residual, self.evaluations);
        }
        Ok(moved)
    }

    fn settle(&mut self, backend: &mut dyn Backend, walk: &mut Walk) -> Result<bool> {
        self.newton.as_mut().map_or(Ok(false), |newton| newton.settle(backend, walk))
    }

    fn patience(&self, useful_steps: u64) -> u64 {
        match (&self.lbfgs, &self.newton) {
            (Some(lbfgs), _) => lbfgs.patience(useful_steps),
            (None, newton) => newton.as_ref().map_or(0, |newton| newton.patience(useful_steps)),
        }
    }

    fn change_course(&mut self, backend: &mut dyn Backend, walk: &mut Walk) -> Result<bool> {
        // In f32 a stall is nearly always rounding, which only f64 cures.
        if backend.epsilon() > f64::EPSILON {
            return Ok(false);
        }
        match self.lbfgs {
            Some(_) => self.begin_newton(backend)?,
            None => self.begin_lbfgs(backend, walk)?,
        }
        Ok(true)
    }
}
