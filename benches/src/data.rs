//! Data that does not compress, and whose every word can be checked.

use std::ops::{Deref, Range};

/// The words of a line are those of one random pattern, each changed by the line's own random mask.
/// So checking them takes no longer than reading them.
pub const LINE_WORDS: usize = 512;

static PATTERN: [u64; LINE_WORDS] = {
    let mut pattern = [0; _];
    let mut index = 0;
    while index < LINE_WORDS {
        pattern[index] = mix(!(index as u64));
        index += 1;
    }
    pattern
};

const fn mix(number: u64) -> u64 {
    let mixed = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

fn mask(seed: u64, line: usize) -> u64 {
    mix(line as u64 ^ seed << 44)
}

pub fn word(seed: u64, index: usize) -> u64 {
    PATTERN[index % LINE_WORDS] ^ mask(seed, index / LINE_WORDS)
}

/// An array whose words follow from their index and its seed.
pub struct Data<Words = Vec<u64>> {
    pub words: Words,
    seed: u64,
}

/// A word is not what was written.
#[derive(Debug)]
pub struct Wrong;

impl From<Wrong> for std::io::Error {
    fn from(Wrong: Wrong) -> Self {
        Self::other("a word came back wrong")
    }
}

impl Data {
    /// Fills an array from the plain heap.
    pub fn new(bytes: u64, seed: u64) -> Self {
        let length = (bytes as usize / size_of::<u64>()).next_multiple_of(LINE_WORDS);
        Self { words: (0..length).map(|index| word(seed, index)).collect(), seed }
    }
}

impl<Words: Deref<Target = [u64]>> Data<Words> {
    pub fn over(words: Words, seed: u64) -> Self {
        Self { words, seed }
    }

    pub fn lines(&self) -> Range<usize> {
        0..self.words.len() / LINE_WORDS
    }

    pub fn check_line(&self, line: usize) -> Result<(), Wrong> {
        let (words, mask) =
            (self.words[line * LINE_WORDS..][..LINE_WORDS].iter(), mask(self.seed, line));
        let wrong_bits =
            words.zip(&PATTERN).fold(0, |all, (found, pattern)| all | found ^ pattern ^ mask);
        (wrong_bits == 0).then_some(()).ok_or(Wrong)
    }

    pub fn check_random(&self, random: &mut fastrand::Rng) -> Result<(), Wrong> {
        self.check_word(random.usize(..self.words.len()))
    }

    pub fn check_word(&self, index: usize) -> Result<(), Wrong> {
        (self.words[index] == word(self.seed, index)).then_some(()).ok_or(Wrong)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_wrong_bit_is_found() {
        let mut data = Data::new(8192, 3);
        assert!(data.lines().all(|line| data.check_line(line).is_ok()));
        data.words[617] ^= 1 << 40;
        assert!(data.check_line(1).is_err() && data.check_line(0).is_ok());
    }
}
