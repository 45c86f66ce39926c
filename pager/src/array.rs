//! An array with an entry for every part of the region, which takes memory only where it is used.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ops::Index;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use rustix::io::Errno;

use crate::sys::memory::{Advice, Memory};

/// Addresses become usable in steps of this size.
const OPENING_BYTES: usize = 256 << 10;

/// Entries that start as zero bits and are never freed.
///
/// Only the opened ones can be used. Keeping the rest shut keeps them out of the kernel's accounts.
pub struct SparseArray<T> {
    memory: Memory,
    opened: AtomicUsize,
    entries: PhantomData<T>,
}

impl<T> SparseArray<T> {
    /// Reserves addresses for `count` entries.
    ///
    /// # Safety
    ///
    /// Zero bits are a valid `T`.
    pub unsafe fn reserve(count: usize) -> Result<Self, Errno> {
        let memory = Memory::reserve(
            (count * size_of::<T>()).next_multiple_of(OPENING_BYTES),
            OPENING_BYTES,
        )?;
        memory.advise(Advice::LinuxNoHugepage);
        Ok(Self { memory, opened: AtomicUsize::new(0), entries: PhantomData })
    }

    /// Makes at least the first `count` entries usable.
    pub fn open(&self, count: usize) -> Result<(), Errno> {
        if count > self.opened.load(Acquire) {
            let bytes = (count * size_of::<T>()).next_multiple_of(OPENING_BYTES);
            assert!(bytes <= self.memory.bytes);
            self.memory.part(0, bytes).allow_access()?;
            self.opened.fetch_max(bytes / size_of::<T>(), AcqRel);
        }
        Ok(())
    }

    /// The entry at `index`, if it is usable.
    pub fn get(&self, index: usize) -> Option<&T> {
        // SAFETY: opened entries are mapped for good, and valid from the start.
        (index < self.opened.load(Acquire)).then(|| unsafe { &*self.first().add(index) })
    }

    /// Where the entries start.
    pub fn first(&self) -> *const T {
        self.memory.pointer().cast()
    }
}

impl<T> Index<usize> for SparseArray<T> {
    type Output = T;
    fn index(&self, index: usize) -> &T {
        self.get(index).expect("the entry has been opened")
    }
}
