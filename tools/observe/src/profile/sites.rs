//! Charges faults to the stacks that allocated their memory.
//!
//! A block that was sampled has its own stack. Any other fault goes to one of the samples that were
//! taken in the same chunk.

use std::collections::BTreeMap;
use std::time::Duration;

use pagewell_pager::observe::journal::{Fault, Origin, Sample};
use pagewell_pager::{CHUNK_BYTES, PAGE_BYTES};
use rustc_hash::FxHashMap;

use super::code::{Call, Code, Frame, Names};
use super::id_of;

/// Further stacks count as unknown.
const MOST_STACKS: usize = 20_000;
/// Only this many of them are named: those with the longest waits.
const MOST_NAMED_STACKS: usize = 2_000;
const CHUNK_SAMPLES: usize = 8;
/// A smaller allocation stands for its neighbours too.
const LEAST_BLOCK_BYTES: u64 = 32 * PAGE_BYTES as u64;
/// Stacks whose first calls are the same are one site.
const SITE_CALLS: usize = 6;
/// What marks the calls through which a Rust program allocates: their names, or their files.
const INNER_NAMES: [&str; 6] =
    ["pagewell::", "pagewell_pager::", "__rust", "alloc::", "core::", "std::"];
const INNER_FILES: [&str; 3] = ["/library/alloc/", "/library/core/", "/library/std/"];

#[derive(Clone, Copy, Default)]
pub struct Charge {
    pub faults: u64,
    pub wait: Duration,
    /// What came back from the disk for them.
    pub bytes: u64,
}

impl Charge {
    fn add(&mut self, other: Self) {
        *self = Self {
            faults: self.faults + other.faults,
            wait: self.wait + other.wait,
            bytes: self.bytes + other.bytes,
        };
    }
}

/// Which stacks have allocated where.
#[derive(Default)]
struct Owners {
    /// The end and the stack of each block, by its start.
    blocks: BTreeMap<u64, (u64, usize)>,
    chunks: FxHashMap<u64, Vec<usize>>,
}

impl Owners {
    fn insert(&mut self, address: u64, bytes: u64, stack: usize) {
        while let Some((&start, _)) =
            self.blocks.range(..address + bytes).next_back().filter(|(_, (end, _))| *end > address)
        {
            self.blocks.remove(&start);
        }
        if bytes >= LEAST_BLOCK_BYTES {
            self.blocks.insert(address, (address + bytes, stack));
        } else {
            let stacks = self.chunks.entry(address / CHUNK_BYTES as u64).or_default();
            stacks.truncate(CHUNK_SAMPLES - 1);
            stacks.insert(0, stack);
        }
    }

    fn find(&self, address: u64, turn: usize) -> Option<usize> {
        let block =
            self.blocks.range(..=address).next_back().filter(|(_, (end, _))| address < *end);
        block.map(|(_, &(_, stack))| stack).or_else(|| {
            self.chunks
                .get(&(address / CHUNK_BYTES as u64))
                .map(|stacks| stacks[turn % stacks.len()])
        })
    }
}

#[derive(Default)]
pub struct Sites {
    code: Code,
    stacks: FxHashMap<Vec<Frame>, usize>,
    charges: Vec<Charge>,
    unknown: Charge,
    owners: BTreeMap<u64, Owners>,
    turn: usize,
}

fn is_inner(call: &Call) -> bool {
    INNER_NAMES.iter().any(|name| call.function.trim_start_matches('<').starts_with(name))
        || INNER_FILES.iter().any(|file| call.place.contains(file))
}

impl Sites {
    pub fn keep_processes(&mut self, is_running: fn(u32) -> bool) {
        self.code.keep_processes(is_running);
        self.owners.retain(|&process, _| is_running(id_of(process)));
    }

    pub fn record_sample(&mut self, sample: &Sample) {
        let frames = self.code.unwind(sample);
        let frames = if self.stacks.len() < MOST_STACKS || self.stacks.contains_key(&frames) {
            frames
        } else {
            Vec::new()
        };
        let stack = *self.stacks.entry(frames).or_insert(self.charges.len());
        self.charges.resize(self.stacks.len(), Charge::default());
        self.owners.entry(sample.process).or_default().insert(sample.address, sample.bytes, stack);
    }

    pub fn record_fault(&mut self, fault: &Fault) {
        self.turn += 1;
        // A forked child has what its parent allocated.
        let relatives =
            self.owners.range(fault.process >> 32 << 32..=fault.process | u64::from(u32::MAX));
        let mut owners =
            self.owners.get(&fault.process).into_iter().chain(relatives.map(|(_, owners)| owners));
        let stack = owners.find_map(|owners| owners.find(fault.address, self.turn));
        let bytes = if fault.origin == Origin::Disk { fault.bytes } else { 0 };
        stack.map_or(&mut self.unknown, |stack| &mut self.charges[stack]).add(Charge {
            faults: u64::from(!fault.is_ahead),
            wait: fault.wait,
            bytes,
        });
    }

    /// The sites that have had faults, the longest wait first. One without calls stands for the unknown.
    pub fn ranking(&self) -> Vec<(Vec<Call>, Charge)> {
        let mut stacks: Vec<_> = self
            .stacks
            .iter()
            .map(|(frames, &stack)| (frames, self.charges[stack]))
            .filter(|(_, charge)| charge.faults > 0)
            .collect();
        stacks.sort_by_key(|(_, charge)| std::cmp::Reverse(charge.wait));
        let (mut names, mut sites) =
            (Names::new(&self.code), BTreeMap::from([(Vec::new(), self.unknown)]));
        for (index, (frames, charge)) in stacks.into_iter().enumerate() {
            let mut calls = Vec::new();
            for &frame in frames.iter().filter(|_| index < MOST_NAMED_STACKS) {
                let found = names.calls(frame);
                // What is inlined into the allocator belongs to it, whatever its name.
                if !calls.is_empty() || !found.last().is_some_and(is_inner) {
                    let is_first = calls.is_empty();
                    calls.extend(
                        found.iter().skip_while(|call| is_first && is_inner(call)).cloned(),
                    );
                }
            }
            calls.truncate(SITE_CALLS);
            sites.entry(calls).or_default().add(charge);
        }
        let mut sites: Vec<_> = sites.into_iter().filter(|(_, charge)| charge.faults > 0).collect();
        sites.sort_by_key(|(_, charge)| std::cmp::Reverse((charge.wait, charge.faults)));
        sites
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_belongs_to_its_last_owner() {
        let (mut owners, mib) = (Owners::default(), 1 << 20);
        owners.insert(0, 8 * mib, 1);
        owners.insert(8 * mib, 4 * mib, 2);
        assert_eq!([7, 8, 12].map(|at| owners.find(at * mib, 0)), [Some(1), Some(2), None]);
        owners.insert(2 * mib, 64, 3);
        owners.insert(3 * mib, 64, 4);
        assert_eq!([0, 1].map(|turn| owners.find(2 * mib + 999, turn)), [Some(4), Some(3)]);
        assert_eq!([7, 8].map(|at| owners.find(at * mib, 0)), [None, Some(2)]);
    }
}
