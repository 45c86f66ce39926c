//! What each page of the region holds. It is all kept here, so that no free touches a paged byte.

use std::cell::UnsafeCell;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32};

use pagewell_pager::tlsf::BlockId;
use pagewell_pager::{Page, Span, SparseArray};

use super::class::{Class, LEAST_PAGES};
use super::slab::Slab;

/// Every kind's number is below this.
pub const KINDS: usize = 64;
const MEDIUM: u8 = 62;
const LARGE: u8 = 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Any page of a slab.
    Small(Class),
    /// The first page of a block in a segment.
    Medium,
    /// The first page of a block of whole chunks.
    Large,
}

/// Claimed pages, and the block of addresses that they start.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub span: Span,
    pub block: BlockId,
}

/// One for each extent, found by its first page.
pub struct Record {
    pages: AtomicU32,
    block: AtomicU32,
    /// The arena of a slab.
    pub arena: AtomicU8,
    /// It belongs to whoever holds that arena's lock.
    pub slab: UnsafeCell<Slab>,
}

// SAFETY: the cell is only used under its arena's lock.
unsafe impl Sync for Record {}

pub struct Directory {
    kinds: SparseArray<AtomicU8>,
    /// How far into its slab each page is.
    depths: SparseArray<AtomicU8>,
    records: SparseArray<Record>,
}

impl Directory {
    pub fn reserve(pages: usize) -> io::Result<Self> {
        // SAFETY: zero bits are valid for all three: integers, and a slab without a bitmap.
        unsafe {
            let (kinds, depths) = (SparseArray::reserve(pages)?, SparseArray::reserve(pages)?);
            Ok(Self { kinds, depths, records: SparseArray::reserve(pages / LEAST_PAGES)? })
        }
    }

    /// Makes room for the pages below `end`.
    pub fn open(&self, end: Page) -> Option<()> {
        let pages = end.0 as usize;
        self.kinds
            .open(pages)
            .and(self.depths.open(pages))
            .and(self.records.open(pages / LEAST_PAGES))
            .ok()
    }

    /// The number of each page's kind: its class's for a slab, and never that of a class otherwise.
    pub fn kind_numbers(&self) -> *const AtomicU8 {
        self.kinds.first()
    }

    pub fn kind(&self, page: Page) -> Option<Kind> {
        match self.kinds.get(page.0 as usize)?.load(Relaxed) {
            MEDIUM => Some(Kind::Medium),
            LARGE => Some(Kind::Large),
            number => Class::numbered(number).map(Kind::Small),
        }
    }

    /// The first page of the slab that `page` is in.
    pub fn slab_start(&self, page: Page) -> Page {
        page - self.depths[page.0 as usize].load(Relaxed).into()
    }

    pub fn record(&self, start: Page) -> &Record {
        &self.records[start.0 as usize / LEAST_PAGES]
    }

    pub fn extent(&self, start: Page) -> Extent {
        let record = self.record(start);
        Extent {
            span: Span::new(start, record.pages.load(Relaxed) as usize),
            block: BlockId(record.block.load(Relaxed)),
        }
    }

    pub fn enter(&self, extent: Extent, kind: Kind) {
        let record = self.record(extent.span.start);
        record.pages.store(extent.span.pages() as u32, Relaxed);
        record.block.store(extent.block.0, Relaxed);
        match kind {
            Kind::Small(class) => self.mark(extent.span, class.number() as u8),
            Kind::Medium => self.mark(Span::new(extent.span.start, 1), MEDIUM),
            Kind::Large => self.mark(Span::new(extent.span.start, 1), LARGE),
        }
    }

    /// Takes out the extent that starts at `start`.
    pub fn remove(&self, start: Page) -> Extent {
        let extent = self.extent(start);
        let is_slab = matches!(self.kind(start), Some(Kind::Small(_)));
        self.mark(if is_slab { extent.span } else { Span::new(start, 1) }, 0);
        extent
    }

    fn mark(&self, span: Span, number: u8) {
        for (depth, page) in (span.start.0..span.end.0).enumerate() {
            self.kinds[page as usize].store(number, Relaxed);
            self.depths[page as usize].store(depth as u8, Relaxed);
        }
    }
}
