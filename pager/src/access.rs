//! Keeps the program from changing the access to pages while the handler maps them anew.
//!
//! The program's side takes no lock, since signal handlers call `mprotect`.
#![forbid(unsafe_code)]

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::{Duration, Instant};

use rustix::thread::sched_yield;

/// A change that takes longer has been interrupted by the signal handler that we are serving.
const MOST_CHANGING_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct AccessLock {
    changes: AtomicU32,
    is_steady: AtomicBool,
}

/// No access changes until this is dropped.
pub struct Steady<'a>(&'a AccessLock);

impl AccessLock {
    pub fn change<T>(&self, work: impl FnOnce() -> T) -> T {
        self.changes.fetch_add(1, SeqCst);
        while self.is_steady.load(SeqCst) {
            self.changes.fetch_sub(1, SeqCst);
            while self.is_steady.load(SeqCst) {
                sched_yield();
            }
            self.changes.fetch_add(1, SeqCst);
        }
        let result = work();
        self.changes.fetch_sub(1, SeqCst);
        result
    }

    /// For the handler, which must not be holding up any thread.
    pub fn hold_steady(&self) -> Steady<'_> {
        self.is_steady.store(true, SeqCst);
        let deadline = Instant::now() + MOST_CHANGING_TIME;
        while self.changes.load(SeqCst) > 0 && Instant::now() < deadline {
            sched_yield();
        }
        Steady(self)
    }

    /// For a forked child, which lacks the threads that were making changes.
    pub fn reset(&self) {
        self.changes.store(0, SeqCst);
    }
}

impl Drop for Steady<'_> {
    fn drop(&mut self) {
        self.0.is_steady.store(false, SeqCst);
    }
}
