//! The thread that serves faults. It waits in one place, for faults and for the disk at once.
#![forbid(unsafe_code)]

use std::os::fd::AsFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::thread::sched_yield;

use super::{Engine, Helpers, Loaders};
use crate::link::{Link, TICK};
use crate::mailbox::{Reply, Request};
use crate::observe::board::Board;
use crate::sys::identity;
use crate::sys::report::{Reason, fatal};
use crate::sys::uffd::Fault;

/// A fork that takes longer may be waiting for another thread, so then that is served too.
const FORK_PATIENCE: Duration = Duration::from_secs(1);

/// Waking a processor can take as long as a read of a fast disk, so a wait below this is spent awake.
const SHORT_WAIT: Duration = Duration::from_micros(100);
const LEAST_SHORT_WAITS: u32 = 2;

pub struct Handler {
    link: &'static Link,
    engine: &'static mut Engine,
    /// How many waits in a row have been short.
    short_waits: u32,
}

impl Handler {
    pub fn new(link: &'static Link, engine: &'static mut Engine) -> Self {
        Self { link, engine, short_waits: 0 }
    }

    pub fn run(mut self) -> ! {
        self.link.vitals.handler.store(rustix::thread::gettid().as_raw_nonzero().get(), SeqCst);
        let (board, mut next_tick) = (Board::create(), Instant::now() + TICK);
        loop {
            let mut has_rung = false;
            for fault in self.faults() {
                match self.link.region.memory.contains(fault.address) {
                    true => self.engine.fault(fault),
                    false => has_rung = true,
                }
            }
            if has_rung {
                self.answer_doorbell();
            }
            let now = Instant::now();
            if now >= next_tick {
                self.engine.tick();
                self.engine.observer.is_watched = board.post(|| self.engine.sheet());
                identity::follow_program();
                next_tick = now + TICK;
            }
            let has_more = self.engine.advance();
            self.publish_room();
            if !has_more {
                self.await_work(self.engine.share.patience().unwrap_or(TICK).min(next_tick - now));
            }
        }
    }

    fn faults(&self) -> impl Iterator<Item = Fault> + use<> {
        self.link.vitals.heartbeat.fetch_add(1, Relaxed);
        self.engine.kernel.uffd.faults().unwrap_or_else(|error| {
            fatal(format_args!("the pager cannot read faults: {}", Reason(error)))
        })
    }

    fn publish_room(&self) {
        self.link.room_pages.store(self.engine.room_pages(), Relaxed);
    }

    /// Returns whether there is something to do.
    fn wait(&self, time: Duration) -> bool {
        let kernel = &self.engine.kernel;
        let disk = kernel.disk.ready();
        let helpers = kernel.helpers.as_ref().map_or(disk, Helpers::ready);
        let loaders = kernel.loaders.as_ref().map_or(disk, Loaders::ready);
        let mut sources = [kernel.uffd.as_fd(), disk, helpers, loaders]
            .map(|file| PollFd::from_borrowed_fd(file, PollFlags::IN));
        poll(&mut sources, Timespec::try_from(time).ok().as_ref()).is_ok_and(|ready| ready > 0)
    }

    /// Stays awake for as long as the waits are short, and gives way to any thread that can run.
    fn await_work(&mut self, time: Duration) {
        let start = Instant::now();
        while self.short_waits >= LEAST_SHORT_WAITS && start.elapsed() < SHORT_WAIT {
            if self.wait(Duration::ZERO) {
                return;
            }
            sched_yield();
        }
        let is_short = self.wait(time) && start.elapsed() < SHORT_WAIT;
        self.short_waits = if is_short { self.short_waits + 1 } else { 0 };
    }

    fn answer_doorbell(&mut self) {
        let mailbox = &self.link.mailbox;
        if let Some(request) = mailbox.request() {
            let done = self.perform(request);
            self.publish_room();
            mailbox.answer(Reply::Done(done));
        }
        mailbox.release_caller(&self.engine.kernel.uffd);
    }

    fn perform(&mut self, request: Request) -> bool {
        // The caller may have used, and freed, what a helper has mapped.
        self.engine.await_errands();
        match request {
            Request::Sweep(None) => self.engine.sweep_all(),
            Request::Sweep(Some(span)) => {
                span.parts().for_each(|(chunk, _)| self.engine.sweep(chunk))
            }
            Request::Relocate { from, to } => return self.engine.relocate(from, to),
            Request::Discard(memory) => return self.engine.clear(memory),
            Request::Surrender(span) => self.engine.surrender(span),
            Request::Place(_) | Request::Detach(_) => {}
            Request::Declare(set, attributes) => self.engine.declare(set, attributes),
            Request::Persist(order) => return self.engine.persist(order),
            Request::CheckInvariants => self.engine.check_invariants(),
            Request::Hold => self.engine.hold(),
            Request::Freeze { thread } => self.stay_frozen(thread),
            Request::Thaw => unreachable!("only a frozen handler is thawed"),
        }
        true
    }

    /// Changes nothing that the child will copy, except while the forking thread waits for a page.
    /// Returns when `Thaw` is the request to answer.
    fn stay_frozen(&mut self, forker: u32) {
        let Link { mailbox, region, vitals, .. } = self.link;
        let files = self.engine.freeze();
        vitals.is_at_rest.store(true, SeqCst);
        mailbox.answer(Reply::Frozen(files));
        mailbox.release_caller(&self.engine.kernel.uffd);
        let deadline = Instant::now() + FORK_PATIENCE;
        while mailbox.request().is_none() {
            self.wait(TICK);
            let is_late = Instant::now() > deadline;
            let mut wakes = is_late;
            for fault in self.faults() {
                if !region.memory.contains(fault.address) {
                    mailbox.release_caller(&self.engine.kernel.uffd);
                } else if fault.protected {
                    self.engine.pass_write(fault);
                } else if fault.thread == forker || is_late {
                    vitals.is_at_rest.store(false, SeqCst);
                    self.engine.serve_frozen(fault);
                    vitals.is_at_rest.store(true, SeqCst);
                    wakes = true;
                }
            }
            if wakes {
                self.engine.kernel.uffd.wake(region.memory);
            }
        }
        vitals.is_at_rest.store(false, SeqCst);
        self.engine.thaw();
    }
}
