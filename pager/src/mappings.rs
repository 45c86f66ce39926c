//! What the pager offers to a program that maps, protects and discards memory for itself.
#![allow(unsafe_code)]

use std::sync::atomic::Ordering::Release;

use rustix::io::Errno;
use rustix::mm::ProtFlags;

use crate::config::Backend;
use crate::mailbox::Request;
use crate::pager::Pager;
use crate::sys::memory::Memory;

impl Pager {
    /// Cuts `memory` into pieces, and says of each whether it is ours: in the region, and not surrendered.
    pub fn pieces(&self, memory: Memory) -> impl Iterator<Item = (Memory, bool)> {
        self.link.region.pieces(memory)
    }

    /// Whether all of `memory` is ours.
    pub fn has_all(&self, memory: Memory) -> bool {
        self.pieces(memory).all(|(_, is_ours)| is_ours)
    }

    /// Whether all of `memory` lies in claimed pages.
    pub fn is_claimed(&self, memory: Memory) -> bool {
        let span = self.link.region.span_of(memory);
        self.memory_of(span).overlap(memory) == Some(memory)
            && span.parts().all(|(chunk, pages)| {
                (pages - self.link.region.shared(chunk).usage.live()).is_empty()
            })
    }

    /// Changes what can be done with `memory`. It takes no lock.
    ///
    /// # Safety
    ///
    /// Whoever uses it has asked for this access.
    pub unsafe fn protect(&self, memory: Memory, access: ProtFlags) -> Result<(), Errno> {
        let region = &self.link.region;
        if !access.is_empty() {
            region.span_of(memory).chunks().for_each(|chunk| region.set_reserved(chunk, false));
        }
        region.access.change(|| {
            // SAFETY: the caller vouches for the access.
            unsafe { memory.protect(access) }?;
            self.note_access(memory, access == ProtFlags::READ | ProtFlags::WRITE);
            Ok(())
        })
    }

    /// Takes in that these whole chunks have not been touched, and cannot be until access is allowed.
    pub fn note_reservation(&self, memory: Memory) {
        self.link
            .region
            .span_of(memory)
            .chunks()
            .for_each(|chunk| self.link.region.set_reserved(chunk, true));
    }

    /// Takes in whether `memory` is `plain`: in use, readable and writable. Other pages are not brought
    /// in with their neighbours, since they could not leave again. It takes no lock.
    pub fn note_access(&self, memory: Memory, plain: bool) {
        // A page that is only partly plain cannot move.
        let memory = if plain { memory.whole_pages() } else { memory };
        self.link
            .region
            .span_of(memory)
            .parts()
            .for_each(|(chunk, pages)| self.link.region.set_irregular(chunk, pages, !plain));
    }

    /// Whether `memory` is plain, apart from the pages that it only reaches into.
    pub fn is_plain(&self, memory: Memory) -> bool {
        self.link.region.is_plain(memory)
    }

    /// Makes whole system pages read as zeros, wherever they are. Returns whether it could.
    ///
    /// # Safety
    ///
    /// They are ours, and nothing needs their contents. The pager does not start meanwhile.
    pub unsafe fn discard(&self, memory: Memory) -> bool {
        let Some(memory) = self.memory_of(self.link.region.opened()).overlap(memory) else {
            return true;
        };
        if self.is_paging() {
            return self.ask(Request::Discard(memory));
        }
        // SAFETY: the caller gives the contents up.
        unsafe { memory.discard() }.is_ok()
    }

    /// Makes the chunks that `memory` touches anonymous memory, if the backend has them in a file.
    /// Returns whether they are now.
    pub fn detach(&self, memory: Memory) -> bool {
        self.backend() != Some(Backend::File)
            || self.ask(Request::Detach(self.link.region.span_of(memory)))
    }

    /// Takes in whether the program locks all of its memory, which must not reach a disk then.
    pub fn set_all_locked(&self, is_locked: bool) {
        self.link.region.is_all_locked.store(is_locked, Release);
        if is_locked {
            self.detach(self.link.region.memory);
        }
    }

    /// Leaves the chunks that `memory` touches to the kernel for good, with their contents.
    /// Returns whether it could.
    ///
    /// The pager must not start meanwhile.
    pub fn surrender(&self, memory: Memory) -> bool {
        let region = &self.link.region;
        let span = region.span_of(memory);
        if self.is_paging() {
            return self.ask(Request::Surrender(span));
        }
        span.chunks()
            .filter(|&chunk| !region.is_surrendered(chunk))
            .for_each(|chunk| region.surrender(chunk));
        true
    }
}
