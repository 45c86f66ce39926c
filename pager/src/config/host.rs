//! How much memory this process may use.

use std::fs::read_to_string;
use std::path::Path;

use crate::sys::pagemap::named_bytes;

/// The memory of the machine, and the limit of this process's cgroup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostMemory {
    /// All of the machine's.
    pub total_bytes: u64,
    /// What the kernel could hand out now without swapping.
    pub available_bytes: u64,
    /// The lowest limit of the cgroup and those above it, if that is below the total.
    pub limit_bytes: Option<u64>,
}

impl HostMemory {
    /// Asks the kernel.
    pub fn detect() -> Self {
        Self::read(Path::new("/"))
    }

    /// What `50%` is half of.
    pub fn usable_bytes(&self) -> u64 {
        self.limit_bytes.unwrap_or(self.total_bytes)
    }

    /// Three quarters, which leaves room for the program's code, its files and its neighbours.
    pub fn default_budget_bytes(&self) -> u64 {
        self.limit_bytes.unwrap_or(u64::MAX).min(self.available_bytes) / 4 * 3
    }

    fn read(root: &Path) -> Self {
        let text = read_to_string(root.join("proc/meminfo")).unwrap_or_default();
        let field = |name| named_bytes(&text, name);
        let total_bytes = field("MemTotal:").unwrap_or_else(machine_bytes);
        let available_bytes = field("MemAvailable:").unwrap_or(total_bytes / 2);
        Self {
            total_bytes,
            available_bytes,
            limit_bytes: cgroup_limit(root).filter(|&limit| limit < total_bytes),
        }
    }
}

/// The machine's memory, without reading a file.
pub(crate) fn machine_bytes() -> u64 {
    let machine = rustix::system::sysinfo();
    machine.totalram * u64::from(machine.mem_unit)
}

fn cgroup_limit(root: &Path) -> Option<u64> {
    let groups = read_to_string(root.join("proc/self/cgroup")).ok()?;
    let mounts = String::from_utf8_lossy(&std::fs::read(root.join("proc/self/mountinfo")).ok()?)
        .into_owned();
    mounts.lines().filter_map(|mount| limit_in_mount(root, mount, &groups)).min()
}

/// The lowest limit from our group up to the top of one line of `mountinfo`.
fn limit_in_mount(root: &Path, mount: &str, groups: &str) -> Option<u64> {
    let (place, kind) = mount.split_once(" - ")?;
    let has = |list: &str, item: &str| list.split(',').any(|entry| entry == item);
    let (controller, files): (_, &[_]) = match kind.split(' ').collect::<Vec<_>>()[..] {
        ["cgroup2", ..] => ("", &["memory.max", "memory.high"]),
        ["cgroup", _, options] if has(options, "memory") => ("memory", &["memory.limit_in_bytes"]),
        _ => return None,
    };
    let group = groups.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        has(controllers, controller).then_some(path)
    })?;
    let mut fields =
        place.split(' ').skip(3).map(|field| field.replace("\\040", " ").replace("\\134", "\\"));
    let (shown, mount_point) = (fields.next()?, fields.next()?);
    let top = root.join(mount_point.trim_start_matches('/'));
    let below = Path::new(group).strip_prefix(shown).ok()?;
    let paths = below.ancestors().flat_map(|level| {
        files.iter().map(|file| top.join(&*level).join(file)).collect::<Vec<_>>()
    });
    paths.filter_map(|path| read_to_string(path).ok()?.trim().parse().ok()).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1 << 30;

    fn host(files: &[(&str, &str)]) -> HostMemory {
        let root = tempfile::tempdir().unwrap();
        let memory =
            ("proc/meminfo", "MemTotal:  16777216 kB\nMemFree: 1 kB\nMemAvailable:  8388608 kB\n");
        for (path, text) in files.iter().chain([&memory]) {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        HostMemory::read(root.path())
    }

    #[test]
    fn without_a_limit_the_budget_follows_the_available_memory() {
        let host = host(&[]);
        assert_eq!((host.usable_bytes(), host.default_budget_bytes()), (16 * GIB, 6 * GIB));
    }

    #[test]
    fn version_two_takes_the_lowest_limit_above_us() {
        let host = host(&[
            ("proc/self/cgroup", "0::/jobs/batch/7\n"),
            ("proc/self/mountinfo", "9 1 0:5 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n"),
            ("sys/fs/cgroup/jobs/batch/7/memory.max", "max\n"),
            ("sys/fs/cgroup/jobs/batch/memory.max", "8589934592\n"),
            ("sys/fs/cgroup/jobs/memory.high", "4294967296\n"),
            ("sys/fs/cgroup/other/memory.max", "4096\n"),
        ]);
        assert_eq!((host.usable_bytes(), host.default_budget_bytes()), (4 * GIB, 3 * GIB));
    }

    #[test]
    fn version_one_in_a_container_sees_only_its_own_group() {
        let limited = |limit| {
            host(&[
                ("proc/self/cgroup", "5:cpu,cpuacct:/elsewhere\n4:memory:/box/a b\n0::/\n"),
                (
                    "proc/self/mountinfo",
                    "9 1 0:5 /box/a\\040b /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n",
                ),
                ("sys/fs/cgroup/memory/memory.limit_in_bytes", limit),
            ])
        };
        assert_eq!(limited("1073741824\n").limit_bytes, Some(GIB));
        assert_eq!(limited("9223372036854771712\n").limit_bytes, None);
    }
}
