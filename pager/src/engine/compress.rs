//! The engine's side of the compressed tier.
#![forbid(unsafe_code)]

use pagewell_store::{Fingerprint, PAGE_BYTES, PageMask};

use super::Engine;
use super::run::State;
use crate::ledger::Counter;
use crate::policy::{Pattern, RunId};
use crate::tier::MOST_RUN_PAGES;
use crate::units::Span;

impl Engine {
    /// Offers the tier these `pages` of a victim, by their positions in `fingerprints`.
    pub(super) fn pack(&mut self, id: RunId, pages: PageMask, fingerprints: &[Fingerprint]) {
        let (run, before) = (&mut self.table[id], self.tier.pages());
        let State::Pooled(frame) = &mut run.state else { unreachable!("victims are in the pool") };
        if run.span.pages() > MOST_RUN_PAGES || self.policy.pattern(run.set) == Pattern::Sequential
        {
            return;
        }
        for position in pages.positions() {
            let (page, contents) = (
                run.span.start.chunk().page(position),
                frame.page(position - run.span.start.position()),
            );
            self.tier.offer(
                page,
                fingerprints[position],
                contents,
                &mut self.pool,
                &self.kernel.uffd,
            );
        }
        let grown = self.tier.pages() - before;
        self.policy.capacity -= grown;
        self.share.new_pages += grown;
    }

    /// Whether some of `span` is stored, and the tier has all that is.
    pub(super) fn is_compressed(&self, span: Span) -> bool {
        let chunk = span.start.chunk();
        let has = |position| {
            let page = chunk.page(position);
            self.table.fingerprint(page).is_some_and(|fingerprint| self.tier.has(page, fingerprint))
        };
        self.tier.pages() > 0 && span.pages() <= MOST_RUN_PAGES && {
            let stored = span.mask() & self.table.stored(chunk);
            !stored.is_empty() && stored.positions().all(has)
        }
    }

    /// Fills a run that is loading from the tier, if that has it. Returns whether it had.
    pub(super) fn unpack(&mut self, id: RunId) -> bool {
        let span = self.table[id].span;
        let stored = span.mask() & self.table.stored(span.start.chunk());
        if stored.is_empty() || span.pages() > MOST_RUN_PAGES {
            self.tier.judge.record_stream(stored.count());
            return false;
        }
        let is_hit = self.is_compressed(span);
        if is_hit {
            let frame = &mut self.table[id].transit().expect("it is loading").frame;
            for position in stored.positions() {
                self.tier.unpack(
                    span.start.chunk().page(position),
                    frame.page(position - span.start.position()),
                );
            }
            self.share.account.add(Counter::DecompressedBytes, stored.count() * PAGE_BYTES);
        }
        self.tier.judge.record_load(is_hit, self.policy.costs.read.per_page(1));
        is_hit
    }
}
