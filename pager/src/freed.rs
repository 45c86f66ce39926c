//! The chunks whose freed pages wait to be discarded.
#![forbid(unsafe_code)]

use std::collections::VecDeque;

use rustc_hash::FxHashSet;

use crate::region::Region;
use crate::units::Chunk;

/// While there is room, freed pages stay for this many ticks, since they are often reused.
const FREED_TICKS: u64 = 4;

#[derive(Default)]
pub struct FreedChunks {
    /// Each with the tick when we heard of it.
    queue: VecDeque<(Chunk, u64)>,
    queued: FxHashSet<Chunk>,
    ticks: u64,
}

impl FreedChunks {
    /// Takes those that are `wanted`, which is told whether a chunk has waited long enough.
    fn take(&mut self, region: &Region, wanted: impl Fn(Chunk, bool) -> bool) -> Vec<Chunk> {
        let new = region.take_freed().filter(|&chunk| self.queued.insert(chunk));
        self.queue.extend(new.map(|chunk| (chunk, self.ticks)));
        let mut taken = Vec::new();
        self.queue.retain(|&(chunk, heard)| {
            let is_wanted = wanted(chunk, heard + FREED_TICKS <= self.ticks);
            taken.extend(is_wanted.then_some(chunk).filter(|chunk| self.queued.remove(chunk)));
            !is_wanted
        });
        taken
    }

    pub fn take_if(&mut self, region: &Region, wanted: impl Fn(Chunk) -> bool) -> Vec<Chunk> {
        self.take(region, |chunk, _| wanted(chunk))
    }

    /// Lets a tick pass, and takes those that have waited long enough.
    pub fn tick(&mut self, region: &Region) -> Vec<Chunk> {
        self.ticks += 1;
        self.take(region, |_, is_old| is_old)
    }
}
