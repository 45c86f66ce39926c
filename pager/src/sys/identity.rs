//! When the program gives up root for good, so do the pager's threads.
//!
//! A user is a thread's own to the kernel, and the C library changes only the threads that it knows.

use std::os::fd::{BorrowedFd, IntoRawFd};
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use rustix::fs::{self, Gid, Mode, OFlags, Uid};
use rustix::process::geteuid;
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

/// The status of the main thread, in the table of the pager's threads.
static STATUS: AtomicI32 = AtomicI32::new(-1);

/// Call it on the thread that has made the private table. The program may change its root later.
pub fn prepare() {
    let open =
        || fs::open(c"/proc/self/status", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).ok();
    STATUS.store(
        geteuid().is_root().then(open).flatten().map_or(-1, IntoRawFd::into_raw_fd),
        Relaxed,
    );
}

/// Call it now and then on each of the pager's threads.
pub fn follow_program() {
    if let Some((user, group)) = geteuid().is_root().then(unprivileged_identity).flatten() {
        let _ = set_thread_groups(&[]);
        let _ = set_thread_res_gid(group, group, group);
        let _ = set_thread_res_uid(user, user, user);
    }
}

fn unprivileged_identity() -> Option<(Uid, Gid)> {
    let file = Some(STATUS.load(Relaxed)).filter(|&file| file >= 0)?;
    let mut text = [0; 512];
    // SAFETY: the descriptor is never closed.
    let length = rustix::io::pread(unsafe { BorrowedFd::borrow_raw(file) }, &mut text, 0).ok()?;
    let ids = |name: &[u8]| {
        let line =
            text[..length].split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(name))?;
        Some(str::from_utf8(line).ok()?.split_whitespace().filter_map(|id| id.parse::<u32>().ok()))
    };
    let (user, group) = (ids(b"Uid:")?.next()?, ids(b"Gid:")?.next()?);
    ids(b"Uid:")?.all(|id| id != 0).then(|| (Uid::from_raw(user), Gid::from_raw(group)))
}
