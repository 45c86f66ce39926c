//! The file backend's side of a fork.
//!
//! Before it, every shared chunk is mapped anew as a private one, which the program's other threads
//! cannot tell. The files then keep the heap as it was, and either side's writes stay its own.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{OwnedFd, RawFd};

use super::Engine;
use super::homes::Home;
use super::pace::Pace;
use super::table::Stage;
use super::watch::{Reads, Search};
use crate::ledger::Account;
use crate::sys::crew::Crew;
use crate::sys::layout::Maps;
use crate::sys::memory::Advice;

use crate::sys::report::warn;
use crate::sys::slices::Slices;
use crate::units::{Chunk, Span};

impl Engine {
    /// Whether any chunk is mapped from a file, so that the heap needs an engine.
    pub fn has_files(&self) -> bool {
        self.homes.files.has_chunks()
    }

    fn advise_files(&self, advice: Advice) {
        let pieces = self.homes.pieces(self.region.memory_of(self.region.opened()));
        for piece in pieces.filter(|piece| piece.home.file().is_some()) {
            piece.memory.advise(advice);
        }
    }

    /// Comes to rest, so that a fork copies a whole state. Returns the descriptors for the child.
    pub fn freeze(&mut self) -> io::Result<Vec<RawFd>> {
        self.open_gate();
        let shared: Vec<Chunk> = self
            .chunks()
            .filter(|&chunk| matches!(self.homes.of(chunk), Home::Shared(_)))
            .collect();
        if !shared.is_empty() {
            self.make_private(&shared)?;
        }
        self.share.halve(self.burden());
        self.advise_files(Advice::LinuxDoFork);
        Ok(self.homes.files.freeze())
    }

    fn make_private(&mut self, shared: &[Chunk]) -> io::Result<()> {
        let steady = self.region.access.hold_steady();
        let layout = self.layout().ok_or(io::ErrorKind::OutOfMemory)?;
        self.await_direct_reads();
        let sealed: Vec<Chunk> =
            shared.iter().copied().filter(|&chunk| self.homes.is_sealed(chunk)).collect();
        for &chunk in shared {
            let home = Home::Private(self.homes.of(chunk).file().expect("it is shared"));
            self.homes.set(chunk, home);
            if let Some(id) = self.table.find(chunk) {
                self.table.edit(id, |entry| (entry.mapped, entry.is_forked) = (Slices::NONE, true));
            }
        }
        for same in shared.chunk_by(|&a, &b| self.reach_of(a) == self.reach_of(b)) {
            for piece in
                Span::rows(same).flat_map(|row| self.homes.pieces(self.region.memory_of(row)))
            {
                // SAFETY: it is the same part of the same file.
                unsafe { self.homes.map(piece, &layout, self.reach_of(same[0])) };
            }
        }
        // Only now can no write reach the file any more.
        for chunk in sealed {
            if self.homes.locate(chunk).is_some_and(|(cache, range)| cache.is_hole(range)) {
                self.homes.seal(chunk, self.homes.of(chunk));
            }
        }
        drop(steady);
        self.open_gate();
        self.crew.iter_mut().for_each(|crew| crew.renew_futexes(self.region.memory));
        Ok(())
    }

    /// Ends a fork in the parent, whether or not it succeeded.
    pub fn thaw(&mut self) {
        self.advise_files(Advice::LinuxDontFork);
    }

    /// Makes the copy of a frozen engine that of the child, with copies of what `freeze` named, or none.
    pub fn inherit(&mut self, account: Account, files: Vec<OwnedFd>) {
        self.share.inherit(account);
        self.observer.inherit();
        // The parent's descriptors and timers never existed here.
        let crew = Crew::open().filter(|_| self.share.pagemap.can_survey());
        std::mem::forget(std::mem::replace(&mut self.crew, crew));
        std::mem::forget(std::mem::replace(&mut self.maps, Maps::open()));
        if self.crew.is_none() {
            warn(format_args!(
                "a forked child runs without a budget, since it cannot read /proc/self: it has changed its user or its root"
            ));
        }
        self.homes.files.inherit(files);
        (self.pace, self.search, self.reads) = (Pace::new(), Search::default(), Reads::default());
        self.leaving.clear();
        self.waiting.clear();
        // What is cached of the files counts for the parent, until it is mapped here.
        for id in self.table.ids() {
            self.unlist(id, Stage::Absent);
            self.update(id, |entry| {
                entry.stored |= entry.cached.pages();
                entry.is_borrowed |= !entry.cached.is_empty();
                (entry.cached, entry.mapped) = (Slices::NONE, Slices::NONE);
            });
        }
        self.thaw();
        self.update_capacity();
    }
}
