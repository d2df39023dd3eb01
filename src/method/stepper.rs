//! What the main loop asks of a method, and what it tells one.

use crate::backend::{Backend, State};
use crate::derivatives::Derivatives;
use crate::error::Result;
use crate::options::{Identification, Method, Options, Precision, Secant};
use crate::program::Program;
use crate::workers::Workers;

/// A quasi-Newton method can take some tens of steps with no visible progress, and then recover.
const LEAST_PATIENCE: u64 = 50;

/// What a GPU is taken to gain where nothing has measured it. No clock then decides, so that a solve repeats.
const GPU_SPEED_UP: f64 = 10.0;

/// What a method may know of its problem, beyond what the back end evaluates.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub derivatives: &'a Derivatives,
    /// The number of pairs that a limited-memory method keeps.
    pub history: usize,
    pub secant: Secant,
    pub identification: Identification,
    pub on_cpu: bool,
    /// Whether the CPU may take over from a GPU, for a step that only it can take.
    pub may_hand_over: bool,
    /// How many times faster the back end is than the CPU, which is what the CPU's work counts for beside its own.
    pub speed_up: f64,
    pub workers: Workers,
}

impl<'a> Setting<'a> {
    pub fn new(derivatives: &'a Derivatives, options: &Options, on_cpu: bool) -> Self {
        let &Options { history, secant, identification, .. } = options;
        let speed_up = if on_cpu { 1.0 } else { GPU_SPEED_UP };
        let may_hand_over = !on_cpu && options.precision == Precision::Auto && derivatives.program().is_some();
        Self {
            derivatives,
            history,
            secant,
            identification,
            on_cpu,
            may_hand_over,
            speed_up,
            workers: Workers::new(options.threads),
        }
    }

    /// `None` for a closure or the user's own shader.
    pub fn program(&self) -> Option<&'a Program> {
        self.derivatives.program()
    }
}

/// A method under way.
pub trait Stepper: Send {
    /// The method that took the latest step.
    fn method(&self) -> Method;

    /// Moves the state to a new point. False if the method can find none, with the state where it was.
    fn step(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool>;

    /// Returns the state to the best point that it has visited. False if it was there, as it is after monotone steps.
    fn settle(&mut self, _: &mut dyn Backend, _: &mut State) -> Result<bool> {
        Ok(false)
    }

    /// Whether the method can see that the point is not yet accurate, however small the gradient is.
    fn is_inaccurate(&self) -> bool {
        false
    }

    /// Whether its steps now need a factorisation or algebraic multigrid, which only the CPU has. On a GPU, it takes none.
    fn needs_cpu(&self) -> bool {
        false
    }

    /// How many steps without progress show a stall, after so many that made some.
    fn patience(&self, useful_steps: u64) -> u64 {
        LEAST_PATIENCE + useful_steps / 2
    }

    /// Turns to another way of stepping, after a stall. False if there is none.
    fn change_course(&mut self, _: &mut dyn Backend, _: &mut State) -> Result<bool> {
        Ok(false)
    }
}

/// The content of a slot, which is made if this is its first use.
pub fn made<T>(slot: &mut Option<T>, make: impl FnOnce() -> Result<T>) -> Result<&mut T> {
    match slot {
        Some(content) => Ok(content),
        None => Ok(slot.insert(make()?)),
    }
}
