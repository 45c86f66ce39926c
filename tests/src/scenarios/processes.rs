//! Other programs, other users, and what a process shares with its threads across a fork.

use std::ffi::CStr;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use super::fork::{fork, status_of};
use crate::block::{MIB, check, crowd_out, fill, filled};

pub const ALL: super::Scenarios = &[
    ("spawn", spawn),
    ("fork-exec", fork_exec),
    ("daemon", daemon),
    ("change-user-with-threads", change_user_with_threads),
    ("futex", futex),
    ("futex-as-user", futex_as_user),
];

fn exec(path: &CStr) {
    unsafe { libc::execv(path.as_ptr(), [path.as_ptr(), std::ptr::null()].as_ptr()) };
    panic!("{path:?} did not start");
}

/// The arguments are on disk when a child that borrows this memory needs them.
fn spawn() {
    let words = filled(64 * MIB, 1);
    let scripts = [3, 4, 5].map(|status| format!("exit {status}{}\0", " ".repeat(70_000)));
    crowd_out();
    assert_eq!(libc::WEXITSTATUS(unsafe { libc::system(scripts[0].as_ptr().cast()) }), 3);
    let pipe = unsafe { libc::popen(scripts[1].as_ptr().cast(), c"r".as_ptr()) };
    assert_eq!(libc::WEXITSTATUS(unsafe { libc::pclose(pipe) }), 4);
    // This is `vfork` with a stack of its own.
    extern "C" fn run(script: *mut libc::c_void) -> i32 {
        let words = [c"sh".as_ptr(), c"-c".as_ptr(), script.cast(), std::ptr::null()];
        unsafe { libc::execvp(words[0], words.as_ptr()) }
    }
    let mut stack = vec![0u128; MIB / 16];
    let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD;
    let child = unsafe {
        libc::clone(run, stack.as_mut_ptr_range().end.cast(), flags, scripts[2].as_ptr() as _)
    };
    assert_eq!(libc::WEXITSTATUS(status_of(child)), 5);
    assert_eq!(Command::new("echo").arg("spawned").output().unwrap().stdout, b"spawned\n");
    check(&words, 1);
}

/// Keeps changing 80 MiB while it starts programs. Some children live long enough for their pager to look round.
fn fork_exec() {
    let mut words = filled(80 * MIB, 0);
    for seed in 1..20 {
        let child = fork(|| {
            if seed % 6 == 1 {
                fill(&mut words[..MIB / 8], 0);
                thread::sleep(Duration::from_millis(300));
            }
            exec(c"/bin/true");
        });
        assert_eq!(status_of(child), 0);
        fill(&mut words[..MIB / 8], seed);
        check(&words[..MIB / 8], seed);
    }
}

/// It leaves its folder and gives up root, and only then forks.
fn daemon() {
    let words = filled(100 * MIB, 1);
    assert_eq!(
        unsafe { libc::chdir(c"/".as_ptr()) | libc::setgid(65534) | libc::setuid(65534) },
        0
    );
    let work = || {
        check(&filled(40 * MIB, 2), 2);
        check(&words, 1);
    };
    assert_eq!(status_of(fork(|| assert_eq!(status_of(fork(work)), 0))), 0);
    work();
}

/// The C library tells its threads of a new user with the signal that the file backend uses too.
fn change_user_with_threads() {
    crowd_out();
    let changed = std::sync::Barrier::new(3);
    let work = || {
        crowd_out();
        changed.wait();
        assert_eq!(unsafe { libc::syscall(libc::SYS_getuid) }, 65534);
        crowd_out();
    };
    thread::scope(|scope| {
        (0..2).for_each(|_| drop(scope.spawn(work)));
        crowd_out();
        assert_eq!(unsafe { libc::setuid(65534) }, 0);
        changed.wait();
    });
}

/// After this `/proc` no longer says what a thread waits for.
fn futex_as_user() {
    crowd_out();
    assert_eq!(unsafe { libc::setgid(65534) | libc::setuid(65534) }, 0);
    futex();
}

/// A thread waits on a futex that is not marked private, while the page under it is replaced.
fn futex() {
    let words: Vec<AtomicU32> = (0..16 * MIB).map(|_| AtomicU32::new(0)).collect();
    let word = &words[15 * MIB];
    thread::scope(|scope| {
        scope.spawn(|| {
            while word.load(SeqCst) == 0 {
                unsafe {
                    libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAIT, 0, 0usize)
                };
            }
        });
        thread::sleep(Duration::from_millis(100));
        crowd_out();
        assert_eq!(status_of(fork(|| assert_eq!(word.load(SeqCst), 0))), 0);
        crowd_out();
        word.store(1, SeqCst);
        unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, 1) };
    });
}
