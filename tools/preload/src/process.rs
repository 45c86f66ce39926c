//! Calls that change the whole process.

use std::ffi::{CStr, c_char, c_int};
use std::sync::LazyLock;

use libc::uid_t;
use pagewell::internal::start_now;

use crate::next;

/// Defines functions after which a deferred pager might be unable to start, so they start it first.
///
/// They are called between `vfork` and `exec` too, so the real ones are looked up beforehand.
macro_rules! start_before {
    ($($name:ident($($argument:ident: $type:ty),*);)*) => {
        struct Real {
            $($name: unsafe extern "C" fn($($type),*) -> c_int,)*
        }

        static REAL: LazyLock<Real> = LazyLock::new(|| {
            let name = |text: &'static str| CStr::from_bytes_with_nul(text.as_bytes()).expect("a C string");
            // SAFETY: these are the functions' signatures.
            unsafe { Real { $($name: next(name(concat!(stringify!($name), "\0"))),)* } }
        });

        $(#[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $type),*) -> c_int {
            // SAFETY: the program vouches for the arguments.
            unsafe {
                if libc::geteuid() == 0 {
                    start_now();
                }
                (REAL.$name)($($argument),*)
            }
        })*
    };
}

start_before! {
    setuid(user: uid_t);
    seteuid(effective: uid_t);
    setreuid(real: uid_t, effective: uid_t);
    setresuid(real: uid_t, effective: uid_t, saved: uid_t);
    chroot(folder: *const c_char);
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
