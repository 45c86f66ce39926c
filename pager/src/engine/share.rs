//! Keeps the capacity in step with the size of the process, and with the rest of its tree.
#![forbid(unsafe_code)]

use std::time::{Duration, Instant};

use super::Engine;
use super::budget::STEP_INTERVAL;
use crate::config::Readable;
use crate::ledger::{Counter, Holding};
use crate::sys::report::warn;

/// The size of the process is measured again after this many pages have come in.
const MEASURING_PAGES: usize = 256;
/// A process that is short of memory is hungry for this long after a fault.
const HUNGER: Duration = Duration::from_millis(200);
/// How often a process with company looks at the others, while none is hungry.
const COMPANY_INTERVAL: Duration = Duration::from_millis(50);
/// Finding out what is shared walks the page tables. A tree may spend this share of a core on it.
const SURVEY_DIVISOR: u32 = 32;

/// When things were last done, or are next due.
pub struct Clocks {
    /// The pages that have come in since the process was measured.
    pub new_pages: usize,
    pub has_faulted: bool,
    hungry_until: Instant,
    next_step: Instant,
    /// When it was, how long it took, and how much the tree had unshared by then.
    last_survey: (Instant, Duration, u64),
    /// The pages that were held in spite of a lower capacity, when it was last measured.
    stuck_pages: usize,
}

impl Clocks {
    pub fn new() -> Self {
        let now = Instant::now();
        Self {
            new_pages: 0,
            has_faulted: false,
            hungry_until: now,
            next_step: now,
            last_survey: (now, Duration::ZERO, 0),
            stuck_pages: 0,
        }
    }
}

impl Engine {
    /// How long the handler may sleep for the sake of the other processes, if there are any.
    pub fn patience(&self) -> Option<Duration> {
        let is_urgent = self.budget.others.hungry_processes > 0;
        (self.budget.others.processes > 0).then_some(if is_urgent {
            STEP_INTERVAL
        } else {
            COMPANY_INTERVAL
        })
    }

    fn holding(&self, now: Instant) -> Holding {
        let is_hungry = now < self.clocks.hungry_until;
        let fixed_pages =
            self.held_pages().min(self.budget.least_pages(is_hungry).max(self.clocks.stuck_pages));
        let [resident_bytes, fixed_bytes] =
            [self.held_pages(), fixed_pages].map(|pages| self.budget.resident_bytes(pages));
        Holding { resident_bytes, fixed_bytes, is_hungry }
    }

    /// Tells the tree what this process holds, and takes the capacity that follows.
    pub(super) fn update_capacity(&mut self) {
        let now = Instant::now();
        if std::mem::take(&mut self.clocks.has_faulted) && self.pressed {
            self.clocks.hungry_until = now + HUNGER;
        }
        if self.budget.shared_bytes > 0 {
            self.survey(now);
        }
        if self.clocks.new_pages >= MEASURING_PAGES {
            self.measure();
        }
        let own = self.holding(now);
        let others = self.kernel.account.exchange(own);
        if others.processes < std::mem::replace(&mut self.budget.others, others).processes {
            // What it shared with us counts for fewer now.
            self.clocks.last_survey.1 = Duration::ZERO;
        }
        if now >= self.clocks.next_step {
            self.clocks.next_step = now + STEP_INTERVAL;
            self.budget.step(own);
        }
        self.policy.capacity = self.budget.capacity_pages(own);
        if let Some(fixed) = self
            .budget
            .excess(own)
            .filter(|_| !self.holding && self.kernel.account.is_first_to_warn())
        {
            warn(format_args!(
                "the budget of {} is not held: {} cannot be paged (stacks, the program's own mappings, or locked pages)",
                Readable(self.budget.bytes as u64),
                Readable(fixed as u64),
            ));
        }
    }

    /// Finds out what is still shared: now and then for the programs' writes, which we do not see,
    /// and soon if a pager has given up much, since that counts for the others from then on.
    fn survey(&mut self, now: Instant) {
        let unshared = self.kernel.account.count(Counter::UnsharedBytes);
        let (then, cost, unshared_then) = self.clocks.last_survey;
        let pause = match unshared.wrapping_sub(unshared_then) as usize
            > self.budget.bytes / SURVEY_DIVISOR as usize
        {
            true => cost * 2,
            false => (cost * SURVEY_DIVISOR * (self.budget.others.processes as u32 + 1))
                .max(STEP_INTERVAL),
        };
        if now >= then + pause {
            self.budget.shared_bytes = self.kernel.pagemap.shared_bytes().unwrap_or(0);
            self.clocks.last_survey = (now, now.elapsed(), unshared);
            self.measure();
        }
    }

    /// Takes in that `bytes` which may have been shared are this process's own now, or gone from it.
    pub(super) fn unshare(&mut self, bytes: usize) {
        if self.budget.shared_bytes > 0 {
            self.budget.shared_bytes = self.budget.shared_bytes.saturating_sub(bytes).max(1);
            self.kernel.account.add(Counter::UnsharedBytes, bytes);
        }
    }

    pub(super) fn measure(&mut self) {
        self.clocks.new_pages = 0;
        self.clocks.stuck_pages =
            if self.is_stuck { self.held_pages() - self.writing_pages } else { 0 };
        if let Some(resident) = self.kernel.pagemap.resident() {
            self.budget.record(resident, self.held_pages());
        }
    }

    /// Both sides of a fork start with half of what counted for the parent.
    pub(super) fn halve_share(&mut self) {
        if self.budget.shared_bytes == 0 {
            self.clocks.last_survey =
                (Instant::now(), Duration::ZERO, self.kernel.account.count(Counter::UnsharedBytes));
        }
        self.budget.shared_bytes += self.budget.resident_bytes(self.held_pages()).div_ceil(2);
        self.kernel.account.exchange(self.holding(Instant::now()));
    }
}
