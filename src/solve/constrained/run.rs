//! What all methods share: each iterate is judged, counted, shown to the callback, and kept if it is the best.

use super::algebra::{largest, moved};
use super::evidence::{curable_share, holds_but_for_rounding, is_endless_ray};
use super::functions::Functions;
use super::judge::{Checked, Judge};
use crate::method::Method;
use crate::solve::Status;
use crate::solve::monitor::{Iterate, Monitor};

/// Iterates that have grown by the first factor are checked for a ray. Beyond the second, none is needed.
const GROWTH: (f64, f64) = (1e3, 1e20);

/// Why a method has to stop before it ends by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Budget(Status),
    /// The objective falls without limit, if there is a feasible point at all.
    RunsOff,
    /// The multipliers show that no point within reach is feasible.
    Infeasible,
}

/// `Ok` when a method has ended by itself: at its goal, or because it makes no more progress.
pub type Flow<T = ()> = Result<T, Stop>;

pub struct Run<'a, 'm> {
    pub functions: Functions<'a>,
    pub monitor: Monitor<'m>,
    /// The method that iterations are reported under.
    pub method: Method,
    /// Whether any feasible point will do.
    pub seeks_feasibility: bool,
    /// Whether any point so far was surely feasible.
    pub has_feasible: bool,
    pub best: Checked,
    pub latest: Checked,
    /// The point nearest to passing among those that pass if no step improves them.
    pub acceptable: Option<Checked>,
    /// The latest point with evidence that no feasible one is within reach.
    pub dead_end: Option<Checked>,
    judge: Judge,
    start_size: f64,
    start_objective: f64,
}

impl<'a, 'm> Run<'a, 'm> {
    /// `None` if a function is not finite at the start.
    pub fn new(mut functions: Functions<'a>, monitor: Monitor<'m>, tol: Option<f64>, start: &[f64]) -> Option<Self> {
        let mut judge = Judge::new(tol, start);
        let no_multipliers = vec![0.0; functions.sides.len()];
        let best = judge.check(&mut functions, start, &no_multipliers)?;
        Some(Self {
            method: Method::Penalty,
            seeks_feasibility: false,
            has_feasible: best.is_surely_feasible,
            latest: best.clone(),
            acceptable: None,
            dead_end: None,
            start_size: largest(start).max(1.0),
            start_objective: best.objective,
            functions,
            monitor,
            best,
            judge,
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
        let Checked { x, objective: value, optimality, infeasibility, .. } = &self.latest;
        self.monitor.evaluations += std::mem::take(&mut self.functions.evaluations);
        let iterate =
            Iterate { method: self.method, value: *value, optimality: *optimality, infeasibility: *infeasibility };
        self.monitor.report(iterate, &mut || Ok(x.clone()));
        flow
    }

    /// Judges a point without counting an iteration.
    pub fn visit(&mut self, x: &[f64], y: &[f64]) -> Flow {
        let no_multipliers = self.seeks_feasibility.then(|| vec![0.0; y.len()]);
        let Some(point) = self.judge.check(&mut self.functions, x, no_multipliers.as_deref().unwrap_or(y)) else {
            return Ok(());
        };
        log::trace!("objective {:e}, optimality {:.1e}, {:?}", point.objective, point.optimality, point.verdicts);
        let previous = std::mem::replace(&mut self.latest, point);
        let point = &self.latest;
        self.has_feasible |= point.is_surely_feasible;
        if point.is_better_than(&self.best) {
            self.best = point.clone();
        }
        if point.verdicts[2].measured <= point.stalled_gap && point.stalled_gap > 0.0 {
            let stalled = Some(point.stalled()).filter(Checked::passes);
            self.acceptable = stalled
                .into_iter()
                .chain(self.acceptable.take())
                .min_by(|a, b| a.shortfall().total_cmp(&b.shortfall()));
        }
        if point.passes() {
            return Ok(());
        }
        if !point.is_surely_feasible && (self.seeks_feasibility || !self.has_feasible) {
            let share = curable_share(&mut self.functions, &point.x, &point.rows, y);
            let is_linear = self.functions.has_linear_rows;
            if (is_linear && share < 0.5) || (self.seeks_feasibility && share < 1e-3) {
                self.dead_end = Some(point.clone());
            }
            // The search for a feasible point goes on until the violations are near their least, to name them.
            if share < if is_linear && !self.seeks_feasibility { 0.5 } else { 1e-3 } {
                return Err(Stop::Infeasible);
            }
        }
        if !self.seeks_feasibility && self.runs_off(&previous) { Err(Stop::RunsOff) } else { Ok(()) }
    }

    fn runs_off(&mut self, previous: &Checked) -> bool {
        let Checked { x, objective, .. } = &self.latest;
        let growth = largest(x) / self.start_size;
        if growth < GROWTH.0 || *objective >= previous.objective || largest(x) <= largest(&previous.x) {
            return false;
        }
        let has_left =
            growth > GROWTH.1 && self.start_objective - objective > 1e10 * self.start_objective.abs().max(1.0);
        is_endless_ray(&mut self.functions, x, moved(x, -1.0, &previous.x))
            || (has_left && holds_but_for_rounding(&mut self.functions, x))
    }
}
