//! Locks that `mmap` and its relatives take. No signal handler runs on a thread that holds one.
//!
//! Those are system calls to a program. It may make them in a handler, or while it has suspended
//! another thread in one, as garbage collectors do.

use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, MutexGuard};

use pagewell_pager::BlockedSignals;

use crate::heap::lock;

pub struct Shielded<'a, T> {
    guard: MutexGuard<'a, T>,
    _signals: BlockedSignals,
}

pub fn lock_shielded<T>(mutex: &Mutex<T>) -> Shielded<'_, T> {
    let _signals = BlockedSignals::begin();
    Shielded { guard: lock(mutex), _signals }
}

impl<T> Deref for Shielded<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.guard
    }
}

impl<T> DerefMut for Shielded<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.guard
    }
}
