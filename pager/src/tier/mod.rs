//! Compressed copies of stored pages, within the budget.
//!
//! Each copy is of a page that is on disk too, so dropping one costs no write and loses nothing. It
//! is found by the page's fingerprint, so it cannot be stale. Copies lie in a log, whose oldest
//! segment goes first.
#![forbid(unsafe_code)]

mod judge;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Instant;

use lz4_flex::block::{
    CompressTable, compress_into_with_table, decompress_into, get_maximum_output_size,
};
use pagewell_store::{Fingerprint, PAGE_BYTES};

use crate::config::Compression;
use crate::pool::{Frame, Pool};
use crate::sys::uffd::Uffd;
use crate::units::Page;
use judge::Judge;

/// A longer run belongs to a stream, for which the disk is fast enough.
pub const MOST_RUN_PAGES: usize = 16;
const SEGMENT_PAGES: usize = 16;
/// A page that does not shrink to this is not kept.
const MOST_COPY_BYTES: usize = PAGE_BYTES / 4 * 3;
/// A copy takes at least this much, so that the index stays small beside the log.
const LEAST_COPY_BYTES: usize = 1024;

struct Copy {
    fingerprint: Fingerprint,
    /// Counted from the first that there ever was.
    segment: usize,
    bytes: Range<u32>,
}

struct Segment {
    frame: Frame,
    used_bytes: usize,
    pages: Vec<Page>,
}

struct Scratch {
    table: CompressTable,
    packed: [u8; get_maximum_output_size(PAGE_BYTES)],
}

pub struct Tier {
    pub judge: Judge,
    segments: VecDeque<Segment>,
    first_segment: usize,
    /// A tree grows in small steps, and leaves no old tables behind.
    copies: BTreeMap<Page, Copy>,
    most_pages: usize,
    scratch: Option<Box<Scratch>>,
}

impl Tier {
    pub fn new(compression: Compression) -> Self {
        let (segments, copies) = Default::default();
        Self {
            judge: Judge::new(compression),
            segments,
            first_segment: 0,
            copies,
            most_pages: 0,
            scratch: None,
        }
    }

    /// The memory that it takes.
    pub fn pages(&self) -> usize {
        self.segments.len() * SEGMENT_PAGES
    }

    /// Lets it take up to `pages`.
    pub fn limit(&mut self, pages: usize, pool: &mut Pool) {
        self.most_pages = pages;
        while self.pages() > self.most_pages {
            pool.release_full(self.drop_oldest());
        }
        self.judge.is_full &= pages > 0;
    }

    fn drop_oldest(&mut self) -> Frame {
        let Segment { frame, pages, .. } = self.segments.pop_front().expect("it has a segment");
        for page in pages {
            if self.copies.get(&page).is_some_and(|copy| copy.segment == self.first_segment) {
                self.copies.remove(&page);
            }
        }
        self.first_segment += 1;
        self.judge.is_full = true;

        frame
    }

    pub fn has(&self, page: Page, fingerprint: Fingerprint) -> bool {
        self.copies.get(&page).is_some_and(|copy| copy.fingerprint == fingerprint)
    }

    /// Keeps a copy of a page that is about to leave, if that pays.
    pub fn offer(
        &mut self,
        page: Page,
        fingerprint: Fingerprint,
        contents: &[u8],
        pool: &mut Pool,
        uffd: &Uffd,
    ) {
        if !self.judge.wants_page() || self.has(page, fingerprint) {
            return;
        }
        let new = || Box::new(Scratch { table: CompressTable::default(), packed: [0; _] });
        let (mut scratch, start) = (self.scratch.take().unwrap_or_else(new), Instant::now());
        let length = compress_into_with_table(contents, &mut scratch.packed, &mut scratch.table)
            .expect("the buffer fits any page");
        let shrinks = length <= MOST_COPY_BYTES;
        self.judge.record_packing(
            if shrinks { length.max(LEAST_COPY_BYTES) } else { PAGE_BYTES },
            start.elapsed(),
        );
        if shrinks && self.most_pages >= SEGMENT_PAGES {
            self.append(page, fingerprint, &scratch.packed[..length], pool, uffd);
        }
        self.scratch = Some(scratch);
    }

    fn append(
        &mut self,
        page: Page,
        fingerprint: Fingerprint,
        packed: &[u8],
        pool: &mut Pool,
        uffd: &Uffd,
    ) {
        let taken = packed.len().max(LEAST_COPY_BYTES);
        if self
            .segments
            .back()
            .is_none_or(|last| last.used_bytes + taken > SEGMENT_PAGES * PAGE_BYTES)
        {
            let is_full = self.pages() + SEGMENT_PAGES > self.most_pages;

            let frame = if is_full {
                self.drop_oldest()
            } else {
                pool.take_empty(SEGMENT_PAGES, false, uffd)
            };
            self.segments.push_back(Segment { frame, used_bytes: 0, pages: Vec::new() });
        }
        let segment = self.first_segment + self.segments.len() - 1;
        let Segment { frame, used_bytes, pages } =
            self.segments.back_mut().expect("it has a segment");
        frame.bytes()[*used_bytes..][..packed.len()].copy_from_slice(packed);
        let bytes = *used_bytes as u32..(*used_bytes + packed.len()) as u32;
        self.copies.insert(page, Copy { fingerprint, segment, bytes });
        *used_bytes += taken;
        pages.push(page);
    }

    /// Fills `contents` with a page that it [has](Tier::has). The caller verifies that.
    pub fn unpack(&mut self, page: Page, contents: &mut [u8]) {
        let (Copy { segment, bytes, .. }, start) = (&self.copies[&page], Instant::now());
        let packed = &self.segments[segment - self.first_segment].frame.bytes()
            [bytes.start as usize..bytes.end as usize];
        assert_eq!(
            decompress_into(packed, contents).ok(),
            Some(PAGE_BYTES),
            "a compressed page is damaged"
        );
        self.judge.record_unpacking(start.elapsed());
    }
}
