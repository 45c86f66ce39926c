//! Moves runs between the pool and the disk.
#![allow(unsafe_code)]

use std::ops::Range;
use std::os::fd::RawFd;
use std::time::Instant;

use pagewell_store::disk::{Action, Location, Request};
use pagewell_store::spill::Punch;
use pagewell_store::{CHUNK_PAGES, PAGE_BYTES, PageMask};
use rustix::io::Errno;

use super::Engine;
use super::helpers::find_damage;
use super::run::{Intent, Run, State, Transit};
use crate::ledger::Counter;
use crate::policy::{RunId, SetId};
use crate::pool::Frame;
use crate::sys::memory::Advice;
use crate::sys::report::{Reason, fatal};
use crate::units::Span;

/// A disk that refuses this many writes in a row is full, whatever it says of its free space.
const MOST_REFUSED_WRITES: usize = 4096;
/// The most requests to give space back that start in one tick.
const MOST_PUNCHES: usize = 64;

/// What a request to the disk is for.
pub enum Transfer {
    Pages { run: RunId, pages: usize, file: RawFd, started: Instant },
    Punch(Punch),
}

/// The request for the pages at `positions` of the run at `span`, which has `frame`.
fn request(
    action: fn(usize) -> Action,
    frame: &Frame,
    span: Span,
    positions: Range<usize>,
    location: Location,
) -> Request {
    let memory = frame
        .memory()
        .part((positions.start - span.start.position()) * PAGE_BYTES, positions.len() * PAGE_BYTES);
    Request { action: action(memory.address), location, bytes: memory.bytes }
}

fn transfer(run: RunId, request: &Request) -> Transfer {
    Transfer::Pages {
        run,
        pages: request.bytes / PAGE_BYTES,
        file: request.location.file,
        started: Instant::now(),
    }
}

impl Engine {
    /// Makes runs of the missing pages of `span`, and maps them once they are there if they are `wanted`.
    pub(super) fn load(&mut self, span: Span, set: SetId, wanted: Option<Intent>) {
        let chunk = span.start.chunk();
        let backed = span.mask() & self.bindings.backed(chunk);
        self.bindings.marks(chunk);
        for positions in backed.stretches() {
            let (id, _) = self.begin_load(chunk.span(positions), set, wanted);
            self.load_from_origin(id);
        }
        for positions in (span.mask() - backed).stretches() {
            let (id, is_fresh) = self.begin_load(chunk.span(positions), set, wanted);
            self.load_from_spill(id, is_fresh);
        }
    }

    /// Returns a run that is loading, and whether its frame is zeros.
    fn begin_load(&mut self, span: Span, set: SetId, wanted: Option<Intent>) -> (RunId, bool) {
        let pages = span.pages();
        let spare = self.pool.take_spare(pages);
        let is_fresh = spare.is_none();
        let frame = spare.unwrap_or_else(|| {
            self.pool.shrink_spares((self.free_pages() - pages as isize).max(0) as usize);
            self.pool.take_empty(pages, pages == CHUNK_PAGES, &self.kernel.uffd)
        });
        if is_fresh {
            frame.memory().advise(Advice::LinuxPopulateWrite);
        }
        let id = self.table.insert(Run {
            pristine: true,
            ..Run::new(span, set, State::Loading(Transit::new(frame, 0, wanted)))
        });
        self.loading_pages += pages;
        self.share.new_pages += pages;
        (id, is_fresh)
    }

    fn load_from_spill(&mut self, id: RunId, is_fresh: bool) {
        if self.unpack(id) {
            return self.loaded(id, is_fresh);
        }
        let (run, image) = self.table.with_image(id);
        let (span, transit) = (run.span, run.transit().expect("it is loading"));
        let wanted = transit.wanted;
        self.spill.reads(image, span.mask(), |positions, location| {
            let request = request(Action::Read, &transit.frame, span, positions, location);
            transit.transfers_left += 1;
            // SAFETY: a run in transit keeps its frame and its stored pages, and nobody looks at it.
            unsafe { self.kernel.disk.submit(request, transfer(id, &request), wanted.is_some()) };
        });
        if transit.transfers_left == 0 {
            self.loaded(id, is_fresh);
        }
    }

    /// Verifies what was read, and clears the pages that were not stored unless they `are_clear`.
    pub(super) fn loaded(&mut self, id: RunId, are_clear: bool) {
        let (run, image) = self.table.with_image(id);
        let (span, frame) = (run.span, &mut run.transit().expect("it is loading").frame);
        let fingerprints = span.mask().positions().map(|position| image.fingerprint(position));
        if let Some(index) = find_damage(&self.key, frame.bytes(), fingerprints, are_clear) {
            let page = PageMask::page(span.start.position() + index);
            self.spill.reads(image, page, |_, location| {
                let folder = self.spill.folder_of(location.file);
                fatal(format_args!(
                    "a page came back damaged from the spill folder {folder:?}: check that disk, or choose another"
                ))
            });
            unreachable!("a stored page has a location");
        }
        self.arrive(id, 0);
    }

    /// Ends the load of a verified run, of which a helper has mapped the first `mapped_bytes`.
    pub(super) fn arrive(&mut self, id: RunId, mapped_bytes: usize) {
        let run = &mut self.table[id];
        let (span, set, wanted) =
            (run.span, run.set, run.transit().and_then(|transit| transit.wanted));
        run.state = State::Pooled(run.take_frame());
        self.loading_pages -= span.pages();
        match wanted {
            Some(intent) => self.map_rest(id, intent, mapped_bytes),
            None => self.policy.activate(id, set, span.pages()),
        }
    }

    /// Writes the `dirty` pages of a pooled run. `chunk` is where its chunk's first page belongs.
    pub(super) fn store(&mut self, id: RunId, dirty: PageMask, chunk: Location) {
        let run = &mut self.table[id];
        let frame = run.take_frame();
        for positions in dirty.stretches() {
            let location =
                Location { offset: chunk.offset + (positions.start * PAGE_BYTES) as u64, ..chunk };
            let request = request(Action::Write, &frame, run.span, positions, location);
            // SAFETY: a run in transit keeps its frame and its place, and nobody changes it.
            unsafe { self.kernel.disk.submit(request, transfer(id, &request), false) };
        }
        run.written = dirty;
        run.state = State::Writing(Transit::new(frame, dirty.stretches().count(), None));
        self.writing_pages += run.span.pages();
    }

    fn stored(&mut self, id: RunId, file: RawFd) {
        let run = &mut self.table[id];
        let &mut Transit { wanted, refused, .. } = run.transit().expect("it is being written");
        run.state = State::Pooled(run.take_frame());
        let Run { span, written, .. } = *run;
        self.writing_pages -= span.pages();
        if refused {
            self.table.forget(span.start.chunk(), written, &mut self.spill, true);
            self.spill.trim_idle();
            self.spill.mark_full(file);
            self.refused_writes += 1;
        } else {
            run.written = PageMask::NONE;
            self.refused_writes = 0;
        }
        match wanted {
            Some(intent) => self.map(id, intent),
            None if refused => self.policy.cooled(id, None, Some(true)),
            None => self.drop_run(id),
        }
    }

    pub(super) fn start_punches(&mut self) {
        for (request, punch) in std::iter::from_fn(|| self.spill.next_punch()).take(MOST_PUNCHES) {
            // SAFETY: it touches no memory, and spill files stay open.
            unsafe { self.kernel.disk.submit(request, Transfer::Punch(punch), false) };
        }
    }

    pub(super) fn start_transfers(&mut self) {
        self.kernel.disk.flush().unwrap_or_else(|error| {
            fatal(format_args!("the spill files cannot be used: {}", error.kind()))
        });
    }

    /// Takes in about a chunk of finished transfers, so that faults do not wait behind more.
    /// Returns whether there were any.
    pub(super) fn finish_transfers(&mut self) -> bool {
        let mut done = 0;
        while done < CHUNK_PAGES
            && let Some((transfer, result)) = self.kernel.disk.finished()
        {
            if let Transfer::Pages { run, .. } = transfer
                && matches!(self.table[run].state, State::Loading(_))
            {
                self.keep_disk_busy();
            }
            done += if let Transfer::Pages { pages, .. } = transfer { pages } else { 1 };
            self.finish(transfer, result);
        }
        self.exchange_errands() | self.finish_loads() || done > 0
    }

    /// Waits until no page is in transit.
    pub(super) fn settle(&mut self) {
        self.await_loads();
        loop {
            match self.kernel.disk.wait() {
                Ok(Some((transfer, result))) => {
                    self.finish(transfer, result);
                    self.exchange_errands();
                }
                Ok(None) => return self.await_errands(),
                Err(error) => {
                    fatal(format_args!("the spill files cannot be used: {}", error.kind()))
                }
            }
        }
    }

    fn finish(&mut self, transfer: Transfer, result: Result<(), Errno>) {
        let (id, pages, file, started) = match transfer {
            Transfer::Pages { run, pages, file, started } => (run, pages, file, started),
            Transfer::Punch(punch) => return self.spill.punched(punch, result.is_ok()),
        };
        let is_read = matches!(self.table[id].state, State::Loading(_));
        let set = self.table[id].set;
        let transit = self.table[id].transit().expect("it is in transit");
        match result {
            Ok(()) => {
                // Time spent behind other requests is theirs.
                let now = Instant::now();
                let time = now - started.max(std::mem::replace(&mut self.last_completion, now));
                let costs = &mut self.policy.costs;
                let (rate, counter) = if is_read {
                    (&mut costs.read, Counter::ReadBytes)
                } else {
                    (&mut costs.write, Counter::WrittenBytes)
                };
                rate.record(pages, time);
                self.share.account.add(counter, pages * PAGE_BYTES);
                let tally = self.observer.tally(set);
                *if is_read { &mut tally.read_bytes } else { &mut tally.written_bytes } +=
                    (pages * PAGE_BYTES) as u64;
            }
            Err(Errno::NOSPC | Errno::DQUOT)
                if !is_read && self.refused_writes < MOST_REFUSED_WRITES =>
            {
                transit.refused = true
            }
            Err(error) => fatal(format_args!(
                "a page cannot be {} the spill folder {:?} ({}): check that disk, or choose another",
                if is_read { "read from" } else { "written to" },
                self.spill.folder_of(file),
                Reason(error),
            )),
        }
        transit.transfers_left -= 1;
        match (transit.transfers_left, is_read) {
            (0, true) if !self.delegate(id) => self.loaded(id, false),
            (0, false) => self.stored(id, file),
            _ => {}
        }
    }
}
