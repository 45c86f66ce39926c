//! The faults of a process tree and samples of its allocations, in memory that a profiler shares.
//!
//! Nobody waits: a record that finds its slot taken is dropped, and a writer that dies costs one slot.
#![allow(unsafe_code)]

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use crate::ledger::{Tree, process_token};
use crate::policy::Source;
use crate::sys::stack::{self, Registers};

/// One allocation is sampled in about this many bytes, and each that is as large.
const SAMPLING_BYTES: usize = 512 << 10;
/// How much of a stack is kept for a sample.
const STACK_WORDS: usize = 1024;
const SAMPLE_HEAD_WORDS: usize = 8;
const ENDING: &str = "journal";
const FREE: u64 = 0;
const TAKEN: u64 = 1;
const FULL: u64 = 2;

/// Where a fault has found its pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// They were new.
    Zeros,
    /// They were cooling.
    Memory,
    /// They had been evicted.
    Disk,
}

impl From<Source> for Origin {
    fn from(source: Source) -> Self {
        match source {
            Source::Zeros => Self::Zeros,
            Source::Pool { .. } => Self::Memory,
            Source::Disk { .. } => Self::Disk,
        }
    }
}

/// A fault that has been served.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    /// The low half is its id. Processes that are forks of one program have the same high half.
    pub process: u64,
    /// When it was served, as [`super::now`] has it.
    pub time: Duration,
    /// How long that took.
    pub wait: Duration,
    /// What was mapped for it starts here.
    pub address: u64,
    /// None if the thread waited for what another had asked for.
    pub bytes: u64,
    /// Whether it continued a stream.
    pub is_streamed: bool,
    /// It is no fault, but a page that was mapped ahead of a walk.
    pub is_ahead: bool,
    /// Where its pages were.
    pub origin: Origin,
    /// What the heap had in memory and on disk.
    pub heap_bytes: u64,
}

/// An allocation, and the stack that made it.
pub struct Sample {
    /// As for [`Fault::process`].
    pub process: u64,
    /// Where the allocation is.
    pub address: u64,
    /// Its size.
    pub bytes: u64,
    /// Where to start unwinding.
    pub registers: Registers,
    /// The words from the stack pointer on.
    pub stack: Vec<u64>,
}

#[repr(C)]
struct Slot<const WORDS: usize> {
    state: AtomicU64,
    words: [AtomicU64; WORDS],
}

#[repr(C)]
struct Tray<const WORDS: usize, const SLOTS: usize> {
    next: AtomicUsize,
    dropped: AtomicU64,
    slots: [Slot<WORDS>; SLOTS],
}

impl<const WORDS: usize, const SLOTS: usize> Tray<WORDS, SLOTS> {
    fn put(&self, fill: impl FnOnce(&[AtomicU64; WORDS])) {
        let slot = &self.slots[self.next.fetch_add(1, Relaxed) % SLOTS];
        if slot.state.compare_exchange(FREE, TAKEN, Acquire, Relaxed).is_ok() {
            fill(&slot.words);
            slot.state.store(FULL, Release);
        } else {
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    /// Takes the records, the oldest first.
    fn take<T>(&self, read: impl Fn([u64; WORDS]) -> T) -> Vec<T> {
        let (newer, older) = self.slots.split_at(self.next.load(Relaxed) % SLOTS);
        let take = |slot: &Slot<WORDS>| {
            let words = slot.words.each_ref().map(|word| word.load(Relaxed));
            slot.state.store(FREE, Release);
            read(words)
        };
        older
            .iter()
            .chain(newer)
            .filter(|slot| slot.state.load(Acquire) == FULL)
            .map(take)
            .collect()
    }
}

fn store(slots: &[AtomicU64], words: &[u64]) {
    slots.iter().zip(words).for_each(|(slot, &word)| slot.store(word, Relaxed));
}

/// A change here needs a new version of the ledger's files.
#[repr(C)]
struct Trays {
    faults: Tray<7, 8192>,
    samples: Tray<{ SAMPLE_HEAD_WORDS + STACK_WORDS }, 128>,
}

/// A view of a tree's journal.
#[derive(Clone, Copy)]
pub struct Journal(&'static Trays);

impl Journal {
    /// The journal of `tree`, which is made if it is missing.
    pub fn join(tree: &Tree) -> io::Result<Self> {
        // SAFETY: the mapping is as large as the trays, any bits are valid, and it stays mapped.
        Ok(Self(unsafe { &*tree.map_file(ENDING, size_of::<Trays>())?.cast() }))
    }

    /// Removes the file of the journal of `tree`. Those who have joined keep it.
    pub fn remove(tree: &Tree) {
        tree.remove_file(ENDING);
    }

    pub(crate) fn record_fault(self, fault: Fault) {
        let Fault {
            process,
            time,
            wait,
            address,
            bytes,
            is_streamed,
            is_ahead,
            origin,
            heap_bytes,
        } = fault;
        let [time, wait] = [time, wait].map(|time| time.as_nanos() as u64);
        let kind = (origin as u64) << 2 | u64::from(is_ahead) << 1 | u64::from(is_streamed);
        self.0
            .faults
            .put(|words| store(words, &[process, time, wait, address, bytes, kind, heap_bytes]));
    }

    /// Takes the faults that have been recorded, in the order that they were served.
    pub fn take_faults(self) -> Vec<Fault> {
        let mut faults =
            self.0.faults.take(|[process, time, wait, address, bytes, kind, heap_bytes]| Fault {
                process,
                time: Duration::from_nanos(time),
                wait: Duration::from_nanos(wait),
                address,
                bytes,
                is_streamed: kind & 1 != 0,
                is_ahead: kind & 2 != 0,
                origin: [Origin::Zeros, Origin::Memory, Origin::Disk][(kind as usize >> 2).min(2)],
                heap_bytes,
            });
        faults.sort_by_key(|fault| fault.time);
        faults
    }

    /// Now and then records the caller's stack for an allocation, which stands for `weight` bytes.
    ///
    /// It is copied and not unwound, since an unwinder takes locks that the caller may hold.
    #[inline(never)]
    pub(crate) fn sample(self, address: usize, bytes: usize, weight: usize) {
        static ALLOCATED: AtomicUsize = AtomicUsize::new(0);
        if ALLOCATED.fetch_add(weight, Relaxed) % SAMPLING_BYTES + weight < SAMPLING_BYTES {
            return;
        }
        let registers = stack::registers();
        self.0.samples.put(|words| {
            let length = stack::copy(registers.stack as usize, &words[SAMPLE_HEAD_WORDS..]);
            let Registers { code, stack, frame, link } = registers;
            store(
                words,
                &[
                    process_token(),
                    address as u64,
                    bytes as u64,
                    code,
                    stack,
                    frame,
                    link,
                    length as u64,
                ],
            );
        });
    }

    /// Takes the samples that have been recorded, the oldest first.
    pub fn take_samples(self) -> Vec<Sample> {
        self.0.samples.take(|words| {
            let (&[process, address, bytes, code, stack, frame, link, length], rest) =
                words.split_first_chunk::<SAMPLE_HEAD_WORDS>().expect("a sample has a head");
            let registers = Registers { code, stack, frame, link };
            Sample {
                process,
                address,
                bytes,
                registers,
                stack: rest[..rest.len().min(length as usize)].to_vec(),
            }
        })
    }

    /// How many faults and how many samples have found no slot.
    pub fn dropped(self) -> [u64; 2] {
        [&self.0.faults.dropped, &self.0.samples.dropped].map(|count| count.load(Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_tray_drops_and_a_dead_writer_blocks_nobody() {
        let slot = || Slot { state: AtomicU64::new(FREE), words: [AtomicU64::new(0)] };
        let tray: Tray<1, 4> =
            Tray { next: 0.into(), dropped: 0.into(), slots: [(); 4].map(|()| slot()) };
        let put = |numbers: std::ops::Range<u64>| {
            numbers.for_each(|number| tray.put(|words| store(words, &[number])))
        };
        put(0..3);
        assert_eq!(tray.take(|[word]| word), [0, 1, 2]);
        tray.slots[0].state.store(TAKEN, Relaxed);
        put(3..7);
        assert_eq!((tray.take(|[word]| word), tray.dropped.load(Relaxed)), (vec![3, 5, 6], 1));
    }
}
