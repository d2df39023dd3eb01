//! What all methods share: each iterate is checked, counted, shown to the callback, and kept if it is the best.

use crate::derivatives::Functions;
use crate::error::Error;
use crate::options::Method;
use crate::progress::{IterationSummary, Monitor};
use crate::termination::{Baseline, KktCheck, KktPoint, Status, diverges, farkas_ratio};

/// A Farkas ratio below the first shows that linear constraints cannot hold. Below the second, the violations are near
/// their least, so that they can be named.
const LINEAR_CERTIFICATE: f64 = 0.5;
const SETTLED_CERTIFICATE: f64 = 1e-3;

/// Why a method has to stop before it ends by itself.
#[derive(Debug)]
pub enum Stop {
    Budget(Status),
    /// The objective falls without limit, if there is a feasible point at all.
    Unbounded,
    /// The multipliers show that no point nearby is feasible.
    Infeasible,
    Failed(Error),
}

impl Stop {
    /// Whether no other method may be tried.
    pub fn is_final(&self) -> bool {
        matches!(self, Self::Budget(_) | Self::Failed(_))
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// `Ok` when a method has ended by itself: at its goal, or because it makes no more progress.
pub type Flow<T = ()> = Result<T, Stop>;

pub struct Context<'a, 'm> {
    pub functions: &'a mut Functions,
    pub monitor: &'a mut Monitor<'m>,
    /// The method that iterations are reported under.
    pub method: Method,
    /// Whether any feasible point will do.
    pub seeks_feasibility: bool,
    /// Whether any point so far was surely feasible.
    pub has_feasible: bool,
    pub has_tol: bool,
    /// Whether a step has met negative curvature.
    pub is_nonconvex: bool,
    /// Whether the best point, if it is too large for the dense check, has negative curvature along its constraints.
    pub may_be_saddle: bool,
    pub baseline: Baseline<'a>,
    pub start: KktPoint,
    pub best: KktPoint,
    pub latest: KktPoint,
    /// The point nearest to passing among those that pass if no step improves them.
    pub acceptable: Option<KktPoint>,
    /// The latest point whose multipliers show that no feasible one is nearby.
    pub certificate: Option<KktPoint>,
    check: KktCheck,
}

impl<'a, 'm> Context<'a, 'm> {
    /// `None` if a function is not finite at the start.
    pub fn new(
        functions: &'a mut Functions,
        monitor: &'a mut Monitor<'m>,
        tol: Option<f64>,
        start: &[f64],
        cold_start: &'a [f64],
    ) -> Option<Self> {
        let mut check = KktCheck::new(tol, start);
        let no_multipliers = vec![0.0; functions.sides.len()];
        let start = check.check(functions, start, &no_multipliers)?;
        let value_if_feasible =
            |point: &KktPoint| if point.is_surely_feasible { point.objective } else { f64::INFINITY };
        let cold = (cold_start != start.x).then(|| check.check(functions, cold_start, &no_multipliers)).flatten();
        check.ceiling = value_if_feasible(&start);
        Some(Self {
            has_tol: tol.is_some(),
            is_nonconvex: false,
            may_be_saddle: false,
            baseline: Baseline {
                x: cold_start,
                value: cold.iter().map(value_if_feasible).fold(check.ceiling, f64::max),
            },
            method: Method::Penalty,
            seeks_feasibility: false,
            has_feasible: start.is_surely_feasible,
            best: start.clone(),
            latest: start.clone(),
            acceptable: None,
            certificate: None,
            start,
            functions,
            monitor,
            check,
        })
    }

    /// Whether the latest point is what the method is looking for.
    pub fn is_at_goal(&self) -> bool {
        if self.seeks_feasibility { self.latest.is_surely_feasible } else { self.latest.passes() }
    }

    /// Asks for one more iteration.
    pub fn proceed(&self) -> Flow {
        self.monitor.exhausted().map_or(Ok(()), |status| Err(Stop::Budget(status)))
    }

    /// Ends an iteration at a point with these multipliers.
    pub fn advance(&mut self, x: &[f64], y: &[f64]) -> Flow {
        let flow = self.visit(x, y);
        let &KktPoint { ref x, objective: value, optimality, infeasibility, .. } = &self.latest;
        self.monitor.evaluations += std::mem::take(&mut self.functions.evaluations);
        self.monitor
            .report(IterationSummary { method: self.method, value, optimality, infeasibility }, &mut || Ok(x.clone()));
        flow
    }

    /// Ends an iteration at a feasible point that is better than the best, whatever conditions that had passed.
    pub fn descend_to(&mut self, x: &[f64], y: &[f64], value: f64) -> Flow {
        self.check.ceiling = value;
        self.acceptable = None;
        let flow = self.advance(x, y);
        self.best = self.latest.clone();
        flow
    }

    /// Sets the objective that a solution has to match, and returns the old one.
    pub fn replace_ceiling(&mut self, ceiling: f64) -> f64 {
        std::mem::replace(&mut self.check.ceiling, ceiling)
    }

    /// The conditions at a point that is no iterate. `None` if a function is not finite there.
    pub fn check(&mut self, x: &[f64], y: &[f64]) -> Option<KktPoint> {
        self.check.check(self.functions, x, y)
    }

    /// Returns to a feasible start that the solution only comes close to, if its multipliers hold there too.
    pub fn prefer_better_start(&mut self) {
        if self.start.is_surely_feasible && self.start.objective < self.best.objective && !self.has_tol {
            let start = self.check.check(self.functions, &self.start.x, &self.best.y).filter(KktPoint::passes);
            self.best = start.unwrap_or_else(|| self.best.clone());
        }
    }

    /// Checks a point without counting an iteration.
    pub fn visit(&mut self, x: &[f64], y: &[f64]) -> Flow {
        let no_multipliers = self.seeks_feasibility.then(|| vec![0.0; y.len()]);
        let Some(point) = self.check.check(self.functions, x, no_multipliers.as_deref().unwrap_or(y)) else {
            return Ok(());
        };
        log::trace!("objective {:e}, optimality {:.1e}, {:?}", point.objective, point.optimality, point.conditions);
        let previous = std::mem::replace(&mut self.latest, point);
        self.keep_if_best();
        if self.latest.passes() {
            return Ok(());
        }
        if !self.latest.is_surely_feasible && (self.seeks_feasibility || !self.has_feasible) {
            self.check_infeasibility(y)?;
        }
        let iterates = [&self.start, &previous, &self.latest].map(|point| (&point.x[..], point.objective));
        if !self.seeks_feasibility && diverges(self.functions, iterates) { Err(Stop::Unbounded) } else { Ok(()) }
    }

    fn keep_if_best(&mut self) {
        self.has_feasible |= self.latest.is_surely_feasible;
        if self.latest.is_better_than(&self.best) {
            self.best = self.latest.clone();
        }
        let candidates = self.latest.acceptable().into_iter().chain(self.acceptable.take());
        self.acceptable = candidates.min_by(|a, b| a.shortfall().total_cmp(&b.shortfall()));
    }

    fn check_infeasibility(&mut self, y: &[f64]) -> Flow {
        let ratio = farkas_ratio(self.functions, &self.latest.x, &self.latest.rows, y);
        let is_linear_certificate = self.functions.has_linear_rows && ratio < LINEAR_CERTIFICATE;
        let is_settled = ratio < SETTLED_CERTIFICATE;
        if is_linear_certificate || (is_settled && self.seeks_feasibility) {
            self.certificate = Some(self.latest.clone());
        }
        if is_settled || (is_linear_certificate && !self.seeks_feasibility) { Err(Stop::Infeasible) } else { Ok(()) }
    }
}
