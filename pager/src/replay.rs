//! The policy, driven by a trace instead of faults: a model of the engine in which each page is a run.
#![forbid(unsafe_code)]

use crate::policy::{
    Access, Costs, Mode, Policy, REPLENISHING_RUNS, Rank, Rate, RunId, SetId, Source,
};
use crate::stream::{Direction, Streams, Trail};
use crate::units::Page;

/// A replay counts pages, so its disk takes the same time for each.
const PAGE_NANOSECONDS: f64 = 100_000.0;
/// How many mapped pages a fault looks back across for a trail: as far as the engine does in whole chunks.
const MOST_TRAILING_PAGES: usize = 32 * crate::CHUNK_PAGES;

/// One use of a page.
#[derive(Clone, Copy, Debug)]
pub struct Reference {
    /// The page.
    pub page: Page,
    /// Its set.
    pub set: SetId,
    /// Whether it is changed.
    pub is_write: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Place {
    #[default]
    Nowhere,
    Disk,
    Pool,
    Mapped,
}

#[derive(Clone, Copy, Default)]
struct State {
    place: Place,
    is_dirty: bool,
    trail: Option<Trail>,
}

/// A pool under the policy.
pub struct Replay {
    pub(crate) policy: Policy,
    streams: Streams,
    pages: Vec<State>,
    present_pages: usize,
    /// Pages have had to leave.
    is_pressed: bool,
    /// The pages that have been read.
    pub reads: usize,
    /// Those that have been written.
    pub writes: usize,
}

impl Replay {
    /// An empty pool of `capacity` pages, for a trace whose pages lie below `end`.
    pub fn new(mode: Mode, capacity: usize, end: Page) -> Self {
        let mut policy = Policy::new(mode, capacity);
        policy.costs =
            Costs { read: Rate::even(PAGE_NANOSECONDS), write: Rate::even(PAGE_NANOSECONDS) };
        let pages = vec![State::default(); end.0 as usize + 1];
        Self {
            policy,
            streams: Streams::default(),
            pages,
            present_pages: 0,
            is_pressed: false,
            reads: 0,
            writes: 0,
        }
    }

    fn state(&mut self, page: Page) -> &mut State {
        &mut self.pages[page.0 as usize]
    }

    /// Uses a page. The policy learns of that only if it is a fault.
    pub fn touch(&mut self, Reference { page, set, is_write }: Reference) {
        let id = RunId(page.0);
        self.state(page).is_dirty |= is_write;
        let source = match self.state(page).place {
            Place::Mapped => return,
            Place::Pool => Source::Pool { since: self.policy.since(id) },
            Place::Disk => Source::Disk { since: self.policy.since(id) },
            Place::Nowhere => Source::Zeros,
        };

        if !matches!(source, Source::Pool { .. }) {
            while self.present_pages >= self.policy.capacity {
                assert!(!self.evict(REPLENISHING_RUNS).is_empty(), "nothing can leave");
            }
            self.present_pages += 1;
        }
        self.reads += usize::from(matches!(source, Source::Disk { .. }));
        let found = [Direction::Up, Direction::Down]
            .into_iter()
            .find_map(|direction| Some((self.take_trail(page, direction)?, direction)));
        // With no room to share out, a stream moves page by page.
        let step = found.map(|(trail, direction)| self.streams.follow(trail, direction, page, 0));
        self.state(page).trail =
            Some(step.map_or_else(|| self.streams.start(page), |step| step.trail));
        self.state(page).place = Place::Mapped;
        self.policy.activate(id, set, 1);
        self.policy.record_access(
            set,
            Access { pages: 1, write: is_write, streamed: step.is_some(), source },
        );
        let passed = step
            .and_then(|step| step.passed)
            .filter(|_| self.is_pressed && self.policy.cools_behind_streams(set));
        for page in passed.into_iter().flat_map(|span| span.start.0..span.end.0).map(Page) {
            if self.state(page).place == Place::Mapped && self.policy.set_of(RunId(page.0)) == set {
                self.cool(page, Some(Rank::spreading(page.chunk())));
            }
        }
    }

    fn take_trail(&mut self, mut page: Page, direction: Direction) -> Option<Trail> {
        for _ in 0..MOST_TRAILING_PAGES {
            page = direction.reverse().after(page)?;
            let State { place, trail, .. } = self.pages.get_mut(page.0 as usize)?;
            let trail = trail.take_if(|trail| self.streams.continues(trail, direction, 0));
            if trail.is_some() || *place != Place::Mapped {
                return trail;
            }
        }
        None
    }

    fn cool(&mut self, page: Page, passed: Option<Rank>) {
        self.state(page).place = Place::Pool;
        self.policy.cooled(RunId(page.0), passed, None);
    }

    pub(crate) fn evict(&mut self, most_runs: usize) -> Vec<Page> {
        self.is_pressed = true;
        while let Some(id) = self.policy.next_to_cool() {
            self.cool(Page(id.0), None);
        }
        let mut victims = Vec::new();
        self.policy.choose(&mut victims, most_runs);
        for &id in &victims {
            let old = std::mem::replace(
                self.state(Page(id.0)),
                State { place: Place::Disk, ..State::default() },
            );
            assert!(old.place == Place::Pool);
            self.writes += usize::from(old.is_dirty);
            self.policy.record_eviction(self.policy.set_of(id), 1, old.is_dirty.into());
        }
        self.present_pages -= victims.len();
        victims.into_iter().map(|id| Page(id.0)).collect()
    }

    #[cfg(test)]
    pub(crate) fn is_present(&self, page: Page) -> bool {
        matches!(self.pages[page.0 as usize].place, Place::Pool | Place::Mapped)
    }
}
