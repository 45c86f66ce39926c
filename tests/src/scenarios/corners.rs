//! Memory calls that meet signals, forks, pipes and changes of user.
//!
//! These pass without Pagewell too.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::ptr::null_mut;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::thread;
use std::time::Duration;

use libc::{MADV_DONTNEED, MAP_FIXED, MAP_SHARED, PROT_NONE, PROT_READ};

use super::fork::{fork, status_of};
use super::mappings::{READ_WRITE, is_zero, map, page_bytes, unmap, words};
use crate::block::{MIB, check, crowd_out, fill};

pub const ALL: super::Scenarios = &[
    ("by-number", by_number),
    ("splice-and-unmap", splice_and_unmap),
    ("calls-in-handler", calls_in_handler),
    ("growing-file", growing_file),
    ("read-across-fork", read_across_fork),
    ("own-stacks", own_stacks),
    ("fixed-remap", fixed_remap),
    ("wiped-remap", wiped_remap),
    ("ring-in-heap", ring_in_heap),
    ("discard-as-user", discard_as_user),
    ("fork-in-jail", fork_in_jail),
    ("lock-all", lock_all),
];

fn map_filled(bytes: usize, seed: u64) -> usize {
    let address = map(0, bytes, READ_WRITE, 0);
    fill(words(address, bytes), seed);
    address
}

fn scratch_file(flags: i32) -> File {
    let folder = std::env::var_os("PAGEWELL_SPILL_DIR").unwrap();
    File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_TMPFILE | flags)
        .open(folder)
        .unwrap()
}

fn by_number() {
    let address = map_filled(64 * MIB, 1);
    let advise =
        |advice: i32| unsafe { libc::syscall(libc::SYS_madvise, address, 64 * MIB, advice) };
    assert_eq!(advise(libc::MADV_REMOVE), -1);
    check(words(address, 64 * MIB), 1);
    assert!(advise(MADV_DONTNEED) == 0 && is_zero(address, 64 * MIB));
    assert_eq!(unsafe { libc::syscall(libc::SYS_close, -1) }, -1);
    assert_eq!(std::io::Error::last_os_error().raw_os_error(), Some(libc::EBADF));
}

fn splice_and_unmap() {
    const BYTES: usize = 64 << 10;
    let (address, (mut reader, writer)) = (map_filled(48 * MIB, 1), std::io::pipe().unwrap());
    let mut copy = vec![0u64; BYTES / 8];
    for start in (address + BYTES..address + 48 * MIB).step_by(6 * MIB) {
        fill(words(start, BYTES), 2);
        let part = libc::iovec { iov_base: start as _, iov_len: BYTES };
        assert_eq!(unsafe { libc::vmsplice(writer.as_raw_fd(), &part, 1, 0) }, BYTES as isize);
        unmap(start, BYTES);
        reader.read_exact(unsafe { copy.align_to_mut().1 }).unwrap();
        check(&copy, 2);
    }
}

/// The handler interrupts the same calls.
fn calls_in_handler() {
    static ADDRESS: AtomicUsize = AtomicUsize::new(0);
    static HANDLED: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn renew(_: i32) {
        let address = ADDRESS.load(SeqCst);
        words(address, 8)[0] = 1;
        map(address, MIB, READ_WRITE, MAP_FIXED);
        assert!(is_zero(address, 8));
        HANDLED.fetch_add(1, SeqCst);
    }
    ADDRESS.store(map_filled(8 * MIB, 1), SeqCst);
    unsafe { libc::signal(libc::SIGUSR1, renew as extern "C" fn(_) as usize) };
    let main = unsafe { libc::pthread_self() };
    thread::scope(|scope| {
        let sender = scope.spawn(|| {
            while HANDLED.load(SeqCst) < 200 {
                unsafe { libc::pthread_kill(main, libc::SIGUSR1) };
                thread::sleep(Duration::from_millis(1));
            }
        });
        while !sender.is_finished() {
            unmap(map(0, MIB, READ_WRITE, 0), MIB);
        }
    });
}

/// As a database maps its file anew into a reservation, while other threads read it.
fn growing_file() {
    let (file, address, stop) =
        (scratch_file(0), map(0, 64 * MIB, PROT_NONE, 0), AtomicBool::new(false));
    file.write_all_at(&7u64.to_ne_bytes(), 0).unwrap();
    let grow = |pages: usize| {
        let (bytes, flags) = (pages * page_bytes(), MAP_SHARED | MAP_FIXED);
        let mapped =
            unsafe { libc::mmap(address as _, bytes, PROT_READ, flags, file.as_raw_fd(), 0) };
        assert_eq!(mapped as usize, address);
    };
    grow(1);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(SeqCst) {
                assert_eq!(words(address, 8)[0], 7);
            }
        });
        (2..1000).for_each(grow);
        stop.store(true, SeqCst);
    });
}

/// The buffer of a direct read ends inside a page, whose last word is written after a fork.
fn read_across_fork() {
    const BYTES: usize = 24 * MIB;
    let bytes_at = |address| unsafe { words(address, BYTES).align_to_mut::<u8>().1 };
    let (file, source) = (scratch_file(libc::O_DIRECT), map_filled(BYTES, 1));
    file.write_all_at(bytes_at(source), 0).unwrap();
    unmap(source, BYTES);
    // A disk with larger sectors has no such reads.
    let fits = |rest: &usize| {
        file.read_at(&mut bytes_at(map(0, BYTES, READ_WRITE, 0))[..*rest], 0).is_ok()
    };
    let length = BYTES - [512, 4096].into_iter().find(fits).unwrap();
    for round in 0..10 {
        let address = map_filled(BYTES, 2);
        thread::scope(|scope| {
            scope.spawn(|| file.read_exact_at(&mut bytes_at(address)[..length], 0).unwrap());
            thread::sleep(Duration::from_micros(300 * round));
            let child = fork(|| {});
            words(address + BYTES - 8, 8)[0] = 0;
            assert_eq!(status_of(child), 0);
        });
        check(words(address, length), 1);
        unmap(address, BYTES);
    }
}

/// Threads end on stacks from the heap, while all else is evicted again and again.
fn own_stacks() {
    extern "C" fn work(value: *mut libc::c_void) -> *mut libc::c_void {
        value
    }
    let stack = map(0, MIB, READ_WRITE, 0);
    thread::scope(|scope| {
        let crowd = scope.spawn(crowd_out);
        while !crowd.is_finished() {
            unsafe {
                let (mut attributes, mut thread, mut result) = (std::mem::zeroed(), 0, null_mut());
                libc::pthread_attr_init(&mut attributes);
                libc::pthread_attr_setstack(&mut attributes, stack as _, MIB);
                assert_eq!(libc::pthread_create(&mut thread, &attributes, work, stack as _), 0);
                assert_eq!((libc::pthread_join(thread, &mut result), result as usize), (0, stack));
            }
        }
    });
}

fn fixed_remap() {
    let (address, target) = (map_filled(20 * MIB, 1), map(0, 22 * MIB, PROT_NONE, 0));
    let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
    assert_eq!(
        unsafe { libc::mremap(address as _, 20 * MIB, 22 * MIB, flags, target) } as usize,
        target
    );
    check(words(target, 20 * MIB), 1);
    assert!(is_zero(target + 20 * MIB, 2 * MIB));
}

fn wiped_remap() {
    let address = map_filled(20 * MIB, 1);
    assert_eq!(unsafe { libc::madvise(address as _, 20 * MIB, libc::MADV_WIPEONFORK) }, 0);
    let moved =
        unsafe { libc::mremap(address as _, 20 * MIB, 60 * MIB, libc::MREMAP_MAYMOVE) } as usize;
    assert_eq!(status_of(fork(|| assert!(is_zero(moved, 20 * MIB)))), 0);
    check(words(moved, 20 * MIB), 1);
}

/// The kernel keeps the pages of an io_uring that lies in the program's own memory.
fn ring_in_heap() {
    const NO_MMAP: u32 = 1 << 14;
    // The words of `io_uring_params`.
    let (flags, submitted, entries_address, completed, rings_address) = (2, 11, 18, 21, 28);
    let (rings, entries) = (map(0, MIB, READ_WRITE, 0), map(0, MIB, READ_WRITE, 0));
    let mut parameters = [0u32; 30];
    parameters[flags] = NO_MMAP;
    for (index, address) in [(entries_address, entries), (rings_address, rings)] {
        parameters[index..index + 2].copy_from_slice(&[address as u32, (address >> 32) as u32]);
    }
    let ring = unsafe { libc::syscall(libc::SYS_io_uring_setup, 1, parameters.as_mut_ptr()) };
    assert!(ring >= 0, "{}", std::io::Error::last_os_error());
    crowd_out();
    let count =
        |index: usize| unsafe { AtomicU32::from_ptr((rings + parameters[index] as usize) as _) };
    count(submitted).store(1, SeqCst);
    assert_eq!(
        unsafe { libc::syscall(libc::SYS_io_uring_enter, ring, 1, 0, 0, 0usize, 0usize) },
        1
    );
    assert_eq!(count(completed).load(SeqCst), 1);
}

fn discard_as_user() {
    let (address, page) = (map_filled(48 * MIB, 1), page_bytes());
    assert_eq!(unsafe { libc::setgid(65534) | libc::setuid(65534) }, 0);
    let child = fork(|| {
        assert_eq!(unsafe { libc::madvise((address + page) as _, page, MADV_DONTNEED) }, 0);
        assert!(is_zero(address + page, page));
        unmap(address + 3 * page, page);
    });
    assert_eq!(status_of(child), 0);
    check(words(address, 48 * MIB), 1);
}

/// The parent can make no file any more, and overwrites what its child still has.
fn fork_in_jail() {
    let (address, (mut reader, writer)) = (map_filled(96 * MIB, 1), std::io::pipe().unwrap());
    std::os::unix::fs::chroot(std::env::var_os("PAGEWELL_SPILL_DIR").unwrap()).unwrap();
    let child = fork(|| {
        unsafe { libc::close(writer.as_raw_fd()) };
        assert_eq!(reader.read(&mut [0]).unwrap(), 0);
    });
    (2..5).for_each(|seed| fill(words(address, 96 * MIB), seed));
    check(words(address, 96 * MIB), 4);
    drop(writer);
    assert_eq!(status_of(child), 0);
}

/// Locked memory is in no file.
fn lock_all() {
    let before = map_filled(12 * MIB, 1);
    assert_eq!(unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_FUTURE) }, 0);
    let after = map_filled(12 * MIB, 2);
    let folder = std::env::var("PAGEWELL_SPILL_DIR").unwrap();
    assert!(!std::fs::read_to_string("/proc/self/maps").unwrap().contains(&folder));
    check(words(before, 12 * MIB), 1);
    check(words(after, 12 * MIB), 2);
}
