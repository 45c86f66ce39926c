//! Parts of a chunk, as finely as the kernel maps them.
#![forbid(unsafe_code)]

use std::ops::{BitAnd, BitOr, Range, Sub};

use pagewell_store::{CHUNK_PAGES, PAGE_BYTES, PageMask};

use super::memory::{Memory, system_page_bytes};

/// The smallest system page of any host.
pub const SLICE_BYTES: usize = 4096;
const PAGE_SLICES: usize = PAGE_BYTES / SLICE_BYTES;

/// Some slices of a chunk: the pages whose first slice is one of them, whose second is, and so on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slices([PageMask; PAGE_SLICES]);

impl Slices {
    pub const NONE: Self = Self::of_pages(PageMask::NONE);
    pub const ALL: Self = Self::of_pages(PageMask::ALL);

    pub const fn of_pages(pages: PageMask) -> Self {
        Self([pages; _])
    }

    /// Those of the system pages whose index in the chunk `is_wanted`.
    pub fn of_system_pages(is_wanted: impl Fn(usize) -> bool) -> Self {
        Self::gather((system_page_bytes() / SLICE_BYTES).ilog2(), is_wanted)
    }

    fn gather(order: u32, is_wanted: impl Fn(usize) -> bool) -> Self {
        Self(std::array::from_fn(|slice| {
            let half = |first: usize| {
                let has = |position: usize| {
                    is_wanted(((first + position) * PAGE_SLICES + slice) >> order)
                };
                (0..CHUNK_PAGES / 2)
                    .fold(0, |all, position| all | u64::from(has(position)) << position)
            };
            PageMask(u128::from(half(CHUNK_PAGES / 2)) << (CHUNK_PAGES / 2) | u128::from(half(0)))
        }))
    }

    /// Those of a chunk that are in memory, whether or not they are mapped.
    pub fn resident(chunk: Memory) -> Option<Self> {
        let mut states = [0; CHUNK_PAGES * PAGE_SLICES];
        chunk.residence(&mut states).ok()?;
        Some(Self::of_system_pages(|index| states[index] & 1 == 1))
    }

    /// Whether any of these bytes of the chunk is in one of them.
    pub fn touches(self, offsets: Range<usize>) -> bool {
        offsets.step_by(SLICE_BYTES).any(|offset| self.contains(offset))
    }

    /// Whether the byte at `offset` in the chunk is in one of them.
    fn contains(self, offset: usize) -> bool {
        self.0[offset / SLICE_BYTES % PAGE_SLICES].contains(offset / PAGE_BYTES)
    }

    /// The pages that have any of them.
    pub fn pages(self) -> PageMask {
        self.0.into_iter().fold(PageMask::NONE, BitOr::bitor)
    }

    pub fn bytes(self) -> usize {
        self.0.into_iter().map(PageMask::count).sum::<usize>() * SLICE_BYTES
    }

    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }

    fn combine(self, other: Self, operation: fn(PageMask, PageMask) -> PageMask) -> Self {
        Self(std::array::from_fn(|slice| operation(self.0[slice], other.0[slice])))
    }
}

impl BitAnd for Slices {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        self.combine(other, BitAnd::bitand)
    }
}

impl BitOr for Slices {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        self.combine(other, BitOr::bitor)
    }
}

impl Sub for Slices {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self.combine(other, Sub::sub)
    }
}

#[cfg(test)]
mod tests {
    use pagewell_store::CHUNK_BYTES;

    use super::*;

    #[test]
    fn system_pages_of_any_size_cover_their_bytes() {
        for bytes in [4 << 10, 16 << 10, 64 << 10] {
            let is_wanted = |index: usize| index % 7 == 3;
            let slices = Slices::gather((bytes / SLICE_BYTES).ilog2(), is_wanted);
            let offsets = || (0..CHUNK_BYTES).step_by(SLICE_BYTES);
            assert!(offsets().all(|offset| slices.contains(offset) == is_wanted(offset / bytes)));
            assert_eq!(
                slices.bytes(),
                (0..CHUNK_BYTES / bytes).filter(|&index| is_wanted(index)).count() * bytes
            );
            assert!(
                offsets().all(|offset| !slices.contains(offset)
                    || slices.pages().contains(offset / PAGE_BYTES))
            );
        }
    }
}
