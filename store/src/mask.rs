//! A selection of the pages of one chunk.

use std::ops::{BitAnd, BitOr, BitOrAssign, Not, Range, Sub, SubAssign};

use crate::CHUNK_PAGES;

/// One bit for each page of a chunk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PageMask(pub u128);

impl PageMask {
    /// No page.
    pub const NONE: Self = Self(0);
    /// Every page.
    pub const ALL: Self = Self(u128::MAX);

    /// The page at `position` alone.
    pub fn page(position: usize) -> Self {
        Self(1 << position)
    }

    /// The pages at `positions`.
    pub fn range(positions: Range<usize>) -> Self {
        debug_assert!(positions.end <= CHUNK_PAGES);
        match positions.len() {
            0 => Self::NONE,
            count => Self((u128::MAX >> (CHUNK_PAGES - count)) << positions.start),
        }
    }

    /// Whether no page is selected.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// How many pages are selected.
    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether the page at `position` is selected.
    pub fn contains(self, position: usize) -> bool {
        self.0 >> position & 1 == 1
    }

    /// From the first selected page to the last, gaps included.
    pub fn hull(self) -> Range<usize> {
        self.0.trailing_zeros() as usize..CHUNK_PAGES - self.0.leading_zeros() as usize
    }

    /// The unbroken stretch of selected pages around `position`, which must be selected.
    pub fn stretch_at(self, position: usize) -> Range<usize> {
        debug_assert!(self.contains(position));
        let below = (self.0 << (CHUNK_PAGES - 1 - position)).leading_ones() as usize;
        let above = (self.0 >> position).trailing_ones() as usize;
        position + 1 - below..position + above
    }

    /// Every unbroken stretch, in order.
    pub fn stretches(mut self) -> impl Iterator<Item = Range<usize>> {
        std::iter::from_fn(move || {
            let stretch = (!self.is_empty()).then(|| self.stretch_at(self.hull().start))?;
            self -= Self::range(stretch.clone());
            Some(stretch)
        })
    }

    /// Every selected position, in order.
    pub fn positions(self) -> impl Iterator<Item = usize> {
        self.stretches().flatten()
    }
}

impl BitAnd for PageMask {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for PageMask {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Sub for PageMask {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl Not for PageMask {
    type Output = Self;
    fn not(self) -> Self {
        Self(!self.0)
    }
}

impl BitOrAssign for PageMask {
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

impl SubAssign for PageMask {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stretches_reach_both_ends() {
        let mask = PageMask::range(0..3) | PageMask::page(64) | PageMask::range(120..128);
        assert_eq!(mask.stretches().collect::<Vec<_>>(), [0..3, 64..65, 120..128]);
        assert_eq!(mask.stretch_at(127), 120..128);
        assert_eq!(mask.hull(), 0..128);
        assert_eq!(PageMask::ALL.stretch_at(50), 0..128);
        assert_eq!(PageMask::NONE.positions().count(), 0);
    }
}
