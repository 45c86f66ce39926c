//! The sets that have an origin, and how their pages stand to it.
#![forbid(unsafe_code)]

use std::collections::BTreeMap;
use std::sync::Arc;

use pagewell_store::{CHUNK_PAGES, Fingerprint, PAGE_BYTES, PageMask};

use super::Engine;
use crate::origin::Origin;
use crate::policy::SetId;
use crate::region::Region;
use crate::units::{Chunk, Span};

/// A chunk has these while any of its pages is in memory or changed.
pub struct Marks {
    /// The pages that may differ from the origin. They are in memory, spilled, or zeros.
    pub changed: PageMask,
    /// The mapped pages that were write-protected before their prints were taken. For those alone
    /// pagemap misses no write.
    pub sealed: PageMask,
    /// Those of the pages when they were last loaded, evicted or sealed. Zeros have the default.
    pub prints: [Fingerprint; CHUNK_PAGES],
}

pub struct Binding {
    pub start: Chunk,
    pub origin: Arc<dyn Origin>,
    /// The origin counts for so many pages.
    pub pages: usize,
    /// By the distance of their chunks from the start.
    pub marks: BTreeMap<usize, Box<Marks>>,
}

pub struct Bindings {
    region: &'static Region,
    by_set: Vec<Option<Binding>>,
}

impl Marks {
    /// Takes in the prints that `pages` have now.
    pub fn update(&mut self, pages: PageMask, prints: &[Fingerprint]) {
        for position in pages.positions() {
            if std::mem::replace(&mut self.prints[position], prints[position]) != prints[position] {
                self.changed |= PageMask::page(position);
            }
        }
    }
}

impl Binding {
    pub fn new(start: Chunk, origin: &dyn Origin) -> Self {
        let pages = origin.bytes().div_ceil(PAGE_BYTES as u64) as usize;
        Self { start, origin: origin.duplicate().into(), pages, marks: BTreeMap::new() }
    }

    pub fn chunk(&self, index: usize) -> Chunk {
        Chunk(self.start.0 + index as u32)
    }

    fn index(&self, chunk: Chunk) -> Option<usize> {
        chunk.0.checked_sub(self.start.0).map(|index| index as usize)
    }

    /// The offset of `span` in the origin.
    pub fn offset(&self, span: Span) -> u64 {
        u64::from(span.start.0 - self.start.page(0).0) * PAGE_BYTES as u64
    }
}

impl Bindings {
    pub fn new(region: &'static Region) -> Self {
        Self { region, by_set: Vec::new() }
    }

    pub fn slot(&mut self, set: SetId) -> &mut Option<Binding> {
        if self.by_set.len() <= set.index() {
            self.by_set.resize_with(set.index() + 1, || None);
        }
        &mut self.by_set[set.index()]
    }

    pub fn all(&mut self) -> impl Iterator<Item = &mut Binding> {
        self.by_set.iter_mut().flatten()
    }

    pub fn sets(&self) -> impl Iterator<Item = SetId> {
        (0..)
            .zip(&self.by_set)
            .skip(SetId::DECLARED.start)
            .filter(|(_, binding)| binding.is_some())
            .map(|(set, _)| SetId(set))
    }

    pub fn is_empty(&self) -> bool {
        self.by_set.iter().all(Option::is_none)
    }

    pub fn of(&self, chunk: Chunk) -> Option<&Binding> {
        self.by_set.get(self.region.set_of(chunk).index())?.as_ref()
    }

    pub fn of_mut(&mut self, chunk: Chunk) -> Option<&mut Binding> {
        self.by_set.get_mut(self.region.set_of(chunk).index())?.as_mut()
    }

    /// The pages of `chunk` that come from an origin when they are not in memory.
    pub fn backed(&self, chunk: Chunk) -> PageMask {
        let backed = |binding: &Binding| {
            let index = binding.index(chunk)?;
            let pages =
                binding.pages.checked_sub(index * CHUNK_PAGES).filter(|&pages| pages > 0)?;
            let changed = binding.marks.get(&index).map_or(PageMask::NONE, |marks| marks.changed);
            Some(PageMask::range(0..pages.min(CHUNK_PAGES)) - changed)
        };
        self.of(chunk).and_then(backed).unwrap_or(PageMask::NONE)
    }

    /// The marks of `chunk`, which are made if it is bound and has none.
    pub fn marks(&mut self, chunk: Chunk) -> Option<&mut Marks> {
        let binding = self.of_mut(chunk)?;
        let new = || {
            let prints = [Fingerprint::default(); CHUNK_PAGES];
            Box::new(Marks { changed: PageMask::NONE, sealed: PageMask::NONE, prints })
        };
        Some(binding.marks.entry(binding.index(chunk)?).or_insert_with(new))
    }

    /// Call it when no page of `chunk` is in memory any more.
    pub fn vacate(&mut self, chunk: Chunk) {
        if let Some(binding) = self.of_mut(chunk)
            && let Some(index) = binding.index(chunk)
            && binding.marks.get(&index).is_some_and(|marks| marks.changed.is_empty())
        {
            binding.marks.remove(&index);
        }
    }

    /// Takes in that `pages` read as zeros from now on.
    pub fn discard(&mut self, chunk: Chunk, pages: PageMask) {
        let lost = pages & self.backed(chunk);
        let is_marked = |binding: &Binding| {
            binding.index(chunk).is_some_and(|index| binding.marks.contains_key(&index))
        };
        if (!lost.is_empty() || self.of(chunk).is_some_and(is_marked))
            && let Some(marks) = self.marks(chunk)
        {
            marks.changed |= lost;
            marks.update(pages, &[Fingerprint::default(); CHUNK_PAGES]);
        }
    }

    /// Call it when pages may have been protected anew, which hides their writes.
    pub fn unseal(&mut self) {
        self.all()
            .flat_map(|binding| binding.marks.values_mut())
            .for_each(|marks| marks.sealed = PageMask::NONE);
    }
}

impl Engine {
    /// The pages of `chunk` that are read from a disk when they are not in memory.
    pub(super) fn kept(&self, chunk: Chunk) -> PageMask {
        self.table.stored(chunk) | self.bindings.backed(chunk)
    }
}
