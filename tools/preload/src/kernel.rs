//! System calls that bypass the C library, whose `syscall` this library stands in front of.

use std::arch::asm;
use std::ffi::{c_int, c_long};

use pagewell::internal::Errno;

use crate::set_errno;

/// A system call returns an error as its negative number, down to this.
const LEAST_ERROR: isize = -4095;

pub type Outcome = Result<usize, Errno>;

/// # Safety
///
/// The call is sound with these arguments.
pub unsafe fn kernel<const N: usize>(call: c_long, arguments: [usize; N]) -> Outcome {
    let [a, b, c, d, e, f] =
        std::array::from_fn(|index| arguments.get(index).copied().unwrap_or(0));
    let result: isize;
    // SAFETY: the caller vouches for the call, and these are the kernel's registers.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!(
            "syscall",
            inlateout("rax") call as isize => result,
            in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d, in("r8") e, in("r9") f,
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
        #[cfg(target_arch = "aarch64")]
        asm!(
            "svc 0",
            in("x8") call,
            inlateout("x0") a as isize => result,
            in("x1") b, in("x2") c, in("x3") d, in("x4") e, in("x5") f,
            options(nostack),
        );
    }
    match result {
        LEAST_ERROR..0 => Err(Errno::from_raw_os_error(-result as c_int)),
        _ => Ok(result as usize),
    }
}

/// The C way: all bits set, and the error in `errno`.
pub fn report(outcome: Outcome) -> usize {
    outcome.inspect_err(|error| set_errno(error.raw_os_error())).unwrap_or(usize::MAX)
}
