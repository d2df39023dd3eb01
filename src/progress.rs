//! The counts and budgets of a solve, and the user's view of its progress.

use std::cell::RefCell;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::options::{Method, Options, Precision};
use crate::status::Status;
use crate::usage::{GpuUsage, Seconds};

pub type Callback<'a> = dyn FnMut(&Progress) -> ControlFlow<()> + Send + 'a;

/// The state of a solve after an iteration, in the arithmetic of the device that ran it.
#[non_exhaustive]
pub struct Progress<'a> {
    /// The steps taken so far.
    pub iterations: u64,
    /// The evaluations so far.
    pub evaluations: u64,
    /// The objective, in the model's own sense.
    pub objective: f64,
    /// See [`Solution::optimality`](crate::Solution::optimality).
    pub optimality: f64,
    /// See [`Solution::infeasibility`](crate::Solution::infeasibility).
    pub infeasibility: f64,
    /// The method that took the step.
    pub method: Method,
    /// The time since the solve began.
    pub seconds: f64,
    read_x: RefCell<&'a mut dyn FnMut() -> Result<Vec<f64>>>,
}

impl Progress<'_> {
    /// A copy of the current point. From a GPU, that takes longer than an iteration.
    ///
    /// # Errors
    /// If the GPU fails.
    pub fn x(&self) -> Result<Vec<f64>> {
        self.read_x.borrow_mut()()
    }

    /// The same iteration, in the terms of an equivalent problem.
    pub(crate) fn translated<'a>(
        &self,
        objective: f64,
        infeasibility: f64,
        read_x: &'a mut dyn FnMut() -> Result<Vec<f64>>,
    ) -> Progress<'a> {
        let &Self { iterations, evaluations, optimality, method, seconds, .. } = self;
        let read_x = RefCell::new(read_x);
        Progress { iterations, evaluations, objective, optimality, infeasibility, method, seconds, read_x }
    }
}

/// What a method reports of an iteration. `value` is that of the minimised function.
pub struct IterationSummary {
    pub method: Method,
    pub value: f64,
    pub optimality: f64,
    pub infeasibility: f64,
}

pub struct Monitor<'a> {
    pub iterations: u64,
    pub evaluations: u64,
    pub methods: Vec<Method>,
    /// The arithmetic of the latest iteration.
    pub precision: Precision,
    pub gpu: Option<GpuUsage>,
    /// The time spent compiling and allocating.
    pub setup: Duration,
    pub started: Instant,
    pub deadline: Option<Instant>,
    /// -1 if the model maximises, else 1.
    pub sense: f64,
    max_iter: u64,
    interrupted: bool,
    callback: &'a mut Callback<'a>,
}

impl<'a> Monitor<'a> {
    pub fn new(options: &Options, sense: f64, callback: &'a mut Callback<'a>) -> Self {
        let started = Instant::now();
        let deadline = options.time_limit.and_then(|limit| started.checked_add(limit));
        let methods = Vec::new();
        let max_iter = options.max_iter;
        Self {
            iterations: 0,
            evaluations: 0,
            methods,
            precision: Precision::F64,
            gpu: None,
            setup: Duration::ZERO,
            started,
            deadline,
            sense,
            max_iter,
            interrupted: false,
            callback,
        }
    }

    /// Runs `solve` with these counts and budgets. Its iterations reach the callback only through `translate`.
    pub fn translating<T>(
        &mut self,
        mut translate: impl FnMut(&Progress, &mut Callback) -> ControlFlow<()> + Send,
        solve: impl FnOnce(&mut Monitor) -> T,
    ) -> T {
        let mut callback = |progress: &Progress| translate(progress, self.callback);
        let mut inner = Monitor {
            iterations: self.iterations,
            evaluations: self.evaluations,
            methods: std::mem::take(&mut self.methods),
            precision: self.precision,
            gpu: self.gpu.take(),
            setup: self.setup,
            started: self.started,
            deadline: self.deadline,
            sense: self.sense,
            max_iter: self.max_iter,
            interrupted: self.interrupted,
            callback: &mut callback,
        };
        let result = solve(&mut inner);
        Monitor {
            iterations: self.iterations,
            evaluations: self.evaluations,
            methods: self.methods,
            precision: self.precision,
            gpu: self.gpu,
            setup: self.setup,
            interrupted: self.interrupted,
            ..
        } = inner;
        result
    }

    /// Why no further iteration may start.
    pub fn exhausted(&self) -> Option<Status> {
        if self.interrupted {
            Some(Status::Interrupted)
        } else if self.iterations >= self.max_iter {
            Some(Status::IterationLimit)
        } else {
            self.deadline.filter(|&deadline| Instant::now() >= deadline).map(|_| Status::TimeLimit)
        }
    }

    pub fn seconds(&self) -> Seconds {
        let solve = self.started.elapsed().saturating_sub(self.setup);
        Seconds { setup: self.setup.as_secs_f64(), solve: solve.as_secs_f64() }
    }

    pub fn note_gpu_usage(&mut self, usage: &GpuUsage) {
        self.gpu.get_or_insert_default().absorb(usage);
    }

    pub fn note_method(&mut self, method: Method) {
        if !self.methods.contains(&method) {
            self.methods.push(method);
        }
    }

    /// Counts an iteration, and shows it to the callback.
    pub fn report(&mut self, summary: IterationSummary, read_x: &mut dyn FnMut() -> Result<Vec<f64>>) {
        self.iterations += 1;
        self.note_method(summary.method);
        let progress = Progress {
            iterations: self.iterations,
            evaluations: self.evaluations,
            objective: self.sense * summary.value,
            optimality: summary.optimality,
            infeasibility: summary.infeasibility,
            method: summary.method,
            seconds: self.started.elapsed().as_secs_f64(),
            read_x: RefCell::new(read_x),
        };
        self.interrupted |= (self.callback)(&progress).is_break();
    }
}
