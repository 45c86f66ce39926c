//! Calls that map, unmap or advise memory. Whatever does not concern the region goes to the kernel.

use std::ffi::{c_int, c_uint, c_void};

use libc::{
    MAP_ANONYMOUS, MAP_FIXED, MAP_FIXED_NOREPLACE, MAP_NORESERVE, MAP_POPULATE, MAP_PRIVATE, off_t,
};
use pagewell::internal::{
    Errno, Memory, ProtFlags, expect_unpaged, lend_pages, mapping, system_page_bytes,
};

use crate::hints;
use crate::kernel::{kernel, report};
use crate::rejoin::rejoin;

/// `bytes` as whole system pages, unless the kernel would refuse that length.
fn whole(bytes: usize) -> Option<usize> {
    bytes.checked_next_multiple_of(system_page_bytes()).filter(|&bytes| bytes > 0)
}

/// The pages that a call names, if some are in the region and the kernel would not refuse them.
fn in_region(start: *mut c_void, bytes: usize) -> Option<Memory> {
    let memory = Memory { address: start as usize, bytes: whole(bytes)? };
    let is_valid = memory.address.is_multiple_of(system_page_bytes())
        && memory.address.checked_add(memory.bytes).is_some();
    (is_valid && mapping::touches_region(memory)).then_some(memory)
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn mmap(
    start: *mut c_void,
    bytes: usize,
    access: c_int,
    flags: c_int,
    file: c_int,
    offset: off_t,
) -> *mut c_void {
    let fixing = flags & (MAP_FIXED | MAP_FIXED_NOREPLACE);
    let is_plain = flags & !(fixing | MAP_NORESERVE | MAP_POPULATE) == MAP_PRIVATE | MAP_ANONYMOUS
        && offset == 0;
    let protection = ProtFlags::from_bits_retain(access as u32);
    // SAFETY: here and below, the program vouches for the arguments.
    let ask = |flags: c_int| unsafe {
        kernel(libc::SYS_mmap, [start as _, bytes, access as _, flags as _, file as _, offset as _])
    };
    let outcome = match (fixing != 0).then(|| in_region(start, bytes)).flatten() {
        Some(memory) if fixing == MAP_FIXED || mapping::is_hole(memory) => match is_plain {
            // SAFETY: as above.
            true => unsafe { mapping::map_over(memory, protection) }.map(|()| memory.address),
            // A call that fails must leave alone what it would have replaced.
            false => ask(flags & !fixing).and_then(|trial| {
                // SAFETY: as above, and nothing knows of the trial.
                unsafe {
                    kernel(libc::SYS_munmap, [trial, bytes])?;
                    mapping::vacate(memory)?;
                }
                ask(flags & !fixing | MAP_FIXED)
            }),
        },
        _ => {
            if flags & MAP_ANONYMOUS != 0 {
                expect_unpaged(bytes);
            }
            let is_movable = fixing == 0 && (start.is_null() || !hints::are_followed());
            let bytes = whole(bytes).filter(|_| is_plain && is_movable);
            let paged =
                bytes.and_then(|bytes| mapping::map(bytes, protection, flags & MAP_NORESERVE != 0));
            if let Some(Ok(address)) = paged.filter(|_| !start.is_null()) {
                hints::record_offer(address);
            }
            paged.unwrap_or_else(|| ask(flags))
        }
    };
    report(outcome) as _
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mmap64(
    start: *mut c_void,
    bytes: usize,
    access: c_int,
    flags: c_int,
    file: c_int,
    offset: off_t,
) -> *mut c_void {
    // SAFETY: it is another name of `mmap`.
    unsafe { mmap(start, bytes, access, flags, file, offset) }
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn munmap(start: *mut c_void, bytes: usize) -> c_int {
    // SAFETY: the program vouches for the arguments.
    report(unsafe {
        match in_region(start, bytes) {
            Some(memory) => {
                hints::record_unmap(memory.address, memory.bytes);
                mapping::unmap(memory).map(|()| 0)
            }
            None => kernel(libc::SYS_munmap, [start as _, bytes]),
        }
    }) as _
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn mprotect(start: *mut c_void, bytes: usize, access: c_int) -> c_int {
    report(match in_region(start, bytes) {
        Some(memory) => {
            mapping::protect(memory, ProtFlags::from_bits_retain(access as u32)).map(|()| 0)
        }
        // SAFETY: the program vouches for the arguments.
        None => unsafe { kernel(libc::SYS_mprotect, [start as _, bytes, access as _]) },
    }) as _
}

/// C declares `target` as an optional argument. It arrives in the same register either way.
#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn mremap(
    start: *mut c_void,
    old_bytes: usize,
    bytes: usize,
    flags: c_int,
    target: *mut c_void,
) -> *mut c_void {
    let target = if flags & (libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP) == 0 {
        std::ptr::null_mut()
    } else {
        target
    };
    let (old, new) = (
        in_region(start, old_bytes),
        in_region(target, bytes).filter(|_| flags & libc::MREMAP_FIXED != 0),
    );
    let simple = old.zip(whole(bytes)).filter(|_| flags & !libc::MREMAP_MAYMOVE == 0);
    // SAFETY: the program vouches for the arguments.
    report(unsafe {
        simple.and_then(|(old, bytes)| mapping::remap(old, bytes, flags != 0)).unwrap_or_else(
            || {
                old.into_iter().chain(new).try_for_each(mapping::surrender)?;
                // A move of several mappings can stop half-way, so those are joined first.
                if let Some(old) =
                    old.filter(|&old| flags & libc::MREMAP_MAYMOVE != 0 && !has_locked_pages(old))
                {
                    rejoin(old);
                }
                kernel(libc::SYS_mremap, [start as _, old_bytes, bytes, flags as _, target as _])
            },
        )
    }) as _
}

fn has_locked_pages(memory: Memory) -> bool {
    // SAFETY: with this flag alone the call changes nothing.
    let answer = unsafe {
        kernel(libc::SYS_msync, [memory.address, memory.bytes, libc::MS_INVALIDATE as _])
    };
    answer == Err(Errno::BUSY)
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn madvise(start: *mut c_void, bytes: usize, advice: c_int) -> c_int {
    use libc::{MADV_COLD, MADV_DONTNEED, MADV_DONTNEED_LOCKED, MADV_FREE, MADV_PAGEOUT};
    /// From Linux 6.1 on.
    const MADV_COLLAPSE: c_int = 25;
    /// Guard pages without a mapping of their own, from Linux 6.13 on.
    const MADV_GUARD_INSTALL: c_int = 102;
    let ask = |memory: Memory| {
        // SAFETY: the program vouches for the arguments.
        unsafe { kernel(libc::SYS_madvise, [memory.address, memory.bytes, advice as _]) }.map(drop)
    };
    let outcome = match (in_region(start, bytes), advice) {
        (Some(memory), MADV_DONTNEED | MADV_FREE) if has_locked_pages(memory) => Err(Errno::INVAL),
        // SAFETY: the program gives the contents up.
        (Some(memory), MADV_DONTNEED | MADV_DONTNEED_LOCKED | MADV_FREE) => unsafe {
            mapping::discard(memory, ask)
        },
        (Some(memory), libc::MADV_WIPEONFORK | MADV_GUARD_INSTALL) => {
            mapping::surrender(memory).and_then(|()| ask(memory))
        }
        (Some(memory), libc::MADV_REMOVE) if mapping::is_partly_paged(memory) => Err(Errno::INVAL),
        // These would cut the region into pieces, or change its pages, for what the pager decides itself.
        (
            Some(memory),
            libc::MADV_NORMAL..=libc::MADV_WILLNEED
            | libc::MADV_DONTFORK..=libc::MADV_DODUMP
            | MADV_COLLAPSE
            | MADV_COLD
            | MADV_PAGEOUT,
        ) => mapping::advise_surrendered(memory, ask),
        _ => ask(Memory { address: start as usize, bytes }),
    };
    report(outcome.map(|()| 0)) as _
}

/// Locked pages must not reach a disk, which those of a file do.
#[unsafe(no_mangle)]
extern "C" fn mlock2(start: *mut c_void, bytes: usize, flags: c_uint) -> c_int {
    let offset = start as usize % system_page_bytes();
    let memory = in_region(start.wrapping_byte_sub(offset), bytes.saturating_add(offset));
    // SAFETY: locking changes no contents.
    let lock = |flags: c_uint| unsafe { kernel(libc::SYS_mlock2, [start as _, bytes, flags as _]) };
    // A call that the kernel refuses must not bring anything into memory.
    report(match memory {
        Some(memory) => lock(flags | libc::MLOCK_ONFAULT).and_then(|_| {
            mapping::detach(memory);
            lock(flags)
        }),
        None => lock(flags),
    }) as _
}

#[unsafe(no_mangle)]
extern "C" fn mlock(start: *mut c_void, bytes: usize) -> c_int {
    mlock2(start, bytes, 0)
}

/// Locks pages as they are touched. Locking them all now would fill every reserved range.
#[unsafe(no_mangle)]
extern "C" fn mlockall(flags: c_int) -> c_int {
    // SAFETY: the call takes flags alone.
    let outcome = unsafe { kernel(libc::SYS_mlockall, [(flags | libc::MCL_ONFAULT) as _]) };
    report(outcome.inspect(|_| mapping::set_all_locked(true))) as _
}

#[unsafe(no_mangle)]
extern "C" fn munlockall() -> c_int {
    mapping::set_all_locked(false);
    // SAFETY: the call takes no arguments.
    report(unsafe { kernel(libc::SYS_munlockall, []) }) as _
}

/// The pipe refers to the pages themselves, without pinning them.
#[unsafe(no_mangle)]
unsafe extern "C" fn vmsplice(
    pipe: c_int,
    parts: *const libc::iovec,
    count: usize,
    flags: c_uint,
) -> isize {
    lend_pages();
    // SAFETY: the program vouches for the arguments.
    report(unsafe { kernel(libc::SYS_vmsplice, [pipe as _, parts as _, count, flags as _]) }) as _
}

/// So does a socket that sends without copying.
#[unsafe(no_mangle)]
unsafe extern "C" fn setsockopt(
    socket: c_int,
    level: c_int,
    name: c_int,
    value: *const c_void,
    bytes: libc::socklen_t,
) -> c_int {
    if (level, name) == (libc::SOL_SOCKET, libc::SO_ZEROCOPY) {
        lend_pages();
    }
    // SAFETY: the program vouches for the arguments.
    report(unsafe {
        kernel(libc::SYS_setsockopt, [socket as _, level as _, name as _, value as _, bytes as _])
    }) as _
}
