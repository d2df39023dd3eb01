//! The time and the GPU work that a solve has used.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::gpu::{Counts, Gpu};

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
    /// Those of a single solve's iterations that ran in f32 from the CPU's f64 gradients, and so have f64's accuracy.
    #[serde(skip_serializing_if = "is_zero")]
    pub refined_iterations: u64,
    /// Those of a single solve's iterations that ran in the GPU's own f64.
    #[serde(skip_serializing_if = "is_zero")]
    pub f64_iterations: u64,
    /// Why the CPU took over, if it did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub handover: Option<String>,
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

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl GpuUsage {
    /// False if the CPU took over before the first iteration.
    pub(crate) fn has_share(&self) -> bool {
        self.iterations > 0 || self.handover.is_none()
    }

    /// Which device took how many of a single solve's `iterations`, in what arithmetic: a line for each.
    pub(crate) fn describe(&self, iterations: u64) -> Vec<String> {
        let Self { adapter, refined_iterations, f64_iterations, .. } = self;
        let parts = [
            (self.iterations - refined_iterations - f64_iterations, "in f32"),
            (*refined_iterations, "in f32 refined by the CPU's f64 gradients"),
            (*f64_iterations, "in f64"),
        ];
        let parts: Vec<_> =
            parts.iter().filter(|(count, _)| *count > 0).map(|(count, how)| format!("{count} {how}")).collect();
        let on_gpu = if parts.is_empty() { "none".into() } else { parts.join(", ") };
        let on_cpu = iterations.saturating_sub(self.iterations);
        let reason = self.handover.as_ref().map(|reason| format!("; it took over because {reason}"));
        let on_cpu =
            (on_cpu > 0 || reason.is_some()).then(|| format!("the CPU: {on_cpu} in f64{}", reason.unwrap_or_default()));
        [format!("{adapter}: {on_gpu}")].into_iter().chain(on_cpu).collect()
    }

    pub(crate) fn new(gpu: &Gpu, iterations: u64, counts: Counts) -> Self {
        let Counts { dispatches, readbacks, bytes_read_back, kernel_seconds } = counts;
        let adapter = gpu.adapter().name.clone();
        let kernel_seconds = kernel_seconds.into_iter().collect();
        Self { adapter, iterations, dispatches, readbacks, bytes_read_back, kernel_seconds, ..Self::default() }
    }

    pub(crate) fn absorb(&mut self, other: &Self) {
        self.adapter.clone_from(&other.adapter);
        self.iterations += other.iterations;
        self.refined_iterations += other.refined_iterations;
        self.f64_iterations += other.f64_iterations;
        self.handover = other.handover.clone().or(self.handover.take());
        self.dispatches += other.dispatches;
        self.readbacks += other.readbacks;
        self.bytes_read_back += other.bytes_read_back;
        for (kernel, seconds) in &other.kernel_seconds {
            *self.kernel_seconds.entry(kernel.clone()).or_default() += seconds;
        }
    }
}
