//! Asynchronous reads and writes: io_uring, or a few threads where the host forbids it.
#![allow(unsafe_code)]

mod ring;
mod threads;

use std::collections::VecDeque;
use std::io;
use std::os::fd::{BorrowedFd, RawFd};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use slab::Slab;

use ring::Ring;
use threads::Threads;

use crate::workers::Spawn;

/// The most requests that the kernel has at once. Others wait their turn.
pub const QUEUE_DEPTH: usize = 128;

/// What a request does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Fills the memory at this address from the file.
    Read(usize),
    /// Writes the memory at this address to the file.
    Write(usize),
    /// Gives the range back to the file system.
    Punch,
}

/// A position in an open file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    /// The file.
    pub file: RawFd,
    /// Bytes from its start.
    pub offset: u64,
}

/// One transfer.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// What to do.
    pub action: Action,
    /// Where.
    pub location: Location,
    /// How much.
    pub bytes: usize,
}

/// The part of a request that the kernel did, by the request's index.
type Progress = (usize, Result<usize, Errno>);

enum Driver {
    Ring(Box<Ring>),
    Threads(Threads),
}

/// A queue of requests, each of which comes back with its tag once it is whole or has failed.
pub struct Disk<Tag> {
    driver: Driver,
    requests: Slab<(Request, Tag)>,
    backlog: VecDeque<usize>,
    progress: Vec<Progress>,
}

impl<Tag> Disk<Tag> {
    /// Uses io_uring if the host allows it, and otherwise threads that `spawn` starts now.
    /// Each of those calls `chore` about once a second.
    pub fn open(spawn: Spawn, chore: fn()) -> io::Result<Self> {
        Self::with_ring().or_else(|_| Self::with_threads(spawn, chore))
    }

    /// Uses io_uring.
    pub fn with_ring() -> io::Result<Self> {
        Ok(Self::with(Driver::Ring(Box::new(Ring::open()?))))
    }

    /// Uses `pread` and `pwrite` on threads.
    pub fn with_threads(spawn: Spawn, chore: fn()) -> io::Result<Self> {
        // SAFETY: they get only what `submit` has taken.
        Ok(Self::with(Driver::Threads(unsafe { threads::start(spawn, chore) }?)))
    }

    fn with(driver: Driver) -> Self {
        Self { driver, requests: Slab::new(), backlog: VecDeque::new(), progress: Vec::new() }
    }

    /// With io_uring, keeps `file` open until the process's memory is gone, not only its threads.
    pub fn keep_open(&self, file: BorrowedFd) {
        if let Driver::Ring(ring) = &self.driver {
            ring.keep_open(file);
        }
    }

    /// Queues a request, an `urgent` one ahead of the others. [`Disk::flush`] starts it.
    ///
    /// # Safety
    ///
    /// Until the tag comes back the file stays open, and the memory stays valid and is not changed
    /// by anyone else, nor read if the request fills it.
    pub unsafe fn submit(&mut self, request: Request, tag: Tag, urgent: bool) {
        let index = self.requests.insert((request, tag));
        if urgent {
            self.backlog.push_front(index);
        } else {
            self.backlog.push_back(index);
        }
    }

    /// Starts as many queued requests as the depth allows.
    pub fn flush(&mut self) -> io::Result<()> {
        let started = self.requests.len() - self.backlog.len();
        let count = self.backlog.len().min(QUEUE_DEPTH - started);
        let batch = self.backlog.drain(..count).map(|index| (index, self.requests[index].0));
        match &mut self.driver {
            // SAFETY: the caller of `submit` vouched for each request.
            Driver::Ring(ring) => unsafe { ring.start(batch) },
            Driver::Threads(threads) => {
                threads.give(batch);
                Ok(())
            }
        }
    }

    /// Returns a finished request without waiting. One that stopped part-way is queued again,
    /// and one that the kernel could not begin is done here.
    pub fn finished(&mut self) -> Option<(Tag, Result<(), Errno>)> {
        if self.progress.is_empty() && !self.requests.is_empty() {
            match &mut self.driver {
                Driver::Ring(ring) => ring.collect(&mut self.progress),
                Driver::Threads(threads) => threads.collect(&mut self.progress),
            }
            self.progress.reverse();
        }
        while let Some((index, progress)) = self.progress.pop() {
            let request = &mut self.requests[index].0;
            let progress = match progress {
                // The ring had no thread for it, as under `ulimit -u`, or no memory.
                // SAFETY: the caller of `submit` vouched for it, and the kernel is done with it.
                Err(Errno::CANCELED | Errno::NOMEM) => unsafe { threads::perform(*request) },
                other => other,
            };
            match advance(request, progress) {
                Some(result) => return Some((self.requests.remove(index).1, result)),
                None => self.backlog.push_front(index),
            }
        }
        None
    }

    /// Waits for a request to finish. Returns nothing if there is none.
    pub fn wait(&mut self) -> io::Result<Option<(Tag, Result<(), Errno>)>> {
        while !self.is_idle() {
            if let Some(finished) = self.finished() {
                return Ok(Some(finished));
            }
            self.flush()?;
            let mut ready = [PollFd::from_borrowed_fd(self.ready(), PollFlags::IN)];
            rustix::io::retry_on_intr(|| poll(&mut ready, None))?;
        }
        Ok(None)
    }

    /// Whether every request has come back.
    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
    }

    /// Becomes readable when there is news for [`Disk::finished`], once that has returned nothing.
    pub fn ready(&self) -> BorrowedFd<'_> {
        match &self.driver {
            Driver::Ring(ring) => ring.ready(),
            Driver::Threads(threads) => threads.ready(),
        }
    }
}

/// Takes what is done off `request`. Returns its result, unless some of it remains.
fn advance(request: &mut Request, progress: Result<usize, Errno>) -> Option<Result<(), Errno>> {
    match (progress, &mut request.action) {
        (Err(Errno::INTR | Errno::AGAIN), _) => None,
        (Err(error), _) => Some(Err(error)),
        (Ok(_), Action::Punch) => Some(Ok(())),
        (Ok(0), _) => Some(Err(Errno::NODATA)),
        (Ok(done), Action::Read(address) | Action::Write(address)) => {
            *address += done;
            request.location.offset += done as u64;
            request.bytes -= done;
            (request.bytes == 0).then_some(Ok(()))
        }
    }
}
