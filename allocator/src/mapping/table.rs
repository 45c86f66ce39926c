//! The large blocks that stand for the program's mappings, and which parts of each are still mapped.
#![forbid(unsafe_code)]

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use pagewell_pager::Memory;

/// This many blocks stay shut after their last part is unmapped. So a stray access faults as it
/// should, and a program can map something at an address that it has just unmapped.
const MOST_SHUT_BLOCKS: usize = 64;

struct Block {
    bytes: usize,
    /// In order, and with gaps between them.
    mapped: Vec<Range<usize>>,
}

pub struct Table {
    blocks: BTreeMap<usize, Block>,
    shut: VecDeque<usize>,
}

impl Table {
    pub const fn new() -> Self {
        Self { blocks: BTreeMap::new(), shut: VecDeque::new() }
    }

    /// Adds a block whose first `mapped_bytes` are mapped.
    pub fn insert(&mut self, block: Memory, mapped_bytes: usize) {
        self.blocks.insert(block.address, Block { bytes: block.bytes, mapped: Vec::new() });
        self.mark(block.part(0, mapped_bytes), true);
    }

    pub fn remove(&mut self, address: usize) {
        self.blocks.remove(&address);
    }

    /// The parts of `memory` that lie in a block, each with the address of that.
    pub fn parts_of(&self, memory: Memory) -> Vec<(usize, Memory)> {
        let before_end = self.blocks.range(..memory.end()).rev();
        before_end
            .map_while(|(&address, block)| {
                Some((address, Memory { address, bytes: block.bytes }.overlap(memory)?))
            })
            .collect()
    }

    /// Whether all of `memory` lies in blocks, and none of it is mapped.
    pub fn is_hole(&self, memory: Memory) -> bool {
        self.holes_in(memory).iter().map(|hole| hole.bytes).sum::<usize>() == memory.bytes
    }

    /// The parts of `memory` that lie in a block and are not mapped.
    pub fn holes_in(&self, memory: Memory) -> Vec<Memory> {
        let mut holes = Vec::new();
        for (address, part) in self.parts_of(memory) {
            let mapped = &self.blocks[&address].mapped;
            let starts = [address].into_iter().chain(mapped.iter().map(|range| range.end));
            let ends = mapped
                .iter()
                .map(|range| range.start)
                .chain([address + self.blocks[&address].bytes]);
            holes.extend(starts.zip(ends).filter_map(|(address, end)| {
                Memory { address, bytes: end - address }.overlap(part)
            }));
        }
        holes
    }

    /// The block of which `memory` is the start and all that is mapped.
    pub fn block_of_exactly(&self, memory: Memory) -> Option<Memory> {
        let block = self.blocks.get(&memory.address)?;
        matches!(&block.mapped[..], [only] if *only == (memory.address..memory.end()))
            .then_some(Memory { address: memory.address, bytes: block.bytes })
    }

    /// Records whether `memory` is mapped, as far as it lies in blocks.
    pub fn mark(&mut self, memory: Memory, is_mapped: bool) {
        for (address, part) in self.parts_of(memory) {
            let ranges = &mut self.blocks.get_mut(&address).expect("it has just been found").mapped;
            let was_shut = ranges.is_empty();
            let (first, last) = (
                ranges.partition_point(|range| range.end < part.address),
                ranges.partition_point(|range| range.start <= part.end()),
            );
            let touched = &ranges[first..last];
            let start = touched.first().map_or(part.address, |range| range.start.min(part.address));
            let end = touched.last().map_or(part.end(), |range| range.end.max(part.end()));
            let new =
                if is_mapped { [start..end, 0..0] } else { [start..part.address, part.end()..end] };
            ranges.splice(first..last, new.into_iter().filter(|range| !range.is_empty()));
            match (was_shut, ranges.is_empty()) {
                (false, true) => self.shut.push_back(address),
                (true, false) => self.shut.retain(|&other| other != address),
                _ => {}
            }
        }
    }

    /// Takes out the block that has been shut the longest, if there are too many or `all` must go.
    pub fn take_expired(&mut self, all: bool) -> Option<Memory> {
        let address =
            (all || self.shut.len() > MOST_SHUT_BLOCKS).then(|| self.shut.pop_front())??;
        self.blocks.remove(&address).map(|block| Memory { address, bytes: block.bytes })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_bitmap() {
        let (mut table, mut mapped, mut random) =
            (Table::new(), [false; 60], fastrand::Rng::with_seed(1));
        let blocks = [10..20, 20..30, 40..50];
        for block in blocks.clone() {
            table.insert(Memory { address: block.start, bytes: 10 }, 7);
            mapped[block.start..block.start + 7].fill(true);
        }
        let is_in_block = |address: usize| blocks.iter().any(|block| block.contains(&address));
        for _ in 0..5000 {
            let [changed, asked] = [(); 2]
                .map(|()| Memory { address: random.usize(..45), bytes: random.usize(1..15) });
            let is_mapped = random.bool();
            table.mark(changed, is_mapped);
            (changed.address..changed.end())
                .for_each(|address| mapped[address] = is_mapped && is_in_block(address));
            assert_eq!(
                table.is_hole(asked),
                (asked.address..asked.end())
                    .all(|address| is_in_block(address) && !mapped[address])
            );
            let is_exactly = |block: &Range<usize>| {
                block.start == asked.address
                    && asked.end() <= block.end
                    && block.clone().all(|address| mapped[address] == asked.contains(address))
            };
            assert_eq!(table.block_of_exactly(asked).is_some(), blocks.iter().any(is_exactly));
            assert_eq!(
                table.shut.len(),
                blocks.iter().filter(|block| !mapped[(*block).clone()].contains(&true)).count()
            );
        }
    }
}
