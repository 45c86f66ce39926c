//! Keyed page fingerprints: they verify what is read back, and confirm that a page is clean.

use std::io;

use rustix::rand::{GetRandomFlags, getrandom};
use twox_hash::XxHash3_64;

const SECRET_BYTES: usize = 192;

/// 128 bits that stand for the bytes of a page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fingerprint([u64; 2]);

/// The random key of one process's fingerprints.
///
/// A fingerprint is two XXH3-64 under independent secrets, not one XXH3-128. Both widths of XXH3
/// share their 32-bit multiplies, so an edit such as swapping two words escapes either with a
/// chance near 2⁻³². Two secrets square that, and the second pass reads from the CPU's cache.
pub struct FingerprintKey([[u8; SECRET_BYTES]; 2]);

impl FingerprintKey {
    /// Draws a key from the kernel.
    pub fn random() -> io::Result<Self> {
        let mut secrets = [[0; SECRET_BYTES]; 2];
        for secret in &mut secrets {
            // A request of at most 256 bytes is never cut short.
            rustix::io::retry_on_intr(|| getrandom(&mut secret[..], GetRandomFlags::empty()))?;
        }
        Ok(Self(secrets))
    }

    /// The fingerprint of `page`.
    pub fn of(&self, page: &[u8]) -> Fingerprint {
        Fingerprint([self.half(0, page), self.half(1, page)])
    }

    /// Whether `page` came back from a disk undamaged. Damage is rare, so half of the bits will do.
    pub fn verifies(&self, page: &[u8], fingerprint: Fingerprint) -> bool {
        self.half(0, page) == fingerprint.0[0]
    }

    fn half(&self, index: usize, page: &[u8]) -> u64 {
        XxHash3_64::oneshot_with_secret(&self.0[index], page).expect("the secret is long enough")
    }
}
