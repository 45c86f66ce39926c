//! Finds out what the program has touched.
//!
//! The resident size of the process says how much is new, and the page tables say where. They are
//! read where streams are, and everywhere else only as long as that leaves something unexplained.
#![forbid(unsafe_code)]

use std::time::{Duration, Instant};

use pagewell_store::{PAGE_BYTES, PageMask};

use super::Engine;
use super::homes::Home;
use super::reach::Reach;
use crate::ledger::Counter;
use crate::sys::cache::disk_read_bytes;
use crate::sys::pagemap::Survey;
use crate::sys::slices::Slices;
use crate::units::Chunk;

/// Less than this is not searched for.
const LEAST_UNEXPLAINED_BYTES: usize = 128 << 10;
/// How long one round searches, unless this share of the capacity is unexplained.
const SEARCH_TIME: Duration = Duration::from_micros(150);
const URGENT_DIVISOR: usize = 32;
/// The clock is read after this many chunks.
const CHUNKS_BETWEEN_CLOCKS: u32 = 8;

/// A search that goes round all chunks.
#[derive(Default)]
pub struct Search {
    next: u32,
    /// The resident size of the process, apart from the region.
    baseline_bytes: usize,
    unexplained_bytes: usize,
    /// What was unexplained when this lap began, and still is.
    owed_bytes: usize,
    /// The lap goes on even if all is explained, since gains and losses can cancel out.
    insists: bool,
}

impl Search {
    pub fn unexplained_bytes(&self) -> usize {
        self.unexplained_bytes
    }

    pub fn insist(&mut self) {
        self.insists = true;
    }

    fn explain(&mut self, bytes: usize) {
        self.unexplained_bytes = self.unexplained_bytes.saturating_sub(bytes);
        self.owed_bytes = self.owed_bytes.saturating_sub(bytes);
    }
}

/// A page that turns up may have come from the disk, from a hole, or from another process's cache.
#[derive(Default)]
pub struct Reads {
    presumed_bytes: usize,
    counted_bytes: usize,
}

impl Engine {
    /// Counts what is presumed to have been read, as far as the process has read that much.
    pub(super) fn count_reads(&mut self) {
        let reads = &mut self.reads;
        if reads.presumed_bytes > 0 {
            let possible = disk_read_bytes().saturating_sub(reads.counted_bytes);
            let bytes = std::mem::take(&mut reads.presumed_bytes).min(possible);
            reads.counted_bytes += bytes;
            self.share.account.add(Counter::ReadBytes, bytes);
        }
    }

    /// Whether pages of `chunk` that turn up in the cache unmapped can be this process's doing.
    ///
    /// Those of a borrowed chunk count for the ancestor, unless they have come from the disk again.
    pub(super) fn may_have_read(&self, chunk: Chunk) -> bool {
        self.table.get(chunk).is_none_or(|entry| !entry.is_borrowed)
            || disk_read_bytes() > self.reads.counted_bytes + self.reads.presumed_bytes
    }

    pub(super) fn observe(&mut self, now: Instant) {
        self.follow_streams(now);
        let Some(resident) = self.share.pagemap.resident() else { return };
        let (totals, search) = (self.table.totals(), &mut self.search);
        let beside = (resident.anonymous_bytes + resident.file_bytes)
            .saturating_sub(totals.mapped + totals.anonymous);
        search.baseline_bytes = search.baseline_bytes.min(beside);
        search.unexplained_bytes = beside - search.baseline_bytes;
        if search.next == 0 {
            search.owed_bytes = search.unexplained_bytes;
        }
        self.search_on(now);
    }

    fn search_on(&mut self, now: Instant) {
        let (end, deadline) = (self.region.opened().end.chunk().0, Instant::now() + SEARCH_TIME);
        while self.search.insists || self.search.unexplained_bytes >= LEAST_UNEXPLAINED_BYTES {
            let search = &mut self.search;
            if search.next >= end {
                let elsewhere =
                    std::mem::take(&mut search.owed_bytes).min(search.unexplained_bytes);
                search.baseline_bytes += elsewhere;
                search.unexplained_bytes -= elsewhere;
                (search.next, search.insists) = (0, false);
                return;
            }
            let chunk = Chunk(search.next);
            search.next += 1;
            if self.region.is_in_use(chunk) || self.table.find(chunk).is_some() {
                self.look(chunk, now);
                let is_urgent =
                    self.search.unexplained_bytes > self.capacity_bytes() / URGENT_DIVISOR;
                if chunk.0.is_multiple_of(CHUNKS_BETWEEN_CLOCKS)
                    && !is_urgent
                    && Instant::now() > deadline
                {
                    return;
                }
            }
        }
    }

    pub(super) fn survey(&self, chunk: Chunk) -> Option<Survey> {
        let seen = self.share.pagemap.survey(self.memory_of(chunk))?;
        let all = seen.file | seen.anonymous;
        Some(match self.homes.of(chunk) {
            Home::Anonymous { .. } => Survey { file: Slices::NONE, anonymous: all },
            Home::Shared(_) => Survey { file: all, anonymous: Slices::NONE },
            Home::Private(_) => seen,
        })
    }

    /// Brings the entry of `chunk` up to date. Returns whether more of it is mapped than before.
    pub(super) fn look(&mut self, chunk: Chunk, now: Instant) -> bool {
        let seen = (!self.region.is_surrendered(chunk)).then(|| self.survey(chunk)).flatten();
        let Some(Survey { file, anonymous }) = seen else { return false };
        let known = self
            .table
            .get(chunk)
            .map_or((Slices::NONE, Slices::NONE), |entry| (entry.mapped, entry.anonymous));
        if known == (file, anonymous) {
            return false;
        }
        let (id, home, before) =
            (self.table.find_or_insert(chunk), self.homes.of(chunk), known.0 | known.1);
        let (entry, touched) = (&self.table[id], (file | anonymous) - before);
        let missed = touched - entry.cached;
        let missed_pages = missed.pages() | touched.pages() & entry.ahead;
        // A page is read into the cache before it is copied, and a fault may read more than it maps.
        let arrived = match (home, self.reach_of(chunk)) {
            (Home::Anonymous { .. }, _) => Slices::NONE,
            (_, Reach::Chunk | Reach::Ahead) if !missed.is_empty() => Slices::ALL,
            _ => missed,
        };
        self.take_in(chunk, arrived, PageMask::NONE);
        self.update(id, |entry| {
            (entry.mapped, entry.anonymous) = (file, anonymous);
            entry.cached = entry.cached | file;
            entry.ahead -= touched.pages();
            entry.is_forked = matches!(home, Home::Private(_));
        });
        self.search.explain(touched.bytes());
        self.share.new_pages += touched.bytes() / PAGE_BYTES;
        if !touched.is_empty() {
            self.notice(id, touched.pages() - before.pages(), missed_pages, now);
        }
        !touched.is_empty()
    }

    /// Counts `slices` as cached. Those of them that are `ahead` have not been asked for yet.
    pub(super) fn take_in(&mut self, chunk: Chunk, slices: Slices, ahead: PageMask) {
        let id = self.table.find_or_insert(chunk);
        let new = slices - self.table[id].cached;
        if !new.is_empty() {
            let read_bytes = (new & Slices::of_pages(self.table[id].stored)).bytes();
            self.reads.presumed_bytes += read_bytes;
            self.observer.tally(self.region.set_of(chunk)).read_bytes += read_bytes as u64;
            self.update(id, |entry| {
                (entry.cached, entry.is_borrowed) = (entry.cached | new, false);
                entry.ahead |= ahead & new.pages();
            });
        }
    }

    /// What the page cache has of a chunk, if that is more than `known`, and the kernel will say.
    pub(super) fn cached_beyond(&self, chunk: Chunk, known: Slices) -> Option<Slices> {
        let (cache, range) = self.homes.locate(chunk)?;
        let census = cache.census(range);
        if census.is_some_and(|census| census.cached_bytes <= known.bytes()) || !cache.is_own() {
            return None;
        }
        let anonymous = self.table.get(chunk).map_or(Slices::NONE, |entry| entry.anonymous);
        let cached = match census {
            // Unlike `mincore`, this counts pages that are still being read.
            Some(census) if census.cached_bytes == Slices::ALL.bytes() => Slices::ALL,
            _ => Slices::resident(self.memory_of(chunk))? - anonymous,
        };
        (!(cached - known).is_empty()).then_some(cached)
    }
}
