//! Reads blocks by their digests, and verifies them.

use std::cell::Cell;
use std::collections::HashSet;
use std::fs::File;
use std::io::ErrorKind::NotFound;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};

use super::buffer::{ALIGN, Buffer};
use super::codec::Decoder;
use super::digest::Digest;
use super::error::{Context, Error, Result};
use super::folder::{Folder, bypass_cache};
use super::index::Index;
use super::pack::{self, Entry};
use crate::{CHUNK_BYTES, lock};

/// One read takes in what lies between two blocks, up to this much.
const MOST_GAP_BYTES: u64 = 32 << 10;

/// What one thread needs for reading.
#[derive(Default)]
struct Scratch {
    buffer: Buffer,
    decoder: Decoder,
}

thread_local!(static SCRATCH: Cell<Scratch> = Cell::default());

pub struct Blocks {
    pub folder: Arc<Folder>,
    index: Mutex<Arc<Index>>,
}

/// How many of the first of `entries`, which are in the order of their places, one read can bring.
fn neighbours<T>(entries: &[(T, Entry)]) -> usize {
    let start = u64::from(entries[0].1.offset) / ALIGN as u64 * ALIGN as u64;
    let joins = |pair: &&[(T, Entry)]| {
        let (last, next) = (pair[0].1, pair[1].1);
        next.pack == last.pack
            && u64::from(next.offset) <= last.end() + MOST_GAP_BYTES
            && next.end().next_multiple_of(ALIGN as u64) - start <= Buffer::BYTES as u64
    };
    1 + entries.windows(2).take_while(joins).count()
}

impl Blocks {
    pub fn open(folder: &Arc<Folder>) -> Result<Self> {
        Ok(Self { folder: Arc::clone(folder), index: Mutex::new(Arc::new(Index::open(folder)?)) })
    }

    pub fn index(&self) -> Arc<Index> {
        Arc::clone(&lock(&self.index))
    }

    /// Takes in the runs that there are now.
    pub fn refresh(&self) -> Result<Arc<Index>> {
        let index = Arc::new(Index::open(&self.folder)?);
        *lock(&self.index) = Arc::clone(&index);
        Ok(index)
    }

    /// Returns whether it could. No pack stays open, or it would take a descriptor, and its space after `gc`.
    fn read_pack(&self, id: u64, offset: u64, target: &mut [u8]) -> Result<bool> {
        let path = pack::path_of(&self.folder, id);
        let file = match File::open(&path) {
            Err(error) if error.kind() == NotFound => return Ok(false),
            file => file.doing("read", &path)?,
        };
        bypass_cache(&file);
        Ok(file.read_exact_at(target, offset).is_ok())
    }

    /// Shows the stored form of each of `entries` that can be read, in the order of their places.
    pub fn fetch<T: Copy>(
        &self,
        entries: &mut [(T, Entry)],
        mut show: impl FnMut(T, &Entry, &[u8], &mut Decoder) -> Result<()>,
    ) -> Result<()> {
        entries.sort_unstable_by_key(|(_, entry)| entry.place());
        let mut scratch = SCRATCH.try_with(Cell::take).unwrap_or_default();
        let (mut left, mut single_reads) = (&*entries, 0);
        while !left.is_empty() {
            let (group, rest) = left.split_at(if single_reads > 0 { 1 } else { neighbours(left) });
            let start = group[0].1.offset as usize / ALIGN * ALIGN;
            let end = group.iter().fold(0, |end, (_, entry)| entry.end().max(end)) as usize;
            if end - start > CHUNK_BYTES / 2 {
                scratch.buffer.expect_streams();
            }
            let bytes = &mut scratch.buffer.bytes()?[..end.next_multiple_of(ALIGN) - start];
            if self.read_pack(group[0].1.pack, start as u64, bytes)? {
                for (tag, entry) in group {
                    let stored =
                        &bytes[entry.offset as usize - start..][..entry.stored_bytes as usize];
                    show(*tag, entry, stored, &mut scratch.decoder)?;
                }
            } else if group.len() > 1 {
                // A bad sector, or a pack that is cut short, costs only the blocks that lie there.
                single_reads = group.len();
                continue;
            }
            (left, single_reads) = (rest, single_reads.saturating_sub(1));
        }
        let _ = SCRATCH.try_with(|kept| kept.set(scratch));
        Ok(())
    }

    /// Reads blocks straight into `target`, if they lie there as they do in their pack.
    fn fetch_in_place(&self, entries: &[(usize, Entry)], target: &mut [u8]) -> Result<bool> {
        let (first, bytes) = (entries[0].1, entries[0].1.block_bytes());
        let lies_alike = |&(position, entry): &(usize, Entry)| {
            entry.stored_bytes as usize == bytes
                && (entry.pack, entry.offset as usize)
                    == (first.pack, first.offset as usize + position * bytes)
        };
        let is_possible = entries.len() * bytes == target.len()
            && (target.as_ptr() as usize | first.offset as usize).is_multiple_of(ALIGN)
            && entries.iter().all(lies_alike);
        Ok(is_possible && self.read_pack(first.pack, first.offset.into(), target)?)
    }

    /// Fills `target` with the blocks that have these digests, which share it evenly.
    pub fn read(&self, digests: &[Digest], target: &mut [u8]) -> Result<()> {
        let (bytes, mut index) = (target.len() / digests.len(), self.index());
        let mut lacking = Vec::new();
        for (position, block) in target.chunks_mut(bytes).enumerate() {
            if digests[position] == Digest::ZERO {
                block.fill(0);
            } else {
                lacking.push(position);
            }
        }
        let mut attempt = 0;
        while let Some(&first) = lacking.first() {
            let locate = |&position: &usize| {
                let mut entries =
                    index.find(digests[position]).filter(|(_, entry)| entry.block_bytes() == bytes);
                Some((position, entries.nth(attempt)?.1))
            };
            let mut entries: Vec<_> = lacking.iter().filter_map(locate).collect();
            attempt += 1;
            if entries.is_empty() {
                // They may be new, or have been moved.
                let old = std::mem::replace(&mut index, self.refresh()?);
                if old.is_same_as(&index) {
                    return Err(Error::of_block(digests[first]));
                }
                attempt = 0;
                continue;
            }
            if !self.fetch_in_place(&entries, target)? {
                self.fetch(&mut entries, |position, _, stored, decoder| {
                    decoder.expand(stored, &mut target[position * bytes..][..bytes]);
                    Ok(())
                })?;
            }
            let found = Digest::of_blocks(
                lacking.iter().map(|position| &target[position * bytes..][..bytes]),
            );
            let mut found = found.into_iter();
            lacking.retain(|&position| found.next() != Some(digests[position]));
        }
        Ok(())
    }

    /// Shows each of `entries` that is whole, with its block and its stored form. Returns the digests of the others.
    pub fn check(
        &self,
        entries: &[Entry],
        mut show: impl FnMut(&Entry, &[u8], &[u8]) -> Result<()>,
    ) -> Result<HashSet<Digest>> {
        let mut damaged: HashSet<_> = entries.iter().map(|entry| entry.digest).collect();
        let (mut entries, mut block) =
            (Vec::from_iter(entries.iter().map(|&entry| ((), entry))), Vec::new());
        self.fetch(&mut entries, |(), entry, stored, decoder| {
            block.resize(entry.block_bytes(), 0);
            if decoder.verify(stored, &mut block, entry.digest) {
                damaged.remove(&entry.digest);
                show(entry, &block, stored)?;
            }
            Ok(())
        })?;
        Ok(damaged)
    }
}
