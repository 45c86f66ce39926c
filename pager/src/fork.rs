//! A fork, on the thread that forks.
//!
//! The child gets a copy of the region and of the engine. With userfaultfd it reads evicted pages from its parent's
//! spill files. It has no handler until it has started its own, and until then a missing page would
//! read as zeros. So whatever it touches before that is brought in first and held, and the new
//! handler checks that nothing else was touched.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::SeqCst;

use rustix::fs::{FileType, OFlags, fcntl_getfl, fcntl_setfl, fstat};
use rustix::process::Pid;

use crate::config::Backend;
use crate::keeper;
use crate::launch::StartError;
use crate::link::Link;
use crate::mailbox::{Reply, Request, Turn};
use crate::pager::Pager;
use crate::sys::descriptors::copy_from;
use crate::sys::report::{fatal, warn};
use crate::sys::thread::BlockedSignals;

/// A fork is about to happen. What the thread touches from now on stays mapped.
pub struct Held {
    pager: &'static Pager,
    /// A signal handler in the child could touch any page.
    _signals: BlockedSignals,
}

/// The pager is at rest, and the process can be copied.
pub struct Frozen {
    turn: Turn<'static>,
    /// What the child needs of the pager's descriptors.
    files: io::Result<Vec<OwnedFd>>,
    held: Held,
}

impl Pager {
    /// The first step of a fork, if there is a handler. One thread forks at a time. As for
    /// [`Pager::start`], it must not allocate from the region until the fork has ended.
    pub fn hold(&'static self) -> Option<Held> {
        let signals = self.is_paging().then(BlockedSignals::begin)?;
        self.link.mailbox.turn().ask(Request::Hold);
        Some(Held { pager: self, _signals: signals })
    }
}

impl Held {
    /// The last step before the fork. Other threads that fault wait from now on.
    pub fn freeze(self) -> Frozen {
        let Link { mailbox, vitals, .. } = &self.pager.link;
        let mut turn = mailbox.turn();
        let thread = rustix::thread::gettid().as_raw_nonzero().get() as u32;
        let Reply::Frozen(files) = turn.ask(Request::Freeze { thread }) else {
            unreachable!("the reply to a freeze")
        };
        let keeper = Pid::from_raw(vitals.keeper.load(SeqCst)).expect("the keeper is running");
        let is_direct = self.pager.backend() == Some(Backend::Uffd);
        let copy = |file| {
            let copy = copy_from(keeper, file, OFlags::RDWR)?;
            if is_direct && FileType::from_raw_mode(fstat(&copy)?.st_mode).is_file() {
                fcntl_setfl(&copy, fcntl_getfl(&copy)? | OFlags::DIRECT)?;
            }
            Ok(copy)
        };
        let files = files.and_then(|files| match files.into_iter().map(copy).collect() {
            // A child that has the files mapped needs descriptors only to drop their pages from the cache.
            Err(_) if !is_direct => Ok(Vec::new()),
            copies => copies,
        });
        vitals.expects_fork.store(true, SeqCst);
        Frozen { turn, files, held: self }
    }
}

impl Frozen {
    /// Lets the parent's handler go on, whether or not the fork succeeded.
    pub fn resume_in_parent(mut self) {
        self.held.pager.link.vitals.expects_fork.store(false, SeqCst);
        self.turn.ask(Request::Thaw);
    }

    /// Starts the child's handler, or ends the child with a message.
    pub fn resume_in_child(self) {
        let pager = self.held.pager;
        let (vitals, setup) =
            (&pager.link.vitals, pager.setup.get().expect("the pager was started"));
        vitals.expects_fork.store(false, SeqCst);
        if !vitals.is_at_rest.swap(false, SeqCst) {
            fatal(format_args!(
                "a fork waited for other threads that were paging, so its child cannot go on: have the program spawn instead of fork"
            ));
        }
        // SAFETY: the engine is whole, and no thread of this process uses it yet.
        let needs_pager = unsafe { setup.is_needed() };
        pager.link.region.access.reset();
        let started = self
            .files
            .map_err(StartError::from)
            .and_then(|files| keeper::start(&pager.link, setup, Some(&files)));
        match started {
            Ok(()) => {}
            Err(error) if needs_pager => {
                fatal(format_args!("a forked child cannot read its heap, since {error}"))
            }
            Err(error) => {
                pager.turn_off();
                warn(format_args!("a forked child runs without a budget, since {error}"));
            }
        }
    }
}
