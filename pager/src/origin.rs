//! Memory that starts out with contents from elsewhere, and whose changes are wanted back.
//!
//! ```text
//!            bind                  changes                rebase
//!   claimed ──────▶ in use ─────────────────▶ sealed ──────────────▶ in use, with a new origin
//!                     ▲                         │
//!                     └─────────────────────────┘ the changes could not be saved, and stay changes
//! ```
//!
//! All that is handed over here must lie in memory that is not paged.
#![allow(unsafe_code)]

use std::ops::Range;
use std::path::Path;

use pagewell_store::{CHUNK_PAGES, PAGE_BYTES, PageMask};

use crate::config::Backend;
use crate::mailbox::Request;
use crate::pager::Pager;
use crate::policy::SetId;
use crate::units::Span;

/// The most chunks in one answer about changes.
const MOST_REPORTED_CHUNKS: usize = 256;

/// Contents that do not change.
pub trait Origin: Send + Sync {
    /// A copy for the pager's threads. They have descriptors of their own, so it has opened nothing yet.
    fn duplicate(&self) -> Box<dyn Origin>;

    /// Beyond this length there are zeros.
    fn bytes(&self) -> u64;

    /// Where changed pages go when they have to leave memory.
    fn folder(&self) -> &Path;

    /// Fills whole pages. An error is one line, with which the process ends.
    fn read(&self, offset: u64, pages: &mut [u8]) -> Result<(), String>;
}

/// What is to be done with the whole chunks of one set.
pub(crate) enum Task<'a> {
    Bind(&'a dyn Origin),
    /// The origin counts only for so many chunks from now on.
    Cut(usize),
    Seal(&'a mut Changes),
    Rebase(&'a dyn Origin),
    Unbind,
}

/// Some of the answer to [`Task::Seal`]. The handler fills it without allocating.
pub(crate) struct Changes {
    /// The first chunk that has not been looked at, counted from the start.
    pub next: usize,
    found: Vec<(usize, PageMask)>,
}

impl Changes {
    pub fn is_full(&self) -> bool {
        self.found.len() == MOST_REPORTED_CHUNKS
    }

    /// Takes in the chunk at `index`.
    pub fn add(&mut self, index: usize, pages: PageMask) {
        self.found.extend((!pages.is_empty()).then_some((index, pages)));
        self.next = index + 1;
    }
}

/// A task on its way through the mailbox.
#[derive(Clone, Copy)]
pub struct Order {
    pub(crate) set: SetId,
    pub(crate) span: Span,
    task: *mut (),
}

impl Order {
    /// # Safety
    ///
    /// Only the handler calls it, once, and is done with the task before it answers.
    pub(crate) unsafe fn task<'a>(self) -> &'a mut Task<'a> {
        // SAFETY: the thread that asks keeps the task until it has the answer.
        unsafe { &mut *self.task.cast() }
    }
}

impl Pager {
    fn order(&self, span: Span, task: Task) -> bool {
        let mut task = Box::new(task);
        self.ask(Request::Persist(Order {
            set: self.set_of(span.start),
            span,
            task: (&raw mut *task).cast(),
        }))
    }

    /// Gives `span` the contents of `origin`, if the backend can fault from there. Returns whether it has.
    /// Otherwise the caller fills it, and calls [`Pager::rebase`].
    ///
    /// # Safety
    ///
    /// It is all the chunks of a set, which read as zeros and which nothing uses yet.
    pub unsafe fn bind(&self, span: Span, origin: &dyn Origin) -> bool {
        self.order(span, Task::Bind(origin)) && self.backend() == Some(Backend::Uffd)
    }

    /// Call it before `span` shrinks to so many chunks.
    pub fn cut(&self, span: Span, chunks: usize) {
        self.order(span, Task::Cut(chunks));
    }

    /// Ranges of bytes, in order, outside which `span` equals its origin. Nothing may write to it meanwhile.
    pub fn changes(&self, span: Span) -> Vec<Range<usize>> {
        let mut ranges: Vec<Range<usize>> = Vec::new();
        let mut changes =
            Box::new(Changes { next: 0, found: Vec::with_capacity(MOST_REPORTED_CHUNKS) });
        while changes.next < span.pages() / CHUNK_PAGES {
            if !self.order(span, Task::Seal(&mut changes)) {
                return std::iter::once(0..span.bytes()).collect();
            }
            for (index, pages) in changes.found.drain(..) {
                let offset = |position: usize| (index * CHUNK_PAGES + position) * PAGE_BYTES;
                for positions in pages.stretches() {
                    match ranges.last_mut() {
                        Some(last) if last.end == offset(positions.start) => {
                            last.end = offset(positions.end)
                        }
                        _ => ranges.push(offset(positions.start)..offset(positions.end)),
                    }
                }
            }
        }
        ranges
    }

    /// Takes in that `origin` has the contents of `span`.
    ///
    /// # Safety
    ///
    /// It has, and nothing has written to `span` since [`Pager::changes`] or since it was filled.
    pub unsafe fn rebase(&self, span: Span, origin: &dyn Origin) {
        self.order(span, Task::Rebase(origin));
    }

    /// Ends a binding.
    ///
    /// # Safety
    ///
    /// Nothing needs the contents any more.
    pub unsafe fn unbind(&self, span: Span) {
        self.order(span, Task::Unbind);
    }
}
