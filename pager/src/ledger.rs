//! The counters of a process tree, in memory that its processes share.
//!
//! Each process has a slot for what it holds, and a lock on that slot's byte of the file. The kernel
//! drops the lock when the process dies or calls exec, which is how the others find out.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustix::fs::{self, MemfdFlags, Mode, OFlags};
use rustix::mm::{self, MapFlags, ProtFlags};
use rustix::rand::{GetRandomFlags, getrandom};

use crate::stats::Stats;
use crate::sys::environment::variable;

/// The variable that tells a process where its tree's ledger is.
pub const LEDGER_VARIABLE: &str = "PAGEWELL_LEDGER";
/// The memory of processes beyond this many at once is left out of the peak.
const MOST_PROCESSES: usize = 4096;
/// How long a dead process may still count towards a new peak.
const REAPING_INTERVAL: Duration = Duration::from_millis(5);

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Faults,
    Misses,
    ReadBytes,
    WrittenBytes,
}

#[repr(C)]
struct Books {
    /// Tells this ledger from whatever has its path once its owner is gone.
    nonce: AtomicU64,
    counters: [AtomicU64; 4],
    resident_bytes: AtomicU64,
    peak_resident_bytes: AtomicU64,
    used_slots: AtomicU64,
    slots: [AtomicU64; MOST_PROCESSES],
}

/// A view of the counters.
pub struct Ledger {
    books: &'static Books,
    /// Where other processes open it, if they can.
    path: Option<String>,
}

impl Ledger {
    /// Makes a ledger that other processes can join while the returned file is open.
    pub fn create() -> io::Result<(Self, File)> {
        let file = File::from(fs::memfd_create(c"pagewell", MemfdFlags::CLOEXEC)?);
        file.set_len(size_of::<Books>() as u64)?;
        let books = map(&file)?;
        let mut nonce = [0; 8];
        getrandom(&mut nonce, GetRandomFlags::empty())?;
        books.nonce.store(u64::from_ne_bytes(nonce), Relaxed);
        let path = format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd());
        Ok((Self { books, path: Some(path) }, file))
    }

    /// The value of [`LEDGER_VARIABLE`] that leads here.
    pub fn address(&self) -> Option<String> {
        Some(format!("{}:{}", self.books.nonce.load(Relaxed), self.path.as_ref()?))
    }

    /// The ledger of this process's tree, or else one of its own.
    pub fn join() -> Self {
        Self::inherited().unwrap_or_else(|| {
            // SAFETY: zero bits are valid books.
            let books = unsafe { Box::new_zeroed().assume_init() };
            Self { books: Box::leak(books), path: None }
        })
    }

    fn inherited() -> Option<Self> {
        let address = variable(LEDGER_VARIABLE)?.into_string().ok()?;
        let (nonce, path) = address.split_once(':')?;
        if fs::stat(path).ok()?.st_size as usize != size_of::<Books>() {
            return None;
        }
        let books = map(&open(path)?.into()).ok()?;
        (Ok(books.nonce.load(Relaxed)) == nonce.parse())
            .then(|| Self { books, path: Some(path.to_owned()) })
    }

    /// The counters now.
    pub fn stats(&self, backend: &'static str, budget_bytes: u64) -> Stats {
        let [faults, misses, read_bytes, written_bytes] =
            self.books.counters.each_ref().map(|count| count.load(Relaxed));
        let resident_bytes = self.books.resident_bytes.load(Relaxed);
        let peak_resident_bytes = self.books.peak_resident_bytes.load(Relaxed);
        Stats {
            backend,
            budget_bytes,
            resident_bytes,
            peak_resident_bytes,
            faults,
            misses,
            read_bytes,
            written_bytes,
        }
    }

    /// Takes a slot, which lasts as long as this thread's descriptor table.
    pub(crate) fn open_account(&self) -> Account {
        let file = self.path.as_deref().and_then(open);
        let slot = match &file {
            Some(file) => {
                (0..MOST_PROCESSES).find(|&slot| lock(file, slot, libc::F_SETLK).is_some())
            }
            None => self.path.is_none().then_some(0),
        };
        self.books.used_slots.fetch_max(slot.map_or(0, |slot| slot as u64 + 1), Relaxed);
        let account = Account { books: self.books, file, slot, reaped: Instant::now() };
        account.reap();
        account
    }
}

fn open(path: &str) -> Option<OwnedFd> {
    fs::open(
        path,
        OFlags::RDWR | OFlags::CLOEXEC | OFlags::NOCTTY | OFlags::NONBLOCK,
        Mode::empty(),
    )
    .ok()
}

fn map(file: &File) -> io::Result<&'static Books> {
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the file is as large as the books, any bits are valid, and it is never unmapped.
    Ok(unsafe {
        &*mm::mmap(std::ptr::null_mut(), size_of::<Books>(), access, MapFlags::SHARED, file, 0)?
            .cast()
    })
}

/// Takes or tests the lock of `slot`. Returns the kind of lock that the kernel reports.
fn lock(file: &OwnedFd, slot: usize, command: i32) -> Option<i32> {
    let mut lock = libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: 0,
        l_start: slot as _,
        l_len: 1,
        l_pid: 0,
    };
    // SAFETY: both commands take this type.
    (unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } == 0)
        .then_some(lock.l_type.into())
}

/// One process's part of a ledger.
pub(crate) struct Account {
    books: &'static Books,
    file: Option<OwnedFd>,
    slot: Option<usize>,
    reaped: Instant,
}

impl Account {
    pub fn add(&self, counter: Counter, amount: usize) {
        self.books.counters[counter as usize].fetch_add(amount as u64, Relaxed);
    }

    pub fn set_resident(&mut self, bytes: u64) {
        let Some(slot) = self.slot else { return };
        self.fill(slot, bytes);
        let Books { resident_bytes, peak_resident_bytes, .. } = self.books;
        if resident_bytes.load(Relaxed) > peak_resident_bytes.load(Relaxed) {
            if self.reaped.elapsed() > REAPING_INTERVAL {
                self.reaped = Instant::now();
                self.reap();
            }
            peak_resident_bytes.fetch_max(resident_bytes.load(Relaxed), Relaxed);
        }
    }

    fn fill(&self, slot: usize, bytes: u64) {
        let before = self.books.slots[slot].swap(bytes, Relaxed);
        self.books.resident_bytes.fetch_add(bytes.wrapping_sub(before), Relaxed);
    }

    /// Empties the slots of processes that are gone.
    fn reap(&self) {
        let Some(file) = &self.file else { return };
        let used = self.books.slots.iter().take(self.books.used_slots.load(Relaxed) as usize);
        for (slot, bytes) in used.enumerate().filter(|(slot, _)| Some(*slot) != self.slot) {
            if bytes.load(Relaxed) != 0 && lock(file, slot, libc::F_GETLK) == Some(libc::F_UNLCK) {
                self.fill(slot, 0);
            }
        }
    }
}
