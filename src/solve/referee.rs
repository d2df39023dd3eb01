//! The last word on a point: the objective in f64 on the CPU, and the stopping rule applied to it.

use std::sync::Arc;

use super::stopping::Rule;
use crate::backend::Backend;
use crate::backend::State;
use crate::cpu::CpuBackend;
use crate::error::Result;

/// The relative size of a probe. It is far above rounding, and small enough to see the curvature at the point.
const PROBE: f64 = 1e-6;
const PROBE_COUNT: u64 = 3;

pub struct Referee<'f> {
    pub cpu: CpuBackend<'f>,
    /// The best point that the CPU has seen. A solve on the CPU moves it directly.
    pub state: State,
    pub start: Arc<Vec<f64>>,
}

/// A measure beside the most that the rule allows it.
#[derive(Clone, Copy, Debug)]
pub struct Verdict {
    pub measured: f64,
    pub allowed: f64,
}

impl Verdict {
    pub fn passes(self) -> bool {
        self.measured <= self.allowed
    }
}

impl Referee<'_> {
    /// Moves to `x` projected onto the box. False if a solve cannot go on from there.
    pub fn go_to(&mut self, x: &[f64]) -> Result<bool> {
        self.cpu.rewrite(self.state.current.x, |cpu, i| cpu.bounds().nearest(i, x[i]));
        self.state.evaluate(&mut self.cpu)
    }

    /// Moves the variables whose slope is not finite a little way into the box, as `sqrt(x)` needs at 0.
    pub fn leave_singularity(&mut self) -> Result<bool> {
        let here = self.state.current;
        self.cpu.rewrite(self.state.trial.x, |cpu, i| {
            let x = cpu.values(here.x)[i];
            let is_finite = cpu.values(here.gradient)[i].is_finite();
            if is_finite { x } else { shifted(cpu, i, x, 1e-8 * x.abs().max(1.0)) }
        });
        self.adopt_spare(f64::INFINITY)
    }

    /// Evaluates the trial point, and moves there if it is finite and its value is at most `ceiling`.
    pub fn adopt_spare(&mut self, ceiling: f64) -> Result<bool> {
        self.state.evaluations += 1;
        let trial = self.cpu.evaluate(self.state.trial, 0.0)?;
        let is_better = trial.is_finite() && trial.value <= ceiling;
        if is_better {
            self.state.accept(&trial);
        }
        Ok(is_better)
    }

    /// Under the default rule, the verdict is on the entry of the free gradient that is furthest from passing.
    pub fn judge(&mut self, rule: &Rule, stalled: bool) -> Result<Verdict> {
        let measured = rule.measure(&self.state.measures);
        if rule.tol.is_some() || measured == 0.0 {
            return Ok(Verdict { measured, allowed: rule.first_goal() });
        }
        let sensitivities = self.sensitivities(stalled)?;
        let largest = sensitivities.iter().copied().fold(0.0, f64::max);
        let here = self.state.current;
        let mut worst = Verdict { measured: 0.0, allowed: 1.0 };
        for (i, &sensitivity) in sensitivities.iter().enumerate() {
            let measured = if self.cpu.is_active(here, i) { 0.0 } else { self.cpu.values(here.gradient)[i].abs() };
            let allowed = rule.allowance(sensitivities.len(), sensitivity, largest, stalled);
            if measured / allowed > worst.measured / worst.allowed {
                worst = Verdict { measured, allowed };
            }
        }
        Ok(worst)
    }

    /// `|change of g_i| / PROBE`, the greatest over a few probes that move each variable by `PROBE` times its size.
    /// Active variables have none, and stay where they are: their slope may be infinite.
    fn sensitivities(&mut self, stalled: bool) -> Result<Vec<f64>> {
        let State { current: here, trial: spare, measures, .. } = self.state;
        // A size borrowed from a huge variable would excuse any slope, so it is capped, and a stall gets none.
        let least_size = if stalled { 0.0 } else { 1e-6 * measures.largest.min(1.0) };
        let mut sensitivities = vec![0.0; self.cpu.len()];
        for probe in 0..PROBE_COUNT {
            let mut random = fastrand::Rng::with_seed(probe);
            self.cpu.rewrite(spare.x, |cpu, i| {
                let x = cpu.values(here.x)[i];
                // A variable that ends at 0 has no size of its own, and takes one from the start or from the others.
                let size = x.abs().max(1e-3 * cpu.bounds().nearest(i, self.start[i]).abs()).max(least_size);
                let share = (0.5 + 0.5 * random.f64()) * if random.bool() { PROBE } else { -PROBE };
                if cpu.is_active(here, i) { x } else { shifted(cpu, i, x, share * size) }
            });
            self.state.evaluations += 1;
            self.cpu.evaluate(spare, 0.0)?;
            let old = self.cpu.values(here.gradient);
            let new = self.cpu.values(spare.gradient);
            for (i, sensitivity) in sensitivities.iter_mut().enumerate() {
                let change = (new[i] - old[i]).abs() / PROBE;
                if change.is_finite() && !self.cpu.is_active(here, i) {
                    *sensitivity = change.max(*sensitivity);
                }
            }
        }
        Ok(sensitivities)
    }
}

/// `x + shift`, or `x - shift` if that would leave the box, or else a bound.
fn shifted(cpu: &CpuBackend, i: usize, x: f64, shift: f64) -> f64 {
    let ahead = cpu.bounds().nearest(i, x + shift);
    let moved = if ahead == x + shift { ahead } else { cpu.bounds().nearest(i, x - shift) };
    if moved.is_finite() { moved } else { x }
}
