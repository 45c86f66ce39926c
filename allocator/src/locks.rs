//! Taking the allocator's locks.

use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, MutexGuard, PoisonError};

use pagewell_pager::BlockedSignals;

/// A lock is held only by code that cannot unwind, so poison means nothing.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub struct Shielded<'a, T> {
    guard: MutexGuard<'a, T>,
    _signals: BlockedSignals,
}

/// For the locks that `mmap` and its relatives take: no signal handler runs on the thread meanwhile.
///
/// Those are system calls to a program. It may make them in a handler, or while it has suspended
/// another thread in one, as garbage collectors do.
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
