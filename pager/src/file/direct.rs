//! The program's direct reads, which fill pinned pages of the heap without a fault.
#![forbid(unsafe_code)]

use std::time::Instant;

use super::Engine;
use crate::sys::crew::Crew;
use crate::sys::opened::Opened;
use crate::sys::report::warn;

/// Going through the descriptors may take this share of the time.
const SEARCH_DIVISOR: u32 = 64;
const MOST_STOPS: usize = 10;

#[derive(Default)]
pub struct DirectReads {
    /// A descriptor for them has been open at some time.
    pub has_been_seen: bool,
    next_search: Option<Instant>,
}

impl Engine {
    fn has_direct_descriptor(&mut self) -> bool {
        let is_open = self.crew.as_mut().is_some_and(|crew| crew.has_open(Opened::Direct));
        self.direct.has_been_seen |= is_open;
        is_open
    }

    /// Whether a hole may be made in a part of a chunk.
    ///
    /// `Cache::cut_out` protects a pinned page beside it, but the kernel could write that back just then.
    pub(super) fn may_punch_parts(&mut self) -> bool {
        let now = Instant::now();
        if !self.direct.has_been_seen && self.direct.next_search.is_none_or(|next| now >= next) {
            self.has_direct_descriptor();
            self.direct.next_search = Some(now + now.elapsed() * SEARCH_DIVISOR);
        }
        !self.direct.has_been_seen
    }

    /// Stops the other threads if they may be reading directly. Once the mapping is private, a write
    /// beside such a buffer copies its page, and the device would go on to fill the old one.
    pub(super) fn await_direct_reads(&mut self) {
        if self.has_direct_descriptor() && !self.crew.as_mut().is_some_and(Crew::is_alone) {
            self.shut_gate(Instant::now());
            // A read outlasts one attempt only on a very slow disk, and a blocked signal outlasts all.
            if (0..MOST_STOPS).find_map(|_| self.crew.as_mut()?.stop()).is_none() {
                warn(format_args!(
                    "a fork could not wait for a thread that may be in a direct read: a write beside its buffer, in the same system page, can undo that read"
                ));
            }
        }
    }
}
