//! What `pagewell run` puts into a program.
//!
//! `pagewell-cli` builds this crate as a shared library and carries that inside its program.
#![allow(unsafe_code)]

/// Defines functions that do something first, and then call the C library's, which are in `REAL`.
///
/// They are called between `vfork` and `exec` too, so `REAL` must be forced beforehand.
macro_rules! stand_before {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty => $first:expr;)*) => {
        struct Real {
            $($name: unsafe extern "C" fn($($type),*) -> $result,)*
        }

        static REAL: std::sync::LazyLock<Real> = std::sync::LazyLock::new(|| {
            let name = |text: &'static str| std::ffi::CStr::from_bytes_with_nul(text.as_bytes()).expect("a C string");
            // SAFETY: these are the functions' signatures.
            unsafe { Real { $($name: crate::next(name(concat!(stringify!($name), "\0"))),)* } }
        });

        $(#[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $type),*) -> $result {
            // SAFETY: the program vouches for the arguments.
            unsafe {
                $first;
                (REAL.$name)($($argument),*)
            }
        })*
    };
}

mod brk;
mod crowd;
mod exec;
mod fork;
mod hints;
mod kernel;
mod malloc;
mod memory;
mod process;
mod rejoin;
mod syscall;
mod warning;

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::{CStr, c_int, c_void};
use std::sync::Once;

use pagewell::internal::{self, Books, Tree, fatal};

/// This library's own Rust code allocates like `malloc`: it never starts the pager.
struct Heap;

#[global_allocator]
static HEAP: Heap = Heap;

// SAFETY: both calls go to one heap, which keeps the trait's promises.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        internal::allocate(layout.size(), layout.align(), false, None)
    }

    unsafe fn dealloc(&self, pointer: *mut u8, _: Layout) {
        // SAFETY: the trait asks the same of our caller.
        unsafe { internal::free(pointer) }
    }
}

/// The first `malloc` may come before the C library has an environment, so settings are read here.
#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = start;

extern "C" fn start() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        let _books = Books::enter();
        std::panic::set_hook(Box::new(|panic| {
            let place = panic.location().map_or(("", 0), |place| (place.file(), place.line()));
            let text = panic.payload_as_str().unwrap_or("a panic");
            fatal(format_args!(
                "the pager failed, which is a bug in Pagewell: {text} at {}:{}",
                place.0, place.1
            ))
        }));
        fork::prepare();
        process::prepare();
        exec::prepare();
        let tree = Tree::inherited();
        warning::prepare(tree.as_ref());
        // SAFETY: see `HEAP`.
        unsafe { internal::defer_start() };
        crowd::join(tree.as_ref());
    });
    internal::expect_unpaged(process::static_bytes());
}

/// The function `name` that this library stands in front of.
///
/// # Safety
///
/// `F` is a pointer to a function with its signature.
unsafe fn next<F: Copy>(name: &CStr) -> F {
    // SAFETY: the name is a C string.
    let address = unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) };
    if address.is_null() {
        fatal(format_args!(
            "this program's C library has no {name:?}: it must be the GNU C library"
        ));
    }
    // SAFETY: the caller vouches for the type.
    unsafe { std::mem::transmute_copy::<*mut c_void, F>(&address) }
}

fn set_errno(error: c_int) {
    // SAFETY: each thread has its own `errno`.
    unsafe { *libc::__errno_location() = error };
}
