//! How far a point and its multipliers are from the KKT conditions, in f64 and in the model's units.

use super::comparison::{Comparison, Measure};
use super::terms::{GradientTerms, row_terms};
use crate::derivatives::Functions;
use crate::linalg::{dot, largest};

/// The shares of its own terms that the default rule allows a violation and an entry of the gradient.
const VIOLATION: f64 = 1e-9;
const RESIDUAL: f64 = 1e-7;
/// However large its terms, a violation is at most this share of the constraint's value or of 1, but for rounding.
const VIOLATION_CAP: f64 = 1e-7;
/// The gap may be this share of the objective, but is kept between these shares of the objective's terms.
const GAP: f64 = 1e-7;
const LEAST_GAP: f64 = 1e-12;
const GREATEST_GAP: f64 = 1e-8;
/// What is 0 has no size of its own, and takes this share of the greatest of its kind.
const BORROWED: f64 = 1e-4;
/// The share of a sum's terms that may be rounding.
const ROUNDING: f64 = 16.0 * f64::EPSILON;
/// Once no step helps, a nonlinear problem's gap may be this share of the objective's terms.
const STALLED_GAP: f64 = 1e-7;

/// A bound within this share of a variable's size is near. Further off, a slope times the distance says little.
const NEAR: f64 = 1e-3;
/// An objective below this share of its terms is 0 to twelve digits of the variables.
const VANISHED: f64 = 1e-24;

/// The conditions, in the order of [`KktPoint::conditions`].
const CONDITIONS: [&str; 5] = [
    "the violation",
    "the Lagrangian's gradient",
    "the duality gap",
    "the complementarity",
    "the excess over an earlier feasible point",
];
const GAP_CONDITION: usize = 2;
const COMPLEMENTARITY_CONDITION: usize = 3;

/// The violation that the default rule allows a constraint with this value and these terms, but for rounding.
fn sure_violation(row: f64, terms: f64) -> f64 {
    (VIOLATION * terms).min(VIOLATION_CAP * row.abs().max(1.0))
}

/// A share of the same, or else the rounding.
pub fn allowed_violation(share: f64, row: f64, terms: f64) -> f64 {
    (share * sure_violation(row, terms)).max(ROUNDING * terms)
}

#[derive(Clone, Debug)]
pub struct KktPoint {
    pub x: Vec<f64>,
    pub y: Vec<f64>,
    pub objective: f64,
    pub rows: Vec<f64>,
    /// Of the Lagrangian.
    pub gradient: Vec<f64>,
    pub optimality: f64,
    pub infeasibility: f64,
    /// Whether the constraints hold, by `tol` or by the default rule.
    pub is_feasible: bool,
    /// Whether they do with no allowance for rounding, which far enough out would hide any violation.
    pub is_surely_feasible: bool,
    /// For each condition, its entry that is furthest from passing.
    pub conditions: [Comparison; CONDITIONS.len()],
    /// What the objective could still gain, once that is measured. It then decides in place of the conditions.
    pub gain: Option<Comparison>,
    /// The gap that is allowed if no step improves the point.
    pub stalled_gap: f64,
}

impl KktPoint {
    /// The greatest ratio of a measure to what it is allowed.
    pub fn shortfall(&self) -> f64 {
        largest(self.conditions.map(Comparison::ratio))
    }

    /// The gain, or else the condition that is furthest from passing.
    pub fn deciding(&self) -> (Measure, Comparison) {
        let conditions = CONDITIONS.map(Measure::Named).into_iter().zip(self.conditions);
        let worst = conditions.rev().max_by(|a, b| a.1.ratio().total_cmp(&b.1.ratio())).expect("some conditions");
        self.gain.filter(|_| self.is_feasible).map_or(worst, |gain| (Measure::Gain, gain))
    }

    pub fn passes(&self) -> bool {
        self.deciding().1.passes()
    }

    /// Whether the objective itself, and not the size of its terms, has set what the gap may be.
    pub fn has_relative_gap(&self) -> bool {
        self.conditions[GAP_CONDITION].allowed <= GAP * self.objective.abs()
    }

    /// The same point, if it passes as one that no step improves.
    pub fn acceptable(&self) -> Option<Self> {
        let allowed = self.conditions[GAP_CONDITION].allowed.max(self.stalled_gap);
        if !self.is_feasible || self.conditions[GAP_CONDITION].measured > allowed || self.passes() {
            return None;
        }
        let mut stalled = self.clone();
        stalled.conditions[GAP_CONDITION].allowed = allowed;
        stalled.conditions[COMPLEMENTARITY_CONDITION].allowed = allowed;
        Some(stalled).filter(Self::passes)
    }

    /// A feasible point is better than one that is not. Among feasible ones the objective decides, if it can.
    pub fn is_better_than(&self, other: &Self) -> bool {
        let noise = 1e-9 * self.objective.abs();
        match (self.is_surely_feasible, other.is_surely_feasible) {
            _ if self.passes() || other.passes() => self.passes(),
            (true, true) if (self.objective - other.objective).abs() > noise => self.objective < other.objective,
            (true, true) => self.optimality <= other.optimality,
            (false, false) => self.infeasibility <= other.infeasibility,
            (is_feasible, _) => is_feasible,
        }
    }
}

pub struct KktCheck {
    tol: Option<f64>,
    /// The objective at a feasible point that a solution has to match.
    pub ceiling: f64,
    /// The size below which a variable counts as 0.
    least_sizes: Vec<f64>,
    has_size: bool,
}

impl KktCheck {
    pub fn new(tol: Option<f64>, start: &[f64]) -> Self {
        let least_sizes = start.iter().map(|x| 1e-3 * x.abs()).collect();
        Self { tol, ceiling: f64::INFINITY, least_sizes, has_size: largest(start) > 0.0 }
    }

    fn sizes(&mut self, x: &[f64]) -> Vec<f64> {
        let greatest = largest(x);
        // A start at 0 tells nothing of the units, so the first point away from it stands in.
        if !self.has_size && greatest > 0.0 {
            self.least_sizes.fill(1e-9 * greatest);
            self.has_size = true;
        }
        // However large one variable is or was, it must not excuse the others.
        x.iter().zip(&self.least_sizes).map(|(x, least)| x.abs().max(least.max(BORROWED * greatest).min(1.0))).collect()
    }

    /// Checks `x` projected onto the box. `None` if a function is not finite there.
    pub fn check(&mut self, functions: &mut Functions, x: &[f64], y: &[f64]) -> Option<KktPoint> {
        let bounds = functions.bounds.clone();
        let sides = functions.sides.clone();
        let x = bounds.project(x);
        let values = Some(functions.values(&x)).filter(|values| values.is_finite() && largest(&x).is_finite())?;
        // A multiplier can only press on a side that exists, and a constant objective needs none.
        let counts = |i: usize| functions.objective_degree > 0 && y[i].is_finite() && sides.ahead(i, y[i]).is_finite();
        let y: Vec<_> = (0..y.len()).map(|i| if counts(i) { y[i] } else { 0.0 }).collect();
        let mut gradient = functions.gradient(&x, 1.0, &y);
        for (j, slope) in gradient.iter_mut().enumerate() {
            *slope = if bounds.is_fixed(j) && !slope.is_finite() { 0.0 } else { *slope };
        }
        let step = |j: usize| (-gradient[j]).clamp(bounds.lower[j] - x[j], bounds.upper[j] - x[j]);
        let optimality = largest((0..x.len()).map(step));
        let violations: Vec<_> = values.rows.iter().enumerate().map(|(i, &row)| sides.excess(i, row).abs()).collect();
        let infeasibility = largest(&violations);

        let sizes = self.sizes(&x);
        let terms = row_terms(functions, &x, &sizes, &values.rows);
        let violation = |allowed: &dyn Fn(f64, f64) -> f64| {
            let compare = |i: usize| Comparison { measured: violations[i], allowed: allowed(values.rows[i], terms[i]) };
            Comparison::worst((0..terms.len()).map(compare))
        };
        let is_within_tol = self.tol.is_some_and(|tol| infeasibility <= tol);
        let is_surely_feasible = is_within_tol || violation(&sure_violation).passes();
        let violation = violation(&|row, terms| allowed_violation(1.0, row, terms));
        let mut point = KktPoint {
            is_feasible: is_within_tol || violation.passes(),
            is_surely_feasible,
            conditions: std::array::from_fn(|k| if k == 0 { violation } else { Comparison::default() }),
            gain: None,
            objective: values.objective,
            rows: values.rows,
            stalled_gap: 0.0,
            x,
            y,
            gradient,
            optimality,
            infeasibility,
        };
        if let Some(allowed) = self.tol {
            let slack = |i: usize| point.y[i].abs().min((sides.ahead(i, point.y[i]) - point.rows[i]).abs());
            let complementarity = largest((0..point.y.len()).map(slack));
            point.conditions =
                [infeasibility, optimality, 0.0, complementarity, 0.0].map(|measured| Comparison { measured, allowed });
        } else if point.is_feasible {
            check_optimality(functions, &mut point, &sizes, &terms, self.ceiling);
        }
        Some(point)
    }
}

/// The conditions beyond feasibility. The *gap* is how much the objective could still change, to first
/// order, if each variable and constraint went where its multiplier pushes it. The *complementarity* is its part from
/// nearby bounds and sides, which no curvature takes back.
fn check_optimality(functions: &mut Functions, point: &mut KktPoint, sizes: &[f64], row_terms: &[f64], ceiling: f64) {
    let KktPoint { x, y, rows, gradient, .. } = &*point;
    let terms = GradientTerms::new(functions, (x, y), sizes, gradient);
    let mut gap = 0.0;
    let mut complementarity = 0.0;
    let mut residuals = Vec::new();
    let mut objective_terms = 0.0;
    for (j, &slope) in gradient.iter().enumerate() {
        let room = (functions.bounds.ahead(j, -slope) - x[j]).abs();
        let all = terms.all[j].max(BORROWED * terms.greatest);
        if room == 0.0 && !slope.is_nan() {
            // On a bound, where a huge cost tells nothing of the others.
            objective_terms += terms.own[j] * x[j].abs();
            continue;
        }
        objective_terms += terms.own[j] * sizes[j];
        let fall = if slope.abs() <= RESIDUAL * all {
            (slope.abs() - ROUNDING * terms.all[j]).max(0.0) * room.min(sizes[j])
        } else if room <= sizes[j] {
            slope.abs() * room
        } else {
            residuals.push(Comparison { measured: slope.abs(), allowed: RESIDUAL * all });
            0.0
        };
        *(if room <= NEAR * sizes[j] { &mut complementarity } else { &mut gap }) += fall;
    }
    for (i, &y) in y.iter().enumerate().filter(|(_, y)| **y != 0.0) {
        complementarity += y.abs() * ((functions.sides.ahead(i, y) - rows[i]).abs() - ROUNDING * row_terms[i]).max(0.0);
    }
    // Where the objective rests on variables that are all 0, the constraints that hold them give it a scale.
    let constraint_terms = dot(&y.iter().map(|y| y.abs()).collect::<Vec<_>>(), row_terms);
    let scale = if objective_terms > 0.0 { objective_terms } else { constraint_terms + dot(&terms.own, sizes) };
    let allowed = (GAP * point.objective.abs()).max(LEAST_GAP * scale).min(GREATEST_GAP * scale);
    // Curvature makes the terms of uncentred data huge, and they must not excuse a constraint that is still slack.
    let is_relative = functions.objective_degree > 1 && point.objective.abs() > VANISHED * scale;
    let relative = if is_relative { allowed.min(GAP * point.objective.abs()) } else { allowed };
    point.conditions[1..].copy_from_slice(&[
        Comparison::worst(residuals),
        Comparison { measured: gap + complementarity, allowed },
        Comparison { measured: complementarity, allowed: relative },
        Comparison {
            measured: (point.objective - ceiling).max(0.0),
            allowed: relative.max(ROUNDING * scale).min(allowed),
        },
    ]);
    point.stalled_gap = if functions.is_quadratic() { 0.0 } else { STALLED_GAP * scale };
}
