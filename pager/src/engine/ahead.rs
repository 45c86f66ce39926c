//! What happens ahead of a stream, and behind it.
#![forbid(unsafe_code)]

use super::Engine;
use super::run::Intent;
use crate::policy::SetId;
use crate::stream::{Direction, Step};
use crate::stride::Stride;
use crate::units::{Page, Span};

/// The thread comes back when it has used this share of what lies ahead, so the disk has the rest to do.
const MAPPED_DIVISOR: usize = 4;

/// A walk reads no more than this share of the capacity ahead.
const STRIDING_DIVISOR: usize = 32;

/// How far a stream has been read ahead.
#[derive(Clone, Copy)]
pub struct Frontier {
    step: Step,
    set: SetId,
    reached: Page,
    /// How many more blocks may be read before the stream's next fault.
    blocks_left: usize,
}

impl Engine {
    /// Maps the nearer blocks that lie beyond `block`, and reads the further ones.
    ///
    /// Returns the last page that is mapped then, and how many pages that adds.
    pub(super) fn look_ahead(
        &mut self,
        block: Span,
        step: Step,
        set: SetId,
        intent: Intent,
    ) -> (Page, usize) {
        let mapped_blocks = step.ahead_blocks / MAPPED_DIVISOR;
        let mut frontier = Frontier {
            step,
            set,
            reached: self.edge_of(block, step.direction),
            blocks_left: mapped_blocks,
        };
        let mut pages = 0;
        for _ in 0..mapped_blocks {
            let Some(block) = self.next_block(frontier) else { break };
            pages += self.bring(block, set, Some(intent));
            frontier.reached = self.edge_of(block, step.direction);
        }
        let edge = frontier.reached;
        if (mapped_blocks..step.ahead_blocks).all(|_| self.read_next(&mut frontier))
            && mapped_blocks > 0
        {
            self.frontier = Some(frontier);
        }
        (edge, pages)
    }

    /// Maps the nearer pages that a walk comes to after `address`, and reads the further ones.
    /// Returns how many pages that maps.
    pub(super) fn look_across(
        &mut self,
        address: usize,
        stride: Stride,
        set: SetId,
        intent: Intent,
    ) -> usize {
        let (opened, mut pages) = (self.region.memory_of(self.region.opened()), 0);
        let ahead_steps = stride.ahead_steps.min(self.policy.capacity / STRIDING_DIVISOR);
        for step in 1..=ahead_steps {
            let next = address.wrapping_add_signed(stride.step_bytes.wrapping_mul(step as isize));
            if !opened.contains(next) || self.holding {
                break;
            }
            let page = self.region.page_at(next);
            let chunk = page.chunk();
            let usable = self.region.shared(chunk).usage.live() - self.region.irregular(chunk);
            if self.region.set_of(chunk) != set || !usable.contains(page.position()) {
                break;
            }
            let wanted = (step <= ahead_steps / MAPPED_DIVISOR).then_some(intent);
            let is_due = match self.table.run_at(page) {
                Some(id) => {
                    !self.table[id].is_in_use() && self.shared_frames(page.block(1)).is_empty()
                }
                None => self.kept(chunk).contains(page.position()) && self.can_load(1),
            };
            if let (true, Some(id)) = (is_due && wanted.is_some(), self.table.run_at(page)) {
                self.refine(id, page);
            }
            let brought = if is_due { self.bring(page.block(1), set, wanted) } else { 0 };
            if brought > 0 && wanted.is_some() {
                pages += brought;
                self.observer.record_ahead(page);
            }
        }
        pages
    }

    /// Call it when a read has finished. Some disks report all that they were given at once, and
    /// would then stand idle until the stream has used enough of it to fault again.
    pub(super) fn keep_disk_busy(&mut self) {
        if let Some(mut frontier) = self.frontier.take().filter(|_| !self.holding)
            && self.read_next(&mut frontier)
        {
            self.start_transfers();
            frontier.blocks_left -= 1;
            self.frontier = Some(frontier).filter(|frontier| frontier.blocks_left > 0);
        }
    }

    /// The block after `frontier`, unless the stream ends there or there is no room for it.
    fn next_block(&self, Frontier { step, set, reached, .. }: Frontier) -> Option<Span> {
        let next = step.direction.after(reached).filter(|&next| next < self.region.opened().end)?;
        let (chunk, block) = (next.chunk(), self.regular_part(next.block(step.unit_pages), next));
        let live =
            self.region.shared(chunk).usage.live() & (block.mask() - self.region.irregular(chunk));
        let missing = self.missing(block);
        (!live.is_empty()
            && self.region.set_of(chunk) == set
            && (missing.is_empty() || self.can_load(missing.count())))
        .then_some(block)
    }

    /// Moves `frontier` on by a block, which is read if any of it is on disk. Returns whether it could.
    fn read_next(&mut self, frontier: &mut Frontier) -> bool {
        let Some(block) = self.next_block(*frontier) else { return false };
        if !(self.missing(block) & self.kept(block.start.chunk())).is_empty() {
            self.bring(block, frontier.set, None);
        }
        frontier.reached = frontier.step.direction.edge(block);
        true
    }

    /// The last page that a stream touches of the runs of `block`, which is present.
    fn edge_of(&self, block: Span, direction: Direction) -> Page {
        direction
            .edge(self.table[self.table.run_at(direction.edge(block)).expect("it is present")].span)
    }

    /// Cools what a stream has left behind, if memory is short.
    pub(super) fn cool_passed(&mut self, step: Step, set: SetId) {
        let is_due = self.pressed && !self.holding && self.policy.cools_behind_streams(set);
        let Some(passed) = step.passed.filter(|_| is_due) else { return };
        for (chunk, mut pages) in passed.parts() {
            while let Some(id) = self.table.next_run(chunk, &mut pages) {
                let run = &self.table[id];
                if run.is_mapped()
                    && self.region.set_of(chunk) == set
                    && passed.contains(step.direction.edge(run.span))
                {
                    self.cool(id, true);
                }
            }
        }
    }
}
