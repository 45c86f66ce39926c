//! What the pager offers to a program that maps, protects and discards memory for itself.
#![allow(unsafe_code)]

use pagewell_store::PAGE_BYTES;

use crate::mailbox::Request;
use crate::pager::Pager;
use crate::sys::memory::Memory;

fn whole_pages(memory: Memory) -> Memory {
    let address = memory.address.next_multiple_of(PAGE_BYTES);
    Memory { address, bytes: memory.end().saturating_sub(address) / PAGE_BYTES * PAGE_BYTES }
}

impl Pager {
    /// Cuts `memory` into pieces, and says of each whether it is ours: in the region, and not surrendered.
    pub fn pieces(&self, memory: Memory) -> impl Iterator<Item = (Memory, bool)> {
        self.region.pieces(memory)
    }

    /// Whether all of `memory` is ours.
    pub fn has_all(&self, memory: Memory) -> bool {
        self.pieces(memory).all(|(_, is_ours)| is_ours)
    }

    /// Whether all of `memory` lies in claimed pages.
    pub fn is_claimed(&self, memory: Memory) -> bool {
        let span = self.region.span_of(memory);
        self.memory_of(span).overlap(memory) == Some(memory)
            && span
                .parts()
                .all(|(chunk, pages)| (pages - self.region.shared(chunk).usage.live()).is_empty())
    }

    /// Takes in whether `memory` is `plain`: in use, readable and writable. Other pages are not brought
    /// in with their neighbours, since they could not leave again. It takes no lock.
    pub fn note_access(&self, memory: Memory, plain: bool) {
        // A page that is only partly plain cannot move.
        let memory = if plain { whole_pages(memory) } else { memory };
        self.region
            .span_of(memory)
            .parts()
            .for_each(|(chunk, pages)| self.region.set_irregular(chunk, pages, !plain));
    }

    /// Whether `memory` is plain, apart from the pages that it only reaches into.
    pub fn is_plain(&self, memory: Memory) -> bool {
        let whole_pages = self.region.span_of(whole_pages(memory));
        whole_pages.parts().all(|(chunk, pages)| (pages & self.region.irregular(chunk)).is_empty())
    }

    /// Makes whole system pages read as zeros, wherever they are. Returns whether it could.
    ///
    /// # Safety
    ///
    /// They are ours, and nothing needs their contents. The pager does not start meanwhile.
    pub unsafe fn discard(&self, memory: Memory) -> bool {
        let Some(memory) = self.memory_of(self.region.opened()).overlap(memory) else {
            return true;
        };
        if self.is_paging() {
            return self.ask(Request::Discard(memory));
        }
        // SAFETY: the caller gives the contents up.
        unsafe { memory.discard() }.is_ok()
    }

    /// Leaves the chunks that `memory` touches to the kernel for good, with their contents.
    ///
    /// The pager must not start meanwhile.
    pub fn surrender(&self, memory: Memory) {
        let span = self.region.span_of(memory);
        if !self.ask(Request::Surrender(span)) {
            span.parts()
                .filter(|&(chunk, _)| !self.region.is_surrendered(chunk))
                .for_each(|(chunk, _)| self.region.surrender(chunk));
        }
    }
}
