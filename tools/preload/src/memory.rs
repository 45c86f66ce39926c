//! Calls that change memory behind the pager's back.

use std::ffi::{c_int, c_long, c_uint, c_void};

use pagewell::internal::{Memory, discard, is_paged, lend_pages, system_page_bytes};

#[unsafe(no_mangle)]
unsafe extern "C" fn madvise(start: *mut c_void, bytes: usize, advice: c_int) -> c_int {
    let address = start as usize;
    let pages = bytes
        .checked_next_multiple_of(system_page_bytes())
        .filter(|_| address.is_multiple_of(system_page_bytes()));
    let is_done = pages
        .map(|bytes| Memory { address, bytes })
        .filter(|&memory| is_paged(memory))
        .is_some_and(|memory| match advice {
            // The pager chooses the size of pages. The advice would only cut its mapping into pieces.
            libc::MADV_HUGEPAGE | libc::MADV_NOHUGEPAGE => true,
            // SAFETY: the program gives the contents up.
            libc::MADV_DONTNEED | libc::MADV_DONTNEED_LOCKED | libc::MADV_FREE => unsafe {
                discard(memory)
            },
            _ => false,
        });
    // SAFETY: the program vouches for the arguments.
    if is_done {
        0
    } else {
        unsafe { libc::syscall(libc::SYS_madvise, start, bytes, c_long::from(advice)) as c_int }
    }
}

/// Locks pages as they are touched. Locking them all now would fill every reserved range.
#[unsafe(no_mangle)]
extern "C" fn mlockall(flags: c_int) -> c_int {
    // SAFETY: the call takes flags alone.
    unsafe { libc::syscall(libc::SYS_mlockall, flags | libc::MCL_ONFAULT) as c_int }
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
    unsafe { libc::syscall(libc::SYS_vmsplice, pipe, parts, count, flags) as isize }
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
    unsafe { libc::syscall(libc::SYS_setsockopt, socket, level, name, value, bytes) as c_int }
}
