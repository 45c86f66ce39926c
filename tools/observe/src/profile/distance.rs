//! How much other memory has been used between two uses of a page, from a sample of the pages.

use std::hash::BuildHasher;

use pagewell_pager::PAGE_BYTES;
use rustc_hash::{FxBuildHasher, FxHashMap};

/// Beyond this many pages in the sample, half of them are dropped.
const MOST_PAGES: usize = 1 << 14;
/// When the clock gets here, the pages are numbered anew.
const MOST_TIME: usize = 4 * MOST_PAGES;

/// A process, and a page of it.
type Key = (u64, u64);

pub struct Distances {
    /// One page in 2 to the power of this is in the sample.
    shift: u32,
    clock: usize,
    last_uses: FxHashMap<Key, usize>,
    /// A Fenwick tree over the times, with a one for each page's last use.
    counts: Vec<i32>,
}

impl Default for Distances {
    fn default() -> Self {
        Self { shift: 2, clock: 0, last_uses: FxHashMap::default(), counts: vec![0; MOST_TIME + 1] }
    }
}

fn is_sampled(key: Key, shift: u32) -> bool {
    // The second product spreads neighbours, which the first leaves in a pattern.
    let hash = FxBuildHasher.hash_one(key);
    (hash ^ hash >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93).leading_zeros() >= shift
}

impl Distances {
    /// How many pages one of the sample stands for.
    pub fn weight(&self) -> u64 {
        1 << self.shift
    }

    fn add(&mut self, mut time: usize, amount: i32) {
        while time <= MOST_TIME {
            self.counts[time] += amount;
            time += time & time.wrapping_neg();
        }
    }

    fn used_until(&self, time: usize) -> usize {
        let times = std::iter::successors(Some(time), |time| Some(time & time.checked_sub(1)?));
        times.map(|time| self.counts[time]).sum::<i32>() as usize
    }

    /// Uses a page. Returns the bytes that have been used since its last use, if that is known.
    pub fn touch(&mut self, key: Key) -> Option<u64> {
        if self.clock == MOST_TIME || self.last_uses.len() > MOST_PAGES {
            self.renumber();
        }
        is_sampled(key, self.shift).then_some(())?;
        self.clock += 1;
        self.add(self.clock, 1);
        let last = self.last_uses.insert(key, self.clock)?;
        self.add(last, -1);
        Some(
            (self.last_uses.len() - self.used_until(last)) as u64
                * self.weight()
                * PAGE_BYTES as u64,
        )
    }

    fn renumber(&mut self) {
        self.shift += u32::from(self.last_uses.len() > MOST_PAGES);
        let mut pages: Vec<_> =
            self.last_uses.drain().filter(|&(key, _)| is_sampled(key, self.shift)).collect();
        pages.sort_by_key(|&(_, time)| time);
        self.counts.fill(0);
        self.clock = pages.len();
        for (time, (key, _)) in (1..).zip(pages) {
            self.last_uses.insert(key, time);
            self.add(time, 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_distance_in_a_loop_is_its_length() {
        for pages in [5000, 300_000] {
            let mut distances = Distances::default();
            let found: Vec<u64> = (0..pages)
                .cycle()
                .take(1_500_000)
                .filter_map(|page| distances.touch((7, page)))
                .collect();
            let is_near = |bytes: &u64| (bytes / PAGE_BYTES as u64).abs_diff(pages) < pages / 10;
            assert!(found.len() > 1000 && found.iter().all(is_near), "{pages}");
        }
    }
}
