//! The one statistics record.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use rustix::fs::{Stat, fstat, stat};
use rustix::stdio::{stderr, stdout};

/// What the pager has done so far.
///
/// Under `pagewell run --stats` it covers the whole process tree, and otherwise this process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// `uffd`, `file`, or `none` if the program runs without a budget.
    pub backend: &'static str,
    /// The budget.
    pub budget_bytes: u64,
    /// The memory that counts against the budget now.
    pub resident_bytes: u64,
    /// The most that has counted against it.
    pub peak_resident_bytes: u64,
    /// The page faults that the pager has served.
    pub faults: u64,
    /// Those of them whose page came from the disk.
    pub misses: u64,
    /// What was read from the spill files.
    pub read_bytes: u64,
    /// What was written to them.
    pub written_bytes: u64,
    /// What came back from the compressed tier instead of the disk.
    pub decompressed_bytes: u64,
}

/// Opens the file for the statistics, at a descriptor that is not a standard stream's.
///
/// If it is the program's own output too, as `/dev/stderr` is, it is shared and not emptied.
pub fn create_stats_file(path: &Path) -> io::Result<File> {
    let identity = |status: Stat| (status.st_dev, status.st_ino);
    let named = stat(path).map(identity).ok();
    let is_named =
        |stream: &BorrowedFd| named.is_some() && fstat(stream).map(identity).ok() == named;
    let file = match [stdout(), stderr()].into_iter().find(is_named) {
        Some(stream) => stream.try_clone_to_owned(),
        None => File::create(path)?.as_fd().try_clone_to_owned(),
    };
    file.map(File::from)
}

/// Writes `stats` as one line of JSON.
pub fn write_json(stats: &Stats, mut file: impl Write) -> io::Result<()> {
    let Stats {
        backend,
        budget_bytes,
        resident_bytes: _,
        peak_resident_bytes,
        faults,
        misses,
        read_bytes,
        written_bytes,
        decompressed_bytes,
    } = stats;
    let line = format!(
        "{{\"backend\": \"{backend}\", \"budget_bytes\": {budget_bytes}, \
         \"peak_resident_bytes\": {peak_resident_bytes}, \"faults\": {faults}, \"misses\": {misses}, \
         \"read_bytes\": {read_bytes}, \"written_bytes\": {written_bytes}, \
         \"decompressed_bytes\": {decompressed_bytes}}}\n"
    );
    file.write_all(line.as_bytes())
}
