//! Bytes on disk: direct I/O, scratch spill files, the content-addressed store, evictable blocks, and the TLSF that every layer shares.
//!
//! This crate is internal to Pagewell and changes without notice. Applications depend on `pagewell`.

#[cfg(feature = "content")]
pub mod content;
pub mod disk;
mod fingerprint;
mod mask;
mod path;
mod reason;
#[cfg(feature = "shelf")]
pub mod shelf;
pub mod spill;
pub mod tlsf;
pub mod workers;

pub use fingerprint::{Fingerprint, FingerprintKey};
pub use mask::PageMask;
pub use path::real_path;
pub use reason::Reason;

/// The smallest unit that is read, written and verified.
pub const PAGE_BYTES: usize = 16 << 10;
/// The pages of one chunk, which is the largest unit.
pub const CHUNK_PAGES: usize = 128;
/// The size of a chunk, and of a huge page on common hosts.
pub const CHUNK_BYTES: usize = PAGE_BYTES * CHUNK_PAGES;

/// Whether `page`, which is whole cache lines, holds only zeros.
pub fn is_zero(page: &[u8]) -> bool {
    page.chunks_exact(64).all(|line| line.iter().fold(0, |all, byte| all | byte) == 0)
}

#[cfg(any(feature = "content", feature = "shelf"))]
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
