//! Slabs and medium blocks of one locality set, cut from segments of the region.

use std::collections::BTreeMap;
use std::sync::Mutex;

use pagewell_pager::tlsf::{BlockId, Tlsf};
use pagewell_pager::{CHUNK_PAGES, Page, SetId, Span};

use super::Heap;
use super::directory::Extent;
use crate::locks::{lock, lock_shielded};

pub const SEGMENT_PAGES: usize = 4 * CHUNK_PAGES;

pub struct Space {
    pub set: SetId,
    pub segments: Mutex<Segments>,
}

#[derive(Default)]
pub struct Segments {
    pages: Tlsf,
    /// The block of addresses of each segment, by its first page.
    blocks: BTreeMap<Page, BlockId>,
}

impl Segments {
    pub fn spans(&self) -> Vec<Span> {
        self.blocks.keys().map(|&start| Span::new(start, SEGMENT_PAGES)).collect()
    }

    pub fn check_invariants(&self) {
        self.pages.check_invariants();
    }
}

impl Space {
    pub fn new(set: SetId) -> Self {
        Self { set, segments: Mutex::default() }
    }

    /// Claims `pages` pages at a multiple of `align` pages. Together these are less than a segment.
    pub fn allocate(
        &self,
        heap: &Heap,
        pages: usize,
        align: usize,
        zeroed: bool,
    ) -> Option<Extent> {
        heap.pager.admits(pages).then_some(())?;
        let mut segments = lock(&self.segments);
        let block = segments.pages.allocate(pages as u64, align as u64).or_else(|| {
            let Extent { span, block } =
                heap.take_addresses(SEGMENT_PAGES, SEGMENT_PAGES, 1, self.set)?;
            segments.blocks.insert(span.start, block);
            segments.pages.add_range(span.start.0.into()..span.end.0.into());
            segments.pages.allocate(pages as u64, align as u64)
        })?;
        let span = Span::new(Page(segments.pages.range(block).start as u32), pages);
        drop(segments);
        heap.pager.claim(span, zeroed);
        Some(Extent { span, block })
    }

    /// Frees an extent that nothing uses.
    pub fn free(&self, heap: &Heap, extent: Extent) {
        // SAFETY: its owner has given it up.
        unsafe { heap.pager.release(extent.span) };
        let mut segments = lock(&self.segments);
        if let Some(emptied) = segments.pages.free_and_remove_range(extent.block) {
            let block =
                segments.blocks.remove(&Page(emptied.start as u32)).expect("a range is a segment");
            lock_shielded(&heap.addresses).chunks.free(block);
        }
    }

    /// Changes the length of an extent where it lies, if there is room.
    pub fn resize(&self, heap: &Heap, extent: Extent, pages: usize) -> Option<Extent> {
        heap.resize_claim(
            extent,
            pages,
            |more| heap.pager.admits(more),
            || lock(&self.segments).pages.resize(extent.block, pages as u64),
        )
    }
}
