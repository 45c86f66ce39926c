//! What the file backend can show of its work.
#![forbid(unsafe_code)]

use std::time::Instant;

use pagewell_store::PAGE_BYTES;

use super::Engine;
use super::table::Totals;
use crate::config::Backend;
use crate::observe::board::Sheet;
use crate::observe::now;

impl Engine {
    /// Gives the faults that have been found the time that the threads have lost meanwhile.
    pub(super) fn time_faults(&mut self, now: Instant) {
        let crew = self.crew.as_mut().filter(|_| self.observer.is_on());
        if let Some(stalled) = crew.and_then(|crew| crew.stalled(now)) {
            self.observer.share_out(stalled);
            let Totals { held, spilled, .. } = self.table.totals();
            self.observer.flush((held + spilled) / PAGE_BYTES);
        }
    }

    pub fn sheet(&self) -> Sheet {
        let entries = self.table.ids().into_iter().map(|id| &self.table[id]);
        let sizes = entries.map(|entry| {
            (self.region.set_of(entry.chunk), entry.held_bytes(), entry.spilled_bytes())
        });
        Sheet {
            time: now(),
            backend: Backend::File,
            budget_bytes: self.share.budget_bytes() as u64,
            compressed_bytes: 0,
            sets: self.observer.figures(&self.policy, sizes),
        }
    }
}
