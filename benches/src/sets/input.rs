//! The data of the workloads, which each side makes for itself from the same arithmetic.

use std::ops::Range;
use std::thread;

use pagewell_pager::processors;

pub const DIMENSIONS: usize = 10;
pub const POINT_BYTES: usize = 8 * DIMENSIONS;
pub const CLUSTERS: usize = 10;
pub const ITERATIONS: usize = 5;
/// A row of two 64-bit numbers.
pub const ROW_BYTES: u64 = 16;
/// Keys are this far apart, so that no side can use them as indices.
pub const KEY_STRIDE: u64 = 1_000_003;
pub const SHUFFLED_BYTES: usize = 96;

/// A random number below 2³², in steps that SQL has too.
#[inline(always)]
pub fn mix(index: u64) -> u64 {
    let first = index.wrapping_mul(2_654_435_761) % (1 << 32);
    let second = (first ^ first >> 15) * 1_540_483_477 % (1 << 32);
    second ^ second >> 13
}

/// A random number below `count`.
#[inline(always)]
pub fn below(index: u64, count: u64) -> u64 {
    (mix(index) * count) >> 32
}

/// One of `count` keys, at random.
#[inline(always)]
pub fn key(index: u64, count: u64) -> u64 {
    below(index, count) * KEY_STRIDE
}

/// The same as a word of 5 to 12 letters.
#[inline(always)]
pub fn word(index: u64, count: u64, letters: &mut [u8; 16]) -> &[u8] {
    let key = key(index, count);
    let spread = u128::from(key).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835) >> 16;
    *letters =
        (spread & u128::from_ne_bytes([0x1f; 16]) | u128::from_ne_bytes([0x40; 16])).to_le_bytes();
    &letters[..5 + (key % 8) as usize]
}

#[inline(always)]
pub fn number(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(*bytes.first_chunk().expect("it has a number"))
}

/// Fills a record with words that do not compress.
#[inline(always)]
pub fn fill(index: u64, record: &mut [u8]) {
    let first = index.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    for (position, bytes) in (0..).zip(record.as_chunks_mut().0) {
        *bytes = first.rotate_left(5 * position).to_le_bytes();
    }
}

#[inline(always)]
pub fn sum(record: &[u8]) -> u64 {
    record.as_chunks().0.iter().map(|bytes| u64::from_le_bytes(*bytes)).fold(0, u64::wrapping_add)
}

/// Runs `work` on each processor with its part of `0..count`.
pub fn in_parallel<T: Send, E: Send>(
    count: u64,
    work: impl Fn(Range<u64>) -> Result<T, E> + Sync,
) -> Result<Vec<T>, E> {
    let (threads, work) = (processors() as u64, &work);
    thread::scope(|scope| {
        let part = |index| {
            scope.spawn(move || work(count * index / threads..count * (index + 1) / threads))
        };
        let threads: Vec<_> = (0..threads).map(part).collect();
        threads.into_iter().map(|thread| thread.join().expect("it does not panic")).collect()
    })
}

/// The same, and adds up what the threads return.
pub fn total<E: Send>(
    count: u64,
    work: impl Fn(Range<u64>) -> Result<u64, E> + Sync,
) -> Result<u64, E> {
    Ok(in_parallel(count, work)?.into_iter().fold(0, u64::wrapping_add))
}

/// What a group or a match adds to the digest of a result.
#[inline(always)]
pub fn digest(key: u64, value: u64) -> u64 {
    (key ^ value) % 1024 + 1
}
