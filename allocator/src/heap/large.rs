//! The region's addresses, and blocks of whole chunks. Those grow without being copied.

use std::ops::Range;

use pagewell_pager::tlsf::Tlsf;
use pagewell_pager::{CHUNK_BYTES, CHUNK_PAGES, MOST_SETS, Memory, PAGE_BYTES, Page, SetId, Span};

use super::directory::{Extent, Kind};
use super::{GROUPS, Heap};
use crate::locks::lock_shielded;

/// The least size of a large block.
pub const LEAST_LARGE_BYTES: usize = 2 * CHUNK_BYTES;

pub struct Addresses {
    /// Counts chunks from address zero, so that it can align to anything.
    pub chunks: Tlsf,
    /// How many blocks or owners each set has.
    users: [u32; MOST_SETS],
}

impl Addresses {
    pub fn new(region: Memory) -> Self {
        let mut chunks = Tlsf::default();
        chunks.add_range(
            (region.address / CHUNK_BYTES) as u64
                ..((region.address + region.bytes) / CHUNK_BYTES) as u64,
        );
        Self { chunks, users: [0; _] }
    }
}

fn chunks_of(pages: usize) -> u64 {
    (pages / CHUNK_PAGES) as u64
}

/// The pages of a large block of `bytes`, unless that is more than any region has.
fn large_pages(bytes: usize) -> Option<usize> {
    (bytes <= pagewell_pager::MOST_REGION_BYTES)
        .then(|| bytes.max(1).next_multiple_of(CHUNK_BYTES) / PAGE_BYTES)
}

impl Heap {
    /// Takes addresses for `reserved` pages at a multiple of `align` chunks, and puts the first
    /// `pages` into `set`.
    pub(super) fn take_addresses(
        &self,
        pages: usize,
        reserved: usize,
        align: usize,
        set: SetId,
    ) -> Option<Extent> {
        let mut addresses = lock_shielded(&self.addresses);
        let block = addresses.chunks.allocate(chunks_of(reserved), align as u64)?;
        let span = Span::new(
            self.page_at(addresses.chunks.range(block).start as usize * CHUNK_BYTES),
            pages,
        );
        if !self.assign(span, set) {
            addresses.chunks.free(block);
            return None;
        }
        Some(Extent { span, block })
    }

    fn assign(&self, span: Span, set: SetId) -> bool {
        // Pages that are still in memory would keep their old set, and a declared one may be pinned.
        let must_be_exact =
            |old: SetId| [old, set].iter().any(|set| SetId::DECLARED.contains(&set.0.into()));
        self.directory.open(span.end).is_some()
            && self.pager.assign(span, set, must_be_exact).is_ok()
    }

    /// The least used of `sets`, with one more user, unless each has `most_users` already.
    pub fn join_set(&self, sets: Range<usize>, most_users: u32) -> Option<SetId> {
        let users = &mut lock_shielded(&self.addresses).users;
        let index =
            sets.min_by_key(|&index| users[index]).filter(|&index| users[index] < most_users)?;
        users[index] += 1;
        let set = SetId(index as u16);
        if users[index] == 1 {
            self.pager.renew(set);
        }
        Some(set)
    }

    pub fn leave_set(&self, set: SetId) {
        lock_shielded(&self.addresses).users[usize::from(set.0)] -= 1;
    }

    /// Allocates a large block in `set`, or else in a set of its own.
    pub(super) fn allocate_large(
        &self,
        bytes: usize,
        align: usize,
        zeroed: bool,
        set: Option<SetId>,
    ) -> Option<Page> {
        self.claim_large(self.admit_large(bytes)?, align, zeroed, set)
    }

    /// The pages of a large block of `bytes`, if there is room for them now.
    pub fn admit_large(&self, bytes: usize) -> Option<usize> {
        large_pages(bytes).filter(|&pages| self.pager.admits(pages))
    }

    /// Allocates zeros for one of the program's mappings, whether or not they would all fit.
    pub fn allocate_mapping(&self, bytes: usize) -> Option<Page> {
        let shared_set = (bytes < LEAST_LARGE_BYTES).then_some(self.spaces[GROUPS - 1].set);
        self.claim_large(large_pages(bytes)?, CHUNK_BYTES, true, shared_set)
    }

    /// The same in `set`, for a region of a store.
    #[cfg(feature = "persistent")]
    pub fn allocate_region(&self, bytes: usize, set: SetId) -> Option<Page> {
        self.claim_large(large_pages(bytes)?, CHUNK_BYTES, true, Some(set))
    }

    fn claim_large(
        &self,
        pages: usize,
        align: usize,
        zeroed: bool,
        set: Option<SetId>,
    ) -> Option<Page> {
        let sets = set.map_or(SetId::BLOCKS, |set| set.0.into()..usize::from(set.0) + 1);
        let set = self.join_set(sets, u32::MAX)?;
        let Some(extent) = self.take_addresses(pages, pages, align.div_ceil(CHUNK_BYTES), set)
        else {
            self.leave_set(set);
            return None;
        };
        self.pager.claim(extent.span, zeroed);
        self.enter_block(extent, Kind::Large);
        Some(extent.span.start)
    }

    pub fn free_large(&self, start: Page) {
        let set = self.pager.set_of(start);
        self.release_addresses(self.directory.remove(start));
        self.leave_set(set);
    }

    fn release_addresses(&self, extent: Extent) {
        // SAFETY: its owner has given it up.
        unsafe { self.pager.release(extent.span) };
        lock_shielded(&self.addresses).chunks.free(extent.block);
    }

    /// Gives a large block another size without copying it, and returns where it is then.
    pub fn resize_large(&self, start: Page, bytes: usize, align: usize) -> Option<Page> {
        self.resize_large_if(start, bytes, align, |pages| self.pager.admits(pages))
    }

    /// The same, where `admits` says whether it may grow by so many pages.
    pub fn resize_large_if(
        &self,
        start: Page,
        bytes: usize,
        align: usize,
        admits: impl Fn(usize) -> bool,
    ) -> Option<Page> {
        let (old, pages, set) =
            (self.directory.extent(start), large_pages(bytes)?, self.pager.set_of(start));
        let in_place = self.resize_claim(old, pages, &admits, || {
            let chunks = &mut lock_shielded(&self.addresses).chunks;
            let reserved = chunks.range(old.block);
            if pages < old.span.pages() {
                return chunks.resize(old.block, chunks_of(pages));
            }
            (chunks_of(pages) <= reserved.end - reserved.start
                || chunks.resize(old.block, chunks_of(pages)))
                && self.assign(Span { start: old.span.end, end: start + pages }, set)
        });
        let new = in_place.or_else(|| {
            admits(pages - old.span.pages()).then(|| self.relocate(old, pages, align, set))?
        })?;
        self.enter_block(new, Kind::Large);
        Some(new.span.start)
    }

    fn relocate(&self, old: Extent, pages: usize, align: usize, set: SetId) -> Option<Extent> {
        // A block that has grown once will grow again, and addresses are cheap.
        let take =
            |reserved| self.take_addresses(pages, reserved, align.div_ceil(CHUNK_BYTES), set);
        let new = take(2 * pages).or_else(|| take(pages))?;
        self.pager.claim(new.span, false);
        // SAFETY: both are claimed chunks of one set, and the block's owner is waiting for us.
        if !unsafe { self.pager.relocate(old.span, new.span.start) } {
            self.release_addresses(new);
            return None;
        }
        self.release_addresses(self.directory.remove(old.span.start));
        Some(new)
    }

    /// Makes the claim of `extent` `pages` long, if `resize_block` does the same for its addresses.
    pub(super) fn resize_claim(
        &self,
        extent: Extent,
        pages: usize,
        admits: impl Fn(usize) -> bool,
        resize_block: impl FnOnce() -> bool,
    ) -> Option<Extent> {
        let old = extent.span;
        if pages < old.pages() {
            // SAFETY: the owner has given these pages up. Their addresses are still ours.
            unsafe { self.pager.release(Span { start: old.start + pages, end: old.end }) };
            assert!(resize_block(), "a block can always shrink");
        } else if pages > old.pages() {
            (admits(pages - old.pages()) && resize_block()).then_some(())?;
            self.pager.claim(Span { start: old.end, end: old.start + pages }, false);
        }
        Some(Extent { span: Span::new(old.start, pages), ..extent })
    }
}
