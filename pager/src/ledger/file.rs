//! The file that lets a process find its tree's ledger after exec, with no descriptor.
//!
//! Each mapping of it holds a shared lock. So whoever gets an exclusive one can remove it: the last
//! process at its exit, or, if that was killed, the next tree of the same user.

use std::fs::{self, File, Permissions};
use std::io;
use std::mem::MaybeUninit;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, FlockOperation, RawDir, fallocate, flock};
use rustix::mm::{self, MapFlags, ProtFlags};
use rustix::process::{Pid, Resource, geteuid, getrlimit, test_kill_process};
use rustix::rand::{GetRandomFlags, getrandom};

/// Processes with another layout of the books never meet, since it is a part of the name.
pub const VERSION: u32 = 2;
const FOLDER: &str = "/dev/shm";
const PREFIX: &str = "pagewell-ledger-";
pub const MARK_ENDING: &str = "warned";
const MODE: u32 = 0o600;
/// How often a file may be removed just as we open it.
const MOST_ATTEMPTS: usize = 8;

pub fn new_name() -> io::Result<String> {
    let mut nonce = [0; 8];
    getrandom(&mut nonce, GetRandomFlags::empty())?;
    Ok(format!("{:016x}{:016x}", std::process::id(), u64::from_ne_bytes(nonce)))
}

pub fn creator_of(name: &str) -> Option<u32> {
    u32::from_str_radix(name.get(..16)?, 16).ok()
}

pub fn is_name(name: &str) -> bool {
    name.len() == 32 && name.bytes().all(|byte| byte.is_ascii_hexdigit())
}

pub fn path_of(name: &str, ending: impl std::fmt::Display) -> PathBuf {
    format!("{FOLDER}/{PREFIX}{VERSION}-{name}-{ending}").into()
}

fn open(path: &Path, creates: bool) -> io::Result<File> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let file = File::options()
        .read(true)
        .write(true)
        .create(creates)
        .mode(MODE)
        .custom_flags(flags)
        .open(path)?;
    let status = file.metadata()?;
    if status.is_file() && status.uid() == geteuid().as_raw() {
        Ok(file)
    } else {
        Err(io::ErrorKind::PermissionDenied.into())
    }
}

/// Maps a file of `tree`, which is made if it is missing.
pub fn map(path: &Path, tree: &str, bytes: usize) -> io::Result<*mut std::ffi::c_void> {
    // The kernel would answer with a signal.
    if getrlimit(Resource::Fsize).current.is_some_and(|limit| limit < bytes as u64) {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    for _ in 0..MOST_ATTEMPTS {
        let file = open(path, true)?;
        rustix::io::retry_on_intr(|| flock(&file, FlockOperation::LockShared))?;
        let status = file.metadata()?;
        if status.nlink() == 0 {
            continue;
        }
        if status.len() == 0 {
            // The umask may have taken away what the next process needs.
            file.set_permissions(Permissions::from_mode(MODE))?;
            remove_leftovers(tree);
        }
        // A page that a full file system could not supply later would kill the process.
        rustix::io::retry_on_intr(|| fallocate(&file, FallocateFlags::empty(), 0, bytes as u64))?;
        // SAFETY: the kernel chooses addresses that nothing uses.
        return Ok(unsafe {
            mm::mmap(
                std::ptr::null_mut(),
                bytes,
                ProtFlags::READ | ProtFlags::WRITE,
                MapFlags::SHARED,
                &file,
                0,
            )
        }?);
    }
    Err(io::ErrorKind::ResourceBusy.into())
}

pub fn remove_if_unused(path: &Path) {
    if let Ok(file) = open(path, false)
        && flock(&file, FlockOperation::NonBlockingLockExclusive).is_ok()
        && file.metadata().is_ok_and(|status| status.nlink() > 0)
    {
        let _ = fs::remove_file(path);
    }
}

/// Nobody locks a tree's mark, so it stays for as long as the tree's first process.
fn is_mark_in_use(file_name: &str) -> bool {
    let tree = file_name.strip_suffix(MARK_ENDING).and_then(|rest| rest.rsplit('-').nth(1));
    let creator = tree.and_then(creator_of).and_then(|id| Pid::from_raw(i32::try_from(id).ok()?));
    creator.is_some_and(|process| test_kill_process(process).is_ok())
}

/// It does not use `opendir`, which calls `malloc`: we may be inside the program's own.
fn remove_leftovers(own_tree: &str) {
    let Ok(folder) = File::open(FOLDER) else { return };
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut entries = RawDir::new(folder, &mut buffer);
    while let Some(Ok(entry)) = entries.next() {
        if let Some(name) = entry.file_name().to_str().ok().filter(|name| {
            name.starts_with(PREFIX) && !name.contains(own_tree) && !is_mark_in_use(name)
        }) {
            remove_if_unused(&Path::new(FOLDER).join(name));
        }
    }
}
