//! Pages that a fork has shared. A write copies one, and so does cooling or storing it.
//!
//! While the tree has room they count in full for each process, and the kernel copies them unseen.
//! Otherwise they count once, and are write-protected, so that a copy waits for room as a fault does.
#![forbid(unsafe_code)]

use pagewell_store::{CHUNK_PAGES, PageMask};

use super::Engine;
use super::run::{Run, State};
use crate::sys::memory::Memory;
use crate::sys::report::{Reason, fatal};
use crate::sys::uffd::Fault;
use crate::units::{Page, Span};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Counting {
    #[default]
    NothingShared,
    InFull,
    Once,
}

#[derive(Default)]
pub struct Sharing {
    counting: Counting,
    /// What was copied for the last write. A write next to it gets twice as much.
    last_copy: Option<Span>,
    /// What cooling has copied, less what has left since. A cooled run may well be used again.
    cooled_pages: usize,
    /// What storing has copied since the disk last had nothing to write.
    stored_pages: usize,
}

impl Engine {
    /// Call it before a fork.
    pub(super) fn begin_sharing(&mut self) {
        self.table.runs_mut().for_each(|run| run.forked = true);
        let counts_once =
            self.sharing.counting == Counting::Once || self.share.is_crowded(self.burden(), 2);
        self.sharing.counting = if counts_once { Counting::Once } else { Counting::InFull };
        if counts_once {
            self.share.halve(self.burden());
        }
    }

    /// Protects what counts once. Both sides call it after a fork.
    pub(super) fn guard_shared(&mut self) {
        if self.sharing.counting == Counting::Once {
            self.stop_tracking();
            // If the kernel will not, the budget is held only once the copies have been noticed.
            self.region.own_pieces().for_each(|piece| _ = self.kernel.uffd.protect(piece));
        }
    }

    pub(super) fn stop_tracking(&mut self) {
        self.bindings.unseal();
        for run in self.table.runs_mut() {
            if let State::Mapped { tracked, .. } = &mut run.state {
                *tracked = false;
            }
        }
    }

    pub(super) fn review_sharing(&mut self) {
        match self.sharing.counting {
            Counting::InFull if !self.holding && self.share.is_crowded(self.burden(), 1) => {
                self.share.discount_shared(self.burden());
                self.sharing.counting = Counting::Once;
                if self.share.has_discount() {
                    self.guard_shared();
                }
            }
            Counting::Once if !self.holding && !self.share.has_discount() => {
                self.sharing = Sharing::default();
                self.stop_tracking();
                self.table.runs_mut().for_each(|run| run.forked = false);
                self.region.own_pieces().for_each(|piece| _ = self.kernel.uffd.unprotect(piece));
            }
            _ => {}
        }
    }

    /// Whether giving pages up, or copying them, changes the capacity.
    pub(super) fn counts_shared_once(&self) -> bool {
        self.sharing.counting == Counting::Once
    }

    pub(super) fn record_cooled_copy(&mut self, pages: usize) {
        self.sharing.cooled_pages += if self.counts_shared_once() { pages } else { 0 };
    }

    pub(super) fn record_stored_copy(&mut self, pages: usize) {
        self.sharing.stored_pages += if self.counts_shared_once() { pages } else { 0 };
    }

    /// Takes in that `pages` of this process's own have left.
    pub(super) fn record_freed(&mut self, pages: usize) {
        self.sharing.cooled_pages = self.sharing.cooled_pages.saturating_sub(pages);
    }

    /// Whether cooling has to pause until as much has left as it has copied.
    pub(super) fn is_cooling_paused(&self) -> bool {
        self.sharing.cooled_pages >= CHUNK_PAGES
    }

    /// Call it when nothing can leave. Returns whether more can be cooled now.
    pub(super) fn resume_cooling(&mut self) -> bool {
        self.is_cooling_paused()
            && self.writing_pages == 0
            && std::mem::take(&mut self.sharing.cooled_pages) > 0
    }

    /// Whether all eviction has to pause until its copies are written.
    pub(super) fn awaits_copies(&mut self) -> bool {
        if self.writing_pages == 0 {
            self.sharing.stored_pages = 0;
        }
        self.sharing.stored_pages >= CHUNK_PAGES
    }

    /// The pages of `block` that mapping would copy. In an overdraft also those that cooling may have
    /// copied, or a writer that follows the cooling would never have to wait for room.
    pub(super) fn shared_frames(&self, block: Span) -> PageMask {
        let is_overdrawn = self.free_pages() < -(CHUNK_PAGES as isize);
        let is_shared = |run: &Run| (run.forked || is_overdrawn) && !run.is_mapped();
        match self.counts_shared_once() {
            true => block.mask() & self.table.select(block.start.chunk(), is_shared),
            false => PageMask::NONE,
        }
    }

    /// What to copy for a write to the protected `page`. Nothing if that can go ahead at once.
    pub(super) fn plan_copy(&mut self, page: Page) -> Option<Span> {
        let run = &self.table[self.table.run_at(page)?];
        (self.counts_shared_once() && run.forked && run.is_mapped()).then_some(())?;
        let follows = |last: &Span| last.end == page || last.start == page + 1;
        let pages = self.sharing.last_copy.filter(follows).map_or(1, |last| 2 * last.pages());
        let block = page.block(pages.min(CHUNK_PAGES));
        self.sharing.last_copy = Some(block);
        Some(self.regular_part(block, page))
    }

    /// Makes what is mapped of `block` this process's own, and lets the writer of `page` go on.
    pub(super) fn copy_shared(&mut self, block: Span, page: Page) {
        let shared = self.table.select(page.chunk(), |run| run.forked && run.is_mapped());
        for positions in (shared & block.mask()).stretches() {
            let memory = self.region.memory_of(page.chunk().span(positions));
            self.make_exclusive(memory);
            self.share.unshare(memory.bytes);
        }
        self.allow_writes(self.region.memory_of(page.block(1)));
        self.update_capacity();
    }

    /// Lets a write go on that needs no room. It changes nothing that a fork copies.
    pub fn pass_write(&self, fault: Fault) {
        let page = self.region.page_at(fault.address);
        let tracked = self.table.run_at(page).map(|id| &self.table[id]).filter(|run| !run.forked);
        if !self.region.is_surrendered(page.chunk()) {
            self.allow_writes(self.region.memory_of(tracked.map_or(page.block(1), |run| run.span)));
        }
    }

    fn allow_writes(&self, memory: Memory) {
        if let Err(error) = self.kernel.uffd.unprotect(memory) {
            fatal(format_args!(
                "a page of the heap cannot be made writable ({}): the program may have unmapped it",
                Reason(error)
            ));
        }
        self.kernel.uffd.wake(memory);
    }
}
