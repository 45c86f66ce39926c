//! The memory of a process group, as the kernel counts it.

use std::collections::HashMap;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pagewell_pager::named_bytes;

fn entries(folder: PathBuf) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The bytes that a file of `process` gives under `name`.
pub fn figure(process: &Path, file: &str, name: &str) -> Option<u64> {
    named_bytes(&fs::read_to_string(process.join(file)).ok()?, name)
}

/// The state of a process, such as `T` while it is stopped.
pub fn state_of(process: &Path) -> Option<String> {
    let text = fs::read_to_string(process.join("stat")).ok()?;
    Some(text.rsplit_once(") ")?.1[..1].to_owned())
}

/// The folders in `/proc` of the group's processes.
pub fn running_in(group: i32) -> impl Iterator<Item = PathBuf> {
    let is_member = move |process: &PathBuf| {
        let id = process.file_name().unwrap().to_str().unwrap().parse();
        id.is_ok_and(|id| unsafe { libc::getpgid(id) } == group)
            && state_of(process).is_some_and(|state| state != "Z")
    };
    entries("/proc".into()).filter(is_member)
}

/// The files that the pagers of `process` have open, as paths that open them.
pub fn pager_files(process: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let is_keeper = |task: &PathBuf| {
        fs::read_to_string(task.join("comm")).is_ok_and(|name| name.trim() == "pagewell-keeper")
    };
    entries(process.join("task")).filter(is_keeper).flat_map(|task| entries(task.join("fd")))
}

fn cached_bytes(file: &File) -> u64 {
    const CACHESTAT: libc::c_long = 451;
    let (whole, mut answer) = ([0u64; 2], [0u64; 5]);
    assert_eq!(unsafe { libc::syscall(CACHESTAT, file.as_raw_fd(), &whole, &mut answer, 0) }, 0);
    answer[0] * pagewell_pager::system_page_bytes() as u64
}

/// The sum of a [`figure`] over the group.
pub fn total(group: i32, file: &str, name: &str) -> u64 {
    running_in(group).filter_map(|process| figure(&process, file, name)).sum()
}

/// The anonymous memory of the group, with shared pages counted once, and the page cache of its
/// spill files.
pub fn held_by(group: i32) -> u64 {
    total(group, "smaps_rollup", "Pss_Anon:") + cached_by(group)
}

/// What the page cache has of the group's spill files.
pub fn cached_by(group: i32) -> u64 {
    let mut cached = HashMap::new();
    for process in running_in(group) {
        let is_unnamed = |path: &PathBuf| {
            fs::read_link(path).is_ok_and(|target| target.to_string_lossy().ends_with("(deleted)"))
        };
        for file in pager_files(&process).filter(is_unnamed).flat_map(File::open) {
            let status = file.metadata().unwrap();
            cached
                .entry((status.dev(), status.ino()))
                .or_insert_with(|| if status.is_file() { cached_bytes(&file) } else { 0 });
        }
    }
    cached.values().sum()
}

/// What the group has in memory of its code and of the files that it has mapped itself.
pub fn mapped_by(group: i32) -> u64 {
    let (mut total, mut is_file) = (0, false);
    let texts = running_in(group).flat_map(|process| fs::read_to_string(process.join("smaps")));
    for text in texts {
        let mut share = 0;
        for line in text.lines() {
            if !line.starts_with(|first: char| first.is_ascii_uppercase()) {
                is_file = line.contains(" /") && !line.ends_with("(deleted)");
            } else if let Some(bytes) = named_bytes(line, "Pss:") {
                share = bytes;
            } else if let Some(bytes) = named_bytes(line, "Anonymous:").filter(|_| is_file) {
                total += share.saturating_sub(bytes);
            }
        }
    }
    total
}

/// The most of nine tenths of `samples`.
pub fn usual(samples: &[u64]) -> u64 {
    let mut samples = samples.to_vec();
    samples.sort_unstable();
    samples[(samples.len() - 1) * 9 / 10]
}
