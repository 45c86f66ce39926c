//! The value that a group has so far.

use std::ops::{Deref, DerefMut};

/// A group's value, which is bytes that can be changed where they lie, or made longer or shorter.
pub struct Value<'a> {
    /// Its room in its table.
    cell: &'a mut [u8],
    length: usize,
    /// Where it goes when it outgrows that.
    spare: &'a mut Vec<u8>,
    has_moved: bool,
}

impl<'a> Value<'a> {
    #[inline(always)]
    pub(super) fn in_cell(cell: &'a mut [u8], length: usize, spare: &'a mut Vec<u8>) -> Self {
        Self { cell, length, spare, has_moved: false }
    }

    pub(super) fn owned(bytes: &'a mut Vec<u8>) -> Self {
        Self { cell: &mut [], length: 0, spare: bytes, has_moved: true }
    }

    /// Its length if it is still in its cell.
    #[inline(always)]
    pub(super) fn length_in_cell(&self) -> Option<usize> {
        (!self.has_moved).then_some(self.length)
    }

    /// Appends `bytes` to it.
    pub fn extend(&mut self, bytes: &[u8]) {
        if !self.has_moved {
            if let Some(room) = self.cell[self.length..].get_mut(..bytes.len()) {
                room.copy_from_slice(bytes);
                self.length += bytes.len();
                return;
            }
            self.spare.clear();
            self.spare.extend_from_slice(&self.cell[..self.length]);
            self.has_moved = true;
        }
        self.spare.extend_from_slice(bytes);
    }

    /// Makes it `bytes`, which may have another length.
    pub fn replace(&mut self, bytes: &[u8]) {
        self.length = 0;
        self.spare.clear();
        self.extend(bytes);
    }
}

impl Deref for Value<'_> {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        if self.has_moved { self.spare } else { &self.cell[..self.length] }
    }
}

impl DerefMut for Value<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [u8] {
        if self.has_moved { self.spare } else { &mut self.cell[..self.length] }
    }
}
