//! Which folders can hold spill files, and how one is made.

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;
use rustix::rand::{GetRandomFlags, getrandom};

use crate::Reason;

const TMPFS_MAGIC: u32 = 0x0102_1994;
const RAMFS_MAGIC: u32 = 0x8584_58f6;
/// Without a limit from the user, a twentieth of the file system stays free, and at most this.
const MOST_MARGIN_BYTES: u64 = 1 << 30;

/// Why a folder cannot hold spill files.
#[derive(Debug, thiserror::Error)]
#[error("the spill folder {folder:?} {problem}")]
pub struct FolderError {
    folder: PathBuf,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error("does not exist: create it, or choose another")]
    Missing,
    #[error("is not a folder: choose a folder on a disk")]
    NotFolder,
    #[error("is on a read-only file system: choose one that can be written")]
    ReadOnly,
    #[error("cannot be written by this user: change its permissions, or choose another")]
    Forbidden,
    #[error("is on tmpfs or ramfs, which is memory: choose a folder on a disk")]
    InMemory,
    #[error("is on a file system without direct I/O: choose one on ext4, XFS or Btrfs")]
    NoDirectIo,
    #[error(
        "is on a file system that cannot map a file or free a part of it ({0}): choose one on ext4, XFS or Btrfs"
    )]
    NoMapping(Reason),
    #[error("cannot be used ({0}): choose another")]
    Other(Reason),
}

impl From<Errno> for Problem {
    fn from(error: Errno) -> Self {
        match error {
            Errno::NOENT => Self::Missing,
            Errno::NOTDIR => Self::NotFolder,
            Errno::ROFS => Self::ReadOnly,
            Errno::ACCESS | Errno::PERM => Self::Forbidden,
            other => Self::Other(Reason(other)),
        }
    }
}

impl FolderError {
    /// For a file system that has refused to map a file, or to free a part of it.
    pub fn cannot_be_mapped(folder: &Path, error: Errno) -> Self {
        Self { folder: folder.to_owned(), problem: Problem::NoMapping(Reason(error)) }
    }
}

/// Makes a file in `folder` that has no name, and is private to this user.
pub fn create_cached_file(folder: &Path) -> Result<OwnedFd, FolderError> {
    create(folder).map_err(|problem| FolderError { folder: folder.to_owned(), problem })
}

/// The same for a file that bypasses the page cache.
pub fn create_file(folder: &Path) -> Result<OwnedFd, FolderError> {
    let file = create_cached_file(folder)?;
    fs::fcntl_setfl(&file, OFlags::DIRECT | OFlags::NOATIME)
        .map_err(|_| FolderError { folder: folder.to_owned(), problem: Problem::NoDirectIo })?;
    Ok(file)
}

fn create(folder: &Path) -> Result<OwnedFd, Problem> {
    if [TMPFS_MAGIC, RAMFS_MAGIC].contains(&(fs::statfs(folder)?.f_type as u32)) {
        return Err(Problem::InMemory);
    }
    let flags = OFlags::RDWR | OFlags::CLOEXEC | OFlags::EXCL;
    let mode = Mode::RUSR | Mode::WUSR;
    let file = match fs::open(folder, flags | OFlags::TMPFILE, mode) {
        Err(Errno::OPNOTSUPP) => {
            // The file has a name only while it is empty.
            let mut nonce = [0; 16];
            getrandom(&mut nonce, GetRandomFlags::empty())?;
            let path = folder.join(format!(".pagewell-{:x}", u128::from_ne_bytes(nonce)));
            let file = fs::open(&path, flags | OFlags::CREATE, mode)?;
            fs::unlink(&path)?;
            file
        }
        other => other?,
    };
    Ok(file)
}

/// The free space of the file system of `folder`, less the margin that is left to others.
pub fn usable_bytes(folder: &Path) -> io::Result<u64> {
    let space = fs::statvfs(folder)?;
    let margin = (space.f_blocks * space.f_frsize / 20).min(MOST_MARGIN_BYTES);
    Ok((space.f_bavail * space.f_frsize).saturating_sub(margin))
}
