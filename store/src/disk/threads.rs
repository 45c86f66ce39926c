//! The driver for hosts without io_uring: blocking calls on a few threads.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::slice;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, eventfd};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::{Errno, pread, pwrite};

use super::{Action, Progress, Request, Spawn};

const WORKERS: usize = 8;
const CHORE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Queues {
    waiting: VecDeque<(usize, Request)>,
    done: Vec<Progress>,
    closed: bool,
}

struct Shared {
    queues: Mutex<Queues>,
    work: Condvar,
    /// Readable exactly while `done` is not empty.
    ready: OwnedFd,
}

pub(super) struct Threads(Arc<Shared>);

impl Threads {
    pub(super) fn start(spawn: Spawn, chore: fn()) -> io::Result<Self> {
        let ready = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let threads =
            Self(Arc::new(Shared { queues: Mutex::default(), work: Condvar::new(), ready }));
        for _ in 0..WORKERS {
            let shared = Arc::clone(&threads.0);
            spawn(c"pagewell-io", Box::new(move || shared.serve(chore)))?;
        }
        Ok(threads)
    }

    /// # Safety
    ///
    /// As for [`super::Disk::submit`].
    pub(super) unsafe fn start_all(&self, batch: impl Iterator<Item = (usize, Request)>) {
        for request in batch {
            self.0.lock().waiting.push_back(request);
            self.0.work.notify_one();
        }
    }

    pub(super) fn collect(&self, progress: &mut Vec<Progress>) {
        let mut queues = self.0.lock();
        if !queues.done.is_empty() {
            progress.append(&mut queues.done);
            let _ = rustix::io::read(&self.0.ready, &mut [0; 8]);
        }
    }

    pub(super) fn ready(&self) -> BorrowedFd<'_> {
        self.0.ready.as_fd()
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.0.lock().closed = true;
        self.0.work.notify_all();
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Queues> {
        self.queues.lock().expect("no worker panics")
    }

    fn serve(&self, chore: fn()) {
        let mut last_chore = Instant::now();
        loop {
            if last_chore.elapsed() >= CHORE_INTERVAL {
                chore();
                last_chore = Instant::now();
            }
            let idle = |queues: &mut Queues| queues.waiting.is_empty() && !queues.closed;
            let mut queues = self
                .work
                .wait_timeout_while(self.lock(), CHORE_INTERVAL, idle)
                .expect("no worker panics")
                .0;
            let (index, request) = match queues.waiting.pop_front() {
                Some(next) => next,
                None if queues.closed => return,
                None => continue,
            };
            drop(queues);
            // SAFETY: the caller of `start_all` vouched for the request.
            let result = unsafe { perform(request) };
            let mut queues = self.lock();
            queues.done.push((index, result));
            let _ = rustix::io::write(&self.ready, &1u64.to_ne_bytes());
        }
    }
}

/// # Safety
///
/// As for [`super::Disk::submit`].
unsafe fn perform(Request { action, location, bytes }: Request) -> Result<usize, Errno> {
    // SAFETY: the file is open, and the memory is valid and ours until we report.
    unsafe {
        let file = BorrowedFd::borrow_raw(location.file);
        match action {
            Action::Read(to) => {
                pread(file, slice::from_raw_parts_mut(to as *mut u8, bytes), location.offset)
            }
            Action::Write(from) => {
                pwrite(file, slice::from_raw_parts(from as *const u8, bytes), location.offset)
            }
            Action::Punch => {
                let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                fallocate(file, flags, location.offset, bytes as u64).map(|()| 0)
            }
        }
    }
}
