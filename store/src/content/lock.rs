//! Locks on single bytes of a store's marker. They work between threads as between processes.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use super::digest::Digest;
use super::error::{Context, Result};
use super::folder::Folder;

/// How long a change gives way to a `gc` that is waiting. What that waits for may be waiting for us.
const MOST_COURTESY: Duration = Duration::from_secs(5);
const COURTESY_STEP: Duration = Duration::from_millis(2);

/// What is locked.
#[derive(Clone, Copy)]
pub enum Key {
    /// Which blocks there are.
    Blocks,
    /// Whether a `gc` is waiting for those.
    Gate,
    /// The name with this digest.
    Name(Digest),
    Root(Digest),
}

impl Key {
    fn byte(self) -> u64 {
        match self {
            Self::Blocks => 0,
            Self::Gate => 1,
            Self::Name(digest) => (1 << 61) + (digest.prefix() >> 3),
            Self::Root(digest) => (1 << 62) + (digest.prefix() >> 3),
        }
    }
}

pub struct Lock {
    file: File,
    key: Key,
    /// The process that ends it. Without one, it lasts until forked children have closed it too.
    owner: Option<u32>,
}

impl Lock {
    fn open(folder: &Folder, key: Key, writes: bool) -> Result<Self> {
        let file = File::options().read(true).write(writes).open(folder.marker());
        let owner = (!matches!(key, Key::Root(_))).then(std::process::id);
        Ok(Self {
            file: file.doing(if writes { "written" } else { "read" }, folder.root())?,
            key,
            owner,
        })
    }

    /// Returns the kind of lock that the kernel answers with.
    fn control(&self, command: i32, kind: i32) -> io::Result<i32> {
        let mut lock = libc::flock {
            l_type: kind as i16,
            l_whence: libc::SEEK_SET as i16,
            l_start: self.key.byte() as i64,
            l_len: 1,
            l_pid: 0,
        };
        // SAFETY: these commands take this type.
        while unsafe { libc::fcntl(self.file.as_raw_fd(), command, &raw mut lock) } != 0 {
            let error = io::Error::last_os_error();
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
        Ok(lock.l_type.into())
    }

    /// Waits until nobody holds `key` alone.
    pub fn shared(folder: &Folder, key: Key) -> Result<Self> {
        let lock = Self::open(folder, key, false)?;
        lock.control(libc::F_OFD_SETLKW, libc::F_RDLCK).doing("locked", folder.root())?;
        Ok(lock)
    }

    /// Keeps all blocks where they are. The kernel would let a stream of these starve a `gc`.
    pub fn against_gc(folder: &Folder) -> Result<Self> {
        let deadline = Instant::now() + MOST_COURTESY;
        while Self::is_held(folder, Key::Gate)? && Instant::now() < deadline {
            std::thread::sleep(COURTESY_STEP);
        }
        Self::shared(folder, Key::Blocks)
    }

    /// Waits until all changes have ended, and keeps new ones waiting.
    pub fn for_gc(folder: &Folder) -> Result<Self> {
        let _gate = Self::shared(folder, Key::Gate)?;
        Self::alone(folder, Key::Blocks)
    }

    fn alone(folder: &Folder, key: Key) -> Result<Self> {
        let lock = Self::open(folder, key, true)?;
        lock.control(libc::F_OFD_SETLKW, libc::F_WRLCK).doing("locked", folder.root())?;
        Ok(lock)
    }

    /// The same, unless that means waiting.
    pub fn try_alone(folder: &Folder, key: Key) -> Result<Option<Self>> {
        let lock = Self::open(folder, key, true)?;
        match lock.control(libc::F_OFD_SETLK, libc::F_WRLCK) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
                Ok(None)
            }
            result => result.map(|_| Some(lock)).doing("locked", folder.root()),
        }
    }

    pub fn is_held(folder: &Folder, key: Key) -> Result<bool> {
        let kind = Self::open(folder, key, false)?.control(libc::F_OFD_GETLK, libc::F_WRLCK);
        Ok(kind.doing("locked", folder.root())? != libc::F_UNLCK)
    }

    /// Whether this process has taken it, and is not a forked child of that.
    pub fn is_own(&self) -> bool {
        self.owner == Some(std::process::id())
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.is_own() {
            let _ = self.control(libc::F_OFD_SETLK, libc::F_UNLCK);
        }
    }
}
