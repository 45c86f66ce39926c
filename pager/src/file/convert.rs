//! Moves chunks that are in use between memory and a file.
//!
//! Copying a chunk and mapping the copy are two steps, and a write between them would be lost. The
//! kernel has no way to make such a write wait, so all of the program's threads stand still.
#![allow(unsafe_code)]

use std::slice;
use std::time::{Duration, Instant};

use pagewell_store::spill::NoRoom;
use pagewell_store::{CHUNK_BYTES, PAGE_BYTES, PageMask, is_zero};
use rustix::io::Errno;
use rustix::mm::ProtFlags;

use super::Engine;
use super::files::FileId;
use super::homes::{Home, cannot_map};
use super::reach::Reach;
use super::table::Stage;
use crate::policy::RunId;
use crate::sys::crew::Crew;
use crate::sys::gate::{self, Stopped};
use crate::sys::layout::Layout;
use crate::sys::memory::{Memory, system_page_bytes};
use crate::sys::opened::Opened;
use crate::sys::report::fatal;
use crate::sys::slices::Slices;
use crate::units::{Chunk, Span};

/// A stop interrupts the threads that sleep, so with several threads it waits until this share of
/// the capacity has to leave. That is more than a program that never forks has as ordinary memory.
const STOP_DIVISOR: usize = 3;
const LEAST_STOP_BYTES: usize = 12 << 20;
/// The pause after a stop that has failed.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// When the files are full, this much more than the capacity may be ordinary memory.
const MOST_OVERDRAFT_BYTES: usize = 16 << 20;

impl Engine {
    pub(super) fn wait_for_stop(&mut self, id: RunId) {
        if self.waiting.is_empty() {
            self.pace.is_alone = self.crew.as_mut().is_some_and(Crew::is_alone);
        }
        self.unlist(id, Stage::Waiting);
        self.waiting.push(self.table[id].chunk);
    }

    pub(super) fn wants_stop(&self, now: Instant) -> bool {
        let least = if self.pace.is_alone {
            1
        } else {
            (self.capacity_bytes() / STOP_DIVISOR).max(LEAST_STOP_BYTES)
        };
        self.pressed && self.table.totals().waiting >= least && now >= self.pace.next_stop
    }

    /// The layout, unless the kernel can write to the program's memory while that stands still.
    pub(super) fn layout_if_quiet(&mut self) -> Option<Layout> {
        let layout = self.layout().filter(|layout| !layout.has_background_io)?;
        let has_pins = self.share.pagemap.status("VmPin:") != Some(0);
        // A ring that lies in the program's own memory is not among the mappings.
        (!has_pins && !self.crew.as_mut()?.has_open(Opened::Ring)).then_some(layout)
    }

    /// Stops the program, unless something could still write to its memory then.
    fn stop(&mut self, now: Instant) -> Option<(Stopped, Layout)> {
        if !self.pace.is_alone {
            // Finding that out first interrupts nobody.
            self.layout_if_quiet()?;
        }
        self.shut_gate(now);
        let stopped = self.crew.as_mut()?.stop()?;
        let layout = self.layout_if_quiet()?;
        Some((stopped, layout))
    }

    /// Lets the waiting chunks leave, once a thread has come to the gate. So a program that sleeps
    /// is left alone.
    pub(super) fn convert_waiting(&mut self, now: Instant) {
        if !self.wants_stop(now) || gate::waiting() == 0 {
            return;
        }
        let Some((stopped, layout)) = self.stop(now) else {
            self.pace.next_stop = Instant::now() + RETRY_INTERVAL;
            return;
        };
        self.homes.files.thaw();
        let mut refusal = None;
        for chunk in std::mem::take(&mut self.waiting) {
            self.look(chunk, now);
            let Some(id) =
                self.table.find(chunk).filter(|&id| self.table[id].stage == Stage::Waiting)
            else {
                continue;
            };
            if self.policy.attributes(self.region.set_of(chunk)).pinned {
                self.activate(id);
                continue;
            }
            match self.release(chunk, &stopped, &layout) {
                Ok(true) if self.table[id].stage == Stage::Absent => {}
                Ok(true) => self.start_leaving(id, now),
                Ok(false) => self.activate(id),
                Err(error) => {
                    refusal = Some(error);
                    self.waiting.push(chunk);
                }
            }
            self.finish_leaving(now);
        }
        // This spares the program further stops for all that no other process reads any more.
        for chunk in self.chunks() {
            if let Home::Private(file) = self.homes.of(chunk)
                && !self.homes.files.is_frozen(file)
                && self.region.is_in_use(chunk)
                && !self.homes.is_sealed(chunk)
            {
                self.look(chunk, now);
                let _ = self.share_chunk(chunk, &stopped, &layout);
            }
        }
        self.homes.files.measure().ok();
        match refusal {
            // The program has lost the right to make a file. It gets a warning about the budget.
            Some(NoRoom::Folder(_)) => self.pace.next_stop = Instant::now() + RETRY_INTERVAL,
            Some(refusal)
                if self.table.totals().anonymous > self.capacity_bytes() + MOST_OVERDRAFT_BYTES =>
            {
                fatal(format_args!("out of memory: {refusal}"))
            }
            Some(_) => self.pace.next_stop = Instant::now() + RETRY_INTERVAL / 50,
            None => {}
        }
    }

    /// Unmaps a chunk, after moving what has been written to a file. Returns whether it could.
    fn release(
        &mut self,
        chunk: Chunk,
        stopped: &Stopped,
        layout: &Layout,
    ) -> Result<bool, NoRoom> {
        let memory = self.memory_of(chunk);
        let is_unchanged = || self.survey(chunk).is_some_and(|seen| seen.anonymous.is_empty());
        // SAFETY: the file has all of its contents, and no thread can change them.
        let unmap = || is_unchanged() && unsafe { memory.unmap_pages() }.is_ok();
        if matches!(self.homes.of(chunk), Home::Private(_))
            && stopped.with_chunk(memory, unmap) == Some(true)
        {
            let id = self.table.find_or_insert(chunk);
            self.update(id, |entry| entry.mapped = Slices::NONE);
            return Ok(true);
        }
        self.share_chunk(chunk, stopped, layout)
    }

    /// Gives a chunk a shared home with the same contents. Returns false if it has to stay as it is.
    fn share_chunk(
        &mut self,
        chunk: Chunk,
        stopped: &Stopped,
        layout: &Layout,
    ) -> Result<bool, NoRoom> {
        let (memory, old) = (self.memory_of(chunk), self.homes.of(chunk));
        if layout.areas(memory).any(|area| area.is_locked || area.access.contains(ProtFlags::EXEC))
            || matches!(old, Home::Shared(_))
        {
            return Ok(false);
        }
        let (offset, reach) = (self.homes.offset_of(chunk), self.reach_of(chunk));
        let own = old.file().filter(|&file| !self.homes.files.is_frozen(file));
        if own.is_none()
            && self.homes.files.measure().is_err() | (self.homes.files.room_bytes() < CHUNK_BYTES)
        {
            return Err(self.homes.files.refusal());
        }
        let file = own.map_or_else(|| self.homes.files.deal(offset), Ok)?;
        let piece = self.homes.first_piece(memory).at(Home::Shared(file));
        let written = stopped.with_chunk(memory, || {
            // SAFETY: no thread can change the chunk, and the file has all of it when it is mapped.
            unsafe {
                let written =
                    with_read_access(memory, layout, || self.write_out(chunk, file, own.is_some()));
                written.inspect(|_| self.homes.map(piece, layout, reach))
            }
        });
        let written = match written {
            None => return Ok(false),
            Some(Ok(written)) => written,
            Some(Err(error)) => {
                if own.is_none() {
                    self.homes.files.punch(file, piece.range());
                }
                self.homes.files.insist(
                    file,
                    if matches!(error, Errno::NOSPC | Errno::DQUOT) { Ok(()) } else { Err(error) },
                );
                return Err(self.homes.files.refusal());
            }
        };
        if let (None, Some((cache, range))) = (own, self.homes.locate(chunk)) {
            cache.forget(range);
        }
        self.homes.set(chunk, Home::Shared(file));
        if let Some(id) = self.table.find(chunk) {
            self.share.unshare(self.table[id].anonymous.bytes());
            self.update(id, |entry| {
                entry.cached = if own.is_some() { entry.cached | written } else { written };
                (entry.mapped, entry.anonymous, entry.is_forked) =
                    (Slices::NONE, Slices::NONE, false);
            });
        }
        Ok(true)
    }

    /// Copies to `file` what it lacks of a chunk, and returns that. It lacks all, or only what the
    /// program has written if it is the chunk's `own`.
    ///
    /// # Safety
    ///
    /// The chunk is readable, and nothing changes it meanwhile.
    pub(super) unsafe fn write_out(
        &self,
        chunk: Chunk,
        file: FileId,
        own: bool,
    ) -> Result<Slices, Errno> {
        let (memory, step) = (self.memory_of(chunk), system_page_bytes());
        let anonymous = self.survey(chunk).ok_or(Errno::IO)?.anonymous;
        let lacking = match self.homes.of(chunk) {
            _ if own => anonymous,
            // SAFETY: the caller vouches for the chunk.
            Home::Private(_) => unsafe { self.contents(chunk, PageMask::ALL) },
            // SAFETY: as above.
            _ => unsafe { self.contents(chunk, anonymous.pages()) },
        };
        let (cache, offset) =
            (self.homes.files.cache(file).ok_or(Errno::BADF)?, self.homes.offset_of(chunk));
        let mut start = 0;
        while start < CHUNK_BYTES {
            let bytes = (start..CHUNK_BYTES)
                .step_by(step)
                .take_while(|&at| lacking.touches(at..at + step))
                .count()
                * step;
            cache.write(memory.part(start, bytes), offset + start as u64)?;
            start += bytes + step;
        }
        Ok(lacking)
    }

    /// Those of `pages` of a chunk that are claimed, and are not zeros.
    ///
    /// # Safety
    ///
    /// As for [`Engine::write_out`].
    unsafe fn contents(&self, chunk: Chunk, pages: PageMask) -> Slices {
        let (memory, pages) =
            (self.memory_of(chunk), pages & self.region.shared(chunk).usage.live());
        if self.homes.of(chunk).file().is_some() && !pages.is_empty() {
            // This mapping is about to be replaced.
            Reach::Chunk.apply(memory);
        }
        // SAFETY: the caller vouches for the chunk.
        let page = |position: usize| unsafe {
            slice::from_raw_parts(memory.pointer().add(position * PAGE_BYTES), PAGE_BYTES)
        };
        Slices::of_pages(
            pages
                .positions()
                .filter(|&position| !is_zero(page(position)))
                .fold(PageMask::NONE, |all, position| all | PageMask::page(position)),
        )
    }

    /// Makes the chunks that `span` touches ordinary memory with the same contents. Returns whether it could.
    pub fn detach(&mut self, span: Span) -> bool {
        let chunks: Vec<Chunk> =
            span.chunks().filter(|&chunk| self.homes.of(chunk).file().is_some()).collect();
        if chunks.is_empty() {
            return true;
        }
        let now = Instant::now();
        self.open_gate();
        let _steady = self.region.access.hold_steady();
        let Some(mut layout) = self.layout() else { return false };
        let is_writable = |chunk: &Chunk| {
            layout.areas(self.memory_of(*chunk)).any(|area| area.access.contains(ProtFlags::WRITE))
        };
        let mut stopped = None;
        if chunks.iter().any(is_writable) {
            let Some(stop) = self.stop(now) else { return false };
            (stopped, layout) = (Some(stop.0), stop.1);
        }
        chunks.into_iter().all(|chunk| {
            // SAFETY: no thread can write to the chunk.
            let copy = || unsafe { self.copy_to_memory(chunk, &layout) }.is_ok();
            let is_done = stopped.as_ref().map_or_else(copy, |stopped| {
                stopped.with_chunk(self.memory_of(chunk), copy) == Some(true)
            });
            if is_done {
                self.abandon(chunk);
                self.homes.set(chunk, Home::Anonymous { is_counted: true });
            }
            is_done
        })
    }

    /// # Safety
    ///
    /// Nothing changes the chunk meanwhile.
    unsafe fn copy_to_memory(&self, chunk: Chunk, layout: &Layout) -> Result<(), Errno> {
        let (memory, copy) = (self.memory_of(chunk), Memory::map_exactly(CHUNK_BYTES)?);
        // SAFETY: the copy is new memory, and has the chunk's contents when it takes its place.
        unsafe {
            with_read_access(memory, layout, || {
                for positions in self.contents(chunk, PageMask::ALL).pages().stretches() {
                    let (start, bytes) =
                        (positions.start * PAGE_BYTES, positions.len() * PAGE_BYTES);
                    copy.pointer()
                        .add(start)
                        .copy_from_nonoverlapping(memory.pointer().add(start), bytes);
                }
                Ok(())
            })?;
            for area in layout.areas(memory) {
                let part = copy.part(area.memory.address - memory.address, area.memory.bytes);
                part.protect(area.access)
                    .and_then(|()| part.move_to(area.memory.address))
                    .unwrap_or_else(|error| cannot_map(error));
                area.lock_again();
            }
        }
        Ok(())
    }

    /// Leaves the chunks of `span` to the kernel for good. Returns whether it could.
    pub fn surrender(&mut self, span: Span) -> bool {
        self.detach(span) && {
            for chunk in span.chunks().filter(|&chunk| !self.region.is_surrendered(chunk)) {
                self.forget(chunk);
                self.homes.set(chunk, Home::UNUSED);
                self.region.surrender(chunk);
            }
            true
        }
    }
}

/// Does `work` while all of `memory` is readable.
///
/// # Safety
///
/// `layout` is that of `memory`, and stays so meanwhile.
unsafe fn with_read_access<T>(
    memory: Memory,
    layout: &Layout,
    work: impl FnOnce() -> Result<T, Errno>,
) -> Result<T, Errno> {
    let shut = || layout.areas(memory).filter(|area| !area.access.contains(ProtFlags::READ));
    // SAFETY: the access is the same afterwards.
    unsafe {
        let result = shut()
            .try_for_each(|area| area.memory.protect(area.access | ProtFlags::READ))
            .and_then(|()| work());
        shut().try_for_each(|area| area.memory.protect(area.access)).and(result)
    }
}
