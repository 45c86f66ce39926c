//! Messages to the program's standard error, without a lock or an allocation.

use std::fmt::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};

pub use pagewell_store::Reason;
use rustix::fs::OFlags;
use rustix::io::{Errno, retry_on_intr, write};

/// The exit status of a program that Pagewell has to end.
pub const FAILURE_STATUS: i32 = 125;
/// A longer message is cut.
const MOST_LINE_BYTES: usize = 1024;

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
        let room =
            self.0[..MOST_LINE_BYTES].get_mut(self.1..self.1 + text.len()).ok_or(fmt::Error)?;
        room.copy_from_slice(text.as_bytes());
        self.1 += text.len();
        Ok(())
    }
}

/// Prints one line.
pub fn warn(message: fmt::Arguments) {
    let line = Line::of(format_args!("pagewell: {message}"));
    // On the pager's own threads, standard error is a placeholder.
    if line.write_to(rustix::stdio::stderr()) == Err(Errno::BADF) {
        let flags = OFlags::WRONLY | OFlags::APPEND | OFlags::NOCTTY | OFlags::NONBLOCK;
        if let Ok(file) =
            super::descriptors::copy_from(rustix::process::getpid(), libc::STDERR_FILENO, flags)
        {
            let _ = line.write_to(file.as_fd());
        }
    }
}

/// Prints one line and ends the process at once. Exit handlers would touch the heap.
#[cold]
pub fn fatal(message: fmt::Arguments) -> ! {
    warn(message);
    // SAFETY: ending the process is always sound.
    unsafe { libc::_exit(FAILURE_STATUS) }
}
