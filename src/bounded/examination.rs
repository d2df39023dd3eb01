//! The measure of what a box problem could still gain, by the best means that its size allows.

use super::large::{LargeExamination, narrow_band};
use super::local::LocalBox;
use crate::backend::{Backend, State};
use crate::derivatives::{Derivatives, MAX_VARIABLES, work};
use crate::error::Result;
use crate::progress::Monitor;
use crate::sqp;
use crate::termination::{Checker, Examiner, Finding, Occasion};

/// A check may cost this share of the solve so far.
const CHECK_SHARE: f64 = 0.1;
/// A start that is stationary is likely a saddle, so its check may cost as many trial steps as a solve would.
const SOLVE_TRIALS: f64 = 2000.0;
/// A method that has not ended after so many iterations may be crawling. It is reviewed then, and at each doubling.
const FIRST_REVIEW: u64 = 200;
/// A review takes place if so many of its steps cost no more than the solve so far.
const REVIEW_STEPS: f64 = 3.0;
/// With fewer products than this, it takes longer to send a check to the GPU than to do it.
const GPU_PRODUCTS: f64 = 10.0;

pub struct Examination<'a> {
    pub derivatives: &'a Derivatives,
    /// False if only a GPU's f32 may move the point.
    pub may_step: bool,
    /// A GPU that is at the checker's point.
    pub gpu: Option<(&'a mut dyn Backend, &'a mut State)>,
}

impl Examination<'_> {
    /// The iteration at which a descent that begins now is first reviewed, unless the problem is too large for any.
    pub fn first_review(len: usize, iterations: u64) -> Option<u64> {
        (len <= sqp::MAX_VARIABLES).then_some(FIRST_REVIEW.max(2 * iterations))
    }
}

impl Examiner for Examination<'_> {
    fn examine(&mut self, checker: &mut Checker, monitor: &mut Monitor, occasion: Occasion) -> Result<Option<Finding>> {
        let &mut Self { derivatives, may_step, .. } = self;
        let len = checker.cpu.len();
        let program = derivatives.program();
        let spent = monitor.evaluations as f64 * work::trial(len, program);
        // Nothing tells what a closure costs, so none of its evaluations count as free.
        let free = if program.is_some() { work::UNNOTICED } else { 0.0 };
        let is_doubtful = checker.has_cancellation();
        let is_start = monitor.iterations == 0 && checker.state.value == checker.baseline.value;
        let budget = match occasion {
            Occasion::Stationary if is_start && program.is_some() => free.max(SOLVE_TRIALS * work::trial(len, program)),
            Occasion::Stationary if !is_doubtful => free.min(work::ROUTINE).max(CHECK_SHARE * spent),
            Occasion::Stationary => free.max(CHECK_SHARE * spent),
            Occasion::Stalled => free.max(spent),
            // The main methods factorise a band themselves, for far less.
            Occasion::Review if program.and_then(narrow_band).is_some() => 0.0,
            Occasion::Review => spent / REVIEW_STEPS,
        };
        let step_work = sqp::step_work(len, 0, work::product(len, program));
        if len <= MAX_VARIABLES || (len <= sqp::MAX_VARIABLES && step_work <= budget) {
            let baseline = checker.baseline;
            let mut problem = LocalBox::new(checker, monitor, derivatives, may_step)?;
            let start = problem.current();
            let is_stationary = occasion == Occasion::Stationary;
            return Ok(Some(sqp::refine(&mut problem, start, &mut Vec::new(), baseline, is_stationary)));
        }
        if occasion == Occasion::Review {
            return Ok(None);
        }
        // Where terms cancel, f32 would not see the least curvatures.
        let is_dear = budget >= work::UNNOTICED.max(GPU_PRODUCTS * work::product(len, program));
        let gpu = self.gpu.take().filter(|_| is_dear && !is_doubtful && program.is_some());
        let gpu = gpu.map(|(backend, state)| (backend as &mut dyn Backend, state));
        LargeExamination::new(checker, derivatives, may_step, gpu)?.run(monitor, occasion, budget, free.max(spent))
    }
}
