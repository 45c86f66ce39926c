//! Where each page is: in a run, in the spill files, or nowhere, which means zeros.
#![forbid(unsafe_code)]

use std::ops::{Index, IndexMut};

use pagewell_store::spill::{Image, Spill};
use pagewell_store::{CHUNK_PAGES, Fingerprint, PageMask};
use rustc_hash::FxHashMap;
use slab::Slab;

use super::run::Run;
use crate::policy::RunId;
use crate::units::{Chunk, Page, Span};

/// The time of an eviction is kept for groups of this many pages.
const GROUP_PAGES: usize = 16;

#[derive(Default)]
struct Entry {
    /// The pages that are in a run.
    present: PageMask,
    /// The first page of each run.
    starts: PageMask,
    /// In the order of their pages.
    runs: Vec<RunId>,
    image: Image,
    last_used: [u64; CHUNK_PAGES / GROUP_PAGES],
}

impl Entry {
    fn rank(&self, position: usize) -> usize {
        (self.starts & PageMask::range(0..position)).count()
    }

    fn content(&self) -> PageMask {
        self.present | self.image.stored()
    }
}

#[derive(Default)]
pub struct Table {
    chunks: FxHashMap<Chunk, Box<Entry>>,
    runs: Slab<Run>,
    present_pages: usize,
    content_pages: usize,
}

impl Index<RunId> for Table {
    type Output = Run;
    fn index(&self, id: RunId) -> &Run {
        &self.runs[id.index()]
    }
}

impl IndexMut<RunId> for Table {
    fn index_mut(&mut self, id: RunId) -> &mut Run {
        &mut self.runs[id.index()]
    }
}

impl Table {
    /// The pages that are in a run.
    pub fn present_pages(&self) -> usize {
        self.present_pages
    }

    /// The pages that are in a run, stored, or both.
    pub fn content_pages(&self) -> usize {
        self.content_pages
    }

    pub fn present(&self, chunk: Chunk) -> PageMask {
        self.chunks.get(&chunk).map_or(PageMask::NONE, |entry| entry.present)
    }

    pub fn stored(&self, chunk: Chunk) -> PageMask {
        self.chunks.get(&chunk).map_or(PageMask::NONE, |entry| entry.image.stored())
    }

    pub fn fingerprint(&self, page: Page) -> Option<Fingerprint> {
        self.chunks.get(&page.chunk())?.image.fingerprint(page.position())
    }

    pub fn chunks(&self) -> Vec<Chunk> {
        self.chunks.keys().copied().collect()
    }

    pub fn runs(&self) -> impl Iterator<Item = &Run> {
        self.runs.iter().map(|(_, run)| run)
    }

    pub fn runs_mut(&mut self) -> impl Iterator<Item = &mut Run> {
        self.runs.iter_mut().map(|(_, run)| run)
    }

    pub fn run_at(&self, page: Page) -> Option<RunId> {
        let entry = self
            .chunks
            .get(&page.chunk())
            .filter(|entry| entry.present.contains(page.position()))?;
        Some(entry.runs[entry.rank(page.position() + 1) - 1])
    }

    /// Takes the first run that has some of `pages` out of that selection, and returns it.
    pub fn next_run(&self, chunk: Chunk, pages: &mut PageMask) -> Option<RunId> {
        let id = self.run_at(chunk.page((*pages & self.present(chunk)).positions().next()?))?;
        *pages -= self[id].span.mask();
        Some(id)
    }

    /// The pages of the runs of `chunk` that `wanted` picks.
    pub fn select(&self, chunk: Chunk, wanted: impl Fn(&Run) -> bool) -> PageMask {
        let runs =
            self.chunks.get(&chunk).into_iter().flat_map(|entry| &entry.runs).map(|&id| &self[id]);
        runs.filter(|run| wanted(run)).fold(PageMask::NONE, |all, run| all | run.span.mask())
    }

    /// Changes the entry of `chunk`, and keeps the counts right.
    fn edit<T>(&mut self, chunk: Chunk, change: impl FnOnce(&mut Entry) -> T) -> T {
        let entry = self.chunks.entry(chunk).or_default();
        self.present_pages -= entry.present.count();
        self.content_pages -= entry.content().count();
        let result = change(entry);
        self.present_pages += entry.present.count();
        self.content_pages += entry.content().count();
        if entry.content().is_empty() {
            self.chunks.remove(&chunk);
        }
        result
    }

    pub fn insert(&mut self, run: Run) -> RunId {
        let span = run.span;
        let id = RunId(self.runs.insert(run) as u32);
        self.edit(span.start.chunk(), |entry| {
            assert!((entry.present & span.mask()).is_empty(), "runs overlap");
            entry.runs.insert(entry.rank(span.start.position()), id);
            entry.starts |= PageMask::page(span.start.position());
            entry.present |= span.mask();
        });
        id
    }

    pub fn remove(&mut self, id: RunId) -> Run {
        let run = self.runs.remove(id.index());
        self.edit(run.span.start.chunk(), |entry| {
            entry.runs.remove(entry.rank(run.span.start.position()));
            entry.starts -= run.span.mask();
            entry.present -= run.span.mask();
            if entry.runs.is_empty() {
                entry.runs = Vec::new();
            }
        });
        run
    }

    /// Gives the last pages of `id` to `rest`.
    pub fn split(&mut self, id: RunId, rest: Run) -> RunId {
        self[id].span.end = rest.span.start;
        let entry =
            self.chunks.get_mut(&rest.span.start.chunk()).expect("a run's chunk has an entry");
        let position = rest.span.start.position();
        let rest = RunId(self.runs.insert(rest) as u32);
        entry.runs.insert(entry.rank(position), rest);
        entry.starts |= PageMask::page(position);
        rest
    }

    /// The run, and what is stored of its chunk. Pages outside the run must stay as they are.
    pub fn with_image(&mut self, id: RunId) -> (&mut Run, &mut Image) {
        let run = &mut self.runs[id.index()];
        let entry =
            self.chunks.get_mut(&run.span.start.chunk()).expect("a run's chunk has an entry");
        (run, &mut entry.image)
    }

    /// Forgets the stored copies of `pages`, and gives their space back at once if it is `scarce`.
    pub fn forget(&mut self, chunk: Chunk, pages: PageMask, spill: &mut Spill, scarce: bool) {
        if !self.chunks.contains_key(&chunk) {
            return;
        }
        self.edit(chunk, |entry| {
            spill.forget(&mut entry.image, pages);
            if scarce {
                spill.trim(&mut entry.image);
            }
        });
    }

    /// Gives all that `from` has to `to`, which has nothing.
    pub fn rename(&mut self, from: Chunk, to: Chunk) {
        let Some(entry) = self.chunks.remove(&from) else { return };
        for id in &entry.runs {
            let run = &mut self.runs[id.index()];
            (run.span, run.trail) =
                (Span::new(to.page(run.span.start.position()), run.span.pages()), None);
        }
        assert!(self.chunks.insert(to, entry).is_none());
    }

    /// When `page`, or one near it, was last in use before an eviction.
    pub fn last_used(&self, page: Page) -> u64 {
        self.chunks
            .get(&page.chunk())
            .map_or(0, |entry| entry.last_used[page.position() / GROUP_PAGES])
    }

    pub fn set_last_used(&mut self, span: Span, time: u64) {
        let entry = self.chunks.get_mut(&span.start.chunk()).expect("a run's chunk has an entry");
        entry.last_used
            [span.start.position() / GROUP_PAGES..=(span.end - 1).position() / GROUP_PAGES]
            .fill(time);
    }

    /// Panics if the runs, the masks and the counts disagree.
    pub fn check_invariants(&self) {
        for (index, run) in &self.runs {
            assert_eq!(run.span.mask().count(), run.span.pages());
            for page in [run.span.start, run.span.end - 1] {
                assert_eq!(self.run_at(page), Some(RunId(index as u32)));
            }
        }
        assert_eq!(self.present_pages, self.runs().map(|run| run.span.pages()).sum());
        assert_eq!(
            self.present_pages,
            self.chunks.values().map(|entry| entry.present.count()).sum()
        );
        assert_eq!(
            self.content_pages,
            self.chunks.values().map(|entry| entry.content().count()).sum()
        );
    }
}
