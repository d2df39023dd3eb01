//! The device `auto`: while the CPU solves, another thread opens the GPU and times the same first steps there.
//!
//! The CPU never waits for that thread until its own solve has ended, and then only for what the driver is in the
//! middle of. So a GPU that is slow, or slow to start, costs little. One that wins gets the CPU's point.

use std::sync::{Arc, LazyLock};
use std::time::Instant;

use crate::backend::{Backend, State};
use crate::bounds::Bounds;
use crate::derivatives::Derivatives;
use crate::error::Result;
use crate::gpu::{self, Background, Cancellation, Candidate, Float, Gpu, GpuBackend};
use crate::method::{self, Setting, Stepper};
use crate::options::{Options, Precision};
use crate::program::Program;
use crate::termination::Checker;

/// A solve that ends within so many seconds never loads a driver, which takes about as long.
const DELAY: f64 = 0.2;
/// The most steps that are timed. The first is not, since it compiles.
const TIMED_STEPS: usize = 8;
/// The GPU has to be so many times as fast, since the method starts again there and its refinement costs extra.
const MARGIN: f64 = 1.5;

/// Seconds since some moment.
pub type Clock = Arc<dyn Fn() -> f64 + Send + Sync>;

#[cfg(test)]
thread_local! {
    /// Take the place of the clocks that time the CPU and the GPU.
    pub static OWN_CLOCKS: std::cell::RefCell<Option<[Clock; 2]>> = const { std::cell::RefCell::new(None) };
}

/// The CPU's and the GPU's.
fn clocks() -> [Clock; 2] {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    #[cfg(test)]
    if let Some(own) = OWN_CLOCKS.with_borrow(Clone::clone) {
        return own;
    }
    [(); 2].map(|()| Arc::new(|| EPOCH.elapsed().as_secs_f64()) as Clock)
}

#[derive(Clone)]
pub enum Verdict {
    Cpu,
    /// With the speed-up that it has shown.
    Gpu(Gpu, f64),
}

pub struct Contest {
    /// Until the trial begins.
    candidate: Option<Candidate>,
    trial: Option<Background<Verdict>>,
    start: Vec<f64>,
    clock: Clock,
    began: f64,
    /// When each of the CPU's first steps ended.
    marks: Vec<f64>,
}

impl Contest {
    /// For a solve that begins now, at the checker's point.
    pub fn new(candidate: Candidate, checker: &Checker) -> Self {
        let [clock, _] = clocks();
        let start = checker.cpu.values(checker.state.current.x).to_vec();
        Self { candidate: Some(candidate), trial: None, start, began: clock(), clock, marks: Vec::new() }
    }

    /// Notes a step of the CPU, and tells whether it is time for [`Self::attend`].
    pub fn is_due(&mut self, stepper: &dyn Stepper) -> bool {
        if self.candidate.is_none() {
            return self.trial.as_ref().is_some_and(Background::is_finished) && !stepper.needs_cpu();
        }
        let now = (self.clock)();
        if self.marks.len() <= TIMED_STEPS {
            self.marks.push(now);
        }
        self.marks.len() > 1 && now - self.began >= DELAY && !stepper.needs_cpu()
    }

    /// Begins the trial, or gives its verdict.
    pub fn attend(&mut self, checker: &mut Checker, program: &Program, options: &Options) -> Result<Option<Verdict>> {
        let Some(candidate) = self.candidate.take() else {
            return Ok(self.trial.take().map(|trial| trial.wait().unwrap_or(Verdict::Cpu)));
        };
        let Checker { cpu, state, .. } = checker;
        cpu.rewrite(state.trial.x, |cpu, i| cpu.values(state.current.x)[i]);
        let before = (self.clock)();
        cpu.evaluate(state.trial, 0.0)?;
        let [_, clock] = clocks();
        let trial = Trial {
            evaluation_seconds: (self.clock)() - before,
            step_count: self.marks.len() - 1,
            step_seconds: self.marks[self.marks.len() - 1] - self.marks[0],
            program: program.clone(),
            bounds: cpu.bounds().clone(),
            start: std::mem::take(&mut self.start),
            goal: state.goal,
            options: options.clone(),
            clock,
        };
        self.trial = Some(candidate.in_background(move |gpu, cancellation| match trial.speed_up(&gpu, cancellation) {
            Ok(speed_up) => speed_up.map(|speed_up| Verdict::Gpu(gpu, speed_up)),
            Err(_) if cancellation.is_set() => None,
            Err(error) => {
                log::warn!("{error}; solving on the CPU");
                None
            }
        }));
        Ok(None)
    }
}

/// A problem, and the CPU's times for an evaluation and for some steps after the first.
struct Trial {
    program: Program,
    bounds: Bounds,
    start: Vec<f64>,
    goal: f64,
    options: Options,
    clock: Clock,
    evaluation_seconds: f64,
    step_count: usize,
    step_seconds: f64,
}

impl Trial {
    /// `None` unless the GPU wins.
    fn speed_up(&self, gpu: &Gpu, cancellation: &Cancellation) -> Result<Option<f64>> {
        let Self { bounds, options, clock, .. } = self;
        let derivatives = Derivatives::new(self.program.clone());
        let objective = gpu::Objective::Routine(derivatives.gradient().expect("a program has a gradient"));
        let float = if options.precision == Precision::F64 { Float::F64 } else { Float::F32 };
        gpu.require(gpu::bytes_needed(float, objective, bounds.len(), State::VECTOR_COUNT, options.history + 1))?;
        let backend =
            &mut GpuBackend::cancellable(gpu, float, objective, [&bounds.lower, &bounds.upper], cancellation.clone())?;
        let mut state = State { goal: self.goal, ..State::new(backend, None)? };
        backend.write_point(state.current.x, &self.start)?;

        // A GPU that loses at this need not compile the method. A driver may compile at the first use.
        if !state.evaluate(backend)? {
            return Ok(None);
        }
        let before = clock();
        state.evaluate(backend)?;
        let seconds = clock() - before;
        log::info!("an evaluation takes {seconds:.2e} s on the GPU, and {:.2e} s on the CPU", self.evaluation_seconds);
        if seconds > self.evaluation_seconds {
            return Ok(None);
        }

        let mut stepper = method::begin(options.method, backend, Setting::new(&derivatives, options, false))?;
        if !stepper.step(backend, &mut state)? {
            return Ok(None);
        }
        let before = clock();
        let mut speed_up = 0.0;
        for _ in 0..self.step_count {
            let moved = stepper.step(backend, &mut state)?;
            speed_up = self.step_seconds / (clock() - before);
            if !moved || speed_up < MARGIN {
                log::info!("the GPU does not beat the CPU over {} steps", self.step_count);
                return Ok(None);
            }
        }
        log::info!("the GPU is {speed_up:.1} times as fast as the CPU over {} steps", self.step_count);
        Ok(Some(speed_up))
    }
}
