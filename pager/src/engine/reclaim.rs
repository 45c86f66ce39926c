//! What the allocator frees or moves. None of it is read or written.
#![allow(unsafe_code)]

use std::sync::atomic::Ordering::Relaxed;

use pagewell_store::{CHUNK_PAGES, PAGE_BYTES, PageMask};

use super::Engine;
use super::run::{Intent, Run, State};
use crate::policy::RunId;
use crate::sys::memory::Memory;
use crate::units::{Chunk, Page, Span};

impl Engine {
    /// Discards all freed pages.
    pub fn sweep_all(&mut self) {
        self.freed.take_if(self.region, |_| true).into_iter().for_each(|chunk| self.sweep(chunk));
    }

    /// Discards the freed pages of `chunk`, except those in transit or beside live ones in a huge page.
    pub fn sweep(&mut self, chunk: Chunk) {
        let usage = &self.region.shared(chunk).usage;
        let freed = usage.freed();
        if freed.is_empty() || self.region.is_surrendered(chunk) {
            return;
        }
        let in_transit = self.table.select(chunk, |run| run.is_in_transit());
        if !(freed & in_transit).is_empty() {
            self.region.list_freed(chunk);
        }
        let is_huge = !self
            .table
            .select(chunk, |run| matches!(run.state, State::Mapped { huge: true, .. }))
            .is_empty();
        let wanted = match usage.live().is_empty() {
            true => PageMask::ALL,
            false if is_huge => return,
            false => freed,
        };
        let taken = usage.begin_drop(wanted - in_transit);
        let discarded = (!is_huge || taken == PageMask::ALL) && self.discard(chunk, taken);
        usage.end_drop(taken, discarded);
    }

    /// Makes `pages` read as zeros. None may be in transit or in use, nor a part of a huge page.
    fn discard(&mut self, chunk: Chunk, pages: PageMask) -> bool {
        for positions in (pages & self.table.select(chunk, |run| run.is_mapped())).stretches() {
            // SAFETY: the program has no use for these pages, and cannot claim them until we are done.
            if unsafe { self.region.memory_of(chunk.span(positions)).discard() }.is_err() {
                return false;
            }
        }
        self.table.forget(chunk, pages, &mut self.spill, self.scarce);
        self.bindings.discard(chunk, pages);
        for positions in pages.stretches() {
            let mut left = PageMask::range(positions.clone());
            while let Some(id) = self.table.next_run(chunk, &mut left) {
                let id = self.isolate(id, chunk.span(positions.clone()));
                if self.table[id].is_mapped() {
                    self.policy.remove(id);
                    let Run { span, forked, .. } = self.table.remove(id);
                    self.share.unshare(if forked { span.bytes() } else { 0 });
                } else {
                    self.drop_run(id);
                }
            }
        }
        self.region.set_spilled(chunk, !self.table.stored(chunk).is_empty());
        true
    }

    /// Makes whole system pages that the program owns read as zeros. Returns whether it could.
    pub fn clear(&mut self, memory: Memory) -> bool {
        let (mut left, mut is_done) = (memory, true);
        while left.bytes > 0 {
            let (page, offset) = (self.region.page_at(left.address), left.address % PAGE_BYTES);
            let chunk = page.chunk();
            if !self.table.select(chunk, Run::is_in_transit).is_empty() {
                self.settle();
            }
            let whole_pages = if offset == 0 {
                (left.bytes / PAGE_BYTES).min(CHUNK_PAGES - page.position())
            } else {
                0
            };
            let bytes = if whole_pages > 0 {
                whole_pages * PAGE_BYTES
            } else {
                left.bytes.min(PAGE_BYTES - offset)
            };
            let is_huge =
                |id: &RunId| matches!(self.table[*id].state, State::Mapped { huge: true, .. });
            let is_free_to_cut = !self.region.is_surrendered(chunk)
                && (whole_pages == CHUNK_PAGES
                    || self.table.run_at(page).filter(is_huge).is_none_or(|id| self.break_up(id)));
            is_done &= match (is_free_to_cut, whole_pages) {
                (true, 1..) => self.discard(chunk, Span::new(page, whole_pages).mask()),
                (true, 0) => self.clear_part(page, left.part(0, bytes)),
                // SAFETY: the program gives the contents up, and a hole in a mapped run means zeros.
                (false, _) => unsafe { left.part(0, bytes).discard() }.is_ok(),
            };
            left = left.after(bytes);
        }
        is_done
    }

    fn clear_part(&mut self, page: Page, part: Memory) -> bool {
        if self.table.run_at(page).is_none() && self.kept(page.chunk()).contains(page.position()) {
            self.load(page.block(1), self.region.set_of(page.chunk()), None);
            self.settle();
        }
        let Some(id) = self.table.run_at(page) else { return true };
        let run = &mut self.table[id];
        run.pristine = false;
        let State::Pooled(frame) = &run.state else {
            // SAFETY: the program gives the contents up, and a hole in a mapped run means zeros.
            return unsafe { part.discard() }.is_ok();
        };
        let offset = part.address - self.region.memory_of(run.span).address;
        // SAFETY: the frame is this run's alone, and the part lies in it.
        unsafe { frame.memory().part(offset, part.bytes).pointer().write_bytes(0, part.bytes) };
        true
    }

    /// Gives the contents of the whole chunks of `from` to those at `to`. The caller owns both.
    ///
    /// Returns false if some page cannot move. Then `from` is as it was.
    pub fn relocate(&mut self, from: Span, to: Page) -> bool {
        self.settle();
        let targets = Span::new(to, from.pages()).parts();
        let pairs = from.parts().zip(targets).map(|((from, _), (to, _))| (from, to));
        let mut moves = Vec::new();
        for (from, to) in pairs {
            if self.region.is_surrendered(from) || self.region.is_surrendered(to) {
                return false;
            }
            let mapped = self.table.select(from, |run| run.is_mapped());
            let mut left = mapped;
            while let Some(id) = self.table.next_run(from, &mut left) {
                if !self.cool(id, false) {
                    return false;
                }
            }
            if !self.discard(to, PageMask::ALL) {
                return false;
            }
            moves.push((from, to, mapped));
        }
        if let Some(binding) = self.bindings.of_mut(from.start.chunk()) {
            binding.start = to.chunk();
        }
        for (from, to, mut mapped) in moves {
            self.table.rename(from, to);
            self.region
                .shared(to)
                .spilled
                .store(self.region.shared(from).spilled.swap(false, Relaxed), Relaxed);
            while let Some(id) = self.table.next_run(to, &mut mapped) {
                self.map(id, Intent::Write);
            }
        }
        true
    }
}
