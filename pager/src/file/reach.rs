//! How much the kernel reads for a fault. Each set has one reach, which follows its misses.
#![forbid(unsafe_code)]

use std::sync::LazyLock;

use pagewell_store::CHUNK_PAGES;

use crate::policy::Attributes;
use crate::stream::Direction;
use crate::sys::memory::{Advice, Memory};

/// What a stream needs of the capacity to take whole chunks, and to have the kernel read ahead.
const CHUNK_SHARE_PAGES: usize = 4 * CHUNK_PAGES;
const AHEAD_SHARE_PAGES: usize = 32 * CHUNK_PAGES;
/// Evidence is counted in pages. A miss out of order wastes a chunk or two, once faults take those.
const MISS_WEIGHT: isize = 2 * CHUNK_PAGES as isize;
const EVIDENCE: std::ops::RangeInclusive<isize> = -MISS_WEIGHT..=4 * MISS_WEIGHT;

/// Whether a fault reads a whole chunk of a file where huge pages are advised.
static CAN_READ_CHUNKS: LazyLock<bool> = LazyLock::new(|| {
    let system = rustix::system::uname();
    let mut numbers = system
        .release()
        .to_str()
        .unwrap_or("")
        .split(['.', '-'])
        .map(|number| number.parse().unwrap_or(0));
    [numbers.next(), numbers.next()] >= [Some(5u32), Some(18)]
});

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reach {
    /// One system page.
    #[default]
    Page,
    /// The chunk, as one huge page if the file system can.
    Chunk,
    /// The same, and the following ones in the background.
    Ahead,
}

impl Reach {
    pub fn apply(self, memory: Memory) {
        memory.advise(if self == Self::Ahead { Advice::Sequential } else { Advice::Random });
        memory.advise(if self == Self::Page {
            Advice::LinuxNoHugepage
        } else {
            Advice::LinuxHugepage
        });
    }
}

/// What the misses of one set have shown.
#[derive(Clone, Copy, Default)]
pub struct Habit {
    pub reach: Reach,
    evidence: isize,
    /// How many streams share the capacity, in sixteenths. It falls slowly.
    rivals: usize,
    goes_down: bool,
}

impl Habit {
    /// Takes in a miss that continues no other.
    pub fn record_stray(&mut self) {
        self.weigh(-MISS_WEIGHT);
    }

    /// Takes in the misses of a stream, which is one of `rivals`.
    pub fn record_stream(&mut self, pages: usize, direction: Direction, rivals: usize) {
        self.weigh(pages as isize);
        self.rivals = (16 * rivals).max(self.rivals - self.rivals.div_ceil(8));
        self.goes_down = direction == Direction::Down;
    }

    fn weigh(&mut self, change: isize) {
        self.evidence = (self.evidence + change).clamp(*EVIDENCE.start(), *EVIDENCE.end());
    }

    /// The pages of `capacity` that each stream can use.
    pub fn share_pages(&self, capacity: usize) -> usize {
        capacity / (self.rivals / 16).max(1)
    }

    /// The reach that the set should have.
    pub fn fitting(&self, attributes: Attributes, capacity: usize) -> Reach {
        let is_streamed = attributes.says_sequential().unwrap_or(self.evidence > 0);
        match self.share_pages(capacity) {
            _ if !is_streamed => Reach::Page,
            AHEAD_SHARE_PAGES.. if !self.goes_down => Reach::Ahead,
            CHUNK_SHARE_PAGES.. if *CAN_READ_CHUNKS => Reach::Chunk,
            _ => Reach::Page,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reach_follows_the_misses_and_the_share() {
        let mut habit = Habit::default();
        let reach = |habit: &Habit| habit.fitting(Attributes::default(), 128 * CHUNK_PAGES);
        (0..10).for_each(|_| habit.record_stream(CHUNK_PAGES, Direction::Up, 1));
        habit.record_stray();
        assert_eq!(reach(&habit), Reach::Ahead);
        habit.record_stream(1, Direction::Up, 40);
        assert_eq!(reach(&habit), Reach::Page);
        (0..40).for_each(|_| habit.record_stream(CHUNK_PAGES, Direction::Up, 1));
        assert_eq!(reach(&habit), Reach::Ahead);
        (0..4).for_each(|_| habit.record_stray());
        assert_eq!(reach(&habit), Reach::Page);
    }
}
