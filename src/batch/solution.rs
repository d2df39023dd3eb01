//! What a batch returns: a column for each quantity, with an entry or a row for each instance.

use std::ops::Range;
use std::sync::Arc;

use crate::derivatives::MAX_VARIABLES;
use crate::files::Labels;
use crate::linalg::{Covariance, scaled};
use crate::model::Names;
use crate::options::{Method, Precision};
use crate::program::triangle;
use crate::termination::Status;
use crate::usage::{GpuUsage, Seconds};

/// The results of a batch, in the order of its instances. Each objective and status comes from an f64 evaluation on
/// the CPU at the returned point, unless [`Verify::Sample`](crate::Verify::Sample) was asked for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BatchSolution {
    /// How each solve ended.
    pub status: Vec<Status>,
    /// The variables of one instance after another, each in the order of declaration. An instance that is invalid
    /// has NaN, and one that was never begun has NaN or the start that it was given.
    pub x: Vec<f64>,
    /// Each objective, in the model's own sense. NaN if there is none.
    pub objective: Vec<f64>,
    /// The steps from the start that was kept.
    pub iterations: Vec<u64>,
    /// The square roots of the diagonals of [`Self::covariance`], laid out as `x`.
    pub standard_errors: Vec<f64>,
    /// Whether the data leave a variable undetermined. Its standard error is then infinite.
    pub singular: Vec<bool>,
    /// Whether a variable that is not fixed is on a bound. Standard errors take no account of that.
    pub on_bound: Vec<bool>,
    /// False where a GPU's result was taken on trust, which only [`Verify::Sample`](crate::Verify::Sample) allows.
    pub checked: Vec<bool>,
    /// The residuals whose weight is not 0. It is 0 unless the objective is a sum of squares.
    pub residual_count: Vec<usize>,
    /// The greatest violation of a general constraint in any instance.
    pub infeasibility: f64,
    /// The evaluations of all instances and starts.
    pub evaluations: u64,
    /// The methods that ran, the main one first.
    pub methods: Vec<Method>,
    /// The arithmetic of the last steps.
    pub precision: Precision,
    /// Where the time went.
    pub seconds: Seconds,
    /// `None` if the batch ran on the CPU alone.
    pub gpu: Option<GpuUsage>,
    /// The instances that the GPU worked on.
    pub gpu_instances: usize,
    /// The widest arithmetic of the GPU's steps in a small model.
    pub(crate) gpu_precision: Option<Precision>,
    /// Lower triangles, unless there are too many variables; and the factor for each.
    unscaled: Vec<f64>,
    scales: Vec<f64>,
    names: Arc<Names>,
    variable_count: usize,
}

/// The result of one instance.
pub(super) struct Outcome<'a> {
    pub status: Status,
    pub x: &'a [f64],
    pub bounds: [&'a [f64]; 2],
    pub objective: f64,
    pub iterations: u64,
    pub covariance: Option<&'a Covariance>,
}

impl BatchSolution {
    /// The positions of a model's variable within the row of an instance.
    pub fn columns(&self, name: &str) -> Option<Range<usize>> {
        let block = self.names.blocks().into_iter().find(|block| block.name == name)?;
        Some(block.offset..block.offset + block.shape.iter().product::<usize>())
    }

    /// The covariance matrix of an instance's variables, row-major.
    ///
    /// For a sum of squares it is as SciPy's `curve_fit` defines it: the inverse of `J'J`, times the sum of squares
    /// for each degree of freedom. For a Poisson likelihood it is the inverse of Fisher's information. For any other
    /// objective it is the inverse of the Hessian, which suits a negative log-likelihood.
    /// Entries are 0 for a fixed variable, and NaN if they were not computed (see `docs/batches.md`).
    ///
    /// # Panics
    /// If there is no such instance.
    pub fn covariance(&self, instance: usize) -> Vec<f64> {
        let scale = self.scales[instance];
        self.unscaled_covariance(instance).into_iter().map(|entry| scaled(entry, scale)).collect()
    }

    /// [`Self::covariance`] for residuals that are already divided by their standard deviations, so that the
    /// objective is chi-square: the inverse of `J'J` alone.
    ///
    /// # Panics
    /// If there is no such instance.
    pub fn unscaled_covariance(&self, instance: usize) -> Vec<f64> {
        assert!(instance < self.status.len(), "there is no instance {instance} among {}", self.status.len());
        let len = self.variable_count;
        let stored = &self.unscaled[instance * self.triangle_len()..];
        let entry = |i: usize, j: usize| stored.get(triangle(i.max(j)) + i.min(j)).copied().unwrap_or(f64::NAN);
        (0..len * len).map(|position| entry(position / len, position % len)).collect()
    }

    pub(super) fn new(names: &Arc<Names>, capacity: usize) -> Self {
        let variable_count = names.len();
        let entry_count = capacity * names.len();
        Self {
            status: Vec::with_capacity(capacity),
            x: Vec::with_capacity(entry_count),
            objective: Vec::with_capacity(capacity),
            iterations: Vec::with_capacity(capacity),
            standard_errors: Vec::with_capacity(entry_count),
            singular: Vec::with_capacity(capacity),
            on_bound: Vec::with_capacity(capacity),
            checked: Vec::with_capacity(capacity),
            residual_count: Vec::with_capacity(capacity),
            infeasibility: 0.0,
            evaluations: 0,
            methods: Vec::new(),
            precision: Precision::F64,
            seconds: Seconds::default(),
            gpu: None,
            gpu_instances: 0,
            gpu_precision: None,
            unscaled: Vec::with_capacity(capacity * triangle_len(variable_count)),
            scales: Vec::with_capacity(capacity),
            names: names.clone(),
            variable_count,
        }
    }

    fn triangle_len(&self) -> usize {
        triangle_len(self.variable_count)
    }

    pub(super) fn push(&mut self, outcome: Outcome) {
        let Outcome { x, bounds: [lower, upper], covariance, .. } = outcome;
        let mut bounded = lower.iter().zip(upper).zip(x);
        self.status.push(outcome.status);
        self.x.extend_from_slice(x);
        self.objective.push(outcome.objective);
        self.iterations.push(outcome.iterations);
        self.on_bound.push(bounded.any(|((lower, upper), x)| lower != upper && (x == lower || x == upper)));
        self.checked.push(true);
        self.residual_count
            .push(covariance.and_then(|covariance| covariance.misfit).map_or(0, |misfit| misfit.count as usize));
        self.singular.push(covariance.is_some_and(|covariance| covariance.is_singular));
        self.scales.push(covariance.map_or(f64::NAN, |covariance| covariance.scale));
        if let Some(covariance) = covariance {
            self.standard_errors.extend(covariance.standard_errors());
            self.unscaled.extend_from_slice(&covariance.unscaled);
        }
        // What an instance lacks is NaN.
        self.x.resize(self.status.len() * self.variable_count, f64::NAN);
        self.standard_errors.resize(self.x.len(), f64::NAN);
        self.unscaled.resize(self.status.len() * self.triangle_len(), f64::NAN);
    }

    /// An instance that was not evaluated. `start` may be empty.
    pub(super) fn push_unsolved(&mut self, status: Status, start: &[f64]) {
        let x = if status == Status::Invalid { &[] } else { start };
        let objective = f64::NAN;
        self.push(Outcome { status, x, bounds: [&[]; 2], objective, iterations: 0, covariance: None });
    }

    pub(super) fn note_method(&mut self, method: Method) {
        if !self.methods.contains(&method) {
            self.methods.push(method);
        }
    }

    pub(super) fn note_usage(&mut self, usage: &GpuUsage) {
        self.gpu.get_or_insert_default().absorb(usage);
    }

    /// Adds one instance of other results.
    pub(super) fn push_row(&mut self, other: &Self, row: usize) {
        self.push_rows(other, row..row + 1);
    }

    fn push_rows(&mut self, other: &Self, rows: Range<usize>) {
        let times = |len: usize| rows.start * len..rows.end * len;
        self.status.extend_from_slice(&other.status[times(1)]);
        self.x.extend_from_slice(&other.x[times(other.variable_count)]);
        self.objective.extend_from_slice(&other.objective[times(1)]);
        self.iterations.extend_from_slice(&other.iterations[times(1)]);
        self.standard_errors.extend_from_slice(&other.standard_errors[times(other.variable_count)]);
        self.singular.extend_from_slice(&other.singular[times(1)]);
        self.on_bound.extend_from_slice(&other.on_bound[times(1)]);
        self.checked.extend_from_slice(&other.checked[times(1)]);
        self.residual_count.extend_from_slice(&other.residual_count[times(1)]);
        self.unscaled.extend_from_slice(&other.unscaled[times(other.triangle_len())]);
        self.scales.extend_from_slice(&other.scales[times(1)]);
    }

    pub(super) fn append(&mut self, other: Self) {
        self.push_rows(&other, 0..other.status.len());
        self.absorb_totals(&other);
    }

    /// Counts in all of other results that is not by instance.
    pub(super) fn absorb_totals(&mut self, other: &Self) {
        self.infeasibility = self.infeasibility.max(other.infeasibility);
        self.evaluations += other.evaluations;
        self.gpu_instances += other.gpu_instances;
        other.methods.iter().for_each(|&method| self.note_method(method));
        other.gpu.iter().for_each(|usage| self.note_usage(usage));
        if other.precision == Precision::F32 {
            self.precision = Precision::F32;
        }
    }
}

fn triangle_len(variable_count: usize) -> usize {
    if variable_count <= MAX_VARIABLES { triangle(variable_count) } else { 0 }
}
