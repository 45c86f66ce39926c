//! The GNU C library's `malloc` family, with its meaning for every odd argument.
//!
//! A pointer that is not ours goes back to the C library: a program can get one from
//! `__libc_malloc`, or from a library that was loaded with `RTLD_DEEPBIND`.

use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

use pagewell::internal::{self, owns, system_page_bytes};

use crate::{next, set_errno};

/// What `malloc` aligns to.
const ALIGN: usize = 16;

unsafe extern "C" {
    fn __libc_free(pointer: *mut c_void);
    fn __libc_realloc(pointer: *mut c_void, bytes: usize) -> *mut c_void;
}

fn or_no_memory(pointer: *mut u8) -> *mut c_void {
    if pointer.is_null() {
        set_errno(libc::ENOMEM);
    }
    pointer.cast()
}

#[inline(always)]
fn allocate(bytes: usize, align: usize, zeroed: bool) -> *mut c_void {
    #[inline(never)]
    extern "C" fn slowly(bytes: usize, align: usize, zeroed: bool) -> *mut c_void {
        or_no_memory(internal::allocate(bytes, align, zeroed, None))
    }
    internal::take_cached(bytes, align, zeroed)
        .map_or_else(|| slowly(bytes, align, zeroed), <*mut u8>::cast)
}

#[unsafe(no_mangle)]
extern "C" fn malloc(bytes: usize) -> *mut c_void {
    allocate(bytes, ALIGN, false)
}

#[unsafe(no_mangle)]
extern "C" fn calloc(count: usize, each: usize) -> *mut c_void {
    allocate(count.saturating_mul(each), ALIGN, true)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free(pointer: *mut c_void) {
    #[inline(never)]
    unsafe extern "C" fn slowly(pointer: *mut c_void) {
        // SAFETY: the program gives up what it got from one of the two heaps.
        unsafe {
            match pointer.is_null() {
                true => {}
                false if owns(pointer.cast()) => internal::free(pointer.cast()),
                false => __libc_free(pointer),
            }
        }
    }
    // SAFETY: as above.
    unsafe {
        if !internal::give_cached(pointer.cast()) {
            slowly(pointer);
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cfree(pointer: *mut c_void) {
    // SAFETY: it is an old name of `free`.
    unsafe { free(pointer) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free_sized(pointer: *mut c_void, _bytes: usize) {
    // SAFETY: it is `free` with a hint.
    unsafe { free(pointer) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free_aligned_sized(pointer: *mut c_void, _align: usize, _bytes: usize) {
    // SAFETY: it is `free` with hints.
    unsafe { free(pointer) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn realloc(pointer: *mut c_void, bytes: usize) -> *mut c_void {
    let old = pointer.cast::<u8>();
    // SAFETY: the program passes null, or what it got from one of the two heaps.
    unsafe {
        if old.is_null() {
            allocate(bytes, ALIGN, false)
        } else if !owns(old) {
            __libc_realloc(pointer, bytes)
        } else if bytes == 0 {
            internal::free(old);
            null_mut()
        } else {
            or_no_memory(internal::reallocate(old, internal::usable_bytes(old), bytes, ALIGN))
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn reallocarray(pointer: *mut c_void, count: usize, each: usize) -> *mut c_void {
    // SAFETY: it is `realloc`, and no allocation has the saturated size.
    unsafe { realloc(pointer, count.saturating_mul(each)) }
}

#[unsafe(no_mangle)]
extern "C" fn memalign(align: usize, bytes: usize) -> *mut c_void {
    let Some(align) = align.checked_next_power_of_two() else {
        set_errno(libc::EINVAL);
        return null_mut();
    };
    allocate(bytes, align.max(ALIGN), false)
}

#[unsafe(no_mangle)]
extern "C" fn aligned_alloc(align: usize, bytes: usize) -> *mut c_void {
    memalign(align, bytes)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn posix_memalign(result: *mut *mut c_void, align: usize, bytes: usize) -> c_int {
    if !align.is_power_of_two() || align < size_of::<usize>() {
        return libc::EINVAL;
    }
    let pointer = memalign(align, bytes);
    if pointer.is_null() {
        return libc::ENOMEM;
    }
    // SAFETY: the program passes where it wants the pointer.
    unsafe { result.write(pointer) };
    0
}

#[unsafe(no_mangle)]
extern "C" fn valloc(bytes: usize) -> *mut c_void {
    memalign(system_page_bytes(), bytes)
}

#[unsafe(no_mangle)]
extern "C" fn pvalloc(bytes: usize) -> *mut c_void {
    valloc(bytes.checked_next_multiple_of(system_page_bytes()).unwrap_or(usize::MAX))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn malloc_usable_size(pointer: *mut c_void) -> usize {
    // SAFETY: the program passes null, or what it got from one of the two heaps.
    unsafe {
        match pointer.is_null() {
            true => 0,
            false if owns(pointer.cast()) => internal::usable_bytes(pointer.cast()),
            false => {
                next::<unsafe extern "C" fn(*mut c_void) -> usize>(c"malloc_usable_size")(pointer)
            }
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn malloc_trim(_kept_bytes: usize) -> c_int {
    internal::trim();
    1
}
