//! A two-level segregated fit allocator of numbers.
//!
//! It hands out frames of the pool, addresses of the heap and extents of spill files, in whatever
//! unit its owner counts. Its bookkeeping is apart from what it manages, so it never touches a
//! paged byte. Every operation takes constant time.

use std::ops::Range;

use slab::Slab;

/// Each power of two is divided into `1 << STEP_BITS` lists.
const STEP_BITS: u32 = 4;
const STEPS: usize = 1 << STEP_BITS;
const NONE: u32 = u32::MAX;

/// Names an allocated block until it is freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct BlockId(pub u32);

#[derive(Clone, Copy)]
struct Block {
    start: u64,
    length: u64,
    /// Neighbours by position. Blocks of separately added ranges are never neighbours.
    below: u32,
    above: u32,
    /// Neighbours in a free list.
    previous: u32,
    next: u32,
    free: bool,
}

#[derive(Clone)]
struct Level {
    filled_steps: u16,
    heads: [u32; STEPS],
}

/// The allocator. It starts with nothing to hand out: see [`Tlsf::add_range`].
#[derive(Default)]
pub struct Tlsf {
    blocks: Slab<Block>,
    filled_levels: u64,
    levels: Vec<Level>,
}

/// The list that holds free blocks of `length`.
fn list_of(length: u64) -> (usize, usize) {
    match length.ilog2().checked_sub(STEP_BITS) {
        None => (0, length as usize),
        Some(shift) => (shift as usize + 1, (length >> shift) as usize - STEPS),
    }
}

impl Tlsf {
    /// Adds `range` to what can be handed out. It must not overlap an earlier one.
    pub fn add_range(&mut self, range: Range<u64>) {
        assert!(range.start < range.end, "an empty range");
        let index = self.insert(range.start, range.end - range.start, NONE, NONE);
        self.list(index);
    }

    /// Allocates `length` units that start at a multiple of `align`.
    pub fn allocate(&mut self, length: u64, align: u64) -> Option<BlockId> {
        assert!(length > 0 && align.is_power_of_two());
        let mut index = self.find(length, align)?;
        self.unlist(index);
        let start = self.block(index).start;
        let padding = start.next_multiple_of(align) - start;
        if padding > 0 {
            let aligned = self.cut(index, padding);
            self.list(index);
            index = aligned;
        }
        self.trim(index, length);
        Some(BlockId(index))
    }

    /// Where an allocated block lies.
    pub fn range(&self, id: BlockId) -> Range<u64> {
        let block = self.block(id.0);
        debug_assert!(!block.free);
        block.start..block.start + block.length
    }

    /// Frees a block.
    pub fn free(&mut self, id: BlockId) {
        let index = self.coalesce(id.0);
        self.list(index);
    }

    /// Frees a block. If all of the range that it came from is then free, removes and returns that.
    pub fn free_and_remove_range(&mut self, id: BlockId) -> Option<Range<u64>> {
        let index = self.coalesce(id.0);
        let block = *self.block(index);
        if block.below != NONE || block.above != NONE {
            self.list(index);
            return None;
        }
        self.blocks.remove(index as usize);
        Some(block.start..block.start + block.length)
    }

    /// Changes a block's length where it lies. Returns false if what follows it is in the way.
    pub fn resize(&mut self, id: BlockId, length: u64) -> bool {
        assert!(length > 0);
        let block = *self.block(id.0);
        if length > block.length {
            if !self.is_free(block.above) || self.block(block.above).length < length - block.length
            {
                return false;
            }
            self.unlist(block.above);
            self.absorb_above(id.0);
        }
        self.trim(id.0, length);
        true
    }

    /// Leaves the first `length` units to `id`, and returns the rest as an allocated block.
    pub fn split(&mut self, id: BlockId, length: u64) -> BlockId {
        assert!(0 < length && length < self.block(id.0).length);
        BlockId(self.cut(id.0, length))
    }

    /// Panics if the lists, the bitmaps and the neighbours disagree.
    pub fn check_invariants(&self) {
        let mut listed = 0;
        for (number, level) in self.levels.iter().enumerate() {
            assert_eq!(self.filled_levels >> number & 1 == 1, level.filled_steps != 0);
            for (step, &head) in level.heads.iter().enumerate() {
                assert_eq!(level.filled_steps >> step & 1 == 1, head != NONE);
                let (mut previous, mut index) = (NONE, head);
                while index != NONE {
                    let block = self.block(index);
                    assert!(block.free && block.previous == previous);
                    assert_eq!(list_of(block.length), (number, step));
                    (previous, index) = (index, block.next);
                    listed += 1;
                }
            }
        }
        assert_eq!(listed, self.blocks.iter().filter(|(_, block)| block.free).count());
        for (index, block) in self.blocks.iter().filter(|(_, block)| block.above != NONE) {
            let above = self.block(block.above);
            assert_eq!((above.below as usize, above.start), (index, block.start + block.length));
            assert!(!(block.free && above.free), "free neighbours were not merged");
        }
    }

    fn block(&self, index: u32) -> &Block {
        &self.blocks[index as usize]
    }

    fn block_mut(&mut self, index: u32) -> &mut Block {
        &mut self.blocks[index as usize]
    }

    fn is_free(&self, index: u32) -> bool {
        index != NONE && self.block(index).free
    }

    fn insert(&mut self, start: u64, length: u64, below: u32, above: u32) -> u32 {
        let block = Block { start, length, below, above, previous: NONE, next: NONE, free: false };
        u32::try_from(self.blocks.insert(block)).expect("fewer than 2³² blocks")
    }

    fn find(&self, length: u64, align: u64) -> Option<u32> {
        // The request's own list may hold shorter blocks, but its head is often one just freed.
        let (level, step) = list_of(length);
        let head = self.levels.get(level)?.heads[step];
        if head != NONE {
            let block = self.block(head);
            let padding = block.start.wrapping_neg() & (align - 1);
            if block.length.saturating_sub(padding) >= length {
                return Some(head);
            }
        }
        let padded = length.checked_add(align - 1)?;
        let step_width = 1 << padded.ilog2().saturating_sub(STEP_BITS);
        let (mut level, step) = list_of(padded.checked_add(step_width - 1)?);
        let mut steps = self.levels.get(level)?.filled_steps & (u16::MAX << step);
        if steps == 0 {
            level = (self.filled_levels & (u64::MAX << (level + 1))).trailing_zeros() as usize;
            steps = self.levels.get(level)?.filled_steps;
        }
        Some(self.levels[level].heads[steps.trailing_zeros() as usize])
    }

    fn list(&mut self, index: u32) {
        let (number, step) = list_of(self.block(index).length);
        if self.levels.len() <= number {
            self.levels.resize(number + 1, Level { filled_steps: 0, heads: [NONE; STEPS] });
        }
        let level = &mut self.levels[number];
        let next = std::mem::replace(&mut level.heads[step], index);
        level.filled_steps |= 1 << step;
        self.filled_levels |= 1 << number;
        if next != NONE {
            self.block_mut(next).previous = index;
        }
        let block = self.block_mut(index);
        (block.previous, block.next, block.free) = (NONE, next, true);
    }

    fn unlist(&mut self, index: u32) {
        self.block_mut(index).free = false;
        let Block { length, previous, next, .. } = *self.block(index);
        if next != NONE {
            self.block_mut(next).previous = previous;
        }
        if previous != NONE {
            self.block_mut(previous).next = next;
            return;
        }
        let (number, step) = list_of(length);
        let level = &mut self.levels[number];
        level.heads[step] = next;
        if next == NONE {
            level.filled_steps &= !(1 << step);
            if level.filled_steps == 0 {
                self.filled_levels &= !(1 << number);
            }
        }
    }

    /// Shortens an unlisted block to `length` and returns its unlisted remainder.
    fn cut(&mut self, index: u32, length: u64) -> u32 {
        let block = *self.block(index);
        let rest = self.insert(block.start + length, block.length - length, index, block.above);
        if block.above != NONE {
            self.block_mut(block.above).below = rest;
        }
        let block = self.block_mut(index);
        (block.length, block.above) = (length, rest);
        rest
    }

    fn trim(&mut self, index: u32, length: u64) {
        if self.block(index).length > length {
            let rest = self.cut(index, length);
            self.free(BlockId(rest));
        }
    }

    fn absorb_above(&mut self, index: u32) {
        let above = self.blocks.remove(self.block(index).above as usize);
        if above.above != NONE {
            self.block_mut(above.above).below = index;
        }
        let block = self.block_mut(index);
        block.length += above.length;
        block.above = above.above;
    }

    /// Merges an allocated block with its free neighbours, and returns the unlisted result.
    fn coalesce(&mut self, index: u32) -> u32 {
        let Block { below, above, free, .. } = *self.block(index);
        assert!(!free, "a block was freed twice");
        if self.is_free(above) {
            self.unlist(above);
            self.absorb_above(index);
        }
        if !self.is_free(below) {
            return index;
        }
        self.unlist(below);
        self.absorb_above(below);
        below
    }
}
