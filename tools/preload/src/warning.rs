//! The one warning that a tree gets of memory that no pager counts.
//!
//! It is given between `vfork` and `exec` too, so it neither allocates nor takes a lock.
#![forbid(unsafe_code)]

use std::ffi::CString;
use std::fmt::Arguments;
use std::sync::OnceLock;

use pagewell::internal::{Tree, warn_beside};
use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;
use rustix::process::{Pid, getpid};

struct Audience {
    /// The process that loaded the library. Its children may have been given another standard error.
    process: Pid,
    /// A file that is there once the tree has been warned.
    mark: Option<CString>,
}

static AUDIENCE: OnceLock<Audience> = OnceLock::new();

pub fn prepare(tree: Option<&Tree>) {
    AUDIENCE.get_or_init(|| Audience { process: getpid(), mark: tree.map(Tree::warning_mark) });
}

pub fn is_given() -> bool {
    let mark = AUDIENCE.get().and_then(|audience| audience.mark.as_ref());
    mark.is_some_and(|mark| fs::lstat(mark).is_ok())
}

pub fn warn_once(message: Arguments) {
    let Some(Audience { process, mark }) = AUDIENCE.get() else { return };
    let flags = OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    match mark.as_ref().map(|mark| fs::open(mark, flags, Mode::empty())) {
        Some(Err(Errno::EXIST)) => return,
        // The next tree must be able to open it, whatever the umask.
        Some(Ok(file)) => _ = fs::fchmod(file, Mode::RUSR | Mode::WUSR),
        _ => {}
    }
    warn_beside(*process, message);
}
