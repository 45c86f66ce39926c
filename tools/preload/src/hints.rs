//! Address hints.
//!
//! Most programs take any address in the end, so a hint is passed over and the memory is paged.
//! Some unmap what they get and try again for as long as it takes. Those are given their way.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Hints are followed once this much has been turned down in a row: more than the JVM or Go try.
const MOST_REJECTED_BYTES: usize = 1 << 40;
/// Each rejection counts for at least this much, which makes 256 the most.
const LEAST_REJECTION_BYTES: usize = 4 << 30;

/// What the last call with a hint got instead, until that is unmapped.
static OFFERED: AtomicUsize = AtomicUsize::new(0);
static REJECTED_BYTES: AtomicUsize = AtomicUsize::new(0);

pub fn are_followed() -> bool {
    REJECTED_BYTES.load(Relaxed) >= MOST_REJECTED_BYTES
}

pub fn record_offer(address: usize) {
    if OFFERED.swap(address, Relaxed) != 0 {
        REJECTED_BYTES.store(0, Relaxed);
    }
}

pub fn record_unmap(address: usize, bytes: usize) {
    if OFFERED.compare_exchange(address, 0, Relaxed, Relaxed).is_ok() {
        REJECTED_BYTES.fetch_add(bytes.clamp(LEAST_REJECTION_BYTES, MOST_REJECTED_BYTES), Relaxed);
    }
}
