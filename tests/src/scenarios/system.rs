//! The heap as the kernel and signal handlers use it.

use std::alloc::{Layout, alloc};
use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{slice, thread};

use crate::block::{MIB, check, crowd_out, fill, filled, word};

pub const ALL: super::Scenarios = &[
    ("scan", scan),
    ("direct-io", direct_io),
    ("close-all", close_all),
    ("signals", signals),
    ("change-user", change_user),
    ("protect", protect),
];

fn scan() {
    let words = filled(160 * MIB, 1);
    (0..2).for_each(|_| check(&words, 1));
}

fn aligned(bytes: usize) -> &'static mut [u64] {
    unsafe {
        slice::from_raw_parts_mut(
            alloc(Layout::from_size_align(bytes, 2 * MIB).unwrap()).cast(),
            bytes / 8,
        )
    }
}

fn bytes_of(words: &mut [u64]) -> &mut [u8] {
    unsafe { words.align_to_mut().1 }
}

/// The device writes to pinned pages without a fault, while another thread makes them be evicted.
fn direct_io() {
    let folder = std::env::var_os("PAGEWELL_SPILL_DIR").unwrap();
    let file = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_TMPFILE | libc::O_DIRECT)
        .open(folder)
        .unwrap();
    let words = aligned(96 * MIB);
    fill(words, 1);
    file.write_all_at(bytes_of(words), 0).unwrap();
    thread::scope(|scope| {
        scope.spawn(crowd_out);
        for _ in 0..3 {
            fill(words, 2);
            file.read_exact_at(bytes_of(words), 0).unwrap();
            check(words, 1);
        }
    });
}

fn close_all() {
    let words = filled(100 * MIB, 1);
    for file in 3..200 {
        unsafe { libc::dup2(1, file) };
    }
    check(&words, 1);
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
    crowd_out();
    check(&words, 1);
}

fn change_user() {
    assert_eq!(unsafe { libc::setgid(65534) | libc::setuid(65534) }, 0);
    scan();
    let is_root = |task: std::fs::DirEntry| {
        let status = std::fs::read_to_string(task.path().join("status")).unwrap_or_default();
        status.contains("Uid:\t0") && status.starts_with("Name:\tpagewell")
    };
    while std::fs::read_dir("/proc/self/task").unwrap().flatten().any(is_root) {
        thread::sleep(std::time::Duration::from_millis(50));
    }
}

fn signals() {
    static WORDS: OnceLock<Vec<u64>> = OnceLock::new();
    static HANDLED: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn touch(_: i32) {
        let words = WORDS.get().unwrap();
        let index = HANDLED.fetch_add(1, Relaxed) * 1_000_003 % words.len();
        assert_eq!(words[index], word(1, index));
    }
    WORDS.get_or_init(|| filled(64 * MIB, 1));
    let interval = libc::timeval { tv_sec: 0, tv_usec: 1000 };
    unsafe {
        libc::signal(libc::SIGPROF, touch as extern "C" fn(_) as usize);
        libc::syscall(libc::SYS_setitimer, libc::ITIMER_PROF, &[interval; 2], 0);
    }
    while HANDLED.load(Relaxed) < 300 {
        let mut words = filled(40 * MIB, 2);
        words.reserve_exact(words.len());
        check(&words, 2);
    }
}

/// Parts of a block, some of them evicted, become read-only or locked.
fn protect() {
    let words = aligned(64 * MIB);
    fill(words, 1);
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    for offset in (page..64 * MIB).step_by(5 * MIB) {
        let part = unsafe { words.as_mut_ptr().byte_add(offset).cast::<libc::c_void>() };
        assert_eq!(
            unsafe {
                libc::mprotect(part, 5 * page, libc::PROT_READ)
                    | libc::mlock(part.byte_add(MIB), page)
            },
            0
        );
    }
    for _ in 0..2 {
        crowd_out();
        check(words, 1);
    }
}
