//! What a solve returns.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;
use serde_json::{Value, json};

use super::{Device, Precision};
use crate::choice::names;
use crate::files::Labels;
use crate::method::Method;
use crate::model::Names;

/// How a solve ended. With any status, the solution holds the best point found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(into = "String")]
#[non_exhaustive]
pub enum Status {
    /// The stopping rule holds at the returned point, as evaluated in f64 on the CPU.
    Converged,
    /// [`Options::max_iter`](crate::Options::max_iter) was reached.
    IterationLimit,
    /// [`Options::time_limit`](crate::Options::time_limit) was reached.
    TimeLimit,
    /// No further progress was possible, and the stopping rule does not hold.
    Stalled,
    /// The objective improves without limit.
    Unbounded,
    /// No point was found that satisfies the constraints.
    Infeasible,
    /// The callback asked to stop.
    Interrupted,
    /// An instance of a batch has bad data.
    Invalid,
}

names!(Status, "status": Converged "converged", IterationLimit "iteration_limit", TimeLimit "time_limit",
    Stalled "stalled", Unbounded "unbounded", Infeasible "infeasible", Interrupted "interrupted", Invalid "invalid");

/// Where the time went.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Seconds {
    /// Compiling and allocating.
    pub setup: f64,
    /// All the rest.
    pub solve: f64,
}

/// What a solve asked of a GPU.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct GpuUsage {
    /// The adapter's name.
    pub adapter: String,
    /// The iterations that ran on it.
    pub iterations: u64,
    /// The compute dispatches.
    pub dispatches: u64,
    /// The times that the host waited for data from it.
    pub readbacks: u64,
    /// The size of that data.
    pub bytes_read_back: u64,
    /// The time in each kernel, if the environment variable `BOXMIN_TIME_KERNELS` is set and the adapter can tell.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub kernel_seconds: BTreeMap<String, f64>,
}

/// The result of a solve. Its objective, optimality and status come from one f64 evaluation on the CPU at `x`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Solution {
    /// How the solve ended.
    pub status: Status,
    /// The same in words, with the measured value beside its threshold.
    pub message: String,
    /// Every variable, in the order of declaration and row-major. It lies in the box.
    pub x: Vec<f64>,
    /// The objective at `x`, in the model's own sense.
    pub objective: f64,
    /// `max |P(x - g) - x|`, where `g` is the gradient of the Lagrangian.
    pub optimality: f64,
    /// The greatest violation of a general constraint.
    pub infeasibility: f64,
    /// For each variable, the rate at which the objective changes with the bound that holds it, or 0 if none does.
    pub multipliers: Vec<f64>,
    /// The same for each general constraint.
    pub constraint_multipliers: Vec<f64>,
    /// For a fit that [`Method::Lm`] worked on, the standard error of each variable, as for a
    /// [batch](crate::BatchSolution::standard_errors).
    pub standard_errors: Option<Vec<f64>>,
    /// The steps taken.
    pub iterations: u64,
    /// The evaluations of the objective with its gradient.
    pub evaluations: u64,
    /// The methods that ran, in the order in which each first did.
    pub methods: Vec<Method>,
    /// The arithmetic of the last iteration.
    pub precision: Precision,
    /// Where the time went.
    pub seconds: Seconds,
    /// `None` if the solve ran on the CPU alone.
    pub gpu: Option<GpuUsage>,
    pub(crate) lower: Arc<Vec<f64>>,
    pub(crate) upper: Arc<Vec<f64>>,
    pub(crate) names: Option<Arc<Names>>,
}

impl Solution {
    /// The positions in `x` of the variables on their lower bound.
    pub fn at_lower(&self) -> impl Iterator<Item = usize> {
        (0..self.x.len()).filter(|&i| self.x[i] == self.lower[i])
    }

    /// The positions in `x` of the variables on their upper bound.
    pub fn at_upper(&self) -> impl Iterator<Item = usize> {
        (0..self.x.len()).filter(|&i| self.x[i] == self.upper[i])
    }

    /// The values of a model's variable, row-major.
    pub fn variable(&self, name: &str) -> Option<&[f64]> {
        let block = self.names.as_ref()?.blocks().into_iter().find(|block| block.name == name)?;
        self.x.get(block.offset..block.offset + block.shape.iter().product::<usize>())
    }

    /// The object that `--json` prints.
    pub(crate) fn summary(&self) -> Value {
        let mut summary = json!({
            "status": self.status,
            "message": self.message,
            "objective": self.objective,
            "optimality": self.optimality,
            "infeasibility": self.infeasibility,
            "variables": self.x.len(),
            "constraints": self.constraint_multipliers.len(),
            "iterations": self.iterations,
            "evaluations": self.evaluations,
            "method": self.method(),
            "methods": self.methods,
            "device": if self.gpu.is_some() { Device::Gpu } else { Device::Cpu },
            "precision": self.precision,
            "seconds": self.seconds,
            "gpu": self.gpu,
        });
        if let Some(errors) = &self.standard_errors {
            summary["standard_errors"] = json!(errors);
        }
        summary
    }

    /// The one name for the solve: a method for constraints before the box methods that it drives, else the last.
    fn method(&self) -> Option<Method> {
        let outer = self.methods.iter().rfind(|method| matches!(method, Method::Wsm | Method::Penalty));
        outer.or(self.methods.last()).copied()
    }
}
