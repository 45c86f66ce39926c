//! What the aggregation and the maps share: the hash of a key, and pairs that wait for their memory.

use std::hash::BuildHasher;

use crate::records;

/// How many lookups are started before the first is finished.
pub const BATCH: usize = 64;

/// It has a random seed, so no input is slow every time.
#[derive(Clone)]
pub struct Hasher {
    long: foldhash::quality::RandomState,
    seeds: [u64; 3],
}

impl Default for Hasher {
    fn default() -> Self {
        let long = foldhash::quality::RandomState::default();
        Self { seeds: [0, 1, 2].map(|index: u64| long.hash_one(index)), long }
    }
}

impl Hasher {
    /// Short keys of mixed lengths would cost foldhash a mispredicted branch each, so they get its step without that.
    #[inline(always)]
    pub fn hash(&self, key: &[u8]) -> u64 {
        const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
        let fold = |one: u64, other: u64| {
            let product = u128::from(one) * u128::from(other);
            product as u64 ^ (product >> 64) as u64
        };
        let join = |low: u32, high: u32| u64::from(low) | u64::from(high) << 32;
        let Some([a, b, c, d]) = records::short_words(key) else { return self.long.hash_one(key) };
        let first = fold(join(a, b) ^ self.seeds[0], join(c, d) ^ self.seeds[1]);
        fold(first ^ self.seeds[2] ^ key.len() as u64, GOLDEN)
    }
}

/// A key, its hash and a value.
#[derive(Clone, Copy, Default)]
pub struct Pair<'a> {
    pub hash: u64,
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl Pair<'_> {
    /// Calls `work`, which is compiled apart for keys and values that are one 64-bit number.
    #[inline(always)]
    pub fn with_known_lengths<T>(self, mut work: impl FnMut(Pair) -> T) -> T {
        match (<&[u8; 8]>::try_from(self.key), <&[u8; 8]>::try_from(self.value)) {
            (Ok(key), Ok(value)) => work(Pair { key, value, ..self }),
            (_, Ok(value)) => work(Pair { value, ..self }),
            _ => work(self),
        }
    }
}

/// Copies of short pairs.
pub struct Waiting {
    copies: Box<[Copied; BATCH]>,
    count: usize,
}

#[derive(Clone)]
#[repr(C)]
struct Copied {
    hash: u64,
    key_bytes: u8,
    value_bytes: u8,
    /// Any two lengths fit, so none has to be checked. It is no power of two, which would crowd the cache.
    bytes: [u8; 566],
}

impl Waiting {
    pub fn new() -> Self {
        Self {
            copies: Box::new(
                [const { Copied { hash: 0, key_bytes: 0, value_bytes: 0, bytes: [0; _] } }; _],
            ),
            count: 0,
        }
    }

    /// Whether a pair is short enough to be worth its copy.
    #[inline(always)]
    pub fn takes(pair: Pair) -> bool {
        pair.key.len() | pair.value.len() <= u8::MAX.into()
    }

    /// Returns whether it is full now.
    #[inline(always)]
    pub fn push(&mut self, Pair { hash, key, value }: Pair) -> bool {
        let copy = &mut self.copies[self.count % BATCH];
        self.count += 1;
        (copy.hash, copy.key_bytes, copy.value_bytes) = (hash, key.len() as u8, value.len() as u8);
        records::copy_key(&mut copy.bytes[..key.len()], key);
        records::copy(&mut copy.bytes[key.len()..][..value.len()], value);
        self.count == BATCH
    }

    /// Takes all out.
    #[inline(always)]
    pub fn drain(&mut self) -> impl Iterator<Item = Pair<'_>> + Clone {
        self.copies[..std::mem::take(&mut self.count)].iter().map(
            #[inline(always)]
            |copy| {
                let (key, rest) = copy.bytes.split_at(copy.key_bytes.into());
                Pair { hash: copy.hash, key, value: &rest[..copy.value_bytes.into()] }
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
