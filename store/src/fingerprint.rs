//! Keyed page fingerprints: they verify what is read back, and confirm that a page is clean.
//!
//! A fingerprint is two sums of NH, the universal hash of UMAC (RFC 4418), under a key as long as a
//! page and that key shifted. Whatever two pages hold, the chance over the key that they have the
//! same fingerprint is at most 2⁻⁶⁴. XXH3-128 is one such sum with a short key, and misses an edit
//! such as the swap of two small numbers with a chance near 2⁻³². That is too much for the last word
//! on "clean", and two passes of it take over twice as long as this.

use std::io;

use rustix::rand::{GetRandomFlags, getrandom};

use crate::PAGE_BYTES;

/// One vector of the widest kind, and how far the key is shifted for the second sum.
const LINE_BYTES: usize = 64;

/// 128 bits that stand for the bytes of a page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fingerprint([u64; 2]);

#[repr(align(64))]
struct Key([u8; PAGE_BYTES + LINE_BYTES]);

/// The random key of one process's fingerprints.
pub struct FingerprintKey(Box<Key>);

impl FingerprintKey {
    /// Draws a key from the kernel.
    pub fn random() -> io::Result<Self> {
        let mut key = Box::new(Key([0; _]));
        let mut filled = 0;
        while filled < key.0.len() {
            filled += rustix::io::retry_on_intr(|| {
                getrandom(&mut key.0[filled..], GetRandomFlags::empty())
            })?;
        }
        Ok(Self(key))
    }

    /// The fingerprint of `page`, which has [`PAGE_BYTES`] bytes.
    #[allow(unsafe_code)]
    pub fn of(&self, page: &[u8]) -> Fingerprint {
        let page = page.try_into().expect("a whole page");
        #[cfg(target_arch = "x86_64")]
        {
            #[target_feature(enable = "avx512f")]
            fn with_avx512(key: &Key, page: &[u8; PAGE_BYTES]) -> Fingerprint {
                sums(key, page)
            }
            #[target_feature(enable = "avx2")]
            fn with_avx2(key: &Key, page: &[u8; PAGE_BYTES]) -> Fingerprint {
                sums(key, page)
            }
            if is_x86_feature_detected!("avx512f") {
                // SAFETY: the processor has the feature.
                return unsafe { with_avx512(&self.0, page) };
            } else if is_x86_feature_detected!("avx2") {
                // SAFETY: as above.
                return unsafe { with_avx2(&self.0, page) };
            }
        }
        sums(&self.0, page)
    }
}

/// Written so that the compiler makes vector code of it.
#[inline(always)]
fn sums(key: &Key, page: &[u8; PAGE_BYTES]) -> Fingerprint {
    fn words(bytes: &[u8]) -> impl Iterator<Item = u64> {
        bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word))
    }
    let low = |word: u64| word & u64::from(u32::MAX);
    let term = |word: u64, key: u64| low(word.wrapping_add(key)) * low((word >> 32) + (key >> 32));
    let keys = words(&key.0).zip(words(&key.0[LINE_BYTES..]));
    Fingerprint(words(page).zip(keys).fold([0u64; 2], |[first, second], (word, (key, shifted))| {
        [first.wrapping_add(term(word, key)), second.wrapping_add(term(word, shifted))]
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vector_code_computes_nh() {
        let (key, mut page) = (FingerprintKey::random().unwrap(), [0; PAGE_BYTES]);
        fastrand::Rng::with_seed(1).fill(&mut page);
        let half = |bytes: &[u8], index: usize| u32::from_le_bytes(bytes.as_chunks().0[index]);
        let expected = [0, LINE_BYTES].map(|shift| {
            let factor =
                |index| u64::from(half(&page, index).wrapping_add(half(&key.0.0[shift..], index)));
            (0..PAGE_BYTES / 4)
                .step_by(2)
                .map(|index| factor(index) * factor(index + 1))
                .fold(0, u64::wrapping_add)
        });
        assert_eq!(key.of(&page), Fingerprint(expected));
    }

    #[test]
    fn a_bit_anywhere_changes_it() {
        let (key, mut page) = (FingerprintKey::random().unwrap(), [0; PAGE_BYTES]);
        let mut seen = std::collections::HashSet::from([key.of(&page).0]);
        for index in 0..PAGE_BYTES {
            page[index] = 1 << (index % 8);
            assert!(seen.insert(key.of(&page).0), "byte {index}");
            page[index] = 0;
        }
    }
}
