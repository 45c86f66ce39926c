//! More hands for the handler: threads that verify what has been read, and map it if it is wanted.
//!
//! They change no table. A run stays in transit until its errand is back, so nothing else is done with
//! it meanwhile, although the program may already be using it.
#![allow(unsafe_code)]

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::SeqCst;

use pagewell_store::workers::{Work, Workers, processors};
use pagewell_store::{CHUNK_PAGES, Fingerprint, FingerprintKey, PAGE_BYTES};
use rustix::event::{PollFd, PollFlags, poll};

use super::Engine;
use crate::link::Vitals;
use crate::policy::RunId;
use crate::sys::identity;
use crate::sys::memory::Memory;
use crate::sys::uffd::Uffd;

/// With fewer pages on their way, waking a helper takes longer than the work.
const LEAST_LOADING_PAGES: usize = 4;
/// What one helper may have to do. Beyond that the handler does the work itself.
const MOST_HELPER_PAGES: usize = 2 * CHUNK_PAGES;

pub struct Errand {
    run: RunId,
    frame: Memory,
    is_huge: bool,
    key: Arc<FingerprintKey>,
    /// For each page, unless that is zeros.
    fingerprints: Vec<Option<Fingerprint>>,
    /// Where the pages go, if they are wanted.
    target: Option<Memory>,
}

/// How many bytes of an errand have been mapped, or nothing if a page is damaged.
type Report = (Errand, Option<usize>);

pub struct Helpers {
    workers: Workers<Errand, Report>,
    vitals: &'static Vitals,
    /// Errands that have not been handed over yet.
    new: Vec<Errand>,
    pending_pages: usize,
}

/// The first page of `frame` that lacks its fingerprint, if any. Those that have none are cleared
/// unless they `are_clear`.
pub fn find_damage(
    key: &FingerprintKey,
    frame: &mut [u8],
    fingerprints: impl Iterator<Item = Option<Fingerprint>>,
    are_clear: bool,
) -> Option<usize> {
    frame.chunks_mut(PAGE_BYTES).zip(fingerprints).position(|(page, fingerprint)| match fingerprint
    {
        Some(fingerprint) => key.of(page) != fingerprint,
        None => {
            if !are_clear {
                page.fill(0);
            }
            false
        }
    })
}

impl Errand {
    fn perform(&self, uffd: &Uffd) -> Option<usize> {
        // SAFETY: the frame is this errand's alone until it is back.
        let frame =
            unsafe { std::slice::from_raw_parts_mut(self.frame.pointer(), self.frame.bytes) };
        find_damage(&self.key, frame, self.fingerprints.iter().copied(), false)
            .is_none()
            .then_some(())?;
        let Some(target) = self.target else { return Some(0) };
        // SAFETY: nothing is mapped at the target, and the frame holds what belongs there.
        unsafe {
            if self.is_huge {
                // A huge page cannot go where a page table is.
                let _ = target.discard();
            }
            Some(
                uffd.move_pages(self.frame, target)
                    .map_or_else(|stopped| stopped.done, |()| target.bytes),
            )
        }
    }
}

impl Helpers {
    /// Returns the work of a thread for each processor beside the handler's, if there are any.
    /// Errands go only to those that have started.
    pub fn prepare(uffd: &Uffd, vitals: &'static Vitals) -> Option<(Self, Vec<Work>)> {
        let processors = processors();
        (processors > 1).then_some(())?;
        let (uffd, workers) = (Arc::new(uffd.duplicate().ok()?), Workers::new().ok()?);
        let work = |id: &'static AtomicI32| -> Work {
            let uffd = Arc::clone(&uffd);
            let serve = workers.worker(identity::follow_program, move |errand: Errand| {
                let mapped_bytes = errand.perform(&uffd);
                (errand, mapped_bytes)
            });
            Box::new(move || {
                id.store(rustix::thread::gettid().as_raw_nonzero().get(), SeqCst);
                serve();
            })
        };
        let work = vitals.helpers.iter().take(processors - 1).map(work).collect();
        Some((Self { workers, vitals, new: Vec::new(), pending_pages: 0 }, work))
    }

    fn has_time(&self) -> bool {
        self.pending_pages < self.vitals.running_helpers().count() * MOST_HELPER_PAGES
    }

    pub fn ready(&self) -> BorrowedFd<'_> {
        self.workers.ready()
    }
}

impl Engine {
    /// Gives a run that has been read to a helper, if that pays. Returns whether it has.
    pub(super) fn delegate(&mut self, id: RunId) -> bool {
        let span = self.table[id].span;
        let is_busy = self.loading_pages - span.pages() >= LEAST_LOADING_PAGES
            && !self.holding
            && !self.kernel.uffd.quiet;
        let Some(helpers) =
            self.kernel.helpers.as_mut().filter(|helpers| is_busy && helpers.has_time())
        else {
            return false;
        };
        let (run, image) = self.table.with_image(id);
        let transit = run.transit().expect("it is loading");
        transit.has_missed_wake = false;
        helpers.pending_pages += span.pages();
        helpers.new.push(Errand {
            run: id,
            frame: transit.frame.memory(),
            is_huge: transit.frame.is_huge(),
            key: Arc::clone(&self.key),
            fingerprints: span
                .mask()
                .positions()
                .map(|position| image.fingerprint(position))
                .collect(),
            target: transit.wanted.map(|_| self.region.memory_of(span)),
        });
        true
    }

    /// Hands over the new errands, and takes in those that are back. Returns whether there were any.
    pub(super) fn exchange_errands(&mut self) -> bool {
        let Some(helpers) =
            self.kernel.helpers.as_mut().filter(|helpers| helpers.pending_pages > 0)
        else {
            return false;
        };
        let mut reports = Vec::new();
        helpers.workers.give(helpers.new.drain(..));
        helpers.workers.collect(&mut reports);
        helpers.pending_pages -=
            reports.iter().map(|(errand, _)| errand.fingerprints.len()).sum::<usize>();
        for (Errand { run, target, .. }, mapped_bytes) in &reports {
            let has_missed_wake =
                self.table[*run].transit().is_some_and(|transit| transit.has_missed_wake);
            match *mapped_bytes {
                Some(bytes) => self.arrive(*run, bytes),
                // This finds the damage again, and says where it is.
                None => self.loaded(*run, false),
            }
            target.filter(|_| has_missed_wake).inspect(|&target| self.kernel.uffd.wake(target));
        }
        !reports.is_empty()
    }

    /// Waits until all errands are back.
    pub(super) fn await_errands(&mut self) {
        self.exchange_errands();
        while let Some(helpers) =
            self.kernel.helpers.as_ref().filter(|helpers| helpers.pending_pages > 0)
        {
            let _ = poll(&mut [PollFd::from_borrowed_fd(helpers.ready(), PollFlags::IN)], None);
            self.exchange_errands();
        }
    }
}
