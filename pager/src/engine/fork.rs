//! The engine's side of starting and of forking.
#![forbid(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use pagewell_store::{CHUNK_PAGES, PAGE_BYTES, PageMask};
use rustix::io::Errno;

use super::run::Run;
use super::{Engine, Kernel};
use crate::ledger::Account;
use crate::sys::memory::{Advice, system_page_bytes};
use crate::sys::report::fatal;
use crate::sys::uffd::Fault;
use crate::units::Span;

/// How many pages one question to the kernel covers.
const SURVEY_PAGES: usize = 32 * CHUNK_PAGES;

impl Engine {
    /// Puts the region under this process's handler.
    pub fn attach(&mut self) -> Result<(), Errno> {
        // A child that bypasses the fork handlers gets no heap, rather than one with holes.
        self.region.advise(Advice::LinuxDontFork);
        self.pool.register(&self.kernel.uffd)?;
        // What a child touches is fresh, but a process can wait long for its first start.
        let may_be_swapped = self.table.content_pages() == 0;
        let region = self.region;
        for piece in region.own_pieces() {
            self.kernel.uffd.register_for_faults(piece)?;
            self.adopt(region.span_of(piece), may_be_swapped)?;
        }
        self.guard_shared();
        self.share.measure(self.burden());
        self.update_capacity();
        Ok(())
    }

    /// Takes over the pages that were touched while there was no handler.
    fn adopt(&mut self, mut left: Span, may_be_swapped: bool) -> Result<(), Errno> {
        let per_page = PAGE_BYTES / system_page_bytes();
        let mut residence = vec![0; SURVEY_PAGES * per_page];

        while left.pages() > 0 {
            let window = Span::new(left.start, left.pages().min(SURVEY_PAGES));
            left.start = window.end;
            self.region.memory_of(window).residence(&mut residence)?;
            if may_be_swapped {
                self.share.pagemap.add_swapped(self.region.memory_of(window), &mut residence);
            }
            for ((chunk, _), states) in window.parts().zip(residence.chunks(CHUNK_PAGES * per_page))
            {
                let mapped = self.table.select(chunk, Run::is_mapped);
                if mapped == PageMask::ALL
                    || states.iter().fold(0, |all, state| all | state) & 1 == 0
                {
                    continue;
                }
                let touched = states
                    .chunks(per_page)
                    .enumerate()
                    .filter(|(_, states)| states.iter().any(|state| state & 1 == 1));
                let new = touched
                    .fold(PageMask::NONE, |all, (position, _)| all | PageMask::page(position))
                    - mapped;
                if !(new & (self.table.present(chunk) | self.kept(chunk))).is_empty() {
                    fatal(format_args!(
                        "a forked child used the heap before its pager had started: give the program a larger budget, or have it spawn instead of fork"
                    ));
                }
                for positions in new.stretches() {
                    let (span, set) = (chunk.span(positions), self.region.set_of(chunk));
                    let id = self.table.insert(Run::new(span, set, Run::PLAINLY_MAPPED));
                    self.policy.activate(id, set, span.pages());
                }
            }
        }
        Ok(())
    }

    /// Whether the region lacks any page that is not zeros.
    pub fn has_absent_pages(&self) -> bool {
        self.table.content_pages() > self.table.present_pages()
            || !self.bindings.is_empty()
            || !self.table.runs().all(Run::is_mapped)
    }

    /// Keeps what is mapped from now until [`Engine::thaw`].
    pub fn hold(&mut self) {
        self.holding = true;
    }

    /// Comes to rest, so that a fork copies a whole state. Returns the descriptors for the child, with the device last.
    ///
    /// Faults that are waiting are forgotten. Their threads fault again after [`Engine::thaw`].
    pub fn freeze(&mut self) -> io::Result<Vec<RawFd>> {
        self.queue = super::Queue::new();
        self.settle();
        self.pool.shrink_spares(0);
        self.tier.limit(0, &mut self.pool);
        self.begin_sharing();
        self.kernel.uffd.quiet = true;
        self.region.advise(Advice::LinuxDoFork);
        let device = self.kernel.device.iter().map(|device| device.0.as_raw_fd());
        Ok(self.spill.before_fork()?.into_iter().chain(device).collect())
    }

    /// Serves a fault while frozen, and comes to rest again. Its thread is not woken.
    pub fn serve_frozen(&mut self, fault: Fault) {
        self.fault(fault);
        while self.queue.first().is_some() {
            self.serve_queue();
            self.settle();
        }
        self.settle();
    }

    pub fn thaw(&mut self) {
        self.region.advise(Advice::LinuxDontFork);
        self.spill.after_fork_in_parent();
        (self.holding, self.kernel.uffd.quiet) = (false, false);
        self.guard_shared();
        self.kernel.uffd.wake(self.region.memory);
    }

    /// Makes the copy of a frozen engine that of the child, with copies of what `freeze` named.
    pub fn inherit(&mut self, kernel: Kernel, account: Account, files: Vec<OwnedFd>) {
        self.share.inherit(account);
        self.observer.inherit();
        // The parent's descriptors and rings never existed here.
        std::mem::forget(std::mem::replace(&mut self.kernel, kernel));
        self.spill.after_fork_in_child(files);
        self.holding = false;
        self.stop_tracking();
    }
}
