//! Prepared problems of one model, for callers that solve from several threads.

use std::sync::{Mutex, MutexGuard, PoisonError};

use super::problem::Problem;
use crate::data::Data;
use crate::error::Result;
use crate::model::Compiled;

/// It grows to as many problems as have been in use at one time.
pub struct Pool {
    pub compiled: Compiled,
    idle: Mutex<Vec<Problem<'static>>>,
}

impl Pool {
    pub fn new(compiled: Compiled) -> Self {
        Self { compiled, idle: Mutex::default() }
    }

    /// Lends out a problem with these values of all the inputs. NaN in `start`, which may be empty, stands for the
    /// model's own value.
    pub fn lend<T>(
        &self,
        inputs: &[(&str, Data)],
        start: &[f64],
        work: impl FnOnce(&mut Problem<'static>) -> Result<T>,
    ) -> Result<T> {
        let idle = self.idle().pop();
        let mut problem = idle.unwrap_or_else(|| Problem::from_compiled(self.compiled.clone()));
        let result = problem
            .set_inputs(inputs)
            .and_then(|()| problem.set_partial_start(start))
            .and_then(|()| work(&mut problem));
        self.idle().push(problem);
        result
    }

    fn idle(&self) -> MutexGuard<'_, Vec<Problem<'static>>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
