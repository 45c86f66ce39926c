//! A large page that is dealt out to writers as small pages. The last to finish seals it.
#![allow(unsafe_code)]

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use pagewell_pager::Memory;

use crate::error::Result;
use crate::link::Blank;
use crate::memory::prefetch;
use crate::protocol::Filling;
use crate::records;

/// A writer has more small pages than the processor follows by itself, so it asks for the lines of the next record.
const MOST_PREFETCHED_LINES: usize = 4;
const LINE_BYTES: usize = 64;

struct Shared {
    blank: Blank,
    used_bytes: AtomicU32,
    records: AtomicU32,
}

/// The right to deal out the rest of a page.
pub struct LargePage {
    shared: Arc<Shared>,
    rest: Memory,
}

/// A part of a large page that one writer has to itself. The default has no room.
pub struct SmallPage {
    rest: Memory,
    records: u32,
    shared: Option<Arc<Shared>>,
}

impl Shared {
    /// Returns whether this was the last user.
    fn leave(self: Arc<Self>) -> Result<bool> {
        let Some(Self { blank, used_bytes, records }) = Arc::into_inner(self) else {
            return Ok(false);
        };
        blank
            .seal(Filling {
                bytes: used_bytes.into_inner(),
                records: records.into_inner(),
                span: 1,
            })
            .map(|()| true)
    }
}

impl LargePage {
    pub fn new(blank: Blank) -> Self {
        let rest = blank.memory();
        Self { shared: Arc::new(Shared { blank, used_bytes: 0.into(), records: 0.into() }), rest }
    }

    pub fn room(&self) -> usize {
        self.rest.bytes
    }

    /// The next `bytes` of it, or what is left.
    pub fn deal(&mut self, bytes: usize) -> SmallPage {
        let rest = self.rest.part(0, bytes.min(self.rest.bytes));
        self.rest = self.rest.after(rest.bytes);
        SmallPage { rest, records: 0, shared: Some(Arc::clone(&self.shared)) }
    }

    /// Deals out no more. Returns whether it has been sealed, or else waits for a small page.
    pub fn close(self) -> Result<bool> {
        self.shared.leave()
    }
}

impl Default for SmallPage {
    fn default() -> Self {
        Self { rest: Memory { address: 1, bytes: 0 }, records: 0, shared: None }
    }
}

impl SmallPage {
    #[inline(always)]
    fn rest(&mut self) -> &mut [u8] {
        // SAFETY: it is empty, or it was dealt to us alone from a frame that we keep pinned.
        unsafe { std::slice::from_raw_parts_mut(self.rest.address as *mut u8, self.rest.bytes) }
    }

    /// Returns whether there was room for the record that is `pieces`.
    #[inline(always)]
    pub fn push(&mut self, pieces: &[&[u8]]) -> bool {
        let (length, bytes) = records::measure(pieces);
        let Some(own) = self.rest().get_mut(..bytes) else { return false };
        for line in 0..bytes.div_ceil(LINE_BYTES).min(MOST_PREFETCHED_LINES) {
            prefetch(own, bytes + (line + 1) * LINE_BYTES);
        }
        records::put(own, length, pieces);
        self.rest = Memory { address: self.rest.address + bytes, bytes: self.rest.bytes - bytes };
        self.records += 1;
        true
    }

    pub fn records(&self) -> u32 {
        self.records
    }

    /// Whether its large page waits for it alone.
    pub fn is_last(&self) -> bool {
        self.shared.as_ref().is_some_and(|shared| Arc::strong_count(shared) == 1)
    }

    /// Leaves it without room. Returns whether that has sealed its large page.
    pub fn finish(&mut self) -> Result<bool> {
        records::put_gap(self.rest());
        let Self { rest, records, shared } = std::mem::take(self);
        let Some(shared) = shared else { return Ok(false) };
        shared.used_bytes.fetch_max((rest.address - shared.blank.memory().address) as u32, Relaxed);
        shared.records.fetch_add(records, Relaxed);
        shared.leave()
    }
}
