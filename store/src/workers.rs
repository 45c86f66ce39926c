//! A few threads that take jobs from one queue, for an owner that waits on descriptors.

use std::collections::VecDeque;
use std::ffi::CStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, eventfd};

const CHORE_INTERVAL: Duration = Duration::from_secs(1);

/// What a thread does.
pub type Work = Box<dyn FnOnce() + Send>;
/// Starts a named, detached thread.
pub type Spawn<'a> = &'a dyn Fn(&'static CStr, Work) -> io::Result<()>;

/// How many processors this thread may run on.
pub fn processors() -> usize {
    rustix::thread::sched_getaffinity(None).map_or(1, |allowed| allowed.count() as usize)
}

struct Queues<Job, Done> {
    waiting: VecDeque<Job>,
    done: Vec<Done>,
    sleepers: usize,
    closed: bool,
}

struct Shared<Job, Done> {
    queues: Mutex<Queues<Job, Done>>,
    work: Condvar,
    /// Readable exactly while `done` is not empty.
    ready: OwnedFd,
}

/// The threads end when this is dropped.
pub struct Workers<Job, Done>(Arc<Shared<Job, Done>>);

impl<Job: Send + 'static, Done: Send + 'static> Workers<Job, Done> {
    /// A queue that has no threads yet.
    pub fn new() -> io::Result<Self> {
        let ready = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let queues = Mutex::new(Queues {
            waiting: VecDeque::new(),
            done: Vec::new(),
            sleepers: 0,
            closed: false,
        });
        Ok(Self(Arc::new(Shared { queues, work: Condvar::new(), ready })))
    }

    /// The work of one more thread: it does jobs with `perform`, and calls `chore` once a second.
    pub fn worker(&self, chore: fn(), perform: impl Fn(Job) -> Done + Send + 'static) -> Work {
        let shared = Arc::clone(&self.0);
        Box::new(move || shared.serve(chore, perform))
    }

    /// Queues `jobs`.
    pub fn give(&self, jobs: impl Iterator<Item = Job>) {
        let mut queues = self.0.lock();
        let before = queues.waiting.len();
        queues.waiting.extend(jobs);
        let wanted = queues.sleepers.min(queues.waiting.len() - before);
        drop(queues);
        (0..wanted).for_each(|_| self.0.work.notify_one());
    }

    /// Appends what has been done to `done`.
    pub fn collect(&self, done: &mut Vec<Done>) {
        let mut queues = self.0.lock();
        if !queues.done.is_empty() {
            done.append(&mut queues.done);
            let _ = rustix::io::read(&self.0.ready, &mut [0; 8]);
        }
    }

    /// Is readable while there is something to collect.
    pub fn ready(&self) -> BorrowedFd<'_> {
        self.0.ready.as_fd()
    }
}

impl<Job, Done> Drop for Workers<Job, Done> {
    fn drop(&mut self) {
        self.0.lock().closed = true;
        self.0.work.notify_all();
    }
}

impl<Job, Done> Shared<Job, Done> {
    fn lock(&self) -> MutexGuard<'_, Queues<Job, Done>> {
        self.queues.lock().expect("no worker panics")
    }

    fn serve(&self, chore: fn(), perform: impl Fn(Job) -> Done) {
        let mut last_chore = Instant::now();
        loop {
            if last_chore.elapsed() >= CHORE_INTERVAL {
                chore();
                last_chore = Instant::now();
            }
            let mut queues = self.lock();
            let Some(job) = queues.waiting.pop_front() else {
                if queues.closed {
                    return;
                }
                queues.sleepers += 1;
                let rest = CHORE_INTERVAL.saturating_sub(last_chore.elapsed());
                self.work.wait_timeout(queues, rest).expect("no worker panics").0.sleepers -= 1;
                continue;
            };
            drop(queues);
            let done = perform(job);
            let mut queues = self.lock();
            queues.done.push(done);
            if queues.done.len() == 1 {
                let _ = rustix::io::write(&self.ready, &1u64.to_ne_bytes());
            }
        }
    }
}
