//! Work on all processors, with results in order.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, mpsc};
use std::thread;

use super::error::{Error, ErrorKind, Result};
use crate::lock;
use crate::workers::processors;

/// Each processor has two, so that one computes while the other waits for the disk.
const MOST_THREADS: usize = 32;

/// A thread has up to 4 MiB of buffers, and there is at most one for this much of a budget.
const BUDGET_BYTES_PER_THREAD: u64 = 16 << 20;

static ALLOWED_THREADS: AtomicUsize = AtomicUsize::new(MOST_THREADS);

/// Keeps the buffers of all later work on stores to a quarter of the process's budget.
pub fn fit_budget(bytes: u64) {
    ALLOWED_THREADS
        .store(((bytes / BUDGET_BYTES_PER_THREAD) as usize).clamp(1, MOST_THREADS), Relaxed);
}

/// How many threads share a piece of work.
pub fn threads() -> usize {
    (2 * processors()).min(ALLOWED_THREADS.load(Relaxed))
}

/// Does `work` for each of `jobs`, and lets `consume` take the results in order, on this thread.
///
/// Each thread has a state for its work. They are returned with the result of `consume`.
pub fn in_order<Job: Send, State: Default + Send, Done: Send, T>(
    jobs: impl Iterator<Item = Result<Job>> + Send,
    work: impl Fn(&mut State, Job) -> Result<Done> + Sync,
    consume: impl FnOnce(&mut dyn Iterator<Item = Result<Done>>) -> Result<T>,
) -> Result<(T, Vec<State>)> {
    let mut jobs = jobs.fuse();
    let first: Vec<_> = jobs.by_ref().take(2).collect();
    if first.len() < 2 {
        let mut state = State::default();
        let result = consume(&mut first.into_iter().map(|job| work(&mut state, job?)))?;
        return Ok((result, vec![state]));
    }
    let threads = threads();
    let (jobs, work) = (&Mutex::new(first.into_iter().chain(jobs)), &work);
    thread::scope(|scope| {
        let (announce, announced) = mpsc::sync_channel(2 * threads);
        let spawn = |announce: mpsc::SyncSender<_>| {
            thread::Builder::new().name("pagewell-store".to_owned()).spawn_scoped(
                scope,
                move || {
                    let mut state = State::default();
                    let next = || {
                        let (mut jobs, (send, receive)) = (lock(jobs), mpsc::sync_channel(1));
                        let job = jobs.next()?;
                        announce.send(receive).ok().map(|()| (job, send))
                    };
                    while let Some((job, send)) = next() {
                        let _ = send.send(job.and_then(|job| work(&mut state, job)));
                    }
                    state
                },
            )
        };
        let workers: Vec<_> = std::iter::repeat_n(announce, threads)
            .map_while(|announce| spawn(announce).ok())
            .collect();
        let failure = |message| Error::new(ErrorKind::Io, message);
        if workers.is_empty() {
            return Err(failure("no thread can be started: raise `ulimit -u`"));
        }
        let result = consume(
            &mut announced
                .into_iter()
                .map(|done| done.recv().map_err(|_| failure("a thread has panicked"))?),
        );
        let join = |worker: thread::ScopedJoinHandle<State>| {
            worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        let states = workers.into_iter().map(join).collect();
        Ok((result?, states))
    })
}
