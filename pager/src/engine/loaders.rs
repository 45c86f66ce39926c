//! Threads that fill frames from origins. Reading one means waiting, hashing and unpacking.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use pagewell_store::workers::{Workers, processors};
use pagewell_store::{Fingerprint, FingerprintKey, PAGE_BYTES, is_zero};
use rustix::event::{PollFd, PollFlags, poll};

use super::Engine;
use crate::ledger::Counter;
use crate::origin::Origin;
use crate::policy::RunId;
use crate::sys::identity;
use crate::sys::memory::Memory;
use crate::sys::report::fatal;
use crate::sys::thread::Threads;

/// Each processor has three, so that one computes while the others wait for the disk.
const MOST_LOADERS: usize = 32;
/// Each may keep a buffer of 2 MiB, and there is at most one for this much of the budget.
const BUDGET_BYTES_PER_LOADER: usize = 16 << 20;

struct Load {
    run: RunId,
    frame: Memory,
    origin: Arc<dyn Origin>,
    offset: u64,
    key: Arc<FingerprintKey>,
}

/// The prints of a run's pages.
type Loaded = (RunId, Result<Vec<Fingerprint>, String>);

pub struct Loaders {
    workers: Workers<Load, Loaded>,
    pending: usize,
}

/// A fingerprint, or the default for zeros.
pub fn print_of(key: &FingerprintKey, page: &[u8]) -> Fingerprint {
    if is_zero(page) { Fingerprint::default() } else { key.of(page) }
}

fn perform(Load { run, frame, origin, offset, key }: Load) -> Loaded {
    // SAFETY: the frame is this load's alone until it is back.
    let frame = unsafe { std::slice::from_raw_parts_mut(frame.pointer(), frame.bytes) };
    let read = origin.read(offset, frame);
    (run, read.map(|()| frame.chunks(PAGE_BYTES).map(|page| print_of(&key, page)).collect()))
}

impl Loaders {
    /// Call it on one of the pager's threads, whose descriptors they share.
    pub fn start(threads: Threads, budget_bytes: usize) -> io::Result<Self> {
        let workers = Workers::new()?;
        let spawn =
            || threads.spawn(c"pagewell-loader", workers.worker(identity::follow_program, perform));
        spawn()?;
        let count =
            (3 * processors()).min(MOST_LOADERS).min(budget_bytes / BUDGET_BYTES_PER_LOADER);
        let _ = (1..count).try_for_each(|_| spawn());
        Ok(Self { workers, pending: 0 })
    }

    pub fn ready(&self) -> BorrowedFd<'_> {
        self.workers.ready()
    }
}

impl Engine {
    /// Has a run that is loading filled from its origin.
    pub(super) fn load_from_origin(&mut self, id: RunId) {
        let span = self.table[id].span;
        let binding = self.bindings.of(span.start.chunk()).expect("it is backed");
        let loaders = self.kernel.loaders.as_mut().expect("they start with the first binding");
        loaders.pending += 1;
        loaders.workers.give(std::iter::once(Load {
            run: id,
            frame: self.table[id].transit().expect("it is loading").frame.memory(),
            origin: Arc::clone(&binding.origin),
            offset: binding.offset(span),
            key: Arc::clone(&self.key),
        }));
    }

    /// Takes in the loads that are back. Returns whether there were any.
    pub(super) fn finish_loads(&mut self) -> bool {
        let Some(loaders) = self.kernel.loaders.as_mut().filter(|loaders| loaders.pending > 0)
        else {
            return false;
        };
        let mut done = Vec::new();
        loaders.workers.collect(&mut done);
        loaders.pending -= done.len();
        for (id, prints) in &done {
            let prints = prints.as_ref().unwrap_or_else(|error| fatal(format_args!("{error}")));
            let (span, set) = (self.table[*id].span, self.table[*id].set);
            let marks = self.bindings.marks(span.start.chunk()).expect("it is bound");
            marks.prints[span.start.position()..][..prints.len()].copy_from_slice(prints);
            self.share.account.add(Counter::ReadBytes, span.bytes());
            self.observer.tally(set).read_bytes += span.bytes() as u64;
            self.arrive(*id, 0);
            self.keep_disk_busy();
        }
        !done.is_empty()
    }

    /// Waits until all loads are back.
    pub(super) fn await_loads(&mut self) {
        while let Some(loaders) = self.kernel.loaders.as_ref().filter(|loaders| loaders.pending > 0)
        {
            let _ = poll(&mut [PollFd::from_borrowed_fd(loaders.ready(), PollFlags::IN)], None);
            self.finish_loads();
        }
    }
}
