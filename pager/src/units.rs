//! Positions in the region, each with a type of its own.

use std::ops::{Add, Range, Sub};

use pagewell_store::{CHUNK_PAGES, PAGE_BYTES, PageMask};

/// A page of the region, counted from its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Page(pub u32);

/// A chunk of the region, counted from its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Chunk(pub u32);

/// The pages from `start` up to, and without, `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// The first page.
    pub start: Page,
    /// The page after the last.
    pub end: Page,
}

impl Page {
    /// The chunk that holds it.
    pub fn chunk(self) -> Chunk {
        Chunk(self.0 / CHUNK_PAGES as u32)
    }

    /// Its position in that chunk.
    pub fn position(self) -> usize {
        self.0 as usize % CHUNK_PAGES
    }

    /// The block of `pages` pages that holds it and starts at a multiple of that size.
    pub fn block(self, pages: usize) -> Span {
        Span::new(self - self.0 as usize % pages, pages)
    }
}

impl Add<usize> for Page {
    type Output = Self;
    fn add(self, pages: usize) -> Self {
        Self(self.0 + pages as u32)
    }
}

impl Sub<usize> for Page {
    type Output = Self;
    fn sub(self, pages: usize) -> Self {
        Self(self.0 - pages as u32)
    }
}

impl Chunk {
    /// Its page at `position`.
    pub fn page(self, position: usize) -> Page {
        Page(self.0 * CHUNK_PAGES as u32) + position
    }

    /// All of its pages.
    pub fn whole(self) -> Span {
        self.span(0..CHUNK_PAGES)
    }

    /// Its pages at `positions`.
    pub fn span(self, positions: Range<usize>) -> Span {
        Span::new(self.page(positions.start), positions.len())
    }
}

impl Span {
    /// `pages` pages from `start` on.
    pub fn new(start: Page, pages: usize) -> Self {
        Self { start, end: start + pages }
    }

    /// Its length in pages.
    pub fn pages(self) -> usize {
        (self.end.0 - self.start.0) as usize
    }

    /// Whether `page` is one of its pages.
    pub fn contains(self, page: Page) -> bool {
        (self.start..self.end).contains(&page)
    }

    /// Its length in bytes.
    pub fn bytes(self) -> usize {
        self.pages() * PAGE_BYTES
    }

    /// Its pages in its first chunk, which is its only one if it is a run or a block.
    pub fn mask(self) -> PageMask {
        let first = self.start.position();
        PageMask::range(first..(first + self.pages()).min(CHUNK_PAGES))
    }

    /// The spans that neighbours among `chunks` make up.
    pub(crate) fn rows(chunks: &[Chunk]) -> impl Iterator<Item = Self> {
        chunks
            .chunk_by(|a, b| a.0 + 1 == b.0)
            .map(|row| Self::new(row[0].page(0), row.len() * CHUNK_PAGES))
    }

    /// Each chunk that it touches.
    pub fn chunks(self) -> impl Iterator<Item = Chunk> {
        self.parts().map(|(chunk, _)| chunk)
    }

    /// Each chunk that it touches, with its pages there.
    pub fn parts(mut self) -> impl Iterator<Item = (Chunk, PageMask)> {
        std::iter::from_fn(move || {
            let part = (self.start < self.end).then(|| (self.start.chunk(), self.mask()))?;
            self.start = self.start + part.1.count();
            Some(part)
        })
    }
}
