//! Makes room: asks the policy for victims, and writes only what has changed.
#![forbid(unsafe_code)]

use std::sync::atomic::Ordering::Relaxed;

use pagewell_store::disk::Location;
use pagewell_store::spill::NoRoom;
use pagewell_store::{CHUNK_PAGES, Fingerprint, PageMask, is_zero};

use super::Engine;
use super::run::{Run, State};
use crate::policy::{REPLENISHING_RUNS, RunId};
use crate::stream::window_pages;

/// The most runs that are cooled for one choice of victims.
const COOLING_BATCH: usize = 32;
/// The most that is evicted between two looks at the faults, unless one batch has more.
const REPLENISHING_PAGES: isize = 32;
/// The free pages that are kept ready for random access.
const RANDOM_RESERVE_PAGES: usize = 64;

impl Engine {
    /// How many pages to keep free, so that neither a fault nor read-ahead waits for a write.
    fn reserve_pages(&self) -> usize {
        match (self.pressed, self.streams.are_active()) {
            (false, _) => 0,
            (true, true) => (window_pages(self.policy.capacity) / 2)
                .max((self.policy.capacity / 8).min(CHUNK_PAGES)),
            (true, false) => (self.policy.capacity / 16).min(RANDOM_RESERVE_PAGES),
        }
    }

    /// The pages that are free, or will be once they are written.
    fn expected_pages(&self) -> isize {
        self.free_pages() + self.writing_pages as isize
    }

    /// Takes one step towards the reserve, so that faults do not wait behind more.
    /// Returns whether another step is due.
    pub(super) fn replenish(&mut self) -> bool {
        let (before, reserve) = (self.expected_pages(), self.reserve_pages() as isize);
        self.make_room(reserve.min(before + REPLENISHING_PAGES));
        (before + 1..reserve).contains(&self.expected_pages())
    }

    /// Evicts until `pages` pages are free or about to be, or nothing more can leave.
    pub(super) fn make_room(&mut self, pages: isize) {
        let is_short = |engine: &Self| engine.expected_pages() < pages;
        self.is_stuck = false;
        // During a fork the child's copy of the spill files must not change either.
        if !is_short(self) || self.holding {
            return;
        }
        self.sweep_all();
        self.refusal = None;
        let mut victims = std::mem::take(&mut self.victims);
        while is_short(self) && self.refusal.is_none() && !self.awaits_copies() {
            self.pressed = true;
            let mut cooled = 0;
            while cooled < COOLING_BATCH
                && !self.is_cooling_paused()
                && let Some(id) = self.policy.next_to_cool()
            {
                self.cool(id, false);
                cooled += 1;
            }
            let most_runs = if self.free_pages() > 0 { REPLENISHING_RUNS } else { usize::MAX };
            self.policy.choose(&mut victims, most_runs);
            if victims.is_empty() && cooled < COOLING_BATCH && !self.resume_cooling() {
                break;
            }
            for id in victims.drain(..) {
                if let Err(refusal) = self.evict(id) {
                    self.policy.activate(id, self.table[id].set, self.table[id].span.pages());
                    self.refusal = Some(refusal);
                }
            }
            if self.counts_shared_once() {
                self.update_capacity();
            }
        }
        self.victims = victims;
        self.is_stuck = is_short(self) && !self.is_cooling_paused() && !self.awaits_copies();
    }

    /// Drops a pooled run, or starts to write it.
    fn evict(&mut self, id: RunId) -> Result<(), NoRoom> {
        let Run { span, set, pristine, forked, .. } = self.table[id];
        if pristine {
            self.drop_run(id);
            return Ok(());
        }
        self.table.set_last_used(span, self.policy.since(id));
        let chunk = span.start.chunk();
        let usage = &self.region.shared(chunk).usage;
        // The run is out of the region, so whoever claims these pages later has not written them.
        let unused = span.mask() - usage.live();
        let mut fingerprints = [Fingerprint::default(); CHUNK_PAGES];
        let (mut dirty, empty) = self.compare(id, unused, &mut fingerprints);
        if let Some(marks) = self.bindings.marks(chunk) {
            marks.update(span.mask(), &fingerprints);
            dirty = dirty & marks.changed;
        }
        self.policy.record_eviction(set, span.pages(), dirty.count());
        if !(empty & self.table.stored(chunk)).is_empty() {
            self.table.forget(chunk, empty, &mut self.spill, self.scarce);
        }
        self.pack(id, span.mask() - empty - self.bindings.backed(chunk), &fingerprints);
        if dirty.is_empty() {
            self.drop_run(id);
            return Ok(());
        }
        let location = self.place(id, dirty)?;
        let (_, image) = self.table.with_image(id);
        dirty.positions().for_each(|position| image.record(position, fingerprints[position]));
        // Direct I/O pins its pages, and the kernel pins only a process's own copy.
        self.record_stored_copy(if forked { dirty.count() } else { 0 });
        self.store(id, dirty, location);
        Ok(())
    }

    /// Which pages of a pooled run have changed, and which need not be stored at all.
    ///
    /// Pagemap misses a write just before a move out or just after a move in, and counts one that
    /// was undone. So the fingerprint, taken now that no thread can reach the page, has the last word.
    fn compare(
        &mut self,
        id: RunId,
        unused: PageMask,
        fingerprints: &mut [Fingerprint],
    ) -> (PageMask, PageMask) {
        let (run, image) = self.table.with_image(id);
        let State::Pooled(frame) = &mut run.state else { unreachable!("victims are in the pool") };
        let (mut dirty, mut empty) = (PageMask::NONE, PageMask::NONE);
        for (index, position) in run.span.mask().positions().enumerate() {
            let page = frame.page(index);
            if unused.contains(position) || is_zero(page) {
                empty |= PageMask::page(position);
                continue;
            }
            fingerprints[position] = self.key.of(page);
            if image.fingerprint(position) != Some(fingerprints[position]) {
                dirty |= PageMask::page(position);
            }
        }
        (dirty, empty)
    }

    fn place(&mut self, id: RunId, dirty: PageMask) -> Result<Location, NoRoom> {
        let place = |engine: &mut Self| {
            let binding = engine.bindings.of(engine.table[id].span.start.chunk());
            engine.spill.place_in(
                binding.map(|binding| binding.origin.folder()),
                engine.table.with_image(id).1,
                dirty,
            )
        };
        place(self).or_else(|_| {
            if !std::mem::replace(&mut self.scarce, true) {
                self.shed_copies(id);
            }
            self.spill.trim_idle();
            place(self)
        })
    }

    /// Gives up the stored copies of pages that are in memory, except those of `victim`.
    fn shed_copies(&mut self, victim: RunId) {
        let kept = self.table[victim].span;
        for chunk in self.table.chunks() {
            let pages = self
                .table
                .select(chunk, |run| !run.pristine && !run.is_in_transit() && run.span != kept);
            self.table.forget(chunk, pages, &mut self.spill, true);
        }
    }

    /// Removes a pooled run whose contents are stored, or not needed.
    pub(super) fn drop_run(&mut self, id: RunId) {
        self.policy.remove(id);
        let mut run = self.table.remove(id);
        let (chunk, frame) = (run.span.start.chunk(), run.take_frame());
        match run.forked {
            true => self.share.unshare(run.span.bytes()),
            false => self.record_freed(run.span.pages()),
        }
        if self.table.present(chunk).is_empty() {
            self.bindings.vacate(chunk);
            if !frame.is_huge() {
                self.free_page_table(self.region.memory_of(chunk.whole()));
            }
        }
        if self.region.has_lent_pages.load(Relaxed) || run.forked {
            self.pool.release_full(frame);
        } else {
            self.pool.keep_spare(frame);
        }
        self.region.set_spilled(chunk, !self.table.stored(chunk).is_empty());
    }
}
