//! What a solve returns.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::bounds::Bounds;
use crate::files::Labels;
use crate::linalg::Covariance;
use crate::model::Names;
use crate::options::{Device, Method, Precision};
use crate::progress::Monitor;
use crate::termination::Status;
use crate::usage::{GpuUsage, Seconds};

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
    /// For a model of at most 40 variables whose objective is not linear, the standard error of each, as for a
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
    pub(crate) covariance: Option<Arc<Covariance>>,
    pub(crate) lower: Arc<Vec<f64>>,
    pub(crate) upper: Arc<Vec<f64>>,
    pub(crate) names: Option<Arc<Names>>,
}

/// The point that a solver ends with. Its objective and multipliers are those of the minimised function.
pub(crate) struct FinalPoint {
    pub status: Status,
    pub message: String,
    pub x: Vec<f64>,
    pub objective: f64,
    pub optimality: f64,
    pub infeasibility: f64,
    /// That of each constraint, for the message to name. Empty if the point counts as feasible.
    pub violations: Vec<f64>,
    pub multipliers: Vec<f64>,
    pub constraint_multipliers: Vec<f64>,
    pub covariance: Option<Arc<Covariance>>,
}

impl Solution {
    pub(crate) fn new(point: FinalPoint, monitor: Monitor, bounds: &Bounds, names: Option<Arc<Names>>) -> Self {
        // Adding 0 turns -0 into 0.
        let in_own_sense = |value: f64| monitor.sense * value + 0.0;
        Self {
            status: point.status,
            message: point.message,
            x: point.x,
            objective: in_own_sense(point.objective),
            optimality: point.optimality,
            infeasibility: point.infeasibility,
            multipliers: point.multipliers.into_iter().map(in_own_sense).collect(),
            constraint_multipliers: point.constraint_multipliers.into_iter().map(in_own_sense).collect(),
            standard_errors: point.covariance.as_ref().map(|covariance| covariance.standard_errors().collect()),
            covariance: point.covariance,
            seconds: monitor.seconds(),
            iterations: monitor.iterations,
            evaluations: monitor.evaluations,
            methods: monitor.methods,
            precision: monitor.precision,
            gpu: monitor.gpu,
            lower: bounds.lower.clone(),
            upper: bounds.upper.clone(),
            names,
        }
    }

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
            "device": if self.gpu.as_ref().is_some_and(GpuUsage::has_share) { Device::Gpu } else { Device::Cpu },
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
        let outer = self.methods.iter().rfind(|method| method.handles_constraints());
        outer.or(self.methods.last()).copied()
    }
}
