//! Shows the progress of a solve to a Python function.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use numpy::IntoPyArray;
use pyo3::prelude::*;

use super::runtime::Interrupt;
use crate::Result;

/// A function of some numbers and of the point, which says whether to go on; and the seconds between its calls. With
/// no such interval it is called each time, and only then does it get the point.
pub type Request = (Py<PyAny>, Option<f64>);

pub struct Observer {
    function: Option<Arc<Py<PyAny>>>,
    interval: Option<f64>,
    last_call: Option<Instant>,
}

impl Observer {
    pub fn new(request: Option<Request>) -> Self {
        let (function, interval) = request.unzip();
        Self { function: function.map(Arc::new), interval: interval.flatten(), last_call: None }
    }

    pub fn show(
        &mut self,
        interrupt: &Interrupt,
        numbers: &[f64],
        x: impl FnOnce() -> Result<Vec<f64>>,
    ) -> ControlFlow<()> {
        let is_early =
            self.interval.zip(self.last_call).is_some_and(|(wait, last)| last.elapsed().as_secs_f64() < wait);
        let Some(function) = self.function.clone().filter(|_| !is_early) else { return interrupt.check() };
        self.last_call = Some(Instant::now());
        // A GPU that has failed gives no point, and the solve goes on without it.
        let Ok(x) = self.interval.is_none().then(x).transpose() else { return interrupt.check() };
        let numbers = numbers.to_vec();
        interrupt.ask(move |py| function.call1(py, (numbers, x.map(|x| x.into_pyarray(py))))?.is_truthy(py))
    }
}
