//! A descent on a GPU, whose point comes to the CPU at each pause.

use std::time::{Duration, Instant};

use super::descent::{Descent, VISIBLE_FALL};
use super::examination::Examination;
use super::refinement::Rounds;
use crate::backend::{Backend, State};
use crate::derivatives::Derivatives;
use crate::error::Result;
use crate::gpu::GpuBackend;
use crate::options::Precision;
use crate::progress::Monitor;
use crate::termination::{Checker, Decision, Pause, Status, Termination};
use crate::usage::GpuUsage;

/// How much of a GPU's work a failure may cost, outside a refinement.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(10);
/// The refinement begins at once if f32 changes the norm of the first gradient by this share.
const VISIBLE_ROUNDING: f64 = 0.01;

pub enum End {
    Stopped(Termination),
    /// The check has moved the point, so the method has to begin again.
    Moved,
    NeedsCpu,
}

pub struct Supervisor<'a> {
    backend: &'a mut GpuBackend,
    state: State,
    descent: Descent<'a>,
    derivatives: &'a Derivatives,
    /// False if only the GPU's f32 may move the point.
    may_step: bool,
    /// Whether f32 goes on by refinement, once its values hide the steps.
    may_refine: bool,
    rounds: Option<Rounds>,
    /// The steps that the GPU has taken, and those of them in the rounds.
    iterations: u64,
    refined_iterations: u64,
}

impl<'a> Supervisor<'a> {
    pub fn new(
        backend: &'a mut GpuBackend,
        state: State,
        descent: Descent<'a>,
        derivatives: &'a Derivatives,
        precision: Precision,
        may_refine: bool,
    ) -> Self {
        let may_step = precision != Precision::F32;
        Self {
            backend,
            state,
            descent,
            derivatives,
            may_step,
            may_refine,
            rounds: None,
            iterations: 0,
            refined_iterations: 0,
        }
    }

    pub fn into_usage(self) -> GpuUsage {
        let Self { backend, iterations, refined_iterations, .. } = &self;
        let usage = GpuUsage::new(backend.gpu(), *iterations, backend.meter().take());
        let f64_iterations = if self.is_exact() { *iterations } else { 0 };
        GpuUsage { refined_iterations: *refined_iterations, f64_iterations, ..usage }
    }

    fn is_exact(&self) -> bool {
        self.rounds.is_none() && self.backend.epsilon() <= f64::EPSILON
    }

    pub fn run(&mut self, checker: &mut Checker, monitor: &mut Monitor) -> Result<End> {
        // A start that is already accurate would lose its digits in plain f32.
        let [rounded, exact] = [&self.state, &checker.state].map(|state| state.measures.gradient_norm);
        if self.may_refine && (rounded - exact).abs() > VISIBLE_ROUNDING * exact {
            self.centre(checker, monitor)?;
        }
        loop {
            let (mut pause, recentres) = self.descend(checker, monitor)?;
            let is_there = self.hand_point_over(checker)?;
            if self.descent.needs_cpu() {
                return Ok(End::NeedsCpu);
            }
            if pause == Pause::Ended(Status::Unbounded) && !checker.rule.is_unbounded(&checker.state, false) {
                pause = Pause::Ended(Status::Stalled);
            }
            let measured = checker.rule.measure(if recentres { &checker.state.measures } else { &self.state.measures });
            if recentres {
                let goes_on =
                    self.rounds.as_mut().is_none_or(|rounds| rounds.advance(self.state.value, &checker.state));
                pause = match goes_on {
                    true if measured <= self.state.goal => Pause::AtGoal,
                    true => Pause::Checkpoint,
                    false => Pause::Ended(Status::Stalled),
                };
            }

            let is_exact = self.is_exact();
            let gpu = is_there.then_some((&mut *self.backend as &mut dyn Backend, &mut self.state));
            let mut examination = Examination { derivatives: self.derivatives, may_step: self.may_step, gpu };
            match checker.decide(pause, is_exact, &mut examination, monitor)? {
                Decision::Stop(termination) => return Ok(End::Stopped(termination)),
                Decision::Restart => return Ok(End::Moved),
                Decision::Continue(_) if matches!(pause, Pause::Checkpoint | Pause::Review) => {}
                Decision::Continue(failed) if measured > 0.0 => self.state.goal = failed.tightened(measured),
                Decision::Continue(comparison) => {
                    let measure = checker.rule.measure_name();
                    return Ok(End::Stopped(Termination { status: Status::Stalled, comparison, measure }));
                }
            }
            if recentres {
                self.centre(checker, monitor)?;
            }
        }
    }

    /// Steps until the next pause. Also tells whether that calls for a new centre.
    fn descend(&mut self, checker: &Checker, monitor: &mut Monitor) -> Result<(Pause, bool)> {
        let Self { backend, state, descent, rounds, may_refine, iterations, refined_iterations, .. } = self;
        let checkpoint = Instant::now() + CHECKPOINT_INTERVAL;
        let rounding = VISIBLE_FALL * backend.epsilon();
        let mut value = state.value;
        let mut is_spent = false;
        let pause = descent.run(*backend, state, &checker.rule, monitor, &mut |state, stepper| {
            let fall = std::mem::replace(&mut value, state.value) - state.value;
            *iterations += 1;
            *refined_iterations += u64::from(rounds.is_some());
            is_spent = match rounds {
                Some(rounds) => rounds.is_over(state, stepper.method()),
                None => *may_refine && fall.abs() <= rounding * state.value.abs(),
            };
            is_spent || (rounds.is_none() && Instant::now() >= checkpoint)
        })?;
        let recentres = match pause {
            Pause::Checkpoint => is_spent,
            Pause::AtGoal | Pause::Ended(Status::Stalled) => *may_refine,
            Pause::Review | Pause::Ended(_) => false,
        };
        if recentres {
            descent.settle(*backend, state)?;
        }
        Ok((pause, recentres))
    }

    /// Moves the checker to the GPU's point, unless that is worse in f64. Returns whether it did.
    fn hand_point_over(&mut self, checker: &mut Checker) -> Result<bool> {
        self.backend.read_point(self.state.current.x, checker.cpu.values_mut(checker.state.trial.x))?;
        let saved = checker.state.value;
        checker.adopt_trial(saved + f64::EPSILON.sqrt() * saved.abs() + f64::EPSILON * checker.state.magnitude)
    }

    /// Makes the checker's point the centre of the next round. The method keeps all that it has learnt.
    fn centre(&mut self, checker: &Checker, monitor: &mut Monitor) -> Result<()> {
        let State { current, value, measures, .. } = checker.state;
        let [x, gradient] = [current.x, current.gradient].map(|vector| checker.cpu.values(vector));
        let hessian = self.derivatives.hessian_product().expect("only a program is refined");
        self.backend.centre(hessian, self.state.current, x, value, gradient)?;
        self.state.value = value;
        self.state.measures = measures;
        let rounds = self.rounds.get_or_insert_with(|| Rounds::new(&checker.state));
        self.descent.changes_course = rounds.is_stuck();
        self.descent.renew_patience();
        monitor.precision = Precision::F64;
        Ok(())
    }
}
