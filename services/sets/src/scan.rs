//! Reading pages in order, on any number of threads.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crate::error::{Error, ErrorKind, Result};
use crate::link::{Handle, Pinned, Share};
use crate::protocol::{MOST_AHEAD_PAGES, PageNumber};
use crate::records::Records;

/// A scan has this share of the budget read ahead, and at most this much.
const AHEAD_DIVISOR: usize = 10;
const MOST_AHEAD_BYTES: usize = 16 << 20;

/// What a reader gets at once: a page, or the neighbouring pages of one long record.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Part {
    pub first: PageNumber,
    pub span: u32,
    /// It is discarded once it has been read.
    pub is_consumed: bool,
}

/// The pages of a set or a partition, each of which it hands out once.
///
/// A `&Scan` is an iterator too, so threads can share one. Its pages then go to whichever asks first.
/// After an error it hands out nothing more.
pub struct Scan {
    handle: Arc<Handle>,
    /// Those beyond its range belong to the scans that follow it.
    parts: Arc<[Part]>,
    range: Range<usize>,
    next: AtomicUsize,
    /// The parts before this one have been asked to be read ahead.
    ahead: AtomicUsize,
    /// Whether the scan before it, and it, have started. Scans that run in order read ahead for each other.
    relay: Option<[Arc<AtomicBool>; 2]>,
}

/// A page, pinned until this is dropped.
///
/// A record that is longer than its set's pages comes as a page of its own, and is the only thing that is copied.
pub struct Page {
    content: Content,
    records: u64,
}

enum Content {
    Pinned(Pinned),
    Joined { bytes: Vec<u8>, _room: Share },
}

impl Part {
    pub fn single(first: PageNumber) -> Self {
        Self { first, span: 1, is_consumed: false }
    }

    fn pages(self) -> impl Iterator<Item = PageNumber> {
        (self.first.0..self.first.0 + self.span).map(PageNumber)
    }
}

impl Scan {
    pub(crate) fn new(handle: &Arc<Handle>, parts: Arc<[Part]>) -> Self {
        let (range, start) = (0..parts.len(), || AtomicUsize::new(0));
        Self {
            handle: Arc::clone(handle),
            parts,
            range,
            next: start(),
            ahead: start(),
            relay: None,
        }
    }

    /// A scan for each of `lists`, which are likely to be read one after the other.
    pub(crate) fn series(handle: &Arc<Handle>, lists: &[&[Part]]) -> Vec<Self> {
        let parts: Arc<[Part]> = lists.concat().into();
        let (mut end, mut before) = (0, Arc::new(AtomicBool::new(true)));
        let scan = |list: &&[Part]| {
            let start = end;
            end += list.len();
            let own = if list.is_empty() { Arc::clone(&before) } else { Arc::default() };
            let relay = Some([std::mem::replace(&mut before, Arc::clone(&own)), own]);
            Self {
                range: start..end,
                next: start.into(),
                ahead: start.into(),
                relay,
                ..Self::new(handle, Arc::clone(&parts))
            }
        };
        lists.iter().map(scan).collect()
    }

    /// The next page, and which of its parts that is.
    pub(crate) fn next_indexed(&self) -> Option<(usize, Result<Page>)> {
        let index = self
            .next
            .fetch_update(Relaxed, Relaxed, |next| (next < self.range.end).then_some(next + 1))
            .ok()?;
        let page = self.read(index).inspect_err(|_| self.next.store(self.range.end, Relaxed));
        Some((index - self.range.start, page))
    }

    fn window(&self) -> usize {
        let bytes = (self.handle.link.budget_bytes / AHEAD_DIVISOR).min(MOST_AHEAD_BYTES);
        (bytes / self.handle.page_bytes).clamp(1, MOST_AHEAD_PAGES)
    }

    fn read(&self, index: usize) -> Result<Page> {
        let end = match &self.relay {
            Some([before, own]) => {
                own.store(true, Relaxed);
                if before.load(Relaxed) { self.parts.len() } else { self.range.end }
            }
            None => self.range.end,
        };
        let part = self.parts[index];
        if part.span > 1 {
            return self.join(part);
        }
        let end = end.min(index + 1 + self.window());
        let start = self.ahead.load(Relaxed).clamp(index + 1, end);
        let ahead = self.parts[start..end].iter().map(|part| part.first).collect();
        let (mut pinned, taken) = self.handle.pin(part.first, ahead)?;
        self.ahead.fetch_max(start + taken, Relaxed);
        if part.is_consumed {
            pinned.consume();
        }
        Ok(Page { records: pinned.filling.records.into(), content: Content::Pinned(pinned) })
    }

    fn join(&self, part: Part) -> Result<Page> {
        let most_bytes = part.span as usize * self.handle.page_bytes;
        let room = self.handle.link.reserve(most_bytes)?;
        let (mut bytes, mut records) = (Vec::new(), 0);
        bytes.try_reserve_exact(most_bytes).map_err(|_| {
            Error::new(
                ErrorKind::Budget,
                format_args!("there is no memory for a record of {most_bytes} bytes"),
            )
        })?;
        for (index, page) in part.pages().enumerate() {
            let ahead = part.pages().skip(index + 1).take(self.window()).collect();
            let (mut pinned, _) = self.handle.pin(page, ahead)?;
            if part.is_consumed {
                pinned.consume();
            }
            bytes.extend_from_slice(&pinned);
            records += u64::from(pinned.filling.records);
        }
        Ok(Page { content: Content::Joined { bytes, _room: room }, records })
    }

    /// Calls `visit` with each record of the pages that this thread gets.
    pub fn for_each_record<E: From<Error>>(
        &self,
        mut visit: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut pages = self;
        pages.try_for_each(|page| page?.records().try_for_each(&mut visit))
    }
}

impl Iterator for &Scan {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Result<Page>> {
        self.next_indexed().map(|(_, page)| page)
    }
}

impl Iterator for Scan {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Result<Page>> {
        (&*self).next()
    }
}

impl Page {
    /// Its records, in the order that they were written.
    #[inline]
    pub fn records(&self) -> Records<'_> {
        Records(self.bytes())
    }

    pub(crate) fn record_count(&self) -> u64 {
        self.records
    }

    #[inline(always)]
    pub(crate) fn bytes(&self) -> &[u8] {
        match &self.content {
            Content::Pinned(pinned) => pinned,
            Content::Joined { bytes, .. } => bytes,
        }
    }
}
