//! Two small heaps that are never paged: one for the allocator's records, one for the pager's threads.
//!
//! They are apart so that the handler never waits for a lock that one of the program's threads holds.

use std::alloc::Layout;
use std::ptr::NonNull;
use std::sync::{Mutex, OnceLock};

use pagewell_pager::{Memory, fatal};
use rustix::process::{Resource, getrlimit};

use crate::heap::class::LEAST_ALIGN;
use crate::locks::lock;

/// The most that each holds. Records take less than a hundredth of what they describe.
const MOST_BYTES: usize = 64 << 30;
const GROWTH_BYTES: usize = 256 << 10;

pub static BOOKS: Pinned = Pinned::new();
pub static PAGER: Pinned = Pinned::new();

pub struct Pinned {
    addresses: OnceLock<Memory>,
    pub state: Mutex<State>,
}

pub struct State {
    /// It joins what is appended only if its levels reach to the end of the address space.
    blocks: rlsf::Tlsf<'static, u64, u16, 59, 16>,
    used_bytes: usize,
}

/// Lies just before each allocation, since `free` is told neither of these.
#[repr(C, align(16))]
struct Header {
    block: NonNull<u8>,
    bytes: usize,
}

impl Pinned {
    const fn new() -> Self {
        Self {
            addresses: OnceLock::new(),
            state: Mutex::new(State { blocks: rlsf::Tlsf::new(), used_bytes: 0 }),
        }
    }

    /// The heap that `pointer` came from, if it is one of these.
    pub fn owning(pointer: *mut u8) -> Option<&'static Self> {
        [&BOOKS, &PAGER]
            .into_iter()
            .find(|heap| heap.addresses.get().is_some_and(|all| all.contains(pointer as usize)))
    }

    fn addresses(&self) -> Memory {
        *self.addresses.get_or_init(|| {
            let allowed =
                getrlimit(Resource::As).current.map_or(usize::MAX, |limit| limit as usize / 64);
            Memory::reserve(MOST_BYTES.min(allowed).next_multiple_of(GROWTH_BYTES), GROWTH_BYTES)
                .unwrap_or_else(|_| {
                    fatal(format_args!(
                        "the heap cannot reserve addresses: raise `ulimit -v` and `ulimit -d`"
                    ))
                })
        })
    }

    pub fn allocate(&self, bytes: usize, align: usize) -> Option<*mut u8> {
        let padded = bytes.checked_add(align.max(size_of::<Header>()))?;
        let layout = Layout::from_size_align(padded, LEAST_ALIGN).ok()?;
        let addresses = self.addresses();
        let mut state = lock(&self.state);
        let block = loop {
            if let Some(block) = state.blocks.allocate(layout) {
                break block;
            }
            let more = padded.next_multiple_of(GROWTH_BYTES);
            let more = (more <= addresses.bytes - state.used_bytes)
                .then(|| addresses.part(state.used_bytes, more))?;
            more.allow_access().ok()?;
            let new = NonNull::slice_from_raw_parts(NonNull::new(more.pointer())?, more.bytes);
            // SAFETY: the memory is ours for good, and follows directly on what was given before.
            unsafe {
                if state.used_bytes == 0 {
                    state.blocks.insert_free_block_ptr(new);
                } else {
                    state.blocks.append_free_block_ptr(new);
                }
            }
            state.used_bytes += more.bytes;
        };
        let pointer = block
            .as_ptr()
            .map_addr(|address| (address + size_of::<Header>()).next_multiple_of(align));
        // SAFETY: the padding leaves room for the header, and both alignments are multiples of its own.
        unsafe { pointer.cast::<Header>().sub(1).write(Header { block, bytes }) };
        Some(pointer)
    }

    /// # Safety
    ///
    /// `pointer` is allocated from this heap.
    pub unsafe fn usable_bytes(&self, pointer: *mut u8) -> usize {
        // SAFETY: `allocate` put a header there.
        unsafe { pointer.cast::<Header>().sub(1).read().bytes }
    }

    /// # Safety
    ///
    /// `pointer` is allocated from this heap, and no longer used.
    pub unsafe fn free(&self, pointer: *mut u8) {
        // SAFETY: the header names the block, which was allocated with this alignment.
        unsafe {
            lock(&self.state)
                .blocks
                .deallocate(pointer.cast::<Header>().sub(1).read().block, LEAST_ALIGN)
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_can_double_to_gigabytes() {
        let heap = Pinned::new();
        let mut last = heap.allocate(1, 1).unwrap();
        for bytes in (4..=32).map(|power| 1usize << power) {
            let next =
                heap.allocate(bytes, 64).unwrap_or_else(|| panic!("no room for {bytes} bytes"));
            // SAFETY: both came from this heap.
            unsafe {
                assert!((next as usize).is_multiple_of(64) && heap.usable_bytes(next) == bytes);
                next.add(bytes - 1).write(1);
                heap.free(std::mem::replace(&mut last, next));
            }
        }
    }
}
