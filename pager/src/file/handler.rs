//! The thread that runs the file backend. It sleeps between rounds, unless the program rings.
#![allow(unsafe_code)]

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Instant;

use super::Engine;
use crate::link::{Link, TICK};
use crate::mailbox::{Reply, Request};
use crate::observe::board::Board;
use crate::sys::identity;

pub struct Handler {
    pub link: &'static Link,
    pub engine: &'static mut Engine,
}

impl Handler {
    pub fn run(mut self) -> ! {
        let Link { mailbox, vitals, room_pages, .. } = self.link;
        vitals.handler.store(rustix::thread::gettid().as_raw_nonzero().get(), SeqCst);
        let (board, mut next_tick) = (Board::create(), Instant::now() + TICK);
        let mut next_round = Instant::now();
        loop {
            vitals.heartbeat.fetch_add(1, Relaxed);
            if let Some(request) = mailbox.request() {
                let done = self.perform(request);
                self.engine.look_at_room();
                room_pages.store(self.engine.room_pages(), Relaxed);
                mailbox.answer(Reply::Done(done));
            }
            let now = Instant::now();
            if now >= next_tick {
                self.engine.tick();
                self.engine.observer.is_watched = board.post(|| self.engine.sheet());
                identity::follow_program();
                next_tick = now + TICK;
            }
            if now >= next_round || self.engine.is_awaited() {
                let pause = self.engine.advance().min(self.engine.share.patience().unwrap_or(TICK));
                room_pages.store(self.engine.room_pages(), Relaxed);
                next_round = (Instant::now() + pause).min(next_tick);
            }
            next_round = self.engine.hasten(next_round, now);
            mailbox.bell.wait(next_round.saturating_duration_since(Instant::now()));
        }
    }

    fn perform(&mut self, request: Request) -> bool {
        let engine = &mut *self.engine;
        match request {
            Request::Sweep(None) => engine.sweep_all(),
            Request::Sweep(Some(span)) => span.chunks().for_each(|chunk| engine.sweep(chunk)),
            // SAFETY: here and below, the thread that asks vouches for the pages, and waits.
            Request::Place(span) => unsafe { engine.place(span) },
            // SAFETY: as above.
            Request::Relocate { from, to } => return unsafe { engine.relocate(from, to) },
            // SAFETY: as above.
            Request::Discard(memory) => return unsafe { engine.clear(memory) },
            Request::Detach(span) => return engine.detach(span),
            Request::Surrender(span) => return engine.surrender(span),
            Request::Declare(set, attributes) => engine.declare(set, attributes),
            Request::Persist(order) => return engine.persist(order),
            Request::CheckInvariants => engine.check_invariants(),
            Request::Hold => {}
            Request::Freeze { .. } => self.stay_frozen(),
            Request::Thaw => unreachable!("only a frozen handler is thawed"),
        }
        true
    }

    /// Changes nothing that the child will copy. Returns when `Thaw` is the request to answer.
    fn stay_frozen(&mut self) {
        let Link { mailbox, vitals, .. } = self.link;
        let files = self.engine.freeze();
        vitals.is_at_rest.store(true, SeqCst);
        mailbox.answer(Reply::Frozen(files));
        while mailbox.request().is_none() {
            vitals.heartbeat.fetch_add(1, Relaxed);
            mailbox.bell.wait(TICK);
        }
        vitals.is_at_rest.store(false, SeqCst);
        self.engine.thaw();
    }
}
