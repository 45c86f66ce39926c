//! Turns newly mapped pages into the faults that the policy expects, and keeps up with streams.
#![forbid(unsafe_code)]

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use pagewell_store::{CHUNK_BYTES, CHUNK_PAGES, PageMask};

use super::Engine;
use super::head::Head;
use super::homes::Home;
use super::reach::{Habit, Reach};
use super::table::Stage;
use crate::ledger::Counter;
use crate::observe::Touch;
use crate::policy::{Access, RunId, SetId, Source};
use crate::stream::{Direction, FRESH_FAULTS};
use crate::sys::memory::Advice;
use crate::sys::slices::Slices;
use crate::units::{Chunk, Span};

/// A stream is looked for at its head in every round, for this long after its last step.
const WARMTH: Duration = Duration::from_millis(50);
const MOST_WARM_HEADS: usize = 32;
/// More than the kernel reads ahead of a fault.
const MOST_AHEAD_CHUNKS: u32 = 32;
/// Where the kernel reads one page for a fault, we read this share of a stream's room ahead of it.
const PREFETCH_DIVISOR: usize = 4;

#[derive(Default)]
pub struct Following {
    habits: Vec<Habit>,
    /// Chunks that have had a head lately, the latest last.
    warm: VecDeque<(Chunk, Instant)>,
    /// Counts all touches, and those of streams.
    touches: u32,
    steps: u32,
}

impl Following {
    fn habit(&mut self, set: SetId) -> &mut Habit {
        if self.habits.len() <= set.index() {
            self.habits.resize(set.index() + 1, Habit::default());
        }
        &mut self.habits[set.index()]
    }
}

impl Engine {
    pub(super) fn reach_of(&self, chunk: Chunk) -> Reach {
        self.following
            .habits
            .get(self.region.set_of(chunk).index())
            .map_or(Reach::Page, |habit| habit.reach)
    }

    pub(super) fn renew_if_due(&mut self, set: SetId) {
        if self.region.take_renewal(set) {
            self.policy.renew(set);
            *self.following.habit(set) = Habit::default();
        }
    }

    /// Gives the chunks of `set` the reach that fits it now.
    pub(super) fn fit_reach(&mut self, set: SetId) {
        let habit = self.following.habit(set);
        let reach = habit.fitting(self.policy.attributes(set), self.policy.capacity);
        if std::mem::replace(&mut habit.reach, reach) != reach {
            let is_member = |&chunk: &Chunk| {
                self.region.set_of(chunk) == set && self.homes.of(chunk).file().is_some()
            };
            let members: Vec<Chunk> = self.chunks().filter(is_member).collect();
            Span::rows(&members).for_each(|row| reach.apply(self.region.memory_of(row)));
        }
    }

    /// Looks at the chunks where streams were, and at those that they have gone on to.
    pub(super) fn follow_streams(&mut self, now: Instant) {
        while let Some(&(chunk, then)) = self.following.warm.front()
            && (now - then > WARMTH || self.following.warm.len() > MOST_WARM_HEADS)
        {
            self.following.warm.pop_front();
            self.count_ahead(chunk, true);
        }
        for (start, _) in self.following.warm.clone() {
            for direction in [Direction::Up, Direction::Down] {
                let head = |engine: &Self, chunk| {
                    engine.table.get(chunk)?.head.filter(|head| head.may_go(direction))
                };
                if head(self, start).is_some_and(|head| head.span.pages() < CHUNK_PAGES) {
                    self.look(start, now);
                }
                let mut chunk = start;
                while let Some(next) = head(self, chunk)
                    .and_then(|head| direction.after(direction.edge(head.span)))
                    .filter(|&next| next.chunk() != chunk && next < self.region.opened().end)
                    && self.look(next.chunk(), now)
                {
                    chunk = next.chunk();
                }
            }
        }
    }

    /// Takes the head that `span` continues, if any.
    fn take_head(&mut self, span: Span) -> Option<(Head, Direction)> {
        let behind = |direction: Direction| {
            let back = direction.reverse();
            self.table.get(back.after(back.edge(span))?.chunk())?.head
        };
        let (head, direction) = Head::before(span, self.following.touches, behind)?;
        *self.table.head_mut(self.table.find(head.span.start.chunk())?) = None;
        Some((head, direction))
    }

    /// Takes in that `pages` of a chunk have been touched, of which the `missed` were not in memory.
    pub(super) fn notice(&mut self, id: RunId, pages: PageMask, missed: PageMask, now: Instant) {
        let chunk = self.table[id].chunk;
        let set = self.region.set_of(chunk);
        self.renew_if_due(set);
        self.share.has_faulted = true;
        if self.homes.of(chunk).file().is_some() {
            self.pace.record_activity(now);
        }
        self.share
            .account
            .add(Counter::Misses, (missed & self.table[id].stored).stretches().count());
        for positions in pages.stretches() {
            self.step(id, chunk.span(positions), missed, now);
        }
        if !missed.is_empty() {
            self.count_ahead(chunk, false);
            self.fit_reach(set);
        }
    }

    fn step(&mut self, id: RunId, span: Span, missed: PageMask, now: Instant) {
        let (chunk, missed) = (span.start.chunk(), missed & span.mask());
        let (set, reach) = (self.region.set_of(chunk), self.reach_of(chunk));
        let found = self.take_head(span);
        // One fault can map all of a huge page, or what is cached around it.
        let is_one_fault = missed.is_empty() || reach != Reach::Page;
        let Following { touches, steps, .. } = self.following;
        let head = Head {
            span,
            direction: found.map(|(_, direction)| direction),
            travelled_pages: match found {
                Some((head, _)) => head.travelled_pages.saturating_add(span.pages() as u32),
                None if is_one_fault => 1,
                None => span.pages() as u32,
            },
            touches,
            steps,
        };
        self.following.touches = touches.wrapping_add(1);
        self.following.steps = steps.wrapping_add(u32::from(head.is_stream()));
        let entry = &self.table[id];
        let source = match () {
            () if missed.is_empty() => Source::Pool { since: self.policy.since(id) },
            () if (missed & entry.stored).is_empty() => Source::Zeros,
            () => Source::Disk { since: entry.last_used },
        };
        self.policy.record_access(
            set,
            Access { pages: span.pages(), write: false, streamed: head.is_stream(), source },
        );
        self.share.account.add(Counter::Faults, 1);
        self.observer.record_unseen(Touch { span, streamed: head.is_stream(), source });
        if entry.stage != Stage::Waiting && (head.is_stream() || entry.mapped == Slices::ALL) {
            self.activate(id);
        }
        if head.is_stream()
            || !self.table[id]
                .head
                .is_some_and(|other| other.is_stream() && other.age(touches) <= FRESH_FAULTS)
        {
            *self.table.head_mut(id) = Some(head);
        }
        if head.is_stream() || span.pages() == CHUNK_PAGES || reach == Reach::Ahead {
            let left = found.map_or(chunk, |(head, _)| head.span.start.chunk());
            self.following.warm.retain(|&(other, _)| other != chunk && other != left);
            self.following.warm.push_back((chunk, now));
        }
        let direction = head.direction.unwrap_or(Direction::Up);
        match (missed.is_empty(), head.is_stream(), found) {
            (false, true, _) => {
                let rivals = found.map_or(1, |(head, _)| steps.wrapping_sub(head.steps) as usize);
                self.following.habit(set).record_stream(span.pages(), direction, rivals.max(1));
            }
            (false, false, None) => self.following.habit(set).record_stray(),
            _ => {}
        }
        if head.is_stream() && reach == Reach::Page {
            self.prefetch(head, direction, set);
        }
        if let Some((last, _)) =
            found.filter(|(last, _)| last.is_stream() && last.span.start.chunk() != chunk)
        {
            self.cool_passed(last.span.start.chunk(), set);
        }
    }

    /// Reads ahead of a stream for which the kernel does not.
    fn prefetch(&mut self, head: Head, direction: Direction, set: SetId) {
        let share = self.following.habit(set).share_pages(self.policy.capacity);
        let pages =
            (share / PREFETCH_DIVISOR).min(head.travelled_pages as usize).min(2 * CHUNK_PAGES);
        let span = match direction {
            Direction::Up => Span {
                start: head.span.end,
                end: (head.span.end + pages).min(self.region.opened().end),
            },
            Direction::Down => Span {
                start: head.span.start - pages.min(head.span.start.0 as usize),
                end: head.span.start,
            },
        };
        let is_random = self.policy.attributes(set).says_sequential() == Some(false);
        for (chunk, pages) in
            span.parts().filter(|&(chunk, _)| !is_random && self.region.set_of(chunk) == set)
        {
            let Some(entry) = self.table.get(chunk) else { continue };
            let wanted = (pages & entry.stored & self.region.shared(chunk).usage.live())
                - entry.cached.pages();
            for positions in wanted.stretches() {
                self.region.memory_of(chunk.span(positions)).advise(Advice::WillNeed);
            }
            self.take_in(chunk, Slices::of_pages(wanted), wanted);
        }
    }

    /// Counts what the kernel has read ahead of a fault in `chunk`.
    ///
    /// It reads on in the file, also where no chunk lies. That is dropped when the stream `has_ended`,
    /// or has gone on elsewhere.
    fn count_ahead(&mut self, chunk: Chunk, has_ended: bool) {
        if self.reach_of(chunk) != Reach::Ahead && !has_ended
            || matches!(self.homes.of(chunk), Home::Anonymous { .. })
        {
            return;
        }
        let previous = chunk
            .0
            .checked_sub(1)
            .map(Chunk)
            .filter(|&previous| !self.homes.are_joined(previous, chunk));
        previous.inspect(|&previous| self.drop_overrun(previous));
        for (last, next) in
            (chunk.0..chunk.0 + MOST_AHEAD_CHUNKS).map(|last| (Chunk(last), Chunk(last + 1)))
        {
            if !self.homes.are_joined(last, next) {
                if has_ended {
                    self.drop_overrun(last);
                }
                return;
            }
            let known = self.table.get(next).map_or(Slices::NONE, |entry| entry.cached);
            if known != Slices::ALL {
                let found = self.cached_beyond(next, known).filter(|_| self.may_have_read(next));
                let Some(cached) = found else { return };
                self.take_in(next, cached, PageMask::ALL);
            }
        }
    }

    fn drop_overrun(&self, last: Chunk) {
        if let Some((cache, range)) = self.homes.locate(last) {
            cache.forget(range.end..range.end + u64::from(MOST_AHEAD_CHUNKS) * CHUNK_BYTES as u64);
        }
    }
}
