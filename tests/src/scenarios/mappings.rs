//! Memory that a program maps for itself.
//!
//! These pass without Pagewell too, so they test the kernel's meaning.

use std::ffi::c_void;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::FileExt;
use std::ptr::null_mut;

use libc::{MAP_ANONYMOUS, MAP_FIXED, MAP_PRIVATE, PROT_NONE, PROT_READ, PROT_WRITE};

use super::fork::{fork, status_of};
use crate::block::{MIB, check, crowd_out, fill, word};

pub const ALL: super::Scenarios = &[
    ("mappings", model),
    ("reservation", reservation),
    ("remap", remap),
    ("hint", hint),
    ("odd-mappings", odd),
    ("break", program_break),
    ("code", code),
    ("lock", lock),
];

pub const READ_WRITE: i32 = PROT_READ | PROT_WRITE;

pub fn page_bytes() -> usize {
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

#[track_caller]
pub fn map(at: usize, bytes: usize, access: i32, flags: i32) -> usize {
    let address =
        unsafe { libc::mmap(at as _, bytes, access, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0) };
    assert!(address != libc::MAP_FAILED && (flags & MAP_FIXED == 0 || address as usize == at));
    address as usize
}

#[track_caller]
pub fn unmap(address: usize, bytes: usize) {
    assert_eq!(unsafe { libc::munmap(address as _, bytes) }, 0);
}

pub fn words(address: usize, bytes: usize) -> &'static mut [u64] {
    std::hint::black_box(unsafe { std::slice::from_raw_parts_mut(address as _, bytes / 8) })
}

pub fn is_zero(address: usize, bytes: usize) -> bool {
    words(address, bytes).iter().all(|word| *word == 0)
}

/// Whether the kernel can read it. That needs no signal handler.
fn is_readable(address: usize) -> bool {
    let (_reader, writer) = std::io::pipe().unwrap();
    unsafe { libc::write(writer.as_raw_fd(), address as *const c_void, 1) == 1 }
}

#[derive(Clone, Copy)]
struct Page {
    /// Zero stands for zeros.
    seed: u64,
    access: i32,
}

/// Parts of one mapping are written, discarded, protected and mapped anew, at any system page.
fn model() {
    let (size, mut random) = (page_bytes(), fastrand::Rng::with_seed(1));
    let (base, mut pages) = (
        map(0, 96 * MIB, READ_WRITE, 0),
        vec![Page { seed: 0, access: READ_WRITE }; 96 * MIB / size],
    );
    let verify = |pages: &[Page], first: usize| {
        for (page, address) in pages
            .iter()
            .zip((base + first * size..).step_by(size))
            .filter(|(page, _)| page.access != PROT_NONE)
        {
            if page.seed == 0 {
                assert!(is_zero(address, size))
            } else {
                check(words(address, size), page.seed)
            }
        }
    };
    for step in 0..3000 {
        let (first, kind) = (random.usize(..pages.len()), random.u8(..16));
        // Little is ever protected, since that cannot leave memory.
        let most = 1 << random.u32(..if kind < 2 { 5 } else { 12 });
        let count = random.usize(1..=most).min(pages.len() - first);
        let (part, address, bytes) =
            (&mut pages[first..first + count], base + first * size, count * size);
        let access = if kind < 2 { [PROT_NONE, PROT_READ][random.usize(..2)] } else { READ_WRITE };
        match kind {
            0 | 2 | 3 => {
                assert_eq!(unsafe { libc::mprotect(address as _, bytes, access) }, 0);
                part.iter_mut().for_each(|page| page.access = access);
            }
            1 | 4 => {
                map(address, bytes, access, MAP_FIXED);
                part.fill(Page { seed: 0, access });
            }
            5 => {
                assert_eq!(unsafe { libc::madvise(address as _, bytes, libc::MADV_DONTNEED) }, 0);
                part.iter_mut().for_each(|page| page.seed = 0);
            }
            6..12 => {
                for (page, address) in part
                    .iter_mut()
                    .zip((address..).step_by(size))
                    .filter(|(page, _)| page.access == READ_WRITE)
                {
                    page.seed = random.u64(1..);
                    fill(words(address, size), page.seed);
                }
            }
            _ => verify(part, first),
        }
        assert_eq!(is_readable(address), pages[first].access != PROT_NONE);
        if step % 1000 == 999 {
            assert_eq!(status_of(fork(|| verify(&pages, 0))), 0);
        }
    }
    verify(&pages, 0);
}

/// As a virtual machine does: it reserves much, trims that, and commits pieces between guards.
fn reservation() {
    const PIECE: usize = 256 << 10;
    let reserved = map(0, 64 << 30, PROT_NONE, libc::MAP_NORESERVE);
    let base = (reserved + 1).next_multiple_of(1 << 30);
    unmap(reserved, base - reserved);
    let pieces = || (0..600).map(|index| base + index * 3 * PIECE);
    for address in pieces() {
        assert_eq!(unsafe { libc::mprotect(address as _, PIECE, READ_WRITE) }, 0);
        fill(words(address, PIECE), address as u64);
    }
    pieces().for_each(|address| check(words(address, PIECE), address as u64));
    assert!(!is_readable(base + PIECE));
    unmap(base, reserved + (64 << 30) - base);
    // A guard that is smaller than a page of the pager's keeps only that one in memory.
    let guarded = [(); 60].map(|()| {
        let address = map(0, 2 * MIB, PROT_NONE, 0) + page_bytes();
        assert_eq!(
            unsafe {
                libc::mprotect(address as _, MIB, READ_WRITE)
                    | libc::madvise(address as _, MIB, libc::MADV_DONTFORK)
            },
            0
        );
        fill(words(address, MIB), 2);
        address
    });
    guarded.into_iter().for_each(|address| check(words(address, MIB), 2));
    // Small mappings come and go, and their addresses come back as zeros.
    for round in 0..600 {
        let bytes = PIECE + round * page_bytes();
        let address = map(0, bytes, READ_WRITE, 0);
        assert!(is_zero(address, bytes));
        fill(words(address, bytes), 1);
        unmap(address, bytes);
        assert!(!is_readable(address));
    }
}

/// As ZGC does: it takes no address but its own.
fn hint() {
    const WANTED: usize = 1 << 38;
    let is_taken = |address| {
        unmap(address, 8 << 30);
        address == WANTED
    };
    assert!((0..1000).any(|_| is_taken(map(WANTED, 8 << 30, PROT_NONE, libc::MAP_NORESERVE))));
    // It would else end before its memory is first measured.
    std::io::stdin().lines().for_each(drop);
}

/// As tcmalloc does. What the break gives up comes back as zeros.
fn program_break() {
    let sbrk = |bytes: isize| unsafe { libc::sbrk(bytes) } as usize;
    sbrk((sbrk(0).wrapping_neg() % page_bytes()) as isize);
    let start = sbrk(0);
    (0..1000).for_each(|step| assert_eq!(sbrk(128 << 10), start + step * (128 << 10)));
    fill(words(start, 125 * MIB), 1);
    assert_eq!(unsafe { libc::brk((start + 60 * MIB) as _) }, 0);
    assert!(!is_readable(start + 60 * MIB) && sbrk(isize::MAX) == usize::MAX);
    assert_eq!(sbrk(20 * MIB as isize), start + 60 * MIB);
    assert!(is_zero(start + 60 * MIB, 20 * MIB));
    assert_eq!(status_of(fork(|| check(words(start, 60 * MIB), 1))), 0);
    check(words(start, 60 * MIB), 1);
}

/// As a compiler does at run time: what it has written becomes executable.
fn code() {
    let base = map(0, 64 * MIB, READ_WRITE, 0);
    fill(words(base, 64 * MIB), 1);
    for _ in 0..2 {
        assert_eq!(unsafe { libc::mprotect(base as _, MIB, PROT_READ | libc::PROT_EXEC) }, 0);
        crowd_out();
        check(words(base, 64 * MIB), 1);
        assert_eq!(unsafe { libc::mprotect(base as _, MIB, READ_WRITE) }, 0);
    }
}

/// Locked pages stay in memory, and the kernel refuses to discard them.
fn lock() {
    let base = map(0, 64 * MIB, READ_WRITE, 0);
    fill(words(base, 64 * MIB), 1);
    let (locked, bytes) = (base + 3 * MIB + page_bytes(), MIB);
    assert_eq!(unsafe { libc::mlock(locked as _, bytes) }, 0);
    crowd_out();
    let mut residence = vec![0; bytes / page_bytes()];
    assert_eq!(unsafe { libc::mincore(locked as _, bytes, residence.as_mut_ptr()) }, 0);
    assert!(residence.iter().all(|state| state & 1 == 1));
    assert_eq!(unsafe { libc::madvise(locked as _, bytes, libc::MADV_DONTNEED) }, -1);
    assert_eq!(unsafe { libc::munlock(locked as _, bytes) }, 0);
    crowd_out();
    check(words(base, 64 * MIB), 1);
}

fn remap() {
    let (mut address, mut bytes) = (map(0, MIB, READ_WRITE, 0), 0);
    let mut mapped = MIB;
    for new in [MIB, MIB + 8192, 5 * MIB, 100 * MIB, 30 * MIB + 4096, 31 * MIB, 160 * MIB]
        .map(|new| new.next_multiple_of(page_bytes()))
    {
        let in_the_way = map(0, 8 * MIB, READ_WRITE, 0);
        address = unsafe { libc::mremap(address as _, mapped, new, libc::MREMAP_MAYMOVE) } as usize;
        bytes = bytes.min(new);
        check(words(address, bytes), 1);
        assert!(is_zero(address + bytes, new - bytes) && is_zero(in_the_way, 4096));
        fill(words(address, new), 1);
        (bytes, mapped) = (new, new);
    }
    // Its head has been trimmed, and a file takes the place of what is left in the end.
    unmap(address, MIB);
    fill(words(address + MIB, bytes - MIB), 2);
    address =
        unsafe { libc::mremap((address + MIB) as _, bytes - MIB, bytes, libc::MREMAP_MAYMOVE) }
            as usize;
    let cover = |file| unsafe {
        libc::mmap(address as _, bytes, PROT_READ, MAP_PRIVATE | MAP_FIXED, file, 0)
    };
    assert_eq!(cover(-1), libc::MAP_FAILED);
    check(words(address, bytes - MIB), 2);
    assert_eq!(
        cover(std::fs::File::open(std::env::current_exe().unwrap()).unwrap().as_raw_fd()) as usize,
        address
    );
    assert_eq!(words(address, 8)[0].to_ne_bytes()[..4], *b"\x7fELF");
}

/// What the pager leaves to the kernel, in the middle of a mapping that is mostly on disk.
fn odd() {
    let (size, base) = (page_bytes(), map(0, 80 * MIB, READ_WRITE, 0));
    fill(words(base, 80 * MIB), 1);
    crowd_out();
    let [shared, wiped, moved, target, hole] =
        [5, 15, 25, 35, 45].map(|mib| base + mib * MIB + size);
    let file = unsafe { std::fs::File::from_raw_fd(libc::memfd_create(c"file".as_ptr(), 0)) };
    file.write_all_at(&vec![7; size], 0).unwrap();
    let expected = |address: usize| word(1, (address - base) / 8);
    unsafe {
        assert_eq!(
            libc::mmap(
                shared as _,
                size,
                READ_WRITE,
                libc::MAP_SHARED | MAP_FIXED,
                file.as_raw_fd(),
                0
            ) as usize,
            shared
        );
        assert_eq!(libc::madvise(wiped as _, size, libc::MADV_WIPEONFORK), 0);
        let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
        assert_eq!(
            libc::mremap(moved as _, size, size, flags, target as *mut c_void) as usize,
            target
        );
        assert_eq!(
            libc::mmap(
                hole as _,
                size,
                READ_WRITE,
                MAP_PRIVATE | MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE,
                -1,
                0
            ),
            libc::MAP_FAILED
        );
        assert_eq!(
            libc::mmap(null_mut(), 0, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0),
            libc::MAP_FAILED
        );
        assert_eq!(libc::munmap((base + 1) as _, size), -1);
    }
    assert!(!is_readable(moved));
    unmap(hole, size);
    assert_eq!(map(hole, size, READ_WRITE, libc::MAP_FIXED_NOREPLACE), hole);
    let verify = |in_child: bool| {
        for address in (base..base + 80 * MIB).step_by(size).filter(|&address| address != moved) {
            let wanted = match address {
                _ if address == shared => u64::from_ne_bytes([7; 8]),
                _ if address == hole || address == wiped && in_child => 0,
                _ if address == target => expected(moved),
                _ => expected(address),
            };
            assert_eq!(words(address, 8)[0], wanted, "{}", address - base);
        }
    };
    crowd_out();
    assert_eq!(status_of(fork(|| verify(true))), 0);
    verify(false);
    unmap(base, 80 * MIB);
    assert!(!is_readable(shared) && !is_readable(base));
    crowd_out();
}
