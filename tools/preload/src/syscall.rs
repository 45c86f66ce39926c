//! The C library's `syscall`.

use std::ffi::{c_int, c_long};

use crate::kernel::{kernel, report};
use crate::memory;

/// Calls on paged memory mean the same this way as by name. A new mapping is left to the kernel,
/// since whoever asks for one this way wants no library in between.
///
/// C declares the arguments as optional. They arrive in the same places either way.
#[unsafe(no_mangle)]
unsafe extern "C" fn syscall(
    call: c_long,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> c_long {
    // SAFETY: the program vouches for the arguments.
    unsafe {
        match call {
            libc::SYS_madvise => memory::madvise(a as _, b, c as _).into(),
            libc::SYS_mprotect => memory::mprotect(a as _, b, c as _).into(),
            libc::SYS_munmap => memory::munmap(a as _, b).into(),
            libc::SYS_mremap => memory::mremap(a as _, b, c, d as _, e as _) as _,
            libc::SYS_mmap if d as c_int & libc::MAP_FIXED != 0 => {
                memory::mmap(a as _, b, c as _, d as _, e as _, f as _) as _
            }
            _ => report(kernel(call, [a, b, c, d, e, f])) as _,
        }
    }
}
