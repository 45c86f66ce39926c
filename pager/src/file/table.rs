//! What is known to be in memory of each chunk. The policy takes a chunk for one run.
#![forbid(unsafe_code)]

use std::ops::Index;

use pagewell_store::{CHUNK_PAGES, PAGE_BYTES, PageMask};
use rustc_hash::FxHashMap;
use slab::Slab;

use super::head::Head;
use crate::policy::RunId;
use crate::sys::slices::Slices;
use crate::units::Chunk;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stage {
    /// Nothing of it is in memory.
    #[default]
    Absent,
    Active,
    /// It has been unmapped, so the kernel maps again what is in use.
    Cooling,
    /// Its dirty pages are being written.
    Leaving,
    /// It can leave only while the program stands still.
    Waiting,
}

pub struct Entry {
    pub chunk: Chunk,
    pub stage: Stage,
    /// In the page cache.
    pub cached: Slices,
    /// The part of that which is mapped here.
    pub mapped: Slices,
    pub anonymous: Slices,
    /// Pages that were read ahead, and have not been touched.
    pub ahead: PageMask,
    /// Pages that have left the page cache at some time.
    pub stored: PageMask,
    /// It is mapped from a file that a fork has shared.
    pub is_forked: bool,
    /// An ancestor had it in the page cache at the fork, and none of it has counted here since.
    pub is_borrowed: bool,
    pub head: Option<Head>,
    pub last_used: u64,
}

/// Sums over all chunks, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub held: usize,
    pub spilled: usize,
    pub mapped: usize,
    pub anonymous: usize,
    pub forked: usize,
    pub leaving: usize,
    pub waiting: usize,
}

#[derive(Default)]
pub struct Table {
    entries: Slab<Entry>,
    ids: FxHashMap<Chunk, RunId>,
    totals: Totals,
}

impl Entry {
    pub fn held_bytes(&self) -> usize {
        self.cached.bytes() + self.anonymous.bytes()
    }

    /// What is on disk only.
    pub fn spilled_bytes(&self) -> usize {
        (Slices::of_pages(self.stored) - self.cached - self.anonymous).bytes()
    }

    /// Its size as a run.
    pub fn pages(&self) -> usize {
        self.held_bytes().div_ceil(PAGE_BYTES).min(CHUNK_PAGES)
    }
}

impl Totals {
    fn count(&mut self, entry: &Entry, operation: fn(usize, usize) -> usize) {
        let (held, mapped) = (entry.held_bytes(), entry.mapped.bytes());
        for (total, bytes) in [
            (&mut self.held, held),
            (&mut self.spilled, entry.spilled_bytes()),
            (&mut self.mapped, mapped),
            (&mut self.anonymous, entry.anonymous.bytes()),
            (&mut self.forked, if entry.is_forked { mapped } else { 0 }),
            (
                &mut self.leaving,
                if entry.stage == Stage::Leaving {
                    (entry.cached - entry.mapped).bytes()
                } else {
                    0
                },
            ),
            (&mut self.waiting, if entry.stage == Stage::Waiting { held } else { 0 }),
        ] {
            *total = operation(*total, bytes);
        }
    }
}

impl Index<RunId> for Table {
    type Output = Entry;
    fn index(&self, id: RunId) -> &Entry {
        &self.entries[id.index()]
    }
}

impl Table {
    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn find(&self, chunk: Chunk) -> Option<RunId> {
        self.ids.get(&chunk).copied()
    }

    pub fn get(&self, chunk: Chunk) -> Option<&Entry> {
        self.find(chunk).map(|id| &self[id])
    }

    pub fn ids(&self) -> Vec<RunId> {
        self.ids.values().copied().collect()
    }

    pub fn find_or_insert(&mut self, chunk: Chunk) -> RunId {
        let entry = || Entry {
            chunk,
            stage: Stage::Absent,
            cached: Slices::NONE,
            mapped: Slices::NONE,
            anonymous: Slices::NONE,
            ahead: PageMask::NONE,
            stored: PageMask::NONE,
            is_forked: false,
            is_borrowed: false,
            head: None,
            last_used: 0,
        };
        *self.ids.entry(chunk).or_insert_with(|| RunId(self.entries.insert(entry()) as u32))
    }

    pub fn edit(&mut self, id: RunId, change: impl FnOnce(&mut Entry)) {
        let entry = &mut self.entries[id.index()];
        self.totals.count(entry, |total, bytes| total - bytes);
        change(entry);
        self.totals.count(entry, |total, bytes| total + bytes);
    }

    pub fn head_mut(&mut self, id: RunId) -> &mut Option<Head> {
        &mut self.entries[id.index()].head
    }

    pub fn remove(&mut self, id: RunId) {
        let entry = self.entries.remove(id.index());
        self.totals.count(&entry, |total, bytes| total - bytes);
        self.ids.remove(&entry.chunk);
    }

    /// Makes the entry that of `to`, which has none.
    pub fn rename(&mut self, id: RunId, to: Chunk) {
        let entry = &mut self.entries[id.index()];
        self.ids.remove(&entry.chunk);
        (entry.chunk, entry.head) = (to, None);
        assert!(self.ids.insert(to, id).is_none());
    }

    /// Panics if the totals or the stages are wrong. Returns the pages that the policy should list.
    pub fn check_invariants(&self) -> usize {
        let (mut totals, mut listed_pages) = (Totals::default(), 0);
        for (index, entry) in &self.entries {
            totals.count(entry, |total, bytes| total + bytes);
            assert_eq!(self.find(entry.chunk), Some(RunId(index as u32)));
            assert_eq!(entry.stage == Stage::Absent, entry.held_bytes() == 0);
            assert!((entry.mapped - entry.cached).is_empty());
            listed_pages += if matches!(entry.stage, Stage::Active | Stage::Cooling) {
                entry.pages()
            } else {
                0
            };
        }
        assert_eq!(totals, self.totals);
        listed_pages
    }
}
