//! Makes room. Cooling unmaps a chunk and leaves it in the page cache, and eviction drops whatever
//! of it the program has not mapped again since.
#![allow(unsafe_code)]

use std::ops::Range;
use std::time::{Duration, Instant};

use pagewell_store::{CHUNK_BYTES, PAGE_BYTES, PageMask};

use super::Engine;
use super::homes::Home;
use super::table::Stage;
use crate::ledger::Counter;
use crate::policy::{Rank, RunId, SetId};
use crate::sys::memory::Advice;
use crate::sys::slices::Slices;
use crate::units::Chunk;

/// The most chunks that are cooled for one choice of victims.
const COOLING_BATCH: usize = 32;
/// This share of the capacity is kept free or on its way out, so that the disk has writes to do.
const RESERVE_DIVISOR: usize = 16;
const MOST_RESERVE_BYTES: usize = 32 << 20;
/// A program can map its pages again as fast as they are cooled, so a round has to end in any case.
const MOST_EVICTING_TIME: Duration = Duration::from_millis(50);

impl Engine {
    /// Whether more has to leave than is on its way.
    fn is_short(&self, now: Instant) -> bool {
        let totals = self.table.totals();
        let going = totals.leaving + if self.wants_stop(now) { totals.waiting } else { 0 };
        let reserve = if self.pressed {
            (self.capacity_bytes() / RESERVE_DIVISOR).min(MOST_RESERVE_BYTES)
        } else {
            0
        };
        self.held_bytes() + reserve > self.capacity_bytes() + going
    }

    pub(super) fn make_room(&mut self, now: Instant) {
        if self.is_short(now) {
            self.sweep_large();
        }
        let (mut victims, deadline) = (Vec::new(), Instant::now() + MOST_EVICTING_TIME);
        while self.is_short(now) && Instant::now() < deadline {
            self.pressed = true;
            let mut cooled = 0;
            while cooled < COOLING_BATCH
                && let Some(id) = self.policy.next_to_cool()
            {
                self.cool(id, false);
                cooled += 1;
            }
            self.policy.choose(&mut victims, usize::MAX);
            if victims.is_empty() && cooled < COOLING_BATCH {
                // The policy's time stands still with the program, so no chunk would ever grow old.
                let is_due = |_: &RunId| self.pace.is_holding_up() && self.headroom_bytes() == 0;
                let Some(id) = self.policy.oldest_active().filter(is_due) else { break };
                self.cool(id, false);
            }
            let chunks: Vec<Chunk> = victims.drain(..).map(|id| self.table[id].chunk).collect();
            chunks.into_iter().for_each(|chunk| self.evict(chunk, now));
        }
    }

    /// Cools a chunk that a stream has left behind, if memory is short.
    pub(super) fn cool_passed(&mut self, chunk: Chunk, set: SetId) {
        let is_due = self.pressed
            && self.region.set_of(chunk) == set
            && self.policy.cools_behind_streams(set);
        if let Some(id) =
            self.table.find(chunk).filter(|&id| is_due && self.table[id].stage == Stage::Active)
        {
            self.cool(id, true);
        }
    }

    fn cool(&mut self, id: RunId, passed: bool) {
        let chunk = self.table[id].chunk;
        if self.policy.set_of(id) != self.region.set_of(chunk) {
            // Its addresses have been freed and reused since it came in.
            self.activate(id);
        }
        let is_pinned = self.policy.attributes(self.region.set_of(chunk)).pinned;
        if let (Home::Shared(_), false) = (self.homes.of(chunk), is_pinned) {
            let memory = self.memory_of(chunk);
            let is_coarse = self.table[id].mapped == Slices::ALL && self.policy.wants_small_runs();
            // SAFETY: the contents of a shared mapping stay in its file. Locked pages stay mapped.
            let is_unmapped = unsafe { memory.unmap_pages() }.is_ok();
            if is_coarse {
                self.cut_out(chunk, 0..1);
            }
            let left = (!is_unmapped).then(|| self.survey(chunk)).flatten().unwrap_or_default();
            self.table.edit(id, |entry| entry.mapped = entry.mapped & left.file);
        }
        self.table.edit(id, |entry| entry.stage = Stage::Cooling);
        // The kernel reads ahead in one piece, so what stays is best left together.
        self.policy.cooled(
            id,
            passed.then(Rank::default),
            self.table[id].stored.is_empty().then_some(true),
        );
    }

    /// Parts these pages from the rest of a chunk in the page cache.
    fn cut_out(&self, chunk: Chunk, positions: Range<usize>) {
        if let (Some(file), Some((cache, range))) =
            (self.homes.of(chunk).file(), self.homes.locate(chunk))
        {
            let offset = |position: usize| range.start + (position * PAGE_BYTES) as u64;
            self.homes
                .files
                .insist(file, cache.cut_out(offset(positions.start)..offset(positions.end)));
        }
    }

    /// Takes a victim that the policy has given up.
    fn evict(&mut self, chunk: Chunk, now: Instant) {
        self.sweep(chunk);
        self.look(chunk, now);
        let Some(id) = self.table.find(chunk).filter(|&id| self.table[id].stage == Stage::Cooling)
        else {
            return;
        };
        let (entry, since) = (&self.table[id], self.policy.since(id));
        match self.homes.of(chunk) {
            Home::Anonymous { .. } => return self.wait_for_stop(id),
            Home::Shared(_) if entry.cached == entry.mapped => return self.activate(id),
            Home::Shared(_) => {}
            Home::Private(_) => {
                // Only the kernel can unmap a page of the file without losing a copy that is made just then.
                let pages = entry.mapped.pages() - entry.anonymous.pages();
                for positions in pages.stretches() {
                    self.region
                        .memory_of(chunk.span(positions.clone()))
                        .advise(Advice::LinuxPageOut);
                    if self.direct.has_been_seen {
                        // A read that began before the fork may still be filling the file's page.
                        self.cut_out(chunk, positions);
                    }
                }
                self.table.edit(id, |entry| entry.mapped = Slices::NONE);
            }
        }
        self.table.edit(id, |entry| entry.last_used = since);
        self.start_leaving(id, now);
    }

    /// Drops the unmapped pages of a chunk, or starts to write them.
    pub(super) fn start_leaving(&mut self, id: RunId, now: Instant) {
        let (entry, chunk) = (&self.table[id], self.table[id].chunk);
        let (pages, never_stored) =
            (entry.pages(), entry.cached - entry.mapped - Slices::of_pages(entry.stored));
        let census = self.homes.locate(chunk).and_then(|(cache, range)| cache.census(range));
        let is_clean =
            census.is_some_and(|census| census.dirty_bytes == 0 && !census.is_being_written);
        if !is_clean {
            self.guard(now);
        }
        let file = self.homes.of(chunk).file().expect("it has a file");
        let dirty_bytes = match (self.homes.locate(chunk), census) {
            (Some((cache, range)), Some(census)) if !is_clean => {
                self.homes.files.insist(file, cache.start_writing(range));
                Some(census.dirty_bytes)
            }
            // Without a census, what does not go at the first attempt is dirty.
            _ => self
                .drop_cached(id, is_clean)
                .filter(|_| !is_clean)
                .map(|stayed| stayed.bytes().max(never_stored.bytes())),
        };
        self.share.account.add(Counter::WrittenBytes, dirty_bytes.unwrap_or(0));
        self.observer.tally(self.region.set_of(chunk)).written_bytes +=
            dirty_bytes.unwrap_or(0) as u64;
        self.policy.record_eviction(
            self.region.set_of(chunk),
            pages,
            (dirty_bytes.unwrap_or(0) / PAGE_BYTES).min(pages),
        );
        if dirty_bytes.is_some() {
            self.unlist(id, Stage::Leaving);
            self.leaving.push_back(chunk);
        } else {
            self.end_leaving(id);
        }
    }

    /// Waits for writes and drops their pages, until what is held fits.
    pub(super) fn finish_leaving(&mut self, now: Instant) {
        while (self.held_bytes() > self.capacity_bytes() || !self.pace.is_active(now))
            && let Some(chunk) = self.leaving.pop_front()
        {
            if let Some(id) =
                self.table.find(chunk).filter(|&id| self.table[id].stage == Stage::Leaving)
            {
                self.guard(now);
                self.drop_cached(id, true);
                self.end_leaving(id);
            }
        }
    }

    /// Drops what can go of a chunk. Returns what has stayed although it is not mapped, if anything.
    fn drop_cached(&mut self, id: RunId, is_written: bool) -> Option<Slices> {
        let chunk = self.table[id].chunk;
        let file = self.homes.of(chunk).file()?;
        if let Some((cache, range)) = self.homes.locate(chunk) {
            // A page whose write has failed counts as clean, and must not be read back.
            if !cache.is_layered {
                self.homes.files.insist(file, cache.finish_writing(range.clone()));
            } else if is_written {
                // Each wait flushes the disk's cache, so one serves the following chunks too.
                let is_leaving = |next: &Chunk| {
                    self.table.get(*next).is_some_and(|entry| entry.stage == Stage::Leaving)
                };
                let row = (chunk.0..).take_while(|&last| {
                    self.homes.are_joined(Chunk(last), Chunk(last + 1))
                        && is_leaving(&Chunk(last + 1))
                });
                let end = range.end + (row.count() * CHUNK_BYTES) as u64;
                self.homes.files.insist(file, cache.finish_writing(range.start..end));
            }
            cache.forget(range);
        }
        let mapped = match self.homes.of(chunk) {
            Home::Private(_) => self.survey(chunk).map_or(Slices::NONE, |seen| seen.file),
            _ => self.table[id].mapped,
        };
        // What stays of a frozen file after it has been written is in use by another process.
        let is_others = is_written && self.homes.files.is_frozen(file);
        let stayed = (!is_others).then(|| self.cached_beyond(chunk, mapped)).flatten();
        let cached = stayed.unwrap_or_default() | mapped;
        self.pace.has_dropped |= !(self.table[id].cached - cached).is_empty();
        self.table.edit(id, |entry| {
            entry.stored |= (entry.cached - cached).pages();
            (entry.cached, entry.mapped, entry.ahead) = (cached, mapped, PageMask::NONE);
        });
        self.region.set_spilled(chunk, true);
        stayed.map(|stayed| stayed - mapped)
    }

    fn end_leaving(&mut self, id: RunId) {
        let entry = &self.table[id];
        match self.homes.of(entry.chunk) {
            _ if entry.held_bytes() == 0 => self.unlist(id, Stage::Absent),
            Home::Shared(_) => self.activate(id),
            Home::Private(_) | Home::Anonymous { .. } => self.wait_for_stop(id),
        }
    }
}
