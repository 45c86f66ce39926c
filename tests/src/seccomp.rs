//! Takes a system call away from this process, to stand for a host that lacks it.

use std::io;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, c_long, sock_filter};

/// From now on `call` has `action` on every thread. It is safe between fork and exec.
pub fn filter(call: c_long, action: u32) -> io::Result<()> {
    filter_request(call, None, action)
}

/// The same if the call's second argument is `request`, or if there is none.
pub fn filter_request(call: c_long, request: Option<u32>, action: u32) -> io::Result<()> {
    const SECOND_ARGUMENT: u32 = if cfg!(target_endian = "little") { 24 } else { 28 };
    let step = |code: u32, skipped, k| sock_filter { code: code as u16, jt: 0, jf: skipped, k };
    let mut steps = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, 3, call as u32),
        step(BPF_LD | BPF_W | BPF_ABS, 0, SECOND_ARGUMENT),
        step(BPF_JMP | BPF_JEQ | BPF_K, request.is_some().into(), request.unwrap_or(0)),
        step(BPF_RET | BPF_K, 0, action),
        step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    let failed = unsafe {
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0
            || libc::syscall(
                libc::SYS_seccomp,
                libc::SECCOMP_SET_MODE_FILTER,
                libc::SECCOMP_FILTER_FLAG_TSYNC,
                &program,
            ) != 0
    };
    if failed { Err(io::Error::last_os_error()) } else { Ok(()) }
}
