//! Data whose every word can be checked.

use std::hint::black_box;

pub const MIB: usize = 1 << 20;
pub const PAGE_WORDS: usize = (16 << 10) / 8;

pub fn word(seed: u64, index: usize) -> u64 {
    (index as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ seed
}

/// So many bytes of words that follow from their index and `seed`.
pub fn filled(bytes: usize, seed: u64) -> Vec<u64> {
    black_box((0..bytes / 8).map(|index| word(seed, index)).collect())
}

pub fn fill(words: &mut [u64], seed: u64) {
    words.iter_mut().enumerate().for_each(|(index, slot)| *slot = word(seed, index));
    black_box(words);
}

#[track_caller]
pub fn check(words: &[u64], seed: u64) {
    let is_wrong = |index: &usize| words[*index] != word(seed, *index);
    let wrong =
        black_box(words).iter().enumerate().position(|(index, found)| *found != word(seed, index));
    if let Some(first) = wrong {
        let (count, found) = ((first..words.len()).filter(is_wrong).count(), words[first]);
        let other = found ^ word(0, first);
        panic!(
            "{count} words are wrong, from {first} on: {found:#x} has seed {other:#x}, not {seed:#x}"
        );
    }
}

/// Pushes all else out of a budget of up to 48 MiB.
pub fn crowd_out() {
    let (mut words, mut random) = (filled(96 * MIB, 99), fastrand::Rng::with_seed(5));
    for _ in 0..12_000 {
        let index = random.usize(..words.len());
        words[index] += 1;
    }
    black_box(words);
}
