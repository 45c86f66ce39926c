//! Data that does not compress, and whose every word can be checked.

/// An array whose words follow from their index and its seed.
pub struct Data {
    pub words: Vec<u64>,
    seed: u64,
}

#[inline(always)]
pub fn word(seed: u64, index: usize) -> u64 {
    let mixed = (index as u64).wrapping_add(seed << 44).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

/// A word is not what was written.
#[derive(Debug)]
pub struct Wrong;

impl Data {
    /// Fills an array from the plain heap.
    pub fn new(bytes: u64, seed: u64) -> Self {
        Self {
            words: (0..bytes as usize / size_of::<u64>()).map(|index| word(seed, index)).collect(),
            seed,
        }
    }

    pub fn check(&self, indexes: std::ops::Range<usize>) -> Result<(), Wrong> {
        let words = self.words[indexes.clone()].iter().zip(indexes);
        (words.fold(0, |all, (found, index)| all | found ^ word(self.seed, index)) == 0)
            .then_some(())
            .ok_or(Wrong)
    }

    pub fn check_random(&self, random: &mut fastrand::Rng) -> Result<(), Wrong> {
        let index = random.usize(..self.words.len());
        self.check(index..index + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_wrong_bit_is_found() {
        let mut data = Data::new(8000, 3);
        assert!(data.check(0..1000).is_ok());
        data.words[617] ^= 1 << 40;
        assert!(data.check(0..1000).is_err() && data.check(0..617).is_ok());
    }
}
