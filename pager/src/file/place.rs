//! Gives a home to chunks that the allocator is about to use, and moves blocks.
//!
//! A part of the budget stays ordinary memory. A program that needs no more never touches the disk,
//! and forks as it does without Pagewell.
#![allow(unsafe_code)]

use std::sync::atomic::Ordering::Acquire;
use std::time::Instant;

use pagewell_store::{CHUNK_BYTES, PAGE_BYTES, PageMask};

use super::Engine;
use super::homes::{Home, cannot_map};
use super::table::Stage;
use crate::sys::layout::Layout;
use crate::units::{Chunk, Page, Span};

impl Engine {
    /// How many more bytes can be ordinary memory, if the tree has this many quarters of the budget so.
    fn allowance_bytes(&self, quarters: usize) -> usize {
        (self.share.budget_bytes() / 4 * quarters)
            .saturating_sub(self.homes.counted_bytes() + self.share.others_bytes())
    }

    pub(super) fn can_use_files(&self) -> bool {
        self.crew.is_some() && !self.region.is_all_locked.load(Acquire)
    }

    /// What can be ordinary memory once the files have no more room.
    fn last_resort_bytes(&self) -> usize {
        self.allowance_bytes(3)
    }

    /// How many more pages memory and the files could hold between them.
    pub fn room_pages(&self) -> usize {
        (self.homes.files.room_bytes() + self.last_resort_bytes()) / PAGE_BYTES
    }

    /// Brings [`Engine::room_pages`] up to date. The next round deals with an overdraft.
    pub fn look_at_room(&mut self) {
        let _ = self.homes.files.measure();
    }

    /// Takes over a region that has been in use without a pager.
    pub fn attach(&mut self) {
        self.share.measure(self.burden());
        self.update_capacity();
        let (free, used): (Vec<Chunk>, _) =
            self.chunks().partition(|&chunk| self.region.shared(chunk).usage.live().is_empty());
        used.into_iter()
            .for_each(|chunk| self.homes.set(chunk, Home::Anonymous { is_counted: true }));
        // Some of the free ones are in segments already, and will not be placed.
        if !self.can_use_files() || free.len() * CHUNK_BYTES <= self.allowance_bytes(1) {
            return;
        }
        for chunk in free {
            let usage = &self.region.shared(chunk).usage;
            let taken = usage.begin_drop(PageMask::ALL);
            if taken == PageMask::ALL {
                // SAFETY: no page of it is claimed, or can be.
                unsafe { self.place_in_files(chunk.whole()) };
            }
            usage.end_drop(taken, self.homes.of(chunk).file().is_some());
        }
    }

    /// Gives a home to the whole chunks of `span`.
    ///
    /// # Safety
    ///
    /// No page of them is claimed, or will be meanwhile.
    pub unsafe fn place(&mut self, span: Span) {
        self.renew_if_due(self.region.set_of(span.start.chunk()));
        self.update_capacity();
        let is_anonymous = |chunk| matches!(self.homes.of(chunk), Home::Anonymous { .. });
        let reused: Vec<Chunk> = span.chunks().filter(|&chunk| is_anonymous(chunk)).collect();
        reused.into_iter().for_each(|chunk| self.homes.set(chunk, Home::UNUSED));
        // Changes are found only in chunks that have a file.
        let has_origin = self.origin_chunks.contains_key(&self.region.set_of(span.start.chunk()).0);
        let anonymous_bytes = match span.bytes() {
            _ if has_origin && self.can_use_files() => 0,
            all if !self.can_use_files() || all <= self.allowance_bytes(1) => all,
            all => all.saturating_sub(self.homes.files.room_bytes()).min(self.last_resort_bytes()),
        };
        let middle = span.start + anonymous_bytes.next_multiple_of(CHUNK_BYTES) / PAGE_BYTES;
        // SAFETY: the caller vouches for the chunks.
        unsafe {
            self.place_in_memory(Span { end: middle, ..span }, true, &Layout::default());
            self.place_in_files(Span { start: middle, ..span });
        }
    }

    /// Makes whole chunks anonymous. Those that were not read as zeros then.
    ///
    /// # Safety
    ///
    /// Nothing needs their contents.
    pub(super) unsafe fn place_in_memory(&mut self, span: Span, is_counted: bool, layout: &Layout) {
        for chunk in span.chunks() {
            if self.homes.of(chunk).file().is_some() {
                let piece = self.homes.first_piece(self.memory_of(chunk));
                // SAFETY: the caller gives the contents up.
                unsafe { self.homes.map(piece.at(Home::UNUSED), layout, Default::default()) };
                self.abandon(chunk);
            }
            self.homes.set(chunk, Home::Anonymous { is_counted });
        }
    }

    /// Forgets a chunk that is no longer mapped from its file, and what the page cache has of that.
    pub(super) fn abandon(&mut self, chunk: Chunk) {
        if let (Home::Private(_), Some((cache, range))) =
            (self.homes.of(chunk), self.homes.locate(chunk))
        {
            cache.forget(range);
        }
        self.forget(chunk);
    }

    /// Maps whole chunks from a file, as far as one can be had. Those that move read as zeros then.
    ///
    /// # Safety
    ///
    /// Nothing needs their contents.
    pub(super) unsafe fn place_in_files(&mut self, span: Span) {
        let mut moved = Vec::new();
        for chunk in span.chunks().filter(|&chunk| !self.region.is_surrendered(chunk)) {
            if let Home::Shared(_) = self.homes.of(chunk) {
                continue;
            }
            // SAFETY: the caller gives the contents up. Its old file may be the one that it gets.
            unsafe { self.place_in_memory(chunk.whole(), false, &Layout::default()) };
            match self.homes.files.deal(self.homes.offset_of(chunk)) {
                Ok(file) => {
                    self.forget(chunk);
                    self.homes.set(chunk, Home::Shared(file));
                    moved.push(chunk);
                }
                Err(_) => self.homes.set(chunk, Home::Anonymous { is_counted: true }),
            }
        }
        let Some(first) = span.chunks().next() else { return };
        let reach = self.reach_of(first);
        for row in Span::rows(&moved) {
            // SAFETY: as above.
            self.homes
                .pieces(self.region.memory_of(row))
                .for_each(|piece| unsafe { self.homes.map(piece, &Layout::default(), reach) });
        }
        self.homes
            .pieces(self.region.memory_of(span))
            .filter(|piece| piece.home.file().is_some())
            .for_each(|piece| reach.apply(piece.memory));
        self.pace.record_activity(Instant::now());
    }

    /// Gives the contents of the whole chunks of `from` to those at `to`. Returns whether it could.
    ///
    /// # Safety
    ///
    /// The caller owns both, and nothing uses them meanwhile.
    pub unsafe fn relocate(&mut self, from: Span, to: Page) -> bool {
        let pairs = || from.chunks().zip(Span::new(to, from.pages()).chunks());
        if pairs()
            .any(|(from, to)| self.region.is_surrendered(from) || self.region.is_surrendered(to))
        {
            return false;
        }
        for (from, to) in pairs() {
            let (source, target) = (self.memory_of(from), self.memory_of(to));
            let (piece, reach, plain) =
                (self.homes.first_piece(source), self.reach_of(from), Layout::default());
            // SAFETY: the caller vouches for both.
            unsafe {
                if let Home::Shared(_) = piece.home {
                    self.homes.map(piece.moved_to(target), &plain, reach);
                } else if let Ok(pages) = source.take_pages() {
                    // In one step, a failure could leave a gap at the target, for another thread to map.
                    pages.move_to(target.address).unwrap_or_else(|error| cannot_map(error));
                } else {
                    // The program's advice has cut the kernel's mapping in two, or the kernel is old.
                    target.pointer().copy_from_nonoverlapping(source.pointer(), CHUNK_BYTES);
                    self.advance();
                    continue;
                }
                self.homes.map(piece.at(Home::UNUSED), &plain, reach);
            }
            self.abandon(to);
            self.homes.hand_over(from, to);
            if let Some(id) = self.table.find(from) {
                self.table.rename(id, to);
                self.region.set_spilled(to, !self.table[id].stored.is_empty());
                self.table.edit(id, |entry| entry.mapped = Default::default());
                if matches!(self.table[id].stage, Stage::Leaving | Stage::Waiting) {
                    self.activate(id);
                }
            }
            self.forget(from);
        }
        true
    }
}
