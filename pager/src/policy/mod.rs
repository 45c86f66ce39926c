//! Which pages to cool and which to evict: a state machine that does no I/O and reads no clock.
//!
//! There are no accessed bits to read. So runs leave one queue of mapped runs in the order that
//! they came, to cool in the pool. One that is in use faults back cheaply and joins the queue again.
//! One that stays is idle, and its set may offer it as a victim. A stream's runs cool as soon as it
//! has passed them. Time is the count of pages that faults have asked for.
#![forbid(unsafe_code)]
// It is public only for the pool of `pagewell-sets`.
#![allow(missing_docs)]

mod costs;
mod list;
mod set;
#[cfg(test)]
mod tests;
mod victim;

use std::ops::Range;

pub use costs::{Costs, Rate};
use list::{List, Node};
pub use set::{Attributes, Durability, Lifetime, Pattern};
use set::{Operation, Set};

use crate::units::Chunk;

/// The most locality sets of one process.
pub const MOST_SETS: usize = 1024;
/// While pages are free, a batch has no more runs than can leave during one small read.
pub const REPLENISHING_RUNS: usize = 2;
/// How many values a [`Rank`] has.
const RANKS: usize = 8;
/// Under pressure this share of the pool cools at any time.
const COOLING_DIVISOR: usize = 8;
/// A run stays mapped at least until this many other pages have been asked for.
const GRACE_PAGES: usize = 512;
/// A set with a lower share of written pages is taken to be clean.
const LEAST_WRITTEN_SHARE: f64 = 0.02;
/// What a fault costs that needs no disk.
pub const SOFT_FAULT_NANOSECONDS: f64 = 40_000.0;
/// The most time that probing can save up.
const MOST_CREDIT_NANOSECONDS: f64 = 2_000_000.0;
/// The most pages that probing can save up.
const MOST_PROBED_PAGES: isize = 512;
/// The most time that it can owe: all of those may fault back one by one.
const MOST_DEBT_NANOSECONDS: f64 = MOST_PROBED_PAGES as f64 * SOFT_FAULT_NANOSECONDS;

/// Names a locality set. It is below [`MOST_SETS`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetId(pub u16);

/// Names a run: neighbouring pages that move together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RunId(pub u32);

impl SetId {
    /// The sets that a heap has for its tiny objects, its other small ones, and its medium blocks.
    pub const GROUPS: Range<usize> = 0..3;
    /// Those that each hold one large block, or several once all are taken.
    pub const BLOCKS: Range<usize> = 3..67;
    /// Those that a program makes.
    pub const DECLARED: Range<usize> = 67..MOST_SETS;

    pub(crate) fn index(self) -> usize {
        self.0.into()
    }
}

impl RunId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Of the runs that a stream has passed, those of the lowest rank leave first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rank(u8);

impl Rank {
    /// The rank that spreads what stays evenly over a stream's way, so that the disk reads the rest
    /// while the stream crosses that.
    pub fn spreading(chunk: Chunk) -> Self {
        Self((chunk.0 as u8).reverse_bits() >> (u8::BITS - RANKS.ilog2()))
    }
}

/// How victims are chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// From the set where eviction is expected to cost the least disk time.
    #[default]
    Cost,
    /// The page that has been idle the longest. For comparison.
    Lru,
    /// The page that became idle last. For comparison.
    Mru,
}

/// Where a fault found its page, and when that was last in use.
#[derive(Clone, Copy, Debug)]
pub enum Source {
    Zeros,
    Pool { since: u64 },
    Disk { since: u64 },
}

/// A fault.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// How many pages it maps.
    pub pages: usize,
    pub write: bool,
    /// Whether it continues a stream.
    pub streamed: bool,
    pub source: Source,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    Active,
    Cooling,
    Passed(Rank),
    Held,
}

/// While streams supply all victims, mapped runs are still cooled now and then, to find unused ones.
/// Evictions pay for that, and the faults of runs that were in use are charged to it.
#[derive(Default)]
struct Probing {
    pages: isize,
    nanoseconds: f64,
}

impl Probing {
    fn earn(&mut self, pages: usize, nanoseconds: f64) {
        self.pages = (self.pages + pages as isize).min(MOST_PROBED_PAGES);
        self.nanoseconds =
            (self.nanoseconds + nanoseconds).clamp(-MOST_DEBT_NANOSECONDS, MOST_CREDIT_NANOSECONDS);
    }
}

#[derive(Default)]
pub struct Policy {
    mode: Mode,
    pub costs: Costs,
    /// The pages that fit in the budget.
    pub capacity: usize,
    clock: u64,
    nodes: Vec<Node>,
    active: List,
    sets: Vec<Set>,
    /// The sets that have idle runs.
    contenders: Vec<SetId>,
    idle_pages: usize,
    probing: Probing,
    last_random_miss: Option<u64>,
}

impl Policy {
    pub fn new(mode: Mode, capacity: usize) -> Self {
        Self { mode, capacity, ..Self::default() }
    }

    fn set_mut(&mut self, set: SetId) -> &mut Set {
        if self.sets.len() <= set.index() {
            self.sets.resize_with(set.index() + 1, Set::default);
        }
        &mut self.sets[set.index()]
    }

    pub fn attributes(&self, set: SetId) -> Attributes {
        self.sets.get(set.index()).map(|set| set.attributes).unwrap_or_default()
    }

    pub fn pages_of(&self, set: SetId) -> usize {
        self.sets[set.index()].pages
    }

    pub fn pinned_pages(&self) -> usize {
        self.sets.iter().filter(|set| set.attributes.pinned).map(|set| set.pages).sum()
    }

    /// What `set` is taken for, or `Inferred` while nothing says.
    pub fn pattern(&self, set: SetId) -> Pattern {
        self.sets.get(set.index()).map(Set::pattern).unwrap_or_default()
    }

    /// Whether it pays to know which pages of `set` have been written: some are, and most are not.
    pub fn is_seldom_written(&self, set: SetId) -> bool {
        self.sets.get(set.index()).is_some_and(|set| {
            set.operation() == Operation::Read && set.history.written_share > LEAST_WRITTEN_SHARE
        })
    }

    pub fn declare(&mut self, id: SetId, attributes: Attributes) {
        let set = self.set_mut(id);
        set.attributes = attributes;
        let lists = if attributes.pinned { set.idle_lists().collect() } else { vec![set.held] };
        let runs: Vec<RunId> = lists.iter().flat_map(|list| list.iter(&self.nodes)).collect();
        for run in runs {
            self.put(run, Place::Active);
        }
    }

    /// Forgets what the faults of `set` have shown.
    pub fn renew(&mut self, set: SetId) {
        self.set_mut(set).history = Default::default();
    }

    pub fn record_access(&mut self, set: SetId, access: Access) {
        self.clock += access.pages as u64;
        let now = self.clock;
        self.set_mut(set).history.record(&access, now);
        match (access.streamed, access.source) {
            (false, Source::Pool { .. }) => self.probing.earn(0, -SOFT_FAULT_NANOSECONDS),
            (false, Source::Disk { .. }) => self.last_random_miss = Some(now),
            _ => {}
        }
    }

    /// Takes in that `written` of a victim's `pages` had changed.
    pub fn record_eviction(&mut self, set: SetId, pages: usize, written: usize) {
        self.set_mut(set).history.record_writes(pages, written);
    }

    /// Whether a run should cool as soon as a stream has passed it.
    pub fn cools_behind_streams(&self, set: SetId) -> bool {
        self.mode != Mode::Lru && !self.attributes(set).pinned
    }

    /// Whether random access competes for memory, so that the used parts of a large run are worth
    /// telling from the others.
    pub fn wants_small_runs(&self) -> bool {
        self.last_random_miss.is_some_and(|then| self.clock - then < self.capacity as u64)
    }

    /// When `run` was last known to be in use.
    pub fn since(&self, run: RunId) -> u64 {
        self.nodes[run.index()].since
    }

    /// How long ago that is.
    pub fn age(&self, run: RunId) -> u64 {
        self.clock - self.since(run)
    }

    /// The time.
    pub fn now(&self) -> u64 {
        self.clock
    }

    pub fn set_of(&self, run: RunId) -> SetId {
        self.nodes[run.index()].set
    }

    /// `run` has this many pages now, and keeps its place.
    pub fn resize(&mut self, run: RunId, pages: usize) {
        let node = &mut self.nodes[run.index()];
        let before = usize::from(std::mem::replace(&mut node.pages, pages as u16));
        if let Some(place) = node.place {
            let set = &mut self.sets[node.set.index()];
            set.pages = set.pages + pages - before;
            if matches!(place, Place::Cooling | Place::Passed(_)) {
                self.idle_pages = self.idle_pages + pages - before;
            }
        }
    }

    /// `run` is in use, or about to be.
    pub fn activate(&mut self, run: RunId, set: SetId, pages: usize) {
        self.remove(run);
        self.set_mut(set);
        *self.node_mut(run) = Node { set, pages: pages as u16, ..Node::default() };
        self.put(run, Place::Active);
    }

    /// `run` is in the pool now, because a stream has `passed` it or [`Policy::next_to_cool`] said so.
    pub fn cooled(&mut self, run: RunId, passed: Option<Rank>, dirty: Option<bool>) {
        self.nodes[run.index()].dirty = dirty;
        let is_pinned = self.attributes(self.nodes[run.index()].set).pinned;
        self.put(
            run,
            if is_pinned { Place::Held } else { passed.map_or(Place::Cooling, Place::Passed) },
        );
    }

    /// The last `pages` pages of `run` have become the run `rest`.
    pub fn split(&mut self, run: RunId, rest: RunId, pages: usize) {
        self.nodes[run.index()].pages -= pages as u16;
        let node = Node { pages: pages as u16, ..self.nodes[run.index()] };
        *self.node_mut(rest) = node;
        if let Some(place) = node.place {
            let (list, nodes) = self.list(node.set, place);
            list.insert(nodes, Some(run), rest);
        }
    }

    /// `run` is in transit or gone.
    pub fn remove(&mut self, run: RunId) {
        let Node { set, pages, .. } = *self.node_mut(run);
        let Some(place) = self.nodes[run.index()].place.take() else { return };
        let (list, nodes) = self.list(set, place);
        list.remove(nodes, run);
        self.sets[set.index()].pages -= usize::from(pages);
        if matches!(place, Place::Cooling | Place::Passed(_)) {
            self.idle_pages -= usize::from(pages);
            if !self.sets[set.index()].has_idle_runs() {
                self.contenders.retain(|&other| other != set);
            }
        }
    }

    /// The run to cool before the next eviction, if any. Answer with `cooled` or `activate`.
    pub fn next_to_cool(&mut self) -> Option<RunId> {
        loop {
            let run = self.active.oldest?;
            let node = self.nodes[run.index()];
            if self.sets[node.set.index()].attributes.pinned {
                self.put(run, Place::Held);
                continue;
            }
            let age = (self.clock - node.since) as usize;
            if self.idle_pages <= self.capacity / COOLING_DIVISOR {
                // The thread that asked for a page must get to use it, even if all else is pinned.
                return (age >= (self.capacity / 4).min(GRACE_PAGES)).then_some(run);
            }
            let is_old = age > self.capacity / 2;
            if !(is_old && self.probing.pages > 0 && self.probing.nanoseconds > 0.0) {
                return None;
            }
            self.probing.pages -= node.pages as isize;
            return Some(run);
        }
    }

    /// The run that has been in use the longest, however young that is.
    pub fn oldest_active(&self) -> Option<RunId> {
        self.active.oldest
    }

    fn node_mut(&mut self, run: RunId) -> &mut Node {
        if self.nodes.len() <= run.index() {
            self.nodes.resize(run.index() + 1, Node::default());
        }
        &mut self.nodes[run.index()]
    }

    fn list(&mut self, set: SetId, place: Place) -> (&mut List, &mut [Node]) {
        let set = &mut self.sets[set.index()];
        let list = match place {
            Place::Active => &mut self.active,
            Place::Cooling => &mut set.cooling,
            Place::Passed(Rank(rank)) => &mut set.passed[usize::from(rank)],
            Place::Held => &mut set.held,
        };
        (list, &mut self.nodes)
    }

    /// Makes `run` the newest in `place`.
    fn put(&mut self, run: RunId, place: Place) {
        self.remove(run);
        let node = &mut self.nodes[run.index()];
        (node.place, node.since) = (Some(place), self.clock);
        let Node { set, pages, .. } = *node;
        self.sets[set.index()].pages += usize::from(pages);
        if matches!(place, Place::Cooling | Place::Passed(_)) {
            self.idle_pages += usize::from(pages);
            if !self.sets[set.index()].has_idle_runs() {
                self.contenders.push(set);
            }
        }
        let (list, nodes) = self.list(set, place);
        list.insert(nodes, list.newest, run);
    }

    /// Panics if the lists and the counts disagree. Returns the pages in all lists.
    pub fn check_invariants(&self) -> usize {
        let pages_in = |list: List, place| {
            let nodes = list.iter(&self.nodes).map(|run| self.nodes[run.index()]);
            nodes
                .inspect(|node| assert_eq!(node.place, Some(place)))
                .map(|node| usize::from(node.pages))
                .sum::<usize>()
        };
        let (mut idle, mut busy) = (0, pages_in(self.active, Place::Active));
        for (index, set) in self.sets.iter().enumerate() {
            idle += pages_in(set.cooling, Place::Cooling);
            idle += (0..)
                .zip(set.passed)
                .map(|(rank, list)| pages_in(list, Place::Passed(Rank(rank))))
                .sum::<usize>();
            busy += pages_in(set.held, Place::Held);
            assert_eq!(set.has_idle_runs(), self.contenders.contains(&SetId(index as u16)));
            assert!(!(set.attributes.pinned && set.has_idle_runs()));
        }
        assert_eq!(idle, self.idle_pages);
        assert_eq!(idle + busy, self.sets.iter().map(|set| set.pages).sum());
        idle + busy
    }
}
