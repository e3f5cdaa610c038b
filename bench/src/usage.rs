//! What processes and the kernel use, read from Linux's /proc.

use std::collections::HashMap;
use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};

fn read(path: &str) -> Result<String> {
    fs::read_to_string(path).with_context(|| format!("cannot read {path}"))
}

/// The number after `key` on the line that starts with it.
fn field(text: &str, key: &str) -> Result<f64> {
    let value = text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse().ok());
    value.with_context(|| format!("/proc does not show {key}"))
}

fn run_time(schedstat: &str) -> Result<Duration> {
    Ok(Duration::from_nanos(schedstat.split(' ').next().unwrap_or_default().parse()?))
}

/// The CPU time of the calling thread, user and system.
pub fn own_cpu() -> Result<Duration> {
    run_time(&read("/proc/thread-self/schedstat")?)
}

/// The CPU time of each thread of some processes.
pub struct Cpu(HashMap<std::ffi::OsString, Duration>);

impl Cpu {
    pub fn of(pids: &[u32]) -> Result<Self> {
        let mut threads = HashMap::new();
        for pid in pids {
            for thread in fs::read_dir(format!("/proc/{pid}/task")).with_context(|| format!("no process {pid}"))? {
                let thread = thread?;
                // A thread may end between the listing and the read.
                if let Ok(schedstat) = fs::read_to_string(thread.path().join("schedstat")) {
                    threads.insert(thread.file_name(), run_time(&schedstat)?);
                }
            }
        }
        Ok(Self(threads))
    }

    pub fn since(&self, earlier: &Self) -> Duration {
        self.0.iter().map(|(id, time)| time.saturating_sub(earlier.0.get(id).copied().unwrap_or_default())).sum()
    }
}

/// Memory in use, in KiB.
pub struct Memory {
    /// Resident anonymous and shared memory. Program code is left out: it is paged in once, whatever the load.
    pub data: f64,
    /// All resident memory, code included.
    pub resident: f64,
    /// The whole machine's kernel objects: sockets, their files and their epoll entries among them.
    pub kernel: f64,
}

impl Memory {
    pub fn of(pids: &[u32]) -> Result<Self> {
        let mut memory = Self { data: 0.0, resident: 0.0, kernel: field(&read("/proc/meminfo")?, "Slab:")? };
        for pid in pids {
            let maps = read(&format!("/proc/{pid}/smaps_rollup"))?;
            memory.data += field(&maps, "Pss_Anon:")? + field(&maps, "Pss_Shmem:")?;
            memory.resident += field(&maps, "Rss:")?;
        }
        Ok(memory)
    }
}

/// The most that has ever been resident. It is an error once the process has died.
pub fn peak_mib(pid: u32) -> Result<f64> {
    Ok(field(&read(&format!("/proc/{pid}/status"))?, "VmHWM:")? / 1024.0)
}

/// The processor and the kernel, for a report's heading.
pub fn machine() -> Result<String> {
    let cpus = read("/proc/cpuinfo")?;
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    let cores = cpus.lines().filter(|line| line.starts_with("processor")).count();
    let release = read("/proc/sys/kernel/osrelease")?;
    let version = release.trim().split('-').next().unwrap_or_default();
    Ok(format!("{}, {cores} cores, Linux {version}", model.map_or(std::env::consts::ARCH, |(_, name)| name.trim())))
}
