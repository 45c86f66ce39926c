//! What an unwinder needs of the calling thread.

use std::sync::atomic::AtomicU64;

/// The least size of a system page.
const STEP_BYTES: usize = 4096;
/// The most of those that one copy touches.
const MOST_STEPS: usize = 4;

/// Where a thread is. All are zero on a processor that is not known here.
#[derive(Clone, Copy, Debug, Default)]
pub struct Registers {
    /// The instruction pointer.
    pub code: u64,
    /// The stack pointer.
    pub stack: u64,
    /// The frame pointer.
    pub frame: u64,
    /// The link register, if there is one.
    pub link: u64,
}

#[inline(always)]
pub fn registers() -> Registers {
    #[allow(unused_mut)]
    let mut found = Registers::default();
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it only reads registers.
    unsafe {
        std::arch::asm!(
            "lea rax, [rip]", "mov rcx, rsp", "mov rdx, rbp",
            out("rax") found.code, out("rcx") found.stack, out("rdx") found.frame,
        );
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: it only reads registers.
    unsafe {
        std::arch::asm!(
            "adr x0, .", "mov x1, sp", "mov x2, x29", "mov x3, x30",
            out("x0") found.code, out("x1") found.stack, out("x2") found.frame, out("x3") found.link,
        );
    }
    found
}

/// Fills `words` from `address` on, as far as that can be read. Returns how many it has filled.
pub fn copy(address: usize, words: &[AtomicU64]) -> usize {
    let end = address + size_of_val(words);
    // The kernel promises a partial copy only in whole parts.
    let border = |step: usize| ((address / STEP_BYTES + step) * STEP_BYTES).clamp(address, end);
    let parts: [_; MOST_STEPS] = std::array::from_fn(|step| libc::iovec {
        iov_base: border(step) as _,
        iov_len: border(step + 1) - border(step),
    });
    let target =
        libc::iovec { iov_base: words.as_ptr().cast_mut().cast(), iov_len: size_of_val(words) };
    // SAFETY: the target is atomic words, and the kernel checks the source.
    let bytes = unsafe {
        libc::process_vm_readv(libc::getpid(), &target, 1, parts.as_ptr(), MOST_STEPS as _, 0)
    };
    usize::try_from(bytes).unwrap_or(0) / size_of::<u64>()
}
