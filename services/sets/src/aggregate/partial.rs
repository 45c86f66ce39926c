//! Partial results, which threads leave to the pool for the merge.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use super::table::Table;
use crate::error::Result;
use crate::hashing::{Hasher, Pair, as_record};
use crate::link::Handle;
use crate::scan::Part;
use crate::writer::write_alone;

/// The hashes that start with the same `depth` bits.
#[derive(Clone, Copy, Debug, Default)]
pub struct Range {
    pub start: u64,
    pub depth: u32,
}

/// A page of cells that has been left to the pool. No key is twice in it.
#[derive(Clone, Copy)]
pub struct Piece {
    pub part: Part,
    pub range: Range,
    pub bytes: usize,
}

/// A pair that is too long for a table, as a record in pages of its own.
#[derive(Clone, Copy)]
pub struct LongPair {
    pub hash: u64,
    pub part: Part,
}

/// Partial results.
#[derive(Default)]
pub struct Output {
    pub pieces: Vec<Piece>,
    pub long_pairs: Vec<LongPair>,
}

/// What the threads of an aggregation share.
pub struct Context {
    pub handle: Arc<Handle>,
    pub hasher: Hasher,
    /// How many have tables now.
    pub threads: AtomicUsize,
}

impl Range {
    pub fn bit(self) -> u64 {
        1 << (63 - self.depth)
    }

    pub fn halves(self) -> [Self; 2] {
        [self.start, self.start | self.bit()].map(|start| Self { start, depth: self.depth + 1 })
    }

    #[inline(always)]
    pub fn contains(self, hash: u64) -> bool {
        (hash ^ self.start).leading_zeros() >= self.depth
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.contains(other.start) || other.contains(self.start)
    }
}

impl Output {
    pub fn write_long(&mut self, handle: &Handle, Pair { hash, key, value }: Pair) -> Result<()> {
        let part = as_record(key, value, |pieces| write_alone(handle, pieces, 1))?;
        self.long_pairs.push(LongPair { hash, part: Part { is_consumed: true, ..part } });
        Ok(())
    }

    pub fn seal(&mut self, table: Table, range: Range) -> Result<()> {
        let piece = |(page, bytes)| Piece {
            part: Part { is_consumed: true, ..Part::single(page) },
            range,
            bytes,
        };
        self.pieces.extend(table.seal()?.map(piece));
        Ok(())
    }

    pub fn append(&mut self, other: Self) {
        self.pieces.extend(other.pieces);
        self.long_pairs.extend(other.long_pairs);
    }
}
