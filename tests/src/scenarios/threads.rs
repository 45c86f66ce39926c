//! Many threads against eviction.

use std::sync::Barrier;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use crate::block::{MIB, PAGE_WORDS, check, crowd_out, filled, word};

pub const ALL: super::Scenarios = &[
    ("writers", writers),
    ("crowd", crowd),
    ("thousands", thousands),
    ("main-ends-first", main_ends_first),
];

/// A page is read, so that it comes in clean, and then written at any moment of its way out.
fn writers() {
    const THREADS: usize = 12;
    let words: Vec<AtomicU64> = filled(64 * MIB, 0).into_iter().map(AtomicU64::new).collect();
    let pages = words.len() / PAGE_WORDS;
    let work = |thread: usize| {
        let (mut random, mut counts, mut recent) =
            (fastrand::Rng::with_seed(thread as u64), vec![0; pages], [0; 64]);
        let mut check = |page: usize, adds: u64| {
            let index = page * PAGE_WORDS + thread * 160;
            let found = if adds == 0 {
                words[index].load(Relaxed)
            } else {
                words[index].fetch_add(adds, Relaxed)
            };
            assert_eq!(
                found,
                word(0, index).wrapping_add(counts[page]),
                "page {page} lost a write"
            );
            counts[page] += adds;
        };
        for step in 0..8000 {
            // Some threads stream, and the others jump about.
            recent[step % 64] =
                if thread.is_multiple_of(4) { step % pages } else { random.usize(..pages) };
            check(recent[step % 64], 0);
            check(recent[random.usize(..64)], u64::from(random.u8(..6) == 0));
        }
        (0..pages).for_each(|page| check(page, 0));
    };
    thread::scope(|scope| (0..THREADS).for_each(|thread| drop(scope.spawn(move || work(thread)))));
}

/// Between them the threads need more pages at once than the budget has.
fn crowd() {
    const THREADS: usize = 600;
    let (words, start) = (filled(64 * MIB, 0), Barrier::new(THREADS));
    let work = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        start.wait();
        for _ in 0..30 {
            let index = random.usize(1..words.len() / PAGE_WORDS) * PAGE_WORDS;
            let across_two_pages =
                unsafe { words.as_ptr().add(index).byte_sub(4).read_unaligned() };
            assert_eq!(across_two_pages, word(0, index) << 32 | word(0, index - 1) >> 32);
        }
    };
    thread::scope(|scope| {
        (0..THREADS as u64).for_each(|seed| drop(scope.spawn(move || work(seed))))
    });
}

/// Each thread leaves a block to the one that ends last.
fn thousands() {
    let all_started = Barrier::new(2000);
    let work = |seed| {
        let words = filled(40_000, seed);
        all_started.wait();
        words
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..2000).map(|seed| scope.spawn(move || work(seed))).collect();
        threads
            .into_iter()
            .zip(0..)
            .for_each(|(thread, seed)| check(&thread.join().unwrap(), seed));
    });
}

/// The pager goes on after the main thread, whose `/proc` entries are then empty.
fn main_ends_first() {
    let words = filled(64 * MIB, 1);
    thread::spawn(move || {
        crowd_out();
        check(&words, 1);
        assert_eq!(super::fork::status_of(super::fork::fork(|| check(&words, 1))), 0);
        println!("passed");
        std::process::exit(0);
    });
    unsafe { libc::syscall(libc::SYS_exit, 0) };
}
