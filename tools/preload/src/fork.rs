//! What the C library does in a forked child before the child's pager runs.
//!
//! It resets the lock of every stream, clears other threads' keys, and runs the fork handlers that
//! were registered before ours. None of that may meet an evicted page.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;

use pagewell::internal::{Books, FORK_HOOKS, ForkHooks};

use crate::{crowd, next};

/// The values of this many keys lie in the thread itself. Others are allocated.
const INLINE_KEYS: libc::pthread_key_t = 32;

type Handler = Option<unsafe extern "C" fn()>;

/// The start of `struct _IO_FILE`, as `<bits/types/struct_FILE.h>` has it.
#[repr(C)]
struct Stream {
    flags: c_int,
    buffer_pointers: [*mut c_void; 12],
    next: *const Stream,
    descriptor: c_int,
    more_flags: c_int,
    old_offset: libc::off_t,
    short_buffer: c_int,
    lock: *const [usize; 2],
}

unsafe extern "C" {
    fn _IO_list_lock();
    fn _IO_list_unlock();
    fn _IO_list_resetlock();
    fn _IO_iter_begin() -> *const Stream;
}

pub fn prepare() {
    // The lock is recursive. The C library resets the child's only if it knows of other threads.
    // SAFETY: here and below, these calls take no arguments, and the lock is released after the fork.
    let lock = || unsafe { _IO_list_lock() };
    // SAFETY: as above.
    let unlock = || unsafe {
        _IO_list_unlock();
        crowd::record_fork();
    };
    // SAFETY: as above.
    let reset = || unsafe { _IO_list_resetlock() };
    FORK_HOOKS.get_or_init(|| ForkHooks { lock, touch: touch_streams, unlock, reset });
}

fn touch_streams() {
    // SAFETY: we hold the lock of the list, so its streams and their locks stay allocated.
    unsafe {
        let mut next = _IO_iter_begin();
        while !next.is_null() {
            let stream = next.read_volatile();
            if !stream.lock.is_null() {
                stream.lock.read_volatile();
            }
            next = stream.next;
        }
    }
}

/// Registers our handlers before any other library's, so that in a child ours runs first.
#[unsafe(no_mangle)]
unsafe extern "C" fn __register_atfork(
    prepare: Handler,
    parent: Handler,
    child: Handler,
    library: *mut c_void,
) -> c_int {
    // Starting registers our own handlers, which comes through here too.
    if !Books::is_entered() {
        crate::start();
    }
    // The list of handlers must not be paged either.
    let _books = Books::enter();
    // SAFETY: this is the function's signature, and the program vouches for the arguments.
    unsafe {
        next::<unsafe extern "C" fn(Handler, Handler, Handler, *mut c_void) -> c_int>(
            c"__register_atfork",
        )(prepare, parent, child, library)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_setspecific(key: libc::pthread_key_t, value: *const c_void) -> c_int {
    static REAL: OnceLock<unsafe extern "C" fn(libc::pthread_key_t, *const c_void) -> c_int> =
        OnceLock::new();
    let _books = (key >= INLINE_KEYS || REAL.get().is_none()).then(Books::enter);
    // SAFETY: this is the function's signature, and the program vouches for the arguments.
    unsafe { REAL.get_or_init(|| next(c"pthread_setspecific"))(key, value) }
}
