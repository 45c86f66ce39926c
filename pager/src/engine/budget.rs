//! How many pages fit in the budget, beside the memory that cannot be paged.
#![forbid(unsafe_code)]

use pagewell_store::PAGE_BYTES;

use crate::sys::pagemap::Resident;

/// The heap keeps this share of the budget, whatever else the program takes.
const LEAST_SHARE_DIVISOR: usize = 4;
/// Mapped files, such as the program's code, count only beyond this.
const FREE_FILE_BYTES: usize = 16 << 20;
/// A page table entry takes at most this share of what it maps.
const PAGE_TABLE_DIVISOR: usize = 512;
/// An excess below this is not worth a warning.
const TOLERATED_BYTES: usize = 16 << 20;

pub struct Budget {
    pub bytes: usize,
    /// Stacks, the program's own mappings, and our bookkeeping.
    unpaged_bytes: usize,
    /// The part of the mapped files that counts.
    file_bytes: usize,
}

impl Budget {
    pub fn new(bytes: u64) -> Self {
        Self { bytes: bytes as usize, unpaged_bytes: 0, file_bytes: 0 }
    }

    /// Takes in the size of the process, of which the pager holds `held_pages`.
    pub fn record(&mut self, resident: Resident, held_pages: usize) {
        self.unpaged_bytes = resident.anonymous_bytes.saturating_sub(held_pages * PAGE_BYTES);
        // The kernel reclaims these by itself, so a large mapped input must not starve the heap.
        self.file_bytes = resident.file_bytes.saturating_sub(FREE_FILE_BYTES).min(self.bytes / 4);
    }

    pub fn capacity_pages(&self) -> usize {
        let left = self
            .bytes
            .saturating_sub(self.unpaged_bytes + self.file_bytes + self.bytes / PAGE_TABLE_DIVISOR);
        left.max(self.bytes / LEAST_SHARE_DIVISOR) / PAGE_BYTES
    }

    pub fn resident_bytes(&self, held_pages: usize) -> usize {
        self.unpaged_bytes + held_pages * PAGE_BYTES
    }

    pub fn is_exceeded(&self, held_pages: usize) -> bool {
        self.resident_bytes(held_pages) > self.bytes + TOLERATED_BYTES
    }
}
