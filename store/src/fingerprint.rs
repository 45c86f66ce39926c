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

/// A line of the cache, and how far the key is shifted for the second sum.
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
        if is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has the feature.
            return unsafe { sums_with_avx2(&self.0, page) };
        }
        sums(&self.0, page)
    }
}

/// The same as [`sums`]. Memory is its limit, and the processor reads ahead only within 4 KiB.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
#[allow(unsafe_code)]
fn sums_with_avx2(key: &Key, page: &[u8; PAGE_BYTES]) -> Fingerprint {
    use std::arch::x86_64::*;
    use std::mem::transmute;

    const AHEAD_BYTES: usize = 1024;
    let (words, keys) = (page.as_chunks::<32>().0, key.0.as_chunks::<32>().0);
    // SAFETY: any bits are a vector.
    let load = |bytes: [u8; 32]| unsafe { transmute::<[u8; 32], __m256i>(bytes) };
    let mut sums = [_mm256_setzero_si256(); 2];
    for line in 0..PAGE_BYTES / LINE_BYTES {
        _mm_prefetch::<_MM_HINT_T0>(
            page.as_ptr().wrapping_add(line * LINE_BYTES + AHEAD_BYTES).cast(),
        );
        for index in [2 * line, 2 * line + 1] {
            for (sum, shift) in sums.iter_mut().zip([0, 2]) {
                let halves = _mm256_add_epi32(load(words[index]), load(keys[index + shift]));
                *sum = _mm256_add_epi64(
                    *sum,
                    _mm256_mul_epu32(halves, _mm256_srli_epi64::<32>(halves)),
                );
            }
        }
    }
    // SAFETY: any bits are numbers.
    let lanes = sums.map(|sum| unsafe { transmute::<__m256i, [u64; 4]>(sum) });
    Fingerprint(lanes.map(|lanes| lanes.into_iter().fold(0, u64::wrapping_add)))
}

/// Written so that the compiler makes vector code of it.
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
        assert_eq!([key.of(&page), sums(&key.0, &page)], [Fingerprint(expected); 2]);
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
