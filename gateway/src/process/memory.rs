//! How much memory the process may use before it is killed, and how much of that is in use.

use std::{
    fs,
    path::{Path, PathBuf},
};

/// cgroup v1 writes "no limit" as a number above this.
const UNLIMITED: u64 = 1 << 62;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Usage {
    pub used: usize,
    pub limit: usize,
}

pub enum Meter {
    /// All that the kernel charges to the container, but for cached files, which it drops before it kills.
    Cgroup { folder: PathBuf, files: &'static Files },
    /// The process's own memory, against `--memory-limit`.
    Process { limit: usize },
}

/// What a version of cgroups calls things.
pub struct Files {
    limit: &'static str,
    usage: &'static str,
    cached: [&'static str; 2],
}

const V1: Files = Files {
    limit: "memory.limit_in_bytes",
    usage: "memory.usage_in_bytes",
    cached: ["total_active_file", "total_inactive_file"],
};
const V2: Files = Files { limit: "memory.max", usage: "memory.current", cached: ["active_file", "inactive_file"] };

impl Meter {
    /// `None` where there are no cgroups, and no limit was given.
    pub fn find(given_limit: Option<usize>) -> Option<Self> {
        match given_limit {
            Some(limit) => Some(Self::Process { limit }),
            None => Self::cgroup(&text("/proc/self/cgroup")?, &text("/proc/self/mountinfo")?),
        }
    }

    /// The process's cgroup, or the one above it that has a lower limit.
    fn cgroup(memberships: &str, mounts: &str) -> Option<Self> {
        let has_memory = |list: &str| list.split(',').any(|controller| controller == "memory");
        let groups = || memberships.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
        let (controllers, path) =
            groups().find(|(list, _)| has_memory(list)).or_else(|| groups().find(|(list, _)| list.is_empty()))?;
        let files = if controllers.is_empty() { &V2 } else { &V1 };
        // A later mount hides an earlier one.
        let (top, own) = mounts.lines().rev().find_map(|line| {
            let (place, kind) = line.split_once(" - ")?;
            let is_ours = match kind.split(' ').collect::<Vec<_>>()[..] {
                ["cgroup2", ..] => controllers.is_empty(),
                ["cgroup", _, options] => has_memory(options),
                _ => false,
            };
            let mut fields = place.split(' ').skip(3);
            let (root, top) = (fields.next()?, Path::new(fields.next()?));
            // A container's runtime mounts the container's own cgroup, whatever path the process is shown.
            is_ours.then(|| (top, top.join(Path::new(path).strip_prefix(root).unwrap_or(Path::new("")))))
        })?;
        let visible = own.ancestors().take_while(|folder| folder.starts_with(top));
        let limited = visible.filter(|folder| folder.join(files.limit).exists());
        let folder = limited.min_by_key(|folder| number(folder.join(files.limit)).unwrap_or(u64::MAX))?;
        Some(Self::Cgroup { folder: folder.to_owned(), files })
    }

    /// Whether a reading includes sockets' buffers.
    pub fn counts_sockets(&self) -> bool {
        matches!(self, Self::Cgroup { files, .. } if files.usage == V2.usage)
    }

    /// `None` while there is no limit. A pod's can change as it runs.
    pub fn read(&self) -> Option<Usage> {
        let (used, limit) = match self {
            Self::Process { limit } => return Some(Usage { used: status("RssAnon:")?, limit: *limit }),
            Self::Cgroup { folder, files } => {
                let limit = number(folder.join(files.limit)).filter(|limit| *limit < UNLIMITED)?;
                let statistics = text(folder.join("memory.stat"))?;
                let cached: u64 = files.cached.iter().filter_map(|name| field(&statistics, name)).sum();
                (number(folder.join(files.usage))?.saturating_sub(cached), limit)
            }
        };
        Some(Usage { used: used.try_into().ok()?, limit: limit.try_into().ok()? })
    }
}

pub fn resident() -> Option<usize> {
    status("VmRSS:")
}

fn status(name: &str) -> Option<usize> {
    (field(&text("/proc/self/status")?, name)? * 1024).try_into().ok()
}

fn text(file: impl AsRef<Path>) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(file).ok()?).into_owned())
}

fn number(file: PathBuf) -> Option<u64> {
    text(file)?.trim().parse().ok()
}

fn field(table: &str, name: &str) -> Option<u64> {
    let mut rows = table.lines().map(str::split_whitespace);
    rows.find_map(|mut words| words.next().filter(|word| *word == name).and(words.next()))?.parse().ok()
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;

    const V1_MOUNTS: &str = "33 32 0:30 / TOP/cpu rw - cgroup cgroup rw,cpu\n\
        36 32 0:33 ROOT TOP rw,relatime master:15 - cgroup cgroup rw,memory\n\
        42 32 0:39 / TOP/unified rw - cgroup2 cgroup2 rw";
    const V2_MOUNTS: &str = "30 23 0:26 ROOT TOP ro,nosuid - cgroup2 cgroup rw,nsdelegate,memory_recursiveprot";

    /// Each group is a folder and its limit. All use 1000 bytes, of which 300 are cached files.
    fn usage(files: &Files, memberships: &str, root: &str, groups: &[(&str, &str)]) -> Option<(usize, usize)> {
        let top = TempDir::new().unwrap();
        let (mounts, statistics) = match files.limit == V1.limit {
            true => (V1_MOUNTS, "active_file 7\ntotal_inactive_file 100\ntotal_active_file 200\n"),
            false => (V2_MOUNTS, "anon 600\nfile 350\nsock 50\ninactive_file 100\nactive_file 200\n"),
        };
        for (folder, limit) in groups {
            let folder = top.path().join(folder);
            fs::create_dir_all(&folder).unwrap();
            for (name, text) in [(files.limit, *limit), (files.usage, "1000"), ("memory.stat", statistics)] {
                fs::write(folder.join(name), format!("{text}\n")).unwrap();
            }
        }
        let mounts = mounts.replace("ROOT", root).replace("TOP", top.path().to_str().unwrap());
        Meter::cgroup(memberships, &mounts)?.read().map(|usage| (usage.used, usage.limit))
    }

    #[test]
    fn a_containers_limit_is_found_with_and_without_a_cgroup_namespace() {
        let (own, expected) = ([("", "4096")], Some((700, 4096)));
        assert_eq!(usage(&V2, "0::/\n", "/", &own), expected);
        assert_eq!(usage(&V2, "0::/kubepods/pod/c\n", "/kubepods/pod/c", &own), expected);
        assert_eq!(usage(&V1, "4:memory:/\n1:cpu:/\n0::/\n", "/", &own), expected);
        assert_eq!(usage(&V1, "0::/\n4:memory:/pod.slice:cri:c\n", "/pod.slice:cri:c", &own), expected);
    }

    #[test]
    fn on_a_host_the_lowest_limit_above_the_process_counts() {
        let groups = [("a.slice", "2048"), ("a.slice/b", "max"), ("a.slice/b/c", "4096"), ("other", "1")];
        assert_eq!(usage(&V2, "0::/a.slice/b/c\n", "/", &groups), Some((700, 2048)));
    }

    #[test]
    fn no_limit_and_no_controller_give_no_reading() {
        assert_eq!(usage(&V2, "0::/\n", "/", &[("", "max")]), None);
        assert_eq!(usage(&V1, "4:memory:/\n", "/", &[("", "9223372036854771712")]), None);
        assert_eq!(usage(&V2, "0::/\n", "/", &[]), None);
        assert_eq!(usage(&V2, "", "/", &[("", "4096")]), None);
    }
}
