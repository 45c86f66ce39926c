//! What a fault costs the processors with no pager in the way, and no disk.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io;
use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use pagewell_pager::{Advice, Device, Memory, PAGE_BYTES, Uffd};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::time::{ClockId, clock_gettime};

use crate::worker::{THREAD_ACCESSES, THREADS};

/// The pages that stay mapped. Each fault takes the memory of the oldest.
const MAPPED_PAGES: usize = 256;
const REGION_BYTES: usize = THREADS * THREAD_ACCESSES * PAGE_BYTES;
const PATIENCE: Timespec = Timespec { tv_sec: 0, tv_nsec: 1_000_000 };

/// The processor time that this process has used, in seconds.
pub fn processor_seconds() -> f64 {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// The processor time of a fault among as many threads as a worker has. The handler does only what
/// it must: it moves one page out, and one in.
pub fn fault_seconds() -> io::Result<f64> {
    static ADDRESSES: LazyLock<rustix::io::Result<Memory>> =
        LazyLock::new(|| Memory::map(REGION_BYTES + (MAPPED_PAGES + 1) * PAGE_BYTES, PAGE_BYTES));
    let (region, frames) =
        ADDRESSES.map(|all| (all.part(0, REGION_BYTES), all.after(REGION_BYTES)))?;
    frames.after(PAGE_BYTES).advise(Advice::LinuxPopulateWrite);
    let uffd = Uffd::for_paging(Device::open().as_ref()).map_err(io::Error::other)?;
    uffd.register_for_faults(region)?;
    uffd.register_for_moves(frames)?;
    let (running, start) = (&AtomicUsize::new(THREADS), processor_seconds());
    let faults = thread::scope(|scope| {
        for first in 0..THREADS {
            scope.spawn(move || {
                for page in (first..THREADS * THREAD_ACCESSES).step_by(THREADS) {
                    // SAFETY: the mapping is ours, and any contents will do.
                    unsafe { region.after(page * PAGE_BYTES).pointer().read_volatile() };
                }
                running.fetch_sub(1, Relaxed);
            });
        }
        // Closing the descriptor lets the threads go on, also after an error.
        serve(uffd, frames, running)
    })?;
    let seconds = processor_seconds() - start;
    // SAFETY: nothing uses them any more.
    unsafe { region.discard().and(frames.discard()) }?;
    Ok(seconds / faults as f64)
}

/// Counts the faults that it serves while threads are `running`. The first of the `frames` is empty.
fn serve(uffd: Uffd, frames: Memory, running: &AtomicUsize) -> io::Result<usize> {
    let frame = |index: usize| frames.part(index * PAGE_BYTES, PAGE_BYTES);
    // SAFETY: no page has contents that matter.
    let shift = |from, to| unsafe { uffd.move_pages(from, to) }.map_err(|stopped| stopped.error);
    let (mut mapped, mut faults) = (VecDeque::new(), 0);
    while running.load(Relaxed) > 0 {
        let before = faults;
        for fault in uffd.faults()? {
            let page = Memory { address: fault.address & !(PAGE_BYTES - 1), bytes: PAGE_BYTES };
            faults += 1;
            let source = match mapped.pop_front_if(|_| faults > MAPPED_PAGES) {
                Some(oldest) => shift(oldest, frame(0)).map(|()| frame(0))?,
                None => frame(faults),
            };
            shift(source, page)?;
            mapped.push_back(page);
        }
        if faults == before {
            poll(&mut [PollFd::new(&uffd, PollFlags::IN)], Some(&PATIENCE))?;
        }
    }
    Ok(faults)
}
