//! Calls that change the whole process, or prepare a thread.

use std::ffi::{c_char, c_int, c_void};
use std::sync::LazyLock;

use libc::uid_t;
use pagewell::internal::{Memory, mapping, start_now};

/// More than the C library's record of a thread takes.
const TOP_BYTES: usize = 8 << 10;

/// A deferred pager might be unable to start afterwards.
fn start_as_root() {
    if rustix::process::geteuid().is_root() {
        start_now();
    }
}

/// The kernel tells `pthread_join` of a thread's end through a word at the top of its stack.
fn keep_top(start: *mut c_void, bytes: usize) {
    let Some(end) = (start as usize).checked_add(bytes).filter(|_| bytes >= TOP_BYTES) else {
        return;
    };
    let top = Memory { address: end - TOP_BYTES, bytes: TOP_BYTES };
    if mapping::touches_region(top) {
        mapping::keep_for_exit(top);
    }
}

stand_before! {
    setuid(user: uid_t) -> c_int => start_as_root();
    seteuid(effective: uid_t) -> c_int => start_as_root();
    setreuid(real: uid_t, effective: uid_t) -> c_int => start_as_root();
    setresuid(real: uid_t, effective: uid_t, saved: uid_t) -> c_int => start_as_root();
    chroot(folder: *const c_char) -> c_int => start_as_root();
    pthread_attr_setstack(attributes: *mut c_void, start: *mut c_void, bytes: usize) -> c_int => keep_top(start, bytes);
}

/// The size of the program's own variables, such as the arrays of a Fortran program.
pub fn static_bytes() -> usize {
    // SAFETY: the kernel or the loader says where the program's headers are, and they stay mapped.
    let segments = unsafe {
        std::slice::from_raw_parts(
            libc::getauxval(libc::AT_PHDR) as *const libc::Elf64_Phdr,
            libc::getauxval(libc::AT_PHNUM) as usize,
        )
    };
    segments
        .iter()
        .filter(|segment| segment.p_type == libc::PT_LOAD && segment.p_flags & libc::PF_W != 0)
        .map(|segment| segment.p_memsz as usize)
        .sum()
}

pub fn prepare() {
    LazyLock::force(&REAL);
}
