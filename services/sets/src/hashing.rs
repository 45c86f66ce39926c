//! What the aggregation and the maps share: the hash of a key, and pairs that wait for their memory.

use std::hash::{BuildHasher, Hasher as _};

use crate::records;

/// How many lookups are started before the first is finished.
pub const BATCH: usize = 64;

/// It has a random seed, so no input is slow every time.
#[derive(Clone, Default)]
pub struct Hasher(foldhash::quality::RandomState);

impl Hasher {
    #[inline(always)]
    pub fn hash(&self, key: &[u8]) -> u64 {
        let mut hasher = self.0.build_hasher();
        hasher.write(key);
        hasher.finish()
    }
}

/// A key, its hash and a value.
#[derive(Clone, Copy, Default)]
pub struct Pair<'a> {
    pub hash: u64,
    pub key: &'a [u8],
    pub value: &'a [u8],
}

/// Copies of short pairs.
pub struct Waiting {
    bytes: Box<[u8; Self::BYTES]>,
    /// Each one's hash, and where its key starts, where its value does, and where that ends.
    marks: Box<[(u64, [u16; 3]); BATCH]>,
    count: usize,
    used_bytes: usize,
}

impl Waiting {
    const MOST_PAIR_BYTES: usize = 256;
    const BYTES: usize = BATCH * Self::MOST_PAIR_BYTES;

    pub fn new() -> Self {
        Self { bytes: Box::new([0; _]), marks: Box::new([(0, [0; 3]); _]), count: 0, used_bytes: 0 }
    }

    /// Whether a pair is short enough to be worth its copy.
    #[inline(always)]
    pub fn takes(pair: Pair) -> bool {
        pair.key.len() + pair.value.len() <= Self::MOST_PAIR_BYTES
    }

    /// Returns whether it is full now.
    #[inline(always)]
    pub fn push(&mut self, Pair { hash, key, value }: Pair) -> bool {
        let (start, middle) = (self.used_bytes, self.used_bytes + key.len());
        self.used_bytes = middle + value.len();
        records::copy(&mut self.bytes[start..middle], key);
        records::copy(&mut self.bytes[middle..self.used_bytes], value);
        self.marks[self.count] = (hash, [start, middle, self.used_bytes].map(|at| at as u16));
        self.count += 1;
        self.count == BATCH
    }

    /// Takes all out.
    #[inline(always)]
    pub fn drain(&mut self) -> impl Iterator<Item = Pair<'_>> + Clone {
        self.used_bytes = 0;
        let bytes = &*self.bytes;
        self.marks[..std::mem::take(&mut self.count)].iter().map(
            move |&(hash, [start, middle, end])| {
                let [start, middle, end] = [start, middle, end].map(usize::from);
                Pair { hash, key: &bytes[start..middle], value: &bytes[middle..end] }
            },
        )
    }
}

/// Calls `write` with the pieces of the record that holds a key and a value.
#[inline(always)]
pub fn as_record<T>(key: &[u8], value: &[u8], write: impl FnOnce(&[&[u8]]) -> T) -> T {
    if records::head_bytes(key.len()) == 1 {
        return write(&[&[key.len() as u8], key, value]);
    }
    let mut head = [0; records::MOST_HEAD_BYTES];
    records::put_head(&mut head, key.len());
    write(&[&head[..records::head_bytes(key.len())], key, value])
}

/// The key and the value of such a record.
#[inline(always)]
pub fn split_record(mut record: &[u8]) -> (&[u8], &[u8]) {
    (records::take(&mut record).expect("it starts with a key"), record)
}
