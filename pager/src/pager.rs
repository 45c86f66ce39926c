//! The pager as the program's threads see it.
#![allow(unsafe_code)]

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use pagewell_store::CHUNK_PAGES;

use crate::config::{Backend, Config};
use crate::keeper;
use crate::launch::{Setup, StartError};
use crate::ledger::{Ledger, Tree};
use crate::link::{Link, machine_pages};
use crate::mailbox::{Reply, Request};
use crate::observe::journal::Journal;
use crate::policy::{Attributes, SetId};
use crate::share::Host;
use crate::stats::Stats;
use crate::sys::memory::{Advice, Memory};
use crate::sys::report::warn;
use crate::sys::thread::{BlockedSignals, Threads};
use crate::units::{Page, Span};

/// A claim must leave this many pages of room, for the pager to turn round in.
const MARGIN_PAGES: usize = 64;
/// A claim of more than this must leave as much again, so that the program can report its failure.
const SMALL_CLAIM_PAGES: usize = 16;
/// A larger claim may be a program's way to ask how much there is, so refusing it is worth no warning.
const MOST_ORDINARY_PAGES: usize = 4096;
/// A program cannot fill this many pages before the handler has looked again.
const AMPLE_PAGES: usize = 1 << 16;
/// From this many pages on, old contents are discarded rather than overwritten with zeros.
const DISCARDING_PAGES: usize = CHUNK_PAGES;

/// The kernel has no more memory to give.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Full;

/// A region of memory that may be larger than its budget.
///
/// Its owner claims pages before it uses them, and releases them afterwards. Until it is started it
/// is ordinary memory.
pub struct Pager {
    pub(crate) link: Link,
    pub(crate) setup: OnceLock<Setup>,
    pub(crate) is_paging: AtomicBool,
    /// It could not start, and never will.
    is_off: AtomicBool,
    has_refused: AtomicBool,
    /// The pages that are claimed, counted only until it starts.
    early_pages: AtomicUsize,
}

impl Pager {
    /// Reserves the region.
    pub fn reserve() -> io::Result<Self> {
        Ok(Self {
            link: Link::new()?,
            setup: OnceLock::new(),
            is_paging: AtomicBool::new(false),
            is_off: AtomicBool::new(false),
            has_refused: AtomicBool::new(false),
            early_pages: AtomicUsize::new(0),
        })
    }

    /// Starts to hold the budget. It can be tried once.
    ///
    /// Neither its threads nor the caller, until this returns, may allocate from the region.
    pub fn start(
        &'static self,
        config: Config,
        tree: Option<Tree>,
        threads: Threads,
    ) -> Result<(), StartError> {
        assert!(self.setup.get().is_none(), "a pager starts once");
        if let Some(Ok(journal)) = tree.as_ref().filter(|tree| tree.is_recorded).map(Journal::join)
        {
            self.link.journal.get_or_init(|| journal);
        }
        // Without the file, as for another user, the budget is that of this process and its forks.
        let ledger = tree.and_then(|tree| Ledger::join(&tree, config.budget_bytes).ok());
        let ledger = ledger.map_or_else(Ledger::private, Ok).inspect_err(|_| self.turn_off())?;
        let setup = self.setup.get_or_init(|| Setup::new(config, ledger, threads));
        keeper::start(&self.link, setup, None).inspect_err(|_| self.turn_off())?;
        Host::announce(&setup.ledger, setup.config.budget_bytes);
        self.is_paging.store(true, Release);
        Ok(())
    }

    /// Leaves the region as ordinary memory for good.
    pub(crate) fn turn_off(&self) {
        self.is_paging.store(false, Release);
        self.is_off.store(true, Release);
        self.link.room_pages.store(machine_pages(), Relaxed);
    }

    /// How many pages are claimed, as long as it has not been started.
    pub fn early_pages(&self) -> usize {
        self.early_pages.load(Relaxed)
    }

    /// Whether it has been started, and holds the budget.
    pub fn is_paging(&self) -> bool {
        self.is_paging.load(Acquire)
    }

    /// The backend that holds the budget, if any does.
    pub fn backend(&self) -> Option<Backend> {
        self.setup.get().filter(|_| self.is_paging())?.backend()
    }

    /// Asks the handler, if there is one.
    pub(crate) fn ask(&self, request: Request) -> bool {
        self.is_paging() && {
            // A signal handler may have a request too.
            let _signals = BlockedSignals::begin();
            matches!(self.link.mailbox.turn().ask(request), Reply::Done(true))
        }
    }

    /// All pages of the region.
    pub fn whole(&self) -> Span {
        self.link.region.whole()
    }

    /// Where `span` is.
    pub fn memory_of(&self, span: Span) -> Memory {
        self.link.region.memory_of(span)
    }

    /// Puts the whole chunks of `span` into `set`. That must come before any of their pages is claimed.
    ///
    /// Freed pages of another set are discarded now if `clears` says so of that set.
    pub fn assign(
        &self,
        span: Span,
        set: SetId,
        clears: impl Fn(SetId) -> bool,
    ) -> Result<(), Full> {
        self.link.region.open_until(span.end).map_err(|_| Full)?;
        assert!(span.chunks().all(|chunk| self.link.region.shared(chunk).usage.live().is_empty()));
        let is_in_the_way = |(chunk, _)| {
            let old = self.link.region.set_of(chunk);
            old != set && clears(old) && !self.link.region.shared(chunk).usage.freed().is_empty()
        };
        if span.parts().any(is_in_the_way) {
            self.ask(Request::Sweep(Some(span)));
        }
        span.parts().for_each(|(chunk, _)| self.link.region.assign(chunk, set));
        if self.backend() == Some(Backend::File) {
            self.ask(Request::Place(span));
        }
        Ok(())
    }

    /// The set that `page` was assigned to.
    pub fn set_of(&self, page: Page) -> SetId {
        self.link.region.set_of(page.chunk())
    }

    /// Whether `pages` more pages could be held now.
    pub fn admits(&self, pages: usize) -> bool {
        let needed = pages.saturating_add(if pages > SMALL_CLAIM_PAGES {
            2 * MARGIN_PAGES
        } else {
            MARGIN_PAGES
        });
        // The handler may be slow to say what is left, so the last of the room is counted down here.
        let fits = || match self.link.room_pages.load(Relaxed) {
            room if room > needed.saturating_add(AMPLE_PAGES) || !self.is_paging() => {
                needed <= room
            }
            _ => {
                let take = |room: usize| (needed <= room).then(|| room - pages);
                self.link.room_pages.fetch_update(Relaxed, Relaxed, take).is_ok()
            }
        };
        let is_admitted = fits() || self.ask(Request::Sweep(None)) && fits();
        if !is_admitted
            && pages <= MOST_ORDINARY_PAGES
            && self.is_paging()
            && !self.has_refused.swap(true, Relaxed)
        {
            warn(format_args!(
                "allocations fail, since the budget and the spill space are used up: raise the budget or the spill limit, or free some disk"
            ));
        }
        is_admitted
    }

    /// Starts to use `span`, of which no page is claimed. Its contents are zeros if it is `zeroed`.
    pub fn claim(&self, span: Span, zeroed: bool) {
        if self.setup.get().is_none() {
            self.early_pages.fetch_add(span.pages(), Relaxed);
        }
        // Old contents must not be read back from the disk only to be overwritten.
        let discards = zeroed && span.pages() >= DISCARDING_PAGES;
        let is_costly = span.parts().any(|(chunk, pages)| {
            let shared = self.link.region.shared(chunk);
            (discards || shared.spilled.load(Relaxed)) && !(shared.usage.freed() & pages).is_empty()
        });
        if is_costly {
            self.ask(Request::Sweep(Some(span)));
        }
        for (chunk, pages) in span.parts() {
            let stale = self.link.region.shared(chunk).usage.claim(pages);
            for positions in stale.stretches().filter(|_| zeroed) {
                let memory = self.memory_of(chunk.span(positions));
                // SAFETY: we have just claimed these pages, and nobody has been given them yet.
                unsafe { memory.pointer().write_bytes(0, memory.bytes) };
            }
        }
    }

    /// Stops using claimed pages. They are never read from the disk or written to it again.
    ///
    /// # Safety
    ///
    /// Nothing uses them until they are claimed again.
    pub unsafe fn release(&self, span: Span) {
        if self.setup.get().is_none() {
            self.early_pages.fetch_sub(span.pages(), Relaxed);
        }
        // Without a handler, nobody would sweep them later.
        let discards = self.is_off.load(Acquire)
            && span.pages() >= DISCARDING_PAGES
            && self.has_all(self.memory_of(span));
        // SAFETY: the caller gives the contents up.
        let discarded = discards && unsafe { self.memory_of(span).discard() }.is_ok();
        for (chunk, pages) in span.parts() {
            let usage = &self.link.region.shared(chunk).usage;
            usage.release(pages);
            match discarded {
                true => usage.end_drop(usage.begin_drop(pages), true),
                false => self.link.region.list_freed(chunk),
            }
        }
    }

    /// Says that the kernel may go on reading pages without having pinned them, as after `vmsplice`.
    pub fn lend_pages(&self) {
        self.link.region.has_lent_pages.store(true, Release);
    }

    /// Tells a profiler, if there is one, of an allocation that stands for `weight` bytes.
    #[inline]
    pub fn note_allocation(&self, pointer: *mut u8, bytes: usize, weight: usize) {
        if let Some(journal) = self.link.journal.get() {
            journal.sample(pointer as usize, bytes, weight);
        }
    }

    /// Discards all released pages now.
    pub fn sweep(&self) {
        self.ask(Request::Sweep(None));
    }

    /// Gives the contents of `from` to the pages at `to` without copying or reading any.
    ///
    /// Returns false if it cannot, and then `from` is as it was.
    ///
    /// # Safety
    ///
    /// Both are whole chunks of one set that the caller has claimed, and that nothing uses meanwhile.
    pub unsafe fn relocate(&self, from: Span, to: Page) -> bool {
        assert!([from.start, from.end, to].iter().all(|page| page.position() == 0));
        self.ask(Request::Relocate { from, to })
    }

    /// Sets the attributes of `set`.
    pub fn declare(&self, set: SetId, attributes: Attributes) {
        assert!(1 << attributes.page_order <= CHUNK_PAGES);
        self.ask(Request::Declare(set, attributes));
    }

    /// Forgets what the faults of `set` have shown, since it has a new owner.
    pub fn renew(&self, set: SetId) {
        self.link.region.renew(set);
    }

    /// Brings the claimed pages of `span` into memory.
    pub fn fetch(&self, span: Span) {
        for (chunk, pages) in span.parts() {
            for positions in (self.link.region.shared(chunk).usage.live() & pages).stretches() {
                self.memory_of(chunk.span(positions)).advise(Advice::LinuxPopulateRead);
            }
        }
    }

    /// The budget, if it is held.
    pub fn budget_bytes(&self) -> Option<u64> {
        self.setup.get().filter(|_| self.is_paging()).map(|setup| setup.config.budget_bytes)
    }

    /// What it has done so far.
    pub fn stats(&self) -> Stats {
        let backend = self.backend().map_or("none", Backend::name);
        let stats =
            self.setup.get().map(|setup| setup.ledger.stats(backend, setup.config.budget_bytes));
        stats.unwrap_or(Stats { backend, ..Stats::default() })
    }

    /// Leaves the tree, for a process that is about to end.
    pub fn leave_tree(&self) {
        if let Some(Setup { ledger, .. }) = self.setup.get() {
            ledger.close_account(self.link.vitals.keeper.load(Relaxed) as u32);
            ledger.leave();
        }
    }

    /// Ends the process if the handler's tables disagree.
    pub fn check_invariants(&self) {
        self.ask(Request::CheckInvariants);
    }
}
