//! The C interface and its odd arguments. These run under `pagewell run`.

use std::ffi::c_void;
use std::hint::black_box;
use std::ptr::null_mut;

use libc::{EINVAL, ENOMEM, free, malloc_usable_size};

use crate::block::MIB;

pub const ALL: super::Scenarios = &[("malloc", family), ("double-free", double_free)];

unsafe extern "C" {
    fn valloc(bytes: usize) -> *mut c_void;
    fn pvalloc(bytes: usize) -> *mut c_void;
    fn __libc_malloc(bytes: usize) -> *mut c_void;
}

fn errno() -> &'static mut i32 {
    unsafe { &mut *libc::__errno_location() }
}

#[track_caller]
fn fits(pointer: *mut c_void, bytes: usize, align: usize) {
    let (pointer, usable) = (black_box(pointer), unsafe { malloc_usable_size(pointer) });
    assert!(!pointer.is_null() && (pointer as usize).is_multiple_of(align) && usable >= bytes);
    unsafe { pointer.write_bytes(7, usable) };
    *errno() = 77;
    unsafe { black_box(free as unsafe extern "C" fn(_))(pointer) };
    assert_eq!(*errno(), 77);
}

#[track_caller]
fn fails(pointer: *mut c_void, error: i32) {
    assert_eq!((black_box(pointer), std::mem::take(black_box(errno()))), (null_mut(), error));
}

fn family() {
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    unsafe {
        for bytes in [0, 1, 17, 1025, 65_536, 65_537, 4 * MIB - 1, 4 * MIB, 30 * MIB] {
            fits(libc::malloc(bytes), bytes, 16);
            fits(libc::calloc(1, bytes), bytes, 16);
            fits(libc::realloc(null_mut(), bytes), bytes, 16);
            fits(libc::reallocarray(libc::malloc(9), 2, bytes + 1), 2 * bytes + 2, 16);
            fits(valloc(bytes), bytes, page);
            fits(pvalloc(bytes), bytes.next_multiple_of(page), page);
            fits(libc::memalign(48, bytes), bytes, 64);
            for align in (3..=30).step_by(3).map(|power| 1 << power) {
                let mut pointer = null_mut();
                assert_eq!(libc::posix_memalign(&mut pointer, align, bytes), 0);
                fits(pointer, bytes, align);
                fits(libc::aligned_alloc(align, bytes), bytes, align);
            }
        }
        let kept = libc::strdup(c"kept".as_ptr());
        for bytes in [usize::MAX, usize::MAX - 4096, 1 << 63, 1 << 46, 1 << 43].map(black_box) {
            fails(libc::malloc(bytes), ENOMEM);
            fails(libc::calloc(bytes, 16), ENOMEM);
            fails(pvalloc(bytes), ENOMEM);
            fails(libc::realloc(black_box(kept).cast(), bytes), ENOMEM);
            fails(libc::reallocarray(black_box(kept).cast(), bytes, 8), ENOMEM);
        }
        assert_eq!(std::ffi::CStr::from_ptr(kept), c"kept");
        fails(libc::memalign(black_box(usize::MAX), 1), EINVAL);
        fails(libc::memalign(black_box(1 << 62), 1), ENOMEM);
        assert_eq!(
            [0, 4, 24].map(|align| libc::posix_memalign(&mut null_mut(), black_box(align), 1)),
            [EINVAL; 3]
        );
        assert!(black_box(libc::realloc(kept.cast(), black_box(0))).is_null());
        assert_eq!(malloc_usable_size(null_mut()), 0);
        free(black_box(null_mut()));
        fits(libc::realloc(__libc_malloc(10), 5000), 5000, 16);
        libc::malloc_trim(0);
    }
}

fn double_free() {
    let pointer = unsafe { libc::malloc(MIB) };
    (0..2).for_each(|_| unsafe { free(black_box(pointer)) });
}
