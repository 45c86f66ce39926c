//! What must never reach the disk. These read the statistics, so they run linked, in 48 MiB.

use std::hint::black_box;

use crate::block::{MIB, PAGE_WORDS, check, crowd_out, filled, word};

pub const ALL: super::Scenarios =
    &[("clean", clean), ("zeros", zeros), ("freed", freed), ("growth", growth)];

/// The MiB that `work` reads and writes. The kernel counts the reads, since the file backend is late.
pub fn traffic(work: impl FnOnce()) -> (u64, u64) {
    let before = (read_bytes(), pagewell::stats().written_bytes);
    work();
    ((read_bytes() - before.0) >> 20, (pagewell::stats().written_bytes - before.1) >> 20)
}

pub fn read_bytes() -> u64 {
    let mut usage = unsafe { std::mem::zeroed::<libc::rusage>() };
    unsafe { libc::getrusage(libc::RUSAGE_SELF, &mut usage) };
    usage.ru_inblock as u64 * 512
}

fn clean() {
    let words = filled(200 * MIB, 1);
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..3 {
        check(&words, 1);
        for index in std::iter::repeat_with(|| random.usize(..words.len())).take(8000) {
            assert_eq!(words[index], word(1, index));
        }
    }
    let stats = pagewell::stats();
    assert!(stats.read_bytes >> 20 > 600 && stats.written_bytes >> 20 <= 202, "{stats:?}");
}

fn zeros() {
    let faults = pagewell::stats().faults;
    let mut words = black_box(vec![0u64; 2048 * MIB / 8]);
    assert!(pagewell::stats().faults - faults < 64, "zeroed memory was touched");
    let moved = traffic(|| assert!(words[..400 * MIB / 8].iter().all(|word| *word == 0)));
    assert_eq!(moved, (0, 0));
    // The kernel writes whatever has been written to a file's mapping, and in its own units.
    if pagewell::stats().backend == "file" {
        return;
    }
    assert_eq!(traffic(|| black_box(&mut words[..400 * MIB / 8]).fill(black_box(0))), (0, 0));
    // A sparse array costs its pages, not its chunks.
    let (_, written) =
        traffic(|| words.iter_mut().step_by(64 * PAGE_WORDS).for_each(|word| *black_box(word) = 1));
    assert!(written <= 34, "{written}");
    assert_eq!(words.iter().step_by(32 * PAGE_WORDS).sum::<u64>(), 2048);
}

fn freed() {
    // Each fits, and they differ in size so that they do not reuse each other's addresses.
    let moved = traffic(|| (0..12).for_each(|round| check(&filled((14 + 2 * round) * MIB, 1), 1)));
    assert_eq!(moved, (0, 0));
    let large = filled(200 * MIB, 2);
    let small: Vec<Vec<u64>> = (0..20_000).map(|seed| filled(4000, seed)).collect();
    let (read, _) = traffic(|| {
        drop((large, small));
        check(&filled(30 * MIB, 3), 3);
        assert!(black_box(vec![0u8; 200 * MIB]).iter().all(|byte| *byte == 0));
    });
    assert!(read <= 3, "freeing or reusing read {read} MiB");
}

fn growth() {
    let mut words = filled(200 * MIB, 1);
    let in_the_way = filled(8 * MIB, 2);
    crowd_out();
    let before = words.as_ptr();
    let (read, written) = traffic(|| {
        words.reserve_exact(words.len());
        words.truncate(100 * MIB / 8);
        words.shrink_to_fit();
    });
    assert!(words.as_ptr() != before && read <= 1 && written <= 8, "{read} and {written} MiB");
    check(&words, 1);
    check(&in_the_way, 2);
}
