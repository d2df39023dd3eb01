//! The memory of a nonmonotone search (Grippo, Lampariello and Lucidi, 1986), and the best point that it has left.

use std::collections::VecDeque;

use crate::backend::{Backend, Pass, Point, State, Trial, Vector};
use crate::error::Result;
use crate::method::line_search::noise;
use crate::method::stepper::made;

/// A step has to improve on the worst of so many earlier values.
const MEMORY: usize = 5;

#[derive(Default)]
pub struct NonmonotoneSearch {
    values: VecDeque<f64>,
    /// The value of the saved point, while the state is above it.
    best: Option<f64>,
    /// Made at the first step uphill: the saved point, and the pass that copies `x`.
    store: Option<(Vector, Pass)>,
}

impl NonmonotoneSearch {
    /// How far above the state's value the next step is measured from.
    pub fn slack(&self, state: &State) -> f64 {
        self.values.iter().fold(0.0, |slack, value| slack.max(value - state.value))
    }

    /// Moves the state to its trial point.
    pub fn accept(&mut self, backend: &mut dyn Backend, state: &mut State, trial: &Trial) -> Result<()> {
        let is_uphill = trial.value > self.best.unwrap_or(state.value) + noise(backend, state);
        if is_uphill && self.best.is_none() {
            let &mut (saved, copy) = made(&mut self.store, || {
                let copy = Pass::new(backend, |kernel, coordinate| kernel.set(kernel.vectors::<1>()[0], coordinate.x))?;
                Ok((backend.vector()?, copy))
            })?;
            let [] = copy.run(backend, state.current, &[saved], &[])?;
        }
        self.best = is_uphill.then(|| self.best.unwrap_or(state.value));
        self.values.truncate(MEMORY - 1);
        self.values.push_front(state.value);
        state.accept(trial);
        Ok(())
    }

    /// Returns to the best point, and forgets the higher values. False if the state was there.
    pub fn restore(&mut self, backend: &mut dyn Backend, state: &mut State) -> Result<bool> {
        self.values.clear();
        let (Some(_), Some((saved, copy))) = (self.best.take(), self.store) else { return Ok(false) };
        let [] = copy.run(backend, Point { x: saved, ..state.current }, &[state.current.x], &[])?;
        state.evaluate(backend)?;
        Ok(true)
    }
}
