//! How much memory the process may still take.
//!
//! Linux grants almost any allocation and kills the process when it is used, so a large solve has to ask first. On
//! other systems the allocation itself fails.

use crate::error::{Error, Result};

/// Smaller needs are not worth three reads of a file.
const LEAST_CHECKED: u64 = 64 << 20;

/// Refuses a solve that needs more than is left.
pub fn require(bytes: u64) -> Result<()> {
    match (bytes >= LEAST_CHECKED).then(|| available(read_file)).flatten() {
        Some(left) if bytes > left => Err(Error::device(format!(
            "the solve needs about {} MiB more of memory, and {} MiB are free; a shorter history needs less",
            bytes >> 20,
            left >> 20
        ))),
        _ => Ok(()),
    }
}

/// What `ulimit -v` leaves, if it is set.
pub fn address_space_left() -> Option<u64> {
    address_space(&read_file)
}

fn read_file(path: &str) -> Option<String> {
    std::fs::read_to_string(path).ok()
}

/// The number after `key`, at the start of a line.
fn number(text: Option<String>, key: &str) -> Option<u64> {
    text?.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?.parse().ok()
}

fn address_space(read: &impl Fn(&str) -> Option<String>) -> Option<u64> {
    let limit = number(read("/proc/self/limits"), "Max address space")?;
    Some(limit.saturating_sub(number(read("/proc/self/status"), "VmSize:")? << 10))
}

/// The least of what the machine, the container and `ulimit -v` leave.
fn available(read: impl Fn(&str) -> Option<String>) -> Option<u64> {
    let kibibytes = |key| number(read("/proc/meminfo"), key).map(|count| count << 10);
    let machine = kibibytes("MemAvailable:").map(|free| free + kibibytes("SwapFree:").unwrap_or(0));
    let container = number(read("/sys/fs/cgroup/memory.max"), "")
        .and_then(|limit| Some(limit.saturating_sub(number(read("/sys/fs/cgroup/memory.stat"), "anon ")?)));
    [machine, container, address_space(&read)].into_iter().flatten().min()
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_tightest_limit_counts() {
        let with = |container: &'static str, process: &'static str| {
            super::available(|path| match path {
                "/proc/meminfo" => Some("MemTotal: 9 kB\nMemAvailable:  7 kB\nSwapFree: 1 kB\n".into()),
                "/sys/fs/cgroup/memory.max" => Some(container.into()),
                "/sys/fs/cgroup/memory.stat" => Some("anon_thp 5\nanon 1000\n".into()),
                "/proc/self/limits" => Some(format!("Max address space   {process}   unlimited   bytes\n")),
                _ => Some("VmSize: 2 kB\n".into()),
            })
        };
        assert_eq!(with("max\n", "unlimited"), Some(8192));
        assert_eq!(with("5000\n", "unlimited"), Some(4000));
        assert_eq!(with("5000\n", "3048"), Some(1000));
        assert_eq!(super::available(|_| None), None);
    }
}
