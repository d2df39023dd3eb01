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

impl GpuUsage {
    pub(crate) fn new(gpu: &Gpu, iterations: u64, counts: Counts) -> Self {
        let Counts { dispatches, readbacks, bytes_read_back, kernel_seconds } = counts;
        let adapter = gpu.adapter().name.clone();
        let kernel_seconds = kernel_seconds.into_iter().collect();
        Self { adapter, iterations, dispatches, readbacks, bytes_read_back, kernel_seconds }
    }

    pub(crate) fn absorb(&mut self, other: &Self) {
        self.adapter.clone_from(&other.adapter);
        self.iterations += other.iterations;
        self.dispatches += other.dispatches;
        self.readbacks += other.readbacks;
        self.bytes_read_back += other.bytes_read_back;
        for (kernel, seconds) in &other.kernel_seconds {
            *self.kernel_seconds.entry(kernel.clone()).or_default() += seconds;
        }
    }
}
