//! How much memory is free.

use std::fs::read_to_string;
use std::path::Path;

/// The least of what the machine and this process's control groups have left, where the system says.
pub(crate) fn free_bytes() -> Option<u64> {
    let machine = figure(Path::new("/proc/meminfo"), "MemAvailable:").map(|kib| kib << 10);
    let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
    let own = groups
        .lines()
        .find_map(|line| line.strip_prefix("0::/"))
        .unwrap_or_default();
    let left = Path::new(own).ancestors().filter_map(|group| {
        let group = Path::new("/sys/fs/cgroup").join(group);
        // Cached files count against the limit too, but give way.
        Some(
            figure(&group.join("memory.max"), "")?
                .saturating_sub(figure(&group.join("memory.stat"), "anon ")?),
        )
    });
    left.chain(machine).min()
}

/// The number after `label` at the start of a line.
fn figure(file: &Path, label: &str) -> Option<u64> {
    read_to_string(file).ok()?.lines().find_map(|line| {
        line.strip_prefix(label)?
            .split_whitespace()
            .next()?
            .parse()
            .ok()
    })
}
