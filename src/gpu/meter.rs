//! Counts of what a back end has asked of its device.

use std::sync::{Arc, Mutex};

use super::device::lock;

/// Totals since the back end was made.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Counts {
    pub dispatches: u64,
    /// How often the host waited for bytes from the device.
    pub readbacks: u64,
    pub bytes_read_back: u64,
    /// The time on the device of each kernel, in the order of first use. Empty unless kernels are being timed.
    pub kernel_seconds: Vec<(String, f64)>,
}

/// A handle to the counts, which outlives the back end. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct Meter(Arc<Mutex<Counts>>);

impl Meter {
    #[cfg(test)]
    pub fn counts(&self) -> Counts {
        lock(&self.0).clone()
    }

    /// The counts so far, which start again from 0.
    pub fn take(&self) -> Counts {
        std::mem::take(&mut lock(&self.0))
    }

    pub(super) fn add_dispatches(&self, count: usize) {
        lock(&self.0).dispatches += count as u64;
    }

    pub(super) fn add_readback(&self, byte_len: usize) {
        let mut counts = lock(&self.0);
        counts.readbacks += 1;
        counts.bytes_read_back += byte_len as u64;
    }

    pub(super) fn add_time(&self, kernel: &str, seconds: f64) {
        let times = &mut lock(&self.0).kernel_seconds;
        match times.iter_mut().find(|(name, _)| name == kernel) {
            Some((_, total)) => *total += seconds,
            None => times.push((kernel.into(), seconds)),
        }
    }
}
