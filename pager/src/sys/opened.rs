//! What the program has open. The pager's threads have another descriptor table, so they ask `/proc`.
#![forbid(unsafe_code)]

use std::ffi::CStr;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{self, Mode, OFlags, RawDir};
use rustix::process::Pid;

use super::report::Line;

const READING: OFlags = OFlags::RDONLY.union(OFlags::CLOEXEC);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Opened {
    /// An io_uring.
    Ring,
    /// A file that is read with direct I/O.
    Direct,
}

impl Opened {
    /// Whether `thread` of the folder `threads` has such a descriptor, as far as can be told.
    pub(super) fn is_in(self, threads: BorrowedFd, thread: Pid) -> Option<bool> {
        let name = if self == Self::Ring { "fd" } else { "fdinfo" };
        let path = Line::of(format_args!("{}/{name}", thread.as_raw_nonzero()));
        let folder = fs::openat(threads, path.as_bytes(), READING, Mode::empty()).ok()?;
        let mut buffer = [MaybeUninit::uninit(); 8192];
        let mut entries = RawDir::new(&folder, &mut buffer);
        while let Some(entry) = entries.next() {
            if self.describes(folder.as_fd(), entry.ok()?.file_name()) == Some(true) {
                return Some(true);
            }
        }
        Some(false)
    }

    fn describes(self, folder: BorrowedFd, name: &CStr) -> Option<bool> {
        let mut text = [0; 64];
        if self == Self::Ring {
            let length = fs::readlinkat_raw(folder, name, &mut text).ok()?;
            return Some(&text[..length] == b"anon_inode:[io_uring]");
        }
        let file = fs::openat(folder, name, READING, Mode::empty()).ok()?;
        let length = rustix::io::read(file, &mut text).ok()?;
        let mut lines = str::from_utf8(&text[..length]).ok()?.lines();
        let flags = lines.find_map(|line| line.strip_prefix("flags:"))?;
        let flags = OFlags::from_bits_retain(u32::from_str_radix(flags.trim(), 8).ok()?);
        Some(flags.contains(OFlags::DIRECT) && !flags.contains(OFlags::WRONLY))
    }
}
