//! Messages to the program's standard error, without a lock or an allocation.

use std::fmt::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};

pub use pagewell_store::Reason;
use rustix::fs::{self, Mode, OFlags, Stat};
use rustix::io::{Errno, retry_on_intr, write};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

/// The exit status of a program that Pagewell has to end.
pub const FAILURE_STATUS: i32 = 125;
/// A longer message is cut.
const MOST_LINE_BYTES: usize = 2048;

/// How a standard error is opened through `/proc`.
const REOPENING: OFlags =
    OFlags::WRONLY.union(OFlags::APPEND).union(OFlags::NOCTTY).union(OFlags::NONBLOCK);

/// Text on the stack.
pub(super) struct Line([u8; MOST_LINE_BYTES + 1], usize);

impl Line {
    pub(super) fn of(text: fmt::Arguments) -> Self {
        let mut line = Self([b'\n'; MOST_LINE_BYTES + 1], 0);
        let _ = line.write_fmt(text);
        line
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0[..self.1]
    }

    fn write_to(&self, file: BorrowedFd) -> Result<usize, Errno> {
        retry_on_intr(|| write(file, &self.0[..=self.1]))
    }
}

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let kept = &text.as_bytes()[..text.floor_char_boundary(MOST_LINE_BYTES - self.1)];
        self.0[self.1..][..kept.len()].copy_from_slice(kept);
        self.1 += kept.len();
        (kept.len() == text.len()).then_some(()).ok_or(fmt::Error)
    }
}

/// Prints one line.
pub fn warn(message: fmt::Arguments) {
    let line = Line::of(format_args!("pagewell: {message}"));
    // On the pager's own threads, standard error is a placeholder.
    if line.write_to(rustix::stdio::stderr()) == Err(Errno::BADF)
        && let Ok(file) =
            super::descriptors::copy_from(rustix::process::getpid(), libc::STDERR_FILENO, REOPENING)
    {
        let _ = line.write_to(file.as_fd());
    }
}

/// Prints one line where `process` has its standard error, or else where this one has.
pub fn warn_beside(process: Pid, message: fmt::Arguments) {
    let path = Line::of(format_args!("/proc/{}/fd/2", process.as_raw_nonzero()));
    let identity = |status: Stat| (status.st_dev, status.st_ino);
    let is_same =
        fs::stat(path.as_bytes()).map(identity) == fs::fstat(rustix::stdio::stderr()).map(identity);
    let theirs = (!is_same).then(|| {
        pidfd_open(process, PidfdFlags::empty())
            .and_then(|owner| pidfd_getfd(owner, libc::STDERR_FILENO, PidfdGetfdFlags::empty()))
            .or_else(|_| fs::open(path.as_bytes(), REOPENING | OFlags::CLOEXEC, Mode::empty()))
    });
    match theirs {
        Some(Ok(file)) => _ = Line::of(format_args!("pagewell: {message}")).write_to(file.as_fd()),
        _ => warn(message),
    }
}

/// Prints one line and ends the process at once. Exit handlers would touch the heap.
#[cold]
pub fn fatal(message: fmt::Arguments) -> ! {
    warn(message);
    // SAFETY: ending the process is always sound.
    unsafe { libc::_exit(FAILURE_STATUS) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_message_keeps_its_start() {
        let line = Line::of(format_args!("x{}{}", "é".repeat(MOST_LINE_BYTES), String::from("y")));
        assert_eq!(line.as_bytes(), format!("x{}", "é".repeat(MOST_LINE_BYTES / 2 - 1)).as_bytes());
    }
}
