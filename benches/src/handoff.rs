//! Threads in a ring, each of which frees what the one before has allocated.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;

const THREADS: usize = 4;
const BATCHES: usize = 4_000;
const BATCH_BLOCKS: usize = 1_000;
/// Each thread keeps this many batches alive.
const KEPT_BATCHES: usize = 200;

type Batch = Vec<Vec<u8>>;

fn work(seed: usize, next: &SyncSender<Batch>, previous: &Receiver<Batch>) -> u64 {
    let (mut random, mut kept, mut sum) =
        (fastrand::Rng::with_seed(seed as u64), VecDeque::new(), 0);
    let mut block = |_| {
        let most_bytes = 16 << random.usize(..7);
        let mut block = Vec::with_capacity(random.usize(1..most_bytes));
        block.push(random.u8(..));
        block
    };
    for _ in 0..BATCHES {
        next.send((0..BATCH_BLOCKS).map(&mut block).collect()).expect("the ring is whole");
        kept.push_back(previous.recv().expect("the ring is whole"));
        if kept.len() > KEPT_BATCHES {
            sum += kept
                .pop_front()
                .into_iter()
                .flatten()
                .map(|block| u64::from(block[0]))
                .sum::<u64>();
        }
    }
    sum
}

/// Runs them, and returns a sum of what they passed on.
pub fn hand_off() -> u64 {
    let (mut senders, receivers): (Vec<_>, Vec<_>) = (0..THREADS).map(|_| sync_channel(16)).unzip();
    senders.rotate_left(1);
    let start = |(seed, (next, previous))| thread::spawn(move || work(seed, &next, &previous));
    let threads: Vec<_> = senders.into_iter().zip(receivers).enumerate().map(start).collect();
    threads.into_iter().map(|thread| thread.join().expect("it does not panic")).sum()
}
