//! An index over records that stay where they lie, in pinned pages. It lies in pages too.
//!
//! The places of the records are sorted by their bucket, and another array says where each bucket
//! starts. So a key with millions of records is no slower to build or to pass by than any other.

use crate::error::Result;
use crate::hashing::{Hasher, Pair};
use crate::link::{Blank, Handle};
use crate::memory::prefetch;
use crate::records::{self, equal};
use crate::scan::Page;

/// The bits of a place: a record's offset, its page, and some of its hash.
const OFFSET_BITS: u32 = 26;
const PAGE_BITS: u32 = 24;
const TAG_SHIFT: u32 = OFFSET_BITS + PAGE_BITS;
const PLACE_BYTES: usize = 8;
const START_BYTES: usize = 4;
pub const MOST_RECORDS: u64 = 1 << 31;
pub const MOST_PAGES: usize = 1 << PAGE_BITS;

/// Bytes that are spread over pages.
struct Array {
    pages: Vec<Blank>,
    shift: u32,
}

pub struct Map {
    pages: Vec<Page>,
    /// The places, and then the starts.
    index: Array,
    starts: usize,
    mask: usize,
}

impl Array {
    #[inline(always)]
    fn locate(&self, at: usize) -> (usize, usize) {
        (at >> self.shift, at & ((1 << self.shift) - 1))
    }

    #[inline(always)]
    fn get<const N: usize>(&self, at: usize) -> [u8; N] {
        let (page, offset) = self.locate(at);
        *self.pages[page][offset..].first_chunk().expect("it is aligned")
    }

    #[inline(always)]
    fn get_mut<const N: usize>(&mut self, at: usize) -> &mut [u8; N] {
        let (page, offset) = self.locate(at);
        self.pages[page][offset..].first_chunk_mut().expect("it is aligned")
    }

    #[inline(always)]
    fn prefetch(&self, at: usize) {
        let (page, offset) = self.locate(at);
        prefetch(&self.pages[page], offset);
    }
}

/// The bits of a hash that neither choose a bucket nor, as a rule, a partition.
#[inline(always)]
fn tag(hash: u64) -> u64 {
    (hash >> 24) << TAG_SHIFT
}

fn buckets(records: u64) -> usize {
    records.next_power_of_two() as usize
}

/// What the index of so many records takes, in whole pages.
pub fn index_bytes(records: u64, page_bytes: usize) -> usize {
    (records as usize * PLACE_BYTES + (buckets(records) + 1) * START_BYTES)
        .next_multiple_of(page_bytes)
}

impl Map {
    /// The index goes into the set of `scratch`.
    pub fn build(
        pages: Vec<Page>,
        scratch: &Handle,
        hasher: &Hasher,
        key_of: impl Fn(&[u8]) -> &[u8],
    ) -> Result<Self> {
        let records: u64 = pages.iter().map(Page::record_count).sum();
        assert!(records <= MOST_RECORDS && pages.len() <= MOST_PAGES);
        let blanks = (0..index_bytes(records, scratch.page_bytes) / scratch.page_bytes)
            .map(|_| scratch.blank(None));
        let mut index =
            Array { pages: blanks.collect::<Result<_>>()?, shift: scratch.page_bytes.ilog2() };
        let (starts, mask) = (records as usize * PLACE_BYTES, buckets(records) - 1);
        let (first, offset) = index.locate(starts);
        index.pages[first][offset..].fill(0);
        index.pages[first + 1..].iter_mut().for_each(|page| page.fill(0));

        let change = |index: &mut Array, bucket: usize, by: u32| {
            let start = index.get_mut(starts + bucket * START_BYTES);
            *start = u32::from_le_bytes(*start).wrapping_add(by).to_le_bytes();
            u32::from_le_bytes(*start)
        };
        for page in &pages {
            for record in page.records() {
                change(&mut index, hasher.hash(key_of(record)) as usize & mask, 1);
            }
        }
        // Each bucket gets its end, and counts down from there as it is filled.
        (0..=mask + 1).fold(0, |before, bucket| change(&mut index, bucket, before));
        for (number, page) in (0u64..).zip(&pages) {
            let (mut rest, mut offset) = (page.bytes(), 0);
            while let Some(record) = records::take(&mut rest) {
                let hash = hasher.hash(key_of(record));
                let position = change(&mut index, hash as usize & mask, u32::MAX) as usize;
                *index.get_mut(position * PLACE_BYTES) =
                    (tag(hash) | number << OFFSET_BITS | offset).to_le_bytes();
                offset = (page.bytes().len() - rest.len()) as u64;
            }
        }
        Ok(Self { pages, index, starts, mask })
    }

    #[inline(always)]
    fn start_of(&self, hash: u64) -> usize {
        self.starts + (hash as usize & self.mask) * START_BYTES
    }

    #[inline(always)]
    fn start(&self, at: usize) -> usize {
        u32::from_le_bytes(self.index.get(at)) as usize
    }

    /// The pages and the offsets of the records that may have a key with this hash.
    #[inline(always)]
    fn candidates(&self, hash: u64) -> impl Iterator<Item = (&[u8], usize)> {
        let at = self.start_of(hash);
        let places = (self.start(at)..self.start(at + START_BYTES))
            .map(|position| u64::from_le_bytes(self.index.get(position * PLACE_BYTES)));
        places.filter(move |place| (place ^ tag(hash)) >> TAG_SHIFT == 0).map(|place| {
            let page = &self.pages[(place >> OFFSET_BITS) as usize & (MOST_PAGES - 1)];
            (page.bytes(), place as usize & ((1 << OFFSET_BITS) - 1))
        })
    }

    /// The records that have `key`.
    #[inline(always)]
    pub fn get<'a>(
        &'a self,
        hash: u64,
        key: &[u8],
        key_of: impl Fn(&[u8]) -> &[u8],
    ) -> impl Iterator<Item = &'a [u8]> {
        let records =
            self.candidates(hash).filter_map(|(page, offset)| records::take(&mut &page[offset..]));
        records.filter(move |record| equal(key_of(record), key))
    }

    #[inline(always)]
    pub fn prefetch_bucket(&self, hash: u64) {
        self.index.prefetch(self.start_of(hash));
    }
}

/// Fetches what the lookups of `pairs` will read, step by step. Their buckets have been prefetched.
#[inline(always)]
pub fn prefetch_all<'a, 'p>(
    pairs: impl Iterator<Item = Pair<'p>> + Clone,
    map_of: impl Fn(u64) -> &'a Map,
) {
    for Pair { hash, .. } in pairs.clone() {
        let map = map_of(hash);
        map.index.prefetch(map.start(map.start_of(hash)) * PLACE_BYTES);
    }
    for Pair { hash, .. } in pairs {
        if let Some((page, offset)) = map_of(hash).candidates(hash).next() {
            prefetch(page, offset);
        }
    }
}
