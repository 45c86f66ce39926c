//! The program break, for allocators that grow with `sbrk`. It moves in a mapping that is paged.

use std::ffi::{c_int, c_void};
use std::sync::{Mutex, PoisonError};

use pagewell::internal::{Errno, Memory, ProtFlags, mapping, system_page_bytes};

use crate::set_errno;

/// How far the break can move.
const MOST_BYTES: usize = 64 << 30;
/// Where addresses are short, it takes less, and at least this.
const LEAST_BYTES: usize = 16 << 20;

struct Break {
    reserved: Memory,
    address: usize,
}

/// Like the C library's, these calls are for one thread at a time, so a fork never finds this locked
/// unless the program's allocator is.
static BREAK: Mutex<Option<Break>> = Mutex::new(None);

impl Break {
    fn reserve() -> Option<Self> {
        let sizes = std::iter::successors(Some(MOST_BYTES), |bytes| Some(bytes / 4));
        sizes.take_while(|&bytes| bytes >= LEAST_BYTES).find_map(|bytes| {
            let address = mapping::map(bytes, ProtFlags::empty(), true)?.ok()?;
            Some(Self { reserved: Memory { address, bytes }, address })
        })
    }

    /// Returns where it was.
    ///
    /// # Safety
    ///
    /// Nothing needs what lies beyond `address`.
    unsafe fn move_to(&mut self, address: usize) -> Result<usize, Errno> {
        if !(self.reserved.address..=self.reserved.end()).contains(&address) {
            return Err(Errno::NOMEM);
        }
        let [old, new] =
            [self.address, address].map(|end| end.next_multiple_of(system_page_bytes()));
        let between = Memory { address: old.min(new), bytes: old.abs_diff(new) };
        if new > old {
            mapping::commit(between)?;
        } else if new < old {
            // SAFETY: the caller gives the contents up.
            unsafe { mapping::map_over(between, ProtFlags::empty()) }?;
        }
        Ok(std::mem::replace(&mut self.address, address))
    }
}

/// Moves the break to what `target` makes of it. Returns where it was, or all bits set.
///
/// # Safety
///
/// As for [`Break::move_to`].
unsafe fn change(target: impl FnOnce(usize) -> Option<usize>) -> usize {
    let mut slot = BREAK.lock().unwrap_or_else(PoisonError::into_inner);
    if slot.is_none() {
        *slot = Break::reserve();
    }
    // SAFETY: the caller gives the contents up.
    let before = slot.as_mut().and_then(|end| unsafe { end.move_to(target(end.address)?) }.ok());
    before.unwrap_or_else(|| {
        set_errno(libc::ENOMEM);
        usize::MAX
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sbrk(bytes: isize) -> *mut c_void {
    // SAFETY: the program vouches for the argument.
    unsafe { change(|address| address.checked_add_signed(bytes)) as _ }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn brk(address: *mut c_void) -> c_int {
    // SAFETY: the program vouches for the argument.
    -c_int::from(unsafe { change(|_| Some(address as usize)) } == usize::MAX)
}
