//! What a graphics driver needs of the process that loads it.

use std::sync::OnceLock;

use crate::error::{Error, Result};

/// The address space that the drivers take to load, with their compilers and threads. With less, some abort.
const ADDRESS_SPACE_BYTES: u64 = 1 << 30;

/// The process that has loaded the drivers.
static OWNER: OnceLock<u32> = OnceLock::new();

/// Claims the drivers for this process. A fork copies their state but not their threads, so a child would wait for ever.
pub fn check_process() -> Result<()> {
    let process = std::process::id();
    match *OWNER.get_or_init(|| process) == process {
        true => Ok(()),
        false => Err(Error::device(
            "a GPU cannot be used after a fork from a process that had loaded its driver; \
             start the workers with spawn or forkserver",
        )),
    }
}

/// Refuses to load the drivers under too tight a `ulimit -v`.
pub fn check_room() -> Result<()> {
    match crate::memory::address_space_left() {
        Some(left) if left < ADDRESS_SPACE_BYTES => Err(Error::device(format!(
            "a GPU's driver needs {} MiB of address space, and the process's limit leaves {} MiB",
            ADDRESS_SPACE_BYTES >> 20,
            left >> 20
        ))),
        _ => Ok(()),
    }
}
