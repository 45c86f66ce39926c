//! What the program's threads and the pager's share.
#![forbid(unsafe_code)]

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, AtomicUsize};
use std::time::Duration;

use pagewell_store::PAGE_BYTES;
use rustix::process::Pid;

use crate::config::machine_bytes;
use crate::mailbox::Mailbox;
use crate::observe::journal::Journal;
use crate::region::Region;

/// How often a handler does the work that is not urgent.
pub const TICK: Duration = Duration::from_millis(250);

const MOST_HELPERS: usize = 3;

pub struct Link {
    pub region: Region,
    pub mailbox: Mailbox,
    pub vitals: Vitals,
    /// It is there under a profiler.
    pub journal: OnceLock<Journal>,
    /// How many more pages could be held, as the handler last saw it.
    pub room_pages: AtomicUsize,
}

/// What the pager's threads and a forking thread tell each other.
#[derive(Default)]
pub struct Vitals {
    /// Goes up each time the handler comes round.
    pub heartbeat: AtomicU64,
    /// The handler's thread id.
    pub handler: AtomicI32,
    /// Those of the helpers, or zero.
    pub helpers: [AtomicI32; MOST_HELPERS],
    /// The keeper's thread id.
    pub keeper: AtomicI32,
    /// The handler is frozen, and its state is whole.
    pub is_at_rest: AtomicBool,
    /// The next fork is one that has run the fork handlers.
    pub expects_fork: AtomicBool,
}

impl Vitals {
    pub fn running_helpers(&self) -> impl Iterator<Item = Pid> {
        self.helpers.iter().filter_map(|id| Pid::from_raw(id.load(SeqCst)))
    }
}

/// The room of a region that is not paged.
pub fn machine_pages() -> usize {
    machine_bytes() as usize / PAGE_BYTES
}

impl Link {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            region: Region::reserve()?,
            mailbox: Mailbox::new()?,
            vitals: Vitals::default(),
            journal: OnceLock::new(),
            room_pages: AtomicUsize::new(machine_pages()),
        })
    }
}
