//! Records a run of a process tree, and makes one page of it.
//!
//! Every part keeps a summary of bounded size, so a run can be of any length.

mod chart;
mod code;
mod counters;
mod distance;
mod estimate;
mod heaps;
mod heat;
mod page;
mod sites;
mod timeline;

use std::io;
use std::path::Path;
use std::process::ExitStatus;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hdrhistogram::Histogram;
use pagewell_pager::config::Backend;
use pagewell_pager::observe::journal::{Journal, Origin};
use pagewell_pager::observe::now;
use pagewell_pager::{Ledger, Stats, Tree};

pub use counters::Counters;
use estimate::Estimate;
use heat::Heat;
use sites::Sites;
use timeline::Timeline;

/// How often the journal is emptied.
const INTERVAL: Duration = Duration::from_millis(10);
/// Processes that have ended are looked for after this many of those.
const PRUNING_ROUNDS: usize = 25;
const ORIGINS: [Origin; 3] = [Origin::Disk, Origin::Memory, Origin::Zeros];

/// What the supervisor knows of a run that has ended.
pub struct Run {
    /// The command's words.
    pub command: Vec<String>,
    /// How it has ended.
    pub status: ExitStatus,
    /// The processor time of its tree outside the kernel.
    pub user_time: Duration,
    /// Its counters.
    pub counters: Counters,
}

/// What is recorded of a run.
pub struct Profile {
    tree: Tree,
    journal: Journal,
    backend: Backend,
    start: Duration,
    length: Duration,
    stats: Stats,
    timeline: Timeline,
    heat: Heat,
    sites: Sites,
    estimate: Estimate,
    /// In nanoseconds, for each of [`ORIGINS`].
    latencies: [Histogram<u64>; 3],
}

/// The id of a process that the journal names.
fn id_of(process: u64) -> u32 {
    process as u32
}

fn is_running(id: u32) -> bool {
    Path::new(&format!("/proc/{id}")).exists()
}

impl Profile {
    /// Makes the journal of `tree`, whose first process starts now.
    pub fn begin(tree: &Tree, backend: Backend, budget_bytes: u64) -> io::Result<Self> {
        let mut stats = Stats::default();
        stats.budget_bytes = budget_bytes;
        Ok(Self {
            tree: tree.clone(),
            journal: Journal::join(tree)?,
            backend,
            start: now(),
            length: Duration::ZERO,
            stats,
            timeline: Timeline::default(),
            heat: Heat::default(),
            sites: Sites::default(),
            estimate: Estimate::new(budget_bytes, backend == Backend::Uffd),
            latencies: ORIGINS.map(|_| Histogram::new(2).expect("two digits are allowed")),
        })
    }

    /// Records until the command `has_ended`, and this thread is unparked.
    pub fn record(&mut self, ledger: &Ledger, has_ended: &AtomicBool) {
        for round in 0.. {
            let is_last = has_ended.load(Relaxed);
            self.length = now() - self.start;
            self.stats = ledger.stats(self.backend.name(), self.stats.budget_bytes);
            self.take_in();
            if is_last {
                break;
            }
            self.timeline.record(self.length, self.stats.resident_bytes, self.estimate.heaps.bytes);
            if round % PRUNING_ROUNDS == 0 {
                self.estimate.heaps.keep_processes(is_running);
                self.sites.keep_processes(is_running);
            }
            std::thread::park_timeout(INTERVAL);
        }
    }

    fn take_in(&mut self) {
        // An allocation is recorded before any fault on it.
        let faults = self.journal.take_faults();
        self.journal
            .take_samples()
            .into_iter()
            .for_each(|sample| self.sites.record_sample(&sample));
        for fault in &faults {
            self.heat.record(fault, fault.time.saturating_sub(self.start));
            self.sites.record_fault(fault);
            self.estimate.record(fault);
            let index =
                ORIGINS.iter().position(|&origin| origin == fault.origin).expect("it has each");
            if !fault.is_ahead {
                let _ = self.latencies[index].record(fault.wait.as_nanos() as u64);
            }
        }
    }

    /// Whether any process has had a fault.
    pub fn has_faults(&self) -> bool {
        self.estimate.heaps.peak_bytes > 0
    }

    /// The page, in HTML.
    pub fn page(&self, run: Run) -> String {
        page::render(self, run)
    }
}

impl Drop for Profile {
    fn drop(&mut self) {
        Journal::remove(&self.tree);
    }
}
