//! How the program's threads ask things of the handler.
//!
//! They have none of its descriptors, so they ring by faulting on a page of its own, the doorbell.
//! The file backend has a futex instead. The handler takes no lock here.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::io;
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustix::io::Errno;

use crate::origin::Order;
use crate::policy::{Attributes, SetId};
use crate::sys::bell::{self, Bell};
use crate::sys::memory::{Memory, system_page_bytes};
use crate::sys::uffd::Uffd;
use crate::units::{Page, Span};

#[derive(Clone, Copy)]
pub enum Request {
    /// Discards the freed pages of these chunks, or of all.
    Sweep(Option<Span>),
    Relocate {
        from: Span,
        to: Page,
    },
    /// Makes whole system pages read as zeros.
    Discard(Memory),
    /// Gives a home to whole chunks that are about to be claimed.
    Place(Span),
    /// Makes chunks anonymous memory.
    Detach(Span),
    Surrender(Span),
    Declare(SetId, Attributes),
    Persist(Order),
    /// Keeps mapped pages mapped, until `Thaw`.
    Hold,
    /// Stops for a fork by this thread, until `Thaw`.
    Freeze {
        thread: u32,
    },
    Thaw,
    CheckInvariants,
}

pub enum Reply {
    Done(bool),
    Frozen(io::Result<Vec<RawFd>>),
}

const EMPTY: u32 = 0;
const ASKED: u32 = 1;
const ANSWERED: u32 = 2;

pub struct Mailbox {
    pub doorbell: Memory,
    /// A page of zeros to answer the doorbell with.
    silence: Memory,
    pub bell: Bell,
    uses_bell: AtomicBool,
    turn: Mutex<()>,
    state: AtomicU32,
    request: UnsafeCell<Request>,
    reply: UnsafeCell<Option<Reply>>,
}

// SAFETY: the cells are the handler's while the state is `ASKED`, and otherwise the turn's holder's.
unsafe impl Sync for Mailbox {}
// SAFETY: what a request points to belongs to the thread that waits for its answer.
unsafe impl Send for Mailbox {}

/// The right to ask, which one thread has at a time.
pub struct Turn<'a> {
    mailbox: &'a Mailbox,
    _guard: MutexGuard<'a, ()>,
}

impl Mailbox {
    pub fn new() -> Result<Self, Errno> {
        let bytes = system_page_bytes();
        let pages = Memory::map(2 * bytes, bytes)?;
        Ok(Self {
            doorbell: pages.part(0, bytes),
            silence: pages.after(bytes),
            bell: Bell::default(),
            uses_bell: AtomicBool::new(false),
            turn: Mutex::new(()),
            state: AtomicU32::new(EMPTY),
            request: UnsafeCell::new(Request::Thaw),
            reply: UnsafeCell::new(None),
        })
    }

    /// Has requests ring the bell, for a handler that sees no faults.
    pub fn use_bell(&self) {
        self.uses_bell.store(true, Release);
    }

    pub fn turn(&self) -> Turn<'_> {
        Turn { mailbox: self, _guard: self.turn.lock().unwrap_or_else(PoisonError::into_inner) }
    }

    /// For the handler: the request that waits for [`Mailbox::answer`], if any.
    pub fn request(&self) -> Option<Request> {
        // SAFETY: the asking thread leaves the cell alone until it is answered.
        (self.state.load(Acquire) == ASKED).then(|| unsafe { *self.request.get() })
    }

    /// For the handler: answers the request that waits.
    pub fn answer(&self, reply: Reply) {
        assert_eq!(self.state.load(Acquire), ASKED);
        // SAFETY: as above.
        unsafe { *self.reply.get() = Some(reply) };
        self.state.store(ANSWERED, Release);
        if self.uses_bell.load(Acquire) {
            bell::wake_all(&self.state);
        }
    }

    /// For the handler: ends a fault on the doorbell.
    pub fn release_caller(&self, uffd: &Uffd) {
        // SAFETY: the doorbell's contents mean nothing.
        if unsafe { uffd.copy(self.silence, self.doorbell) }.is_err() || uffd.quiet {
            uffd.wake(self.doorbell);
        }
    }
}

impl Turn<'_> {
    /// Waits for the handler to do `request`.
    pub fn ask(&mut self, request: Request) -> Reply {
        let Mailbox { doorbell, state, .. } = self.mailbox;
        // SAFETY: we have the turn, and the handler does not look before the state says so.
        unsafe { *self.mailbox.request.get() = request };
        state.store(ASKED, Release);
        if self.mailbox.uses_bell.load(Acquire) {
            self.mailbox.bell.ring();
            while state.load(Acquire) != ANSWERED {
                bell::wait_while(state, ASKED, None);
            }
        }
        while state.load(Acquire) != ANSWERED {
            // SAFETY: the doorbell's contents mean nothing, and it stays mapped.
            unsafe {
                let _ = doorbell.discard();
                if state.load(Acquire) == ANSWERED {
                    break;
                }
                doorbell.pointer().read_volatile();
            }
        }
        // SAFETY: the handler is done with the cell.
        unsafe { (*self.mailbox.reply.get()).take() }.expect("an answer has a reply")
    }
}
