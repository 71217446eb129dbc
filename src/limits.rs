//! The stated limits, and the check of a job against the memory that the process can still get.

use std::path::Path;

use crate::error::{Result, fail};

pub(crate) const MAX_PARTICLES: usize = 1 << 26;
pub(crate) const MAX_STATE: usize = 1024;
/// Of the observed columns, of any vector in a formula, and of a network's layer.
pub(crate) const MAX_WIDTH: usize = 4096;
pub(crate) const MAX_STEPS: usize = 10_000_000;
pub(crate) const MAX_REPLICATES: usize = 1 << 24;
/// Of all parameters together.
pub(crate) const MAX_PARAMETER_VALUES: usize = 1 << 26;
pub(crate) const MAX_MODEL_BYTES: u64 = 16 << 20;
pub(crate) const MAX_DATA_BYTES: u64 = 1 << 30;
pub(crate) const MAX_CHECKPOINT_BYTES: u64 = 4 << 30;
/// Of brackets, calls, signs and powers inside each other.
pub(crate) const MAX_FORMULA_DEPTH: usize = 100;
/// Of a formula's tree with its `[let]` names written out, where each term of a sum is a level.
pub(crate) const MAX_FORMULA_HEIGHT: usize = 500;
/// Of the times that `[let]` formulas are evaluated anew, for each branch of `where` that uses them.
pub(crate) const MAX_REREADINGS: usize = 200_000;
/// Between two rows.
pub(crate) const MAX_SUBSTEPS: usize = 100_000;
pub(crate) const MAX_DRAWS: usize = 1024;
/// Of one parameter.
pub(crate) const MAX_AXES: usize = 3;

const MEGABYTE: u64 = 1 << 20;
/// Smaller requests are granted without asking the system.
const ALWAYS_GRANTED: u64 = 32 * MEGABYTE;
/// What is taken to be available where there is no `/proc` to ask.
const ASSUMED_AVAILABLE: u64 = 8 << 30;
const OVERRIDE: &str = "VMPF_MEMORY_MB";

/// Refuses to let `what` allocate `bytes` when they are not available; `lower` says what to reduce.
pub(crate) fn check_memory(bytes: u64, what: &str, lower: &str) -> Result<()> {
    if bytes < ALWAYS_GRANTED {
        return Ok(());
    }
    let (available, basis) = match std::env::var(OVERRIDE) {
        Ok(text) => match text.trim().parse::<u64>() {
            Ok(megabytes) => (megabytes.saturating_mul(MEGABYTE), format!(" (set by {OVERRIDE})")),
            Err(_) => fail!(Usage, "{OVERRIDE} must be a whole number of megabytes, not `{text}`"),
        },
        Err(_) => match available_memory(&|path| std::fs::read_to_string(path).ok()) {
            Some(available) => (available, String::new()),
            None => (ASSUMED_AVAILABLE, format!(" (assumed; set {OVERRIDE} if there is more)")),
        },
    };
    if bytes > available {
        let (needed, available) = (in_words(bytes), in_words(available));
        fail!(Limit, "{what} needs about {needed} but {available} are available{basis}: lower {lower}");
    }
    Ok(())
}

fn in_words(bytes: u64) -> String {
    let megabytes = bytes as f64 / MEGABYTE as f64;
    match megabytes / 1024.0 {
        ..1.0 => format!("{megabytes:.0} MB"),
        gigabytes @ ..10.0 => format!("{gigabytes:.1} GB"),
        gigabytes => format!("{gigabytes:.0} GB"),
    }
}

type ReadFile<'a> = &'a dyn Fn(&Path) -> Option<String>;

/// The least room that the machine, the process's limits and its control groups leave.
fn available_memory(read: ReadFile) -> Option<u64> {
    let text = |path: &str| read(Path::new(path)).unwrap_or_default();
    let machine = number_after(&text("/proc/meminfo"), "MemAvailable:").map(|kilobytes| kilobytes * 1024);
    let (limits, status) = (text("/proc/self/limits"), text("/proc/self/status"));
    let process = [("Max address space", "VmSize:"), ("Max data size", "VmData:")].map(|(limit, used)| {
        Some(number_after(&limits, limit)?.saturating_sub(number_after(&status, used)? * 1024))
    });
    let groups = text("/proc/self/cgroup").lines().filter_map(|line| group_room(line, read)).min();
    process.into_iter().chain([machine, groups]).flatten().min()
}

/// The room under one line of `/proc/self/cgroup`. A parent's limit binds too; idle file cache can be freed.
fn group_room(line: &str, read: ReadFile) -> Option<u64> {
    let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
    let (root, limit, usage, cache) = match controllers {
        "" => ("/sys/fs/cgroup", "memory.max", "memory.current", "inactive_file "),
        "memory" => (
            "/sys/fs/cgroup/memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file ",
        ),
        _ => return None,
    };
    let room = |group: &Path| {
        let number = |file, label| number_after(&read(&Path::new(root).join(group).join(file))?, label);
        let limit = number(limit, "")?;
        let used = number(usage, "")?.saturating_sub(number("memory.stat", cache).unwrap_or(0));
        Some(limit.saturating_sub(used))
    };
    Path::new(group.trim_start_matches('/')).ancestors().filter_map(room).min()
}

/// `None` also for the words "max" and "unlimited".
fn number_after(text: &str, label: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn available(files: &[(&str, &str)]) -> Option<u64> {
        available_memory(&|path| {
            files.iter().find(|file| Path::new(file.0) == path).map(|file| file.1.into())
        })
    }

    #[test]
    fn the_tightest_limit_decides() {
        let mut files = vec![];
        assert_eq!(available(&files), None);
        files.push(("/proc/meminfo", "MemTotal: 900 kB\nMemAvailable:  800 kB\n"));
        assert_eq!(available(&files), Some(800 * 1024));
        files.push((
            "/proc/self/limits",
            "Max data size unlimited unlimited\nMax address space 512000 9 bytes",
        ));
        files.push(("/proc/self/status", "VmSize:\t100 kB\nVmData:\t50 kB"));
        assert_eq!(available(&files), Some(400 * 1024));
        files.extend([
            ("/proc/self/cgroup", "0::/outer/inner\n"),
            ("/sys/fs/cgroup/outer/inner/memory.max", "max\n"),
            ("/sys/fs/cgroup/outer/memory.max", "9000\n"),
            ("/sys/fs/cgroup/outer/memory.current", "5000\n"),
            ("/sys/fs/cgroup/outer/memory.stat", "active_file 7\ninactive_file 2000\n"),
        ]);
        assert_eq!(available(&files), Some(6000));
    }

    #[test]
    fn a_request_that_no_machine_meets_says_what_to_lower() {
        let message = check_memory(1 << 60, "the filter", "the setting `particles`").unwrap_err().to_string();
        assert!(message.starts_with("the filter needs about 1073741824 GB but "), "{message}");
        assert!(message.ends_with(": lower the setting `particles`"), "{message}");
    }
}
