//! What the allocator frees, and what the program discards. It becomes a hole, or zeros.
#![allow(unsafe_code)]

use std::slice;
use std::sync::atomic::Ordering::Acquire;

use pagewell_store::{CHUNK_BYTES, CHUNK_PAGES, PageMask};
use rustix::mm::ProtFlags;

use super::Engine;
use super::homes::{Home, Piece};
use crate::sys::layout::Layout;
use crate::sys::memory::{Memory, system_page_bytes};
use crate::sys::slices::Slices;
use crate::units::Chunk;

/// Punching a hole holds up every fault in the file, so fewer freed pages wait for their chunk's turn.
const LEAST_PUNCHED_PAGES: usize = CHUNK_PAGES / 4;

impl Engine {
    pub(super) fn sweep_freed(&mut self) {
        self.freed.take_if(self.region, |_| true).into_iter().for_each(|chunk| self.sweep(chunk));
    }

    /// Discards all freed pages.
    pub fn sweep_all(&mut self) {
        self.homes.files.thaw();
        self.sweep_freed();
        self.measure_files();
    }

    /// Discards the freed pages of the chunks that have had many freed lately.
    pub(super) fn sweep_large(&mut self) {
        let is_worth_it =
            |chunk| self.region.shared(chunk).usage.freed().count() >= LEAST_PUNCHED_PAGES;
        self.freed
            .take_if(self.region, is_worth_it)
            .into_iter()
            .for_each(|chunk| self.sweep(chunk));
    }

    fn is_frozen(&self, home: Home) -> bool {
        home.file().is_some_and(|file| self.homes.files.is_frozen(file))
    }

    /// Whether a part of a chunk can be made to read as zeros without writing them.
    fn can_discard_parts(&mut self, home: Home) -> bool {
        home.file().is_none() || !self.is_frozen(home) && self.may_punch_parts()
    }

    /// Discards the freed pages of `chunk`, unless it has live ones too that cannot be parted from them.
    pub fn sweep(&mut self, chunk: Chunk) {
        let (usage, home) = (&self.region.shared(chunk).usage, self.homes.of(chunk));
        let (freed, is_free) = (usage.freed(), usage.live().is_empty());
        if freed.is_empty()
            || self.region.is_surrendered(chunk)
            || !is_free && !self.can_discard_parts(home)
        {
            return;
        }
        let taken = usage.begin_drop(if is_free { PageMask::ALL } else { freed });
        // SAFETY: the program has no use for these pages, and cannot claim them until we are done.
        let discarded = unsafe {
            if taken == PageMask::ALL && !matches!(home, Home::Shared(_)) {
                self.place_in_memory(chunk.whole(), false, &Layout::default());
            }
            !self.is_frozen(self.homes.of(chunk))
                && taken.stretches().all(|positions| {
                    self.discard(
                        self.homes.first_piece(self.region.memory_of(chunk.span(positions))),
                    )
                })
        };
        usage.end_drop(taken, discarded);
    }

    /// Makes a piece whose file is not frozen read as zeros. Returns whether it could.
    ///
    /// # Safety
    ///
    /// Nothing needs its contents.
    unsafe fn discard(&mut self, piece: Piece) -> bool {
        piece.home.file().inspect(|&file| self.homes.files.punch(file, piece.range()));
        self.region.span_of(piece.memory).chunks().for_each(|chunk| self.homes.unseal(chunk));
        // SAFETY: the caller gives the contents up.
        let is_done =
            matches!(piece.home, Home::Shared(_)) || unsafe { piece.memory.discard() }.is_ok();
        for chunk in self.region.span_of(piece.memory).chunks().filter(|_| is_done) {
            let Some(id) = self.table.find(chunk) else { continue };
            let start = self.memory_of(chunk).address;
            let gone = Slices::of_system_pages(|index| {
                piece.memory.contains(start + index * system_page_bytes())
            });
            if gone == Slices::ALL {
                self.forget(chunk);
                continue;
            }
            self.update(id, |entry| {
                (entry.cached, entry.mapped, entry.anonymous) =
                    (entry.cached - gone, entry.mapped - gone, entry.anonymous - gone);
                entry.stored -= gone.pages();
            });
        }
        is_done
    }

    /// Makes whole system pages read as zeros. Returns whether it could.
    ///
    /// # Safety
    ///
    /// Nothing needs their contents.
    pub unsafe fn clear(&mut self, mut left: Memory) -> bool {
        self.homes.files.thaw();
        if self.region.has_lent_pages.load(Acquire) {
            // Clearing a part of a chunk writes zeros into its pages, where a pipe would see them.
            for border in [left.address, left.end()].into_iter().filter(|at| at % CHUNK_BYTES != 0)
            {
                self.detach(self.region.page_at(border).block(1));
            }
            self.open_gate();
        }
        let mut is_done = true;
        while left.bytes > 0 {
            // The parts of chunks at the two ends are taken alone.
            let bytes = match left.address % CHUNK_BYTES {
                0 if left.bytes >= CHUNK_BYTES => left.bytes - left.bytes % CHUNK_BYTES,
                offset => left.bytes.min(CHUNK_BYTES - offset),
            };
            let piece = self.homes.first_piece(left.part(0, bytes));
            left = left.after(piece.memory.bytes);
            let can_discard = if bytes < CHUNK_BYTES {
                self.can_discard_parts(piece.home)
            } else {
                !self.is_frozen(piece.home)
            };
            // SAFETY: the caller gives the contents up.
            is_done &= unsafe {
                if can_discard {
                    self.discard(piece)
                } else {
                    self.clear_without_hole(piece.memory)
                }
            };
        }
        is_done
    }

    /// The file keeps its old bytes. So whole chunks become anonymous, and the rest is overwritten.
    ///
    /// # Safety
    ///
    /// As for [`Engine::clear`].
    unsafe fn clear_without_hole(&mut self, memory: Memory) -> bool {
        self.open_gate();
        let _steady = self.region.access.hold_steady();
        let is_plain = memory == memory.whole_pages() && self.region.is_plain(memory);
        let Some(layout) = is_plain.then(Layout::default).or_else(|| self.layout()) else {
            return false;
        };
        let mut is_done = true;
        for chunk in self.region.span_of(memory).chunks() {
            let part = self.memory_of(chunk).overlap(memory).expect("it touches the chunk");
            // SAFETY: the caller gives the contents up, and the access is the same afterwards.
            unsafe {
                if part.bytes == CHUNK_BYTES {
                    self.place_in_memory(chunk.whole(), true, &layout);
                    continue;
                }
                for area in layout.areas(part) {
                    let needed = area.access | ProtFlags::READ | ProtFlags::WRITE;
                    is_done &= needed == area.access || area.memory.protect(needed).is_ok();
                    if is_done {
                        overwrite(area.memory);
                    }
                    is_done &= needed == area.access || area.memory.protect(area.access).is_ok();
                }
            }
        }
        is_done
    }
}

/// Writes zeros where there are none, since each page that is written takes memory.
///
/// # Safety
///
/// It is readable and writable, and nothing uses it meanwhile.
unsafe fn overwrite(memory: Memory) {
    // SAFETY: the caller vouches for it.
    let bytes = unsafe { slice::from_raw_parts_mut(memory.pointer(), memory.bytes) };
    bytes
        .chunks_mut(system_page_bytes())
        .filter(|page| !pagewell_store::is_zero(page))
        .for_each(|page| page.fill(0));
}
