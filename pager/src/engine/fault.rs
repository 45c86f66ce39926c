//! From a fault to the pages that answer it.
#![forbid(unsafe_code)]

use pagewell_store::{CHUNK_PAGES, PageMask};

use super::Engine;
use super::run::{Intent, State};
use crate::ledger::Counter;
use crate::observe::Touch;
use crate::policy::{Access, Pattern, RunId, SetId, Source};
use crate::stream::{Direction, MOST_SKIPPED_PAGES, Step, Trail};
use crate::stride::Stride;
use crate::sys::report::fatal;
use crate::sys::uffd::Fault;
use crate::units::{Page, Span};

/// How many runs back a fault looks for a trail.
const MOST_TRAILING_RUNS: usize = 32;
/// A cooled run that is used out of order is mapped in this many parts, to find the used ones.
const REFINING_PARTS: usize = 8;
/// The least that fresh memory is mapped in, while there is room.
const LEAST_FILL_PAGES: usize = 4;
const SMALL_HEAP_PAGES: usize = 64;
/// When the spill files are full, this many pages may come in before any has room to leave.
const MOST_OVERDRAFT_PAGES: isize = 4 * CHUNK_PAGES as isize;

/// A fault that needs room.
#[derive(Clone, Copy)]
pub(super) enum Need {
    Pages(Demand),
    /// A write to a page of this block, which a fork has shared.
    Copy(Span, Page),
}

/// A fault on a missing page, and the plan for it.
#[derive(Clone, Copy)]
pub(super) struct Demand {
    page: Page,
    /// The pages to map.
    block: Span,
    set: SetId,
    intent: Intent,
    trail: Trail,
    step: Option<Step>,
    /// The walk that it continues, from this address.
    stride: Option<(usize, Stride)>,
}

impl Engine {
    /// Takes a fault in the region. [`Engine::advance`] does what cannot be done at once.
    pub fn fault(&mut self, fault: Fault) {
        self.share.account.add(Counter::Faults, 1);
        self.share.has_faulted = true;
        let page = self.region.page_at(fault.address);
        if fault.protected {
            return match self.plan_copy(page) {
                Some(block) => self.queue.push(fault.thread, Need::Copy(block, page)),
                None => self.pass_write(fault),
            };
        }
        let run = self.table.run_at(page);
        match run.map(|id| &self.table[id]) {
            Some(run) if run.is_mapped() => return self.fill_hole(fault.address),
            _ => self.observer.begin_wait(page),
        }
        if let Some(transit) =
            run.and_then(|id| self.table[id].transit()).filter(|transit| transit.wanted.is_some())
        {
            transit.has_missed_wake = true;
            return;
        }
        let demand = self.plan(page, fault);
        if run.is_none() || !self.serve(demand) {
            self.queue.push(fault.thread, Need::Pages(demand));
        }
    }

    pub(super) fn serve_queue(&mut self) {
        while self.queue.first().is_some_and(|need| match need {
            Need::Pages(demand) => self.serve(demand),
            Need::Copy(block, page) => self.serve_copy(block, page),
        }) {
            self.queue.pop();
        }
    }

    fn plan(&mut self, page: Page, fault: Fault) -> Demand {
        let set = self.region.set_of(page.chunk());
        if self.region.take_renewal(set) {
            self.policy.renew(set);
        }
        let attributes = self.policy.attributes(set);
        let (intent, pattern) = if fault.write {
            (Intent::Write, attributes.writing)
        } else {
            (Intent::Read, attributes.reading)
        };
        let found = [Direction::Up, Direction::Down]
            .into_iter()
            .filter(|_| pattern != Pattern::Random)
            .find_map(|direction| Some((self.take_trail(page, direction)?, direction)))
            .or_else(|| {
                (pattern == Pattern::Sequential)
                    .then(|| (self.streams.declared(page), Direction::Up))
            });
        let step = found.map(|(trail, direction)| {
            self.streams.follow(trail, direction, page, self.policy.capacity)
        });
        let may_walk =
            pattern == Pattern::Inferred && step.is_none_or(|step| step.ahead_blocks == 0);
        let stride = may_walk
            .then(|| Some((fault.address, self.strides.follow(set, fault.thread, fault.address)?)))
            .flatten();
        // A walk takes only the pages that it needs, where a stream would take those between too.
        let step = step.filter(|_| stride.is_none());
        let trail = step.map_or_else(|| self.streams.start(page), |step| step.trail);
        let unit = step
            .map_or(1, |step| step.unit_pages)
            .max(1 << attributes.page_order)
            .max(self.fill_pages(page));
        Demand {
            page,
            block: self.regular_part(page.block(unit), page),
            set,
            intent,
            trail,
            step,
            stride,
        }
    }

    /// The pages of `block` around `page` that can leave again, and `page` in any case.
    pub(super) fn regular_part(&self, block: Span, page: Page) -> Span {
        let regular = block.mask() - self.region.irregular(page.chunk());
        if regular.contains(page.position()) {
            page.chunk().span(regular.stretch_at(page.position()))
        } else {
            page.block(1)
        }
    }

    /// Looks back from `page`, across what is mapped, for a stream that goes in `direction`.
    fn take_trail(&mut self, page: Page, direction: Direction) -> Option<Trail> {
        let back = direction.reverse();
        let (mut at, mut skipped) = (page, 0);
        for _ in 0..MOST_TRAILING_RUNS {
            at = back.after(at)?;
            let run = self.table.run_at(at).map(|id| &mut self.table[id]);
            let Some(run) =
                run.filter(|run| run.is_in_use() || run.trail.is_some() && skipped == 0)
            else {
                skipped += 1;
                if skipped > MOST_SKIPPED_PAGES {
                    return None;
                }
                continue;
            };
            if run.span.contains(page) {
                return None;
            }
            if let Some(trail) =
                run.trail.take_if(|trail| self.streams.continues(trail, direction, skipped))
            {
                return Some(trail);
            }
            at = back.edge(run.span);
        }
        None
    }

    /// How many pages to map at once where nothing needs to be read.
    fn fill_pages(&self, page: Page) -> usize {
        if !self.kept(page.chunk()).is_empty() || self.table.run_at(page).is_some() {
            return 1;
        }
        let is_one_block = self.region.shared(page.chunk()).usage.live() == PageMask::ALL;
        let pages = match (self.pressed, is_one_block) {
            // It may be sparse, and then each page would push out a useful one.
            (true, true) => return 1,
            (false, true) => self.policy.capacity / 8,
            // A small process touches a little of each size of object.
            (false, false) if self.table.present_pages() < SMALL_HEAP_PAGES => return 1,
            // The allocator is about to hand out the rest.
            (true, false) => self.policy.capacity / 16,
            (false, false) => self.table.present_pages() / 8,
        };
        1 << pages.clamp(LEAST_FILL_PAGES, CHUNK_PAGES).ilog2()
    }

    pub(super) fn missing(&self, block: Span) -> PageMask {
        block.mask() - self.table.present(block.start.chunk())
    }

    pub(super) fn can_load(&self, pages: usize) -> bool {
        self.free_pages() >= pages as isize
            && (self.loading_pages == 0 || self.loading_pages + pages <= self.policy.capacity / 4)
    }

    /// Makes room for what `block` is `lacking`. Returns the block that has room, which may be `page`
    /// alone, or nothing if that has to wait for the disk.
    fn admit(
        &mut self,
        mut block: Span,
        page: Page,
        lacking: fn(&Self, Span) -> PageMask,
    ) -> Option<Span> {
        while let before = lacking(self, block)
            && !before.is_empty()
            && !self.can_load(before.count())
        {
            self.make_room(before.count() as isize);
            if lacking(self, block) != before || self.can_load(before.count()) {
                continue;
            }
            if self.loading_pages + self.writing_pages > 0 {
                return None;
            }
            if block.pages() > 1 {
                block = page.block(1);
                continue;
            }
            if let Some(refusal) = self.refusal.as_ref()
                && !self.holding
                && self.free_pages() < -MOST_OVERDRAFT_PAGES
            {
                fatal(format_args!("out of memory: {refusal}"));
            }
            // Nothing can leave. Going over the budget is better than hanging.
            break;
        }
        Some(block)
    }

    /// Returns false if the write has to wait.
    fn serve_copy(&mut self, block: Span, page: Page) -> bool {
        let shared = |engine: &Self, block: Span| {
            block.mask()
                & engine.table.select(block.start.chunk(), |run| run.forked && run.is_mapped())
        };
        self.region.is_surrendered(page.chunk())
            || self.admit(block, page, shared).map(|block| self.copy_shared(block, page)).is_some()
    }

    /// Returns false if the demand has to wait.
    fn serve(&mut self, mut demand: Demand) -> bool {
        let Demand { page, set, intent, .. } = demand;
        if self.region.is_surrendered(page.chunk())
            || self.table.run_at(page).is_some_and(|id| self.table[id].is_mapped())
        {
            // Whatever brought it in has woken this thread too.
            return true;
        }
        let lacking = |engine: &Self, block| engine.missing(block) | engine.shared_frames(block);
        let Some(block) = self.admit(demand.block, page, lacking) else { return false };
        demand.block = block;
        let source = self.source_of(page);
        let is_compressed = self.table.run_at(page).is_none() && self.is_compressed(block);
        if let (None, Some(id)) = (demand.step, self.table.run_at(page)) {
            self.refine(id, page);
        }
        let pages = self.bring(demand.block, set, Some(intent));
        let (edge, more) =
            demand.step.map_or((page, 0), |step| self.look_ahead(demand.block, step, set, intent));
        let pages = pages
            + more
            + demand
                .stride
                .map_or(0, |(address, stride)| self.look_across(address, stride, set, intent));
        let id = self.table.run_at(edge).expect("it has just been brought in");
        self.table[id].trail = Some(demand.trail);
        let last = self.table[id].span;
        let span = Span { start: block.start.min(last.start), end: block.end.max(last.end) };
        self.observer.explain(page, Touch { span, streamed: demand.step.is_some(), source });
        let access = Access {
            pages,
            write: intent == Intent::Write,
            streamed: demand.step.is_some(),
            source,
        };
        self.policy.record_access(set, access);
        self.share.account.add(
            Counter::Misses,
            usize::from(matches!(source, Source::Disk { .. }) && !is_compressed),
        );
        if let Some(step) = demand.step {
            self.cool_passed(step, set);
        }
        true
    }

    fn source_of(&self, page: Page) -> Source {
        match self.table.run_at(page) {
            Some(id) if !self.table[id].pristine => Source::Pool { since: self.policy.since(id) },
            _ if self.kept(page.chunk()).contains(page.position()) => {
                Source::Disk { since: self.table.last_used(page) }
            }
            _ => Source::Zeros,
        }
    }

    /// Leaves most of a large cooled run to cool on, if that may free memory that is contested.
    pub(super) fn refine(&mut self, id: RunId, page: Page) {
        let run = &self.table[id];
        if matches!(run.state, State::Pooled(_)) && !run.pristine && self.policy.wants_small_runs()
        {
            let part = page.block((run.span.pages().next_power_of_two() / REFINING_PARTS).max(1));
            self.isolate(id, part);
        }
    }

    /// Maps a run now, or as soon as the disk is done with it.
    fn want(&mut self, id: RunId, intent: Intent) {
        match &mut self.table[id].state {
            State::Mapped { .. } => {}
            State::Pooled(_) => self.map(id, intent),
            State::Loading(transit) | State::Writing(transit) => transit.wanted = Some(intent),
        }
    }

    /// Loads what `block` lacks, and maps all of it if it is `wanted`. Returns how many pages that is.
    pub(super) fn bring(&mut self, block: Span, set: SetId, wanted: Option<Intent>) -> usize {
        let (chunk, missing) = (block.start.chunk(), self.missing(block));
        missing.stretches().for_each(|stretch| self.load(chunk.span(stretch), set, wanted));
        let (mut present, mut pages) = (block.mask() - missing, missing.count());
        while let Some(intent) = wanted
            && let Some(id) = self.table.next_run(chunk, &mut present)
        {
            pages += self.table[id].span.pages();
            self.want(id, intent);
        }
        pages
    }
}
