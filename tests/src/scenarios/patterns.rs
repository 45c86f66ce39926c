//! Ways of using memory that the pager should recognise.

use std::hint::black_box;
use std::sync::Barrier;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::fork::{fork, status_of};
use crate::block::{MIB, PAGE_WORDS, check, filled, word};

pub const ALL: super::Scenarios = &[
    ("busy", busy),
    ("sites", sites),
    ("column", column),
    ("columns", columns),
    ("compressible", compressible),
];

/// Scans one array and probes another, until its input ends.
fn busy() {
    static IS_DONE: AtomicBool = AtomicBool::new(false);
    let (scanned, probed) = (filled(160 * MIB, 1), filled(80 * MIB, 2));
    let mut random = fastrand::Rng::with_seed(1);
    let mut round = || {
        check(&scanned, 1);
        for index in std::iter::repeat_with(|| random.usize(..probed.len())).take(2000) {
            assert_eq!(probed[index], word(2, index));
        }
    };
    (0..2).for_each(|_| round());
    println!("ready");
    std::thread::spawn(|| IS_DONE.store(std::io::stdin().lines().count() == 0, Relaxed));
    while !IS_DONE.load(Relaxed) {
        round();
    }
}

#[inline(never)]
#[unsafe(export_name = "table<img src=x>")]
fn allocate_table() -> Vec<u64> {
    black_box(filled(96 * MIB, 1))
}

#[inline(never)]
fn allocate_records() -> Vec<Vec<u64>> {
    black_box((0..200_000).map(|index| vec![index; 32]).collect())
}

/// Faults on a large block and on small objects, which two functions have allocated.
fn sites() {
    let (table, records, mut random) =
        (allocate_table(), allocate_records(), fastrand::Rng::with_seed(1));
    for _ in 0..8000 {
        let (index, record) = (random.usize(..table.len()), random.usize(..records.len()));
        assert_eq!((table[index], records[record][7]), (word(1, index), record as u64));
    }
}

/// Changes a column of a matrix downwards and back upwards, with few misses. It runs linked.
fn column() {
    const ROW_WORDS: usize = 7 * PAGE_WORDS + 333;
    let mut words = filled(400 * MIB, 1);
    let (column, before) =
        ((3 * PAGE_WORDS..words.len()).step_by(ROW_WORDS), pagewell::stats().misses);
    column.clone().for_each(|index| *black_box(&mut words[index]) ^= 5);
    column.clone().rev().for_each(|index| *black_box(&mut words[index]) ^= 5);
    let misses = pagewell::stats().misses - before;
    assert!(misses < column.len() as u64 / 2, "{misses} misses in {} rows", column.len());
    check(&words, 1);
}

/// Three threads each read down a column of their own part of a matrix, with few misses. It runs linked.
fn columns() {
    const ROW_WORDS: usize = 7 * PAGE_WORDS + 333;
    let (words, turn) = (&filled(390 * MIB, 1), &Barrier::new(3));
    let (rows, before) = (words.len() / ROW_WORDS / 3, pagewell::stats().misses);
    std::thread::scope(|scope| {
        for part in 0..3 {
            scope.spawn(move || {
                for index in (part * rows..(part + 1) * rows).map(|row| row * ROW_WORDS) {
                    turn.wait();
                    assert_eq!(*black_box(&words[index]), word(1, index));
                }
            });
        }
    });
    let misses = pagewell::stats().misses - before;
    assert!(misses < rows as u64, "{misses} misses in three times {rows} rows");
}

/// Changes and checks random pages that shrink well, on both sides of a fork too.
fn compressible() {
    let mut pages: Vec<[u64; PAGE_WORDS]> = (0..6000).map(|page| [page; PAGE_WORDS]).collect();
    let mut expected: Vec<u64> = (0..6000).collect();
    let mut shuffle = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..20_000 {
            let page = random.usize(..pages.len());
            assert!(pages[page].iter().all(|&word| word == expected[page]), "page {page}");
            if random.bool() {
                // Few values, so that a page often gets back contents that it has had.
                expected[page] = random.u64(..3);
                pages[page].fill(expected[page]);
            }
        }
    };
    shuffle(1);
    let child = fork(|| shuffle(2));
    shuffle(3);
    assert_eq!(status_of(child), 0);
}
