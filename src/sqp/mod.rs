//! Dense sequential quadratic programming from a feasible point, which has the last word on a small problem.
//!
//! The gain of its step is what the default rule bounds. Where the gain is too large, the step is taken. So the check
//! also finishes what the main methods leave: badly scaled data, kinks and saddles.

mod model;
mod path;
mod problem;
mod saddle;
mod search;
mod step;

use self::model::QuadraticModel;
use self::path::{Path, Trial, measure_noise};
pub use self::problem::{Iterate, LocalProblem};
use self::search::{Found, search};
use self::step::{Cut, Step};
use crate::derivatives::work;
use crate::termination::{Baseline, Comparison, Finding, Patience};

/// After so many steps the main method gets the point back, since its steps are cheaper.
const MAX_STEPS: usize = 50;
/// A step with more variables than this would keep an interrupt waiting.
pub const MAX_VARIABLES: usize = 600;
/// A point where kinks meet needs a cut for each direction, and this many more for those that turn out needless.
const SPARE_CUTS: usize = 10;

/// The work of one step, given that of a product with the Hessian.
pub fn step_work(variable_count: usize, row_count: usize, product_work: f64) -> f64 {
    let [len, row_count] = [variable_count as f64, row_count as f64];
    len * (product_work + len * (len + row_count) * work::GRAM_SCHMIDT)
}

/// Steps from `start`, whose multipliers are `y`, until little is left to gain. If `is_stationary`, the start has passed
/// a test of its gradient, and stands if the rule allows its gain.
pub fn refine(
    problem: &mut dyn LocalProblem,
    start: Iterate,
    y: &mut Vec<f64>,
    baseline: Baseline,
    is_stationary: bool,
) -> Finding {
    let mut point = start;
    let mut patience = Patience::default();
    let mut comparison = Comparison::default();
    for count in 0..MAX_STEPS {
        let mut model = QuadraticModel::new(problem, point, y, baseline);
        let scales = model.scales;
        let goal = if is_stationary && count == 0 { scales.allowed() } else { scales.aim() };
        let (step, trial) = descend(problem, &mut model, goal);
        log::debug!("at {:e}, a Newton step would gain {:.1e} of {scales:?}", scales.value, step.gain);
        comparison = Comparison { measured: step.gain, allowed: scales.allowed() };

        let trial = trial.filter(|trial| patience.allows(step.gain, trial.fall, &scales)).or_else(|| {
            patience = Patience::default();
            saddle::escape(problem, &model, &step).inspect(|trial| comparison.measured = trial.fall)
        });
        if !(is_stationary && count == 0 && trial.is_none()) && model.is_moderate(&step.y) {
            *y = step.y;
        }
        let Some(trial) = trial else {
            if !comparison.passes() {
                comparison.allowed = scales.allowed_at_last(measure_noise(problem, &model));
            }
            return Finding::Settled(comparison);
        };
        if !problem.advance(&trial.point, y) {
            return if comparison.passes() { Finding::Settled(comparison) } else { Finding::Unfinished(comparison) };
        }
        point = trial.point;
    }
    // The latest point has not been measured.
    Finding::Unfinished(Comparison { measured: f64::INFINITY, ..comparison })
}

/// The model's step, and a better point along it unless its gain is within `goal` or none is found.
fn descend(problem: &mut dyn LocalProblem, model: &mut QuadraticModel, goal: f64) -> (Step, Option<Trial>) {
    let mut cuts = Vec::new();
    let mut noise = None;
    loop {
        let step = Step::new(model, &cuts, problem.deadline());
        if step.gain <= goal || step.linear_gain == 0.0 {
            return (step, None);
        }
        if cuts.is_empty() && model.restrain(&step.projection.z) {
            continue;
        }
        match search(problem, &Path { model, step: &step, direction: &step.direction }, &mut noise) {
            Found::Step(trial) => return (step, Some(trial)),
            Found::Kink(across) if cuts.len() < 2 * model.free_count + SPARE_CUTS => {
                cuts.push(Cut::new(&model.at, &across));
            }
            _ => return (step, None),
        }
    }
}
