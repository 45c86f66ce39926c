//! The pool's one thread. It drives the disks, and keeps the pool in step with a paged heap.
#![allow(unsafe_code)]

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use pagewell_pager::Host;
use pagewell_pager::policy::RunId;
use pagewell_store::disk::Disk;
use pagewell_store::spill::Punch;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::Pool;
use super::transfer::{Outcome, Transfer};
use crate::catalog::checksum;
use crate::error::{Error, ErrorKind, Result};

/// How often the spill files are looked after.
const TICK: Duration = Duration::from_millis(250);

/// Dropping it closes the pool, and waits for the disks.
pub struct Worker {
    pool: Arc<Pool>,
    thread: Option<JoinHandle<()>>,
}

enum Tag {
    Page(RunId),
    Punch(Punch),
}

struct Flight {
    outcome: Outcome,
    requests: usize,
    start: Instant,
}

struct Driver {
    pool: Arc<Pool>,
    disk: Disk<Tag>,
    flights: HashMap<u32, Flight>,
    landed: Vec<Outcome>,
    punched: Vec<(Punch, bool)>,
    last_landing: Instant,
    next_tick: Instant,
}

impl Worker {
    pub fn start(pool: &Arc<Pool>, host: Option<Host>) -> Result<Self> {
        let (own, (report, started)) = (Arc::clone(pool), mpsc::channel());
        let work = move || {
            let lodged =
                host.map(|host| host.lodge()).transpose().map(|lodger| own.lock().lodger = lodger);
            let spawn = |_, work| {
                thread::Builder::new().name("pagewell-io".to_owned()).spawn(work).map(drop)
            };
            match lodged.and_then(|()| Disk::open(&spawn, || ())) {
                Err(error) => drop(report.send(Err(error))),
                Ok(disk) => {
                    let _ = report.send(Ok(()));
                    Driver::new(own, disk).run()
                }
            }
        };
        let thread = thread::Builder::new().name("pagewell-node".to_owned()).spawn(work);
        let thread =
            thread.and_then(|thread| started.recv().map_err(io::Error::other)?.map(|()| thread));
        let thread = thread.map_err(|error| Error::io("the node cannot start", error))?;
        Ok(Self { pool: Arc::clone(pool), thread: Some(thread) })
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.pool.close(Error::new(ErrorKind::Disconnected, "the node has stopped"));
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Driver {
    fn new(pool: Arc<Pool>, disk: Disk<Tag>) -> Self {
        let now = Instant::now();
        Self {
            pool,
            disk,
            flights: HashMap::new(),
            landed: Vec::new(),
            punched: Vec::new(),
            last_landing: now,
            next_tick: now,
        }
    }

    fn run(mut self) {
        while let Some((transfers, patience)) = self.keep_books() {
            if let Err(error) = self.drive(transfers, patience) {
                self.pool.close(Error::io("the node cannot use its disks", error));
            }
        }
    }

    /// Reports what has ended. Returns what to start and how long to sleep, unless the pool is closed.
    fn keep_books(&mut self) -> Option<(Vec<Transfer>, Duration)> {
        let mut state = self.pool.lock_open().ok()?;
        self.landed.drain(..).for_each(|outcome| state.end(outcome));
        self.punched
            .drain(..)
            .for_each(|(punch, succeeded)| state.scratch.punched(punch, succeeded));
        if Instant::now() >= self.next_tick {
            self.next_tick = Instant::now() + TICK;
            state.trim_cache();
            if state.queue.is_empty() {
                state.unstick();
            }
            for (request, punch) in state.scratch.tick() {
                // SAFETY: it uses no memory, and the pool keeps the file.
                unsafe { self.disk.submit(request, Tag::Punch(punch), false) };
            }
        }
        state.exchange();
        state.shrink();
        state.is_worker_asleep = true;
        let patience = state.lodger.as_ref().and_then(|lodger| lodger.patience()).unwrap_or(TICK);
        Some((std::mem::take(&mut state.transfers), patience))
    }

    fn drive(&mut self, transfers: Vec<Transfer>, patience: Duration) -> io::Result<()> {
        transfers.iter().for_each(|transfer| self.submit(transfer));
        self.disk.flush()?;
        // The disk works on the pages while they are summed.
        for Transfer { run, memory, written_bytes, .. } in transfers {
            if let (Some(bytes), Some(flight)) = (written_bytes, self.flights.get_mut(&run.0)) {
                // SAFETY: the frame stays the page's until we report, and nobody writes to a sealed page.
                flight.outcome.checksum =
                    checksum(unsafe { std::slice::from_raw_parts(memory.pointer(), bytes) });
            }
        }
        if !self.collect()? {
            let mut ready = [
                PollFd::from_borrowed_fd(self.disk.ready(), PollFlags::IN),
                PollFd::new(&self.pool.bell, PollFlags::IN),
            ];
            match poll(&mut ready, Timespec::try_from(patience).ok().as_ref()) {
                Ok(_) if !ready[1].revents().is_empty() => {
                    let _ = rustix::io::read(&self.pool.bell, &mut [0; 8]);
                }
                Ok(_) | Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
            self.collect()?;
        }
        Ok(())
    }

    fn submit(&mut self, transfer: &Transfer) {
        let Transfer { run, memory, .. } = *transfer;
        let bytes: usize = transfer.requests.iter().map(|request| request.bytes).sum();
        if transfer.is_cold {
            self.pool.arenas.warm(transfer.kind, memory);
        }
        if let Some(used) = transfer.written_bytes {
            // SAFETY: it lies in the frame, and no reader sees beyond what is used. It may hold another set's bytes.
            unsafe { memory.part(used, bytes - used).pointer().write_bytes(0, bytes - used) };
        }
        for &request in &transfer.requests {
            // SAFETY: the page is in transit until we report, which keeps its frame and its set's files.
            unsafe { self.disk.submit(request, Tag::Page(run), false) };
        }
        let outcome = Outcome { run, result: Ok(()), checksum: 0, bytes, time: Duration::ZERO };
        self.flights.insert(
            run.0,
            Flight { outcome, requests: transfer.requests.len(), start: Instant::now() },
        );
    }

    /// Returns whether there is anything to report.
    fn collect(&mut self) -> io::Result<bool> {
        let before = self.landed.len();
        let mut first_start = Instant::now();
        while let Some((tag, result)) = self.disk.finished() {
            let run = match tag {
                Tag::Page(run) => run,
                Tag::Punch(punch) => {
                    self.punched.push((punch, result.is_ok()));
                    continue;
                }
            };
            let flight = self.flights.get_mut(&run.0).expect("it was submitted");
            flight.outcome.result = flight.outcome.result.and(result);
            flight.requests -= 1;
            if flight.requests == 0 {
                first_start = first_start.min(flight.start);
                self.landed.extend(self.flights.remove(&run.0).map(|flight| flight.outcome));
            }
        }
        // Transfers overlap, so those that end together share the time since the last did.
        if let count @ 1.. = self.landed.len() - before {
            let time = first_start.max(self.last_landing).elapsed() / count as u32;
            self.landed[before..].iter_mut().for_each(|outcome| outcome.time = time);
            self.last_landing = Instant::now();
        }
        self.disk.flush()?;
        Ok(!self.landed.is_empty() || !self.punched.is_empty())
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.pool.close(Error::new(ErrorKind::Io, "the node has stopped after a panic"));
        self.pool.lock().lodger = None;
        while !self.disk.is_idle() {
            if self.disk.wait().is_err() {
                // The kernel may still use the frames.
                return std::mem::forget(Arc::clone(&self.pool));
            }
        }
    }
}
