//! Turns contents into blocks and a recipe, and gives that a name.

use std::borrow::Cow;
use std::collections::HashSet;
use std::io;
use std::iter::{Peekable, zip};
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Store;
use super::buffer::Buffer;
use super::codec::Encoder;
use super::digest::{DIGEST_BYTES, Digest};
use super::error::{Context, Error, ErrorKind, Result};
use super::folder::INDEX;
use super::lock::Lock;
use super::names::{Claim, Pin};
use super::pack::{Pack, Segment};
use super::parallel::{in_order, threads};
use super::recipe::{MOST_BYTES, Reader, Recipe, span};
use super::record::Kind;
use super::size::FANOUT;
use crate::spill::usable_bytes;
use crate::{CHUNK_BYTES, lock};

/// A commit that stores more than this stops this far from where the pager takes a disk to be full. The memory
/// that it reads may have to be paged to the same disk.
const PAGING_ROOM_BYTES: u64 = 16 << 20;

/// A change to a store. No block is collected while it lasts.
pub struct Transaction<'a> {
    store: &'a Store,
    pub(super) reader: Reader,
    /// The caller's own. It may hold blocks that no pack has yet.
    pub(super) hand: Mutex<Hand>,
    /// Those that no thread is writing to. Writes to the end of one file would wait for each other.
    packs: Mutex<Vec<Pack<'a>>>,
    /// The blocks that have been taken on, and are not in the index yet.
    pub(super) pending: Mutex<HashSet<Digest>>,
    /// What has been stored, if it comes from memory that may be paged.
    paged_bytes: Option<AtomicU64>,
    _blocks: Lock,
}

/// What new contents start from.
#[derive(Clone, Copy)]
pub struct Edit<'a> {
    /// The old contents, which are pinned.
    pub base: &'a Recipe,
    /// The blocks that reach into so many bytes of them stay. Zeros follow.
    pub kept_bytes: u64,
}

/// What one thread has for writing.
#[derive(Default)]
pub(super) struct Hand {
    pub segment: Segment,
    encoder: Encoder,
}

/// The number of a block, and its new digest.
type Change = (u64, Digest);

fn padded(block: &[u8], bytes: usize) -> Cow<'_, [u8]> {
    let mut block = Cow::Borrowed(block);
    if block.len() < bytes {
        block.to_mut().resize(bytes, 0);
    }
    block
}

impl Store {
    /// Begins a change, once no `gc` is at work.
    pub fn begin(&self) -> Result<Transaction<'_>> {
        let blocks = Lock::against_gc(&self.folder)?;
        self.folder.prepare()?;
        Ok(Transaction {
            store: self,
            reader: self.reader()?,
            hand: Mutex::default(),
            packs: Mutex::default(),
            pending: Mutex::default(),
            paged_bytes: None,
            _blocks: blocks,
        })
    }
}

impl Transaction<'_> {
    /// Stores the first `bytes` of `memory`, which differs from the edit's base only in the `changed`
    /// ranges. Those are whole blocks in order, and hold zeros beyond `bytes`.
    pub fn write_memory(
        &mut self,
        edit: Edit,
        memory: &[u8],
        bytes: u64,
        changed: &[Range<usize>],
    ) -> Result<Recipe> {
        let parts = changed.iter().flat_map(|range| {
            range
                .clone()
                .step_by(CHUNK_BYTES)
                .map(|start| Ok(start..range.end.min(start + CHUNK_BYTES)))
        });
        let total_bytes: u64 = changed.iter().map(|range| range.len() as u64).sum();
        self.paged_bytes = Some(AtomicU64::new(0));
        let store = |hand: &mut Hand, _: &mut Buffer, part: Range<usize>| {
            self.store_part(edit, hand, part.start as u64, &memory[part])
        };
        self.write(edit, parts, store, Some(total_bytes), || bytes)
    }

    /// Has `store` make changes of each of `parts`, and makes the durable recipe of contents with `bytes`.
    pub(super) fn write<Part: Send>(
        &self,
        edit: Edit,
        parts: impl Iterator<Item = Result<Part>> + Send,
        store: impl Fn(&mut Hand, &mut Buffer, Part) -> Result<Vec<Change>> + Sync,
        total_bytes: Option<u64>,
        bytes: impl FnOnce() -> u64,
    ) -> Result<Recipe> {
        // An attempt that has failed may have taken on blocks that it never wrote.
        lock(&self.pending).clear();
        *lock(&self.hand) = Hand::default();
        let recipe = self.add(edit, parts, store, total_bytes, bytes)?;
        self.settle().map(|()| recipe)
    }

    /// Stores `bytes` of contents, which differ from the edit's base only in the `changed` blocks. Those come in order
    /// of their numbers, and zeros follow each that is short. The recipe is of use once this has [settled](Self::settle).
    ///
    /// After an error the transaction has to be dropped.
    pub fn add_blocks(&self, edit: Edit, changed: &[(u64, &[u8])], bytes: u64) -> Result<Recipe> {
        let block_bytes = edit.base.block_size.bytes();
        let store = |hand: &mut Hand, part: &[(u64, &[u8])]| {
            let whole = |&(_, block): &(u64, _)| padded(block, block_bytes);
            let blocks: Vec<Cow<[u8]>> = part.iter().map(whole).collect();
            let digests = Digest::of_blocks(blocks.iter().map(|block| &**block));
            self.store_blocks(
                hand,
                zip(&digests, &blocks).map(|(&digest, block)| (digest, &**block)).collect(),
            )?;
            Ok(zip(part, digests).map(|(&(number, _), digest)| (number, digest)).collect())
        };
        let parts = changed.chunks(CHUNK_BYTES / block_bytes);
        if parts.len() > 1 {
            return self.add(
                edit,
                parts.map(Ok),
                |hand, _, part| store(hand, part),
                None,
                || bytes,
            );
        }
        // Small contents share their writes.
        let hand = &mut *lock(&self.hand);
        let changes: Vec<Change> = store(hand, changed)?;
        Builder { transaction: self, hand, edit, changes: changes.into_iter().map(Ok).peekable() }
            .climb(|| bytes)
    }

    /// Makes all that has been added durable.
    pub fn settle(&self) -> Result<()> {
        self.flush(&mut lock(&self.hand).segment)?;
        match std::mem::take(&mut *lock(&self.packs)) {
            // What was reused may be in a run that its writer has not synced yet.
            packs if packs.is_empty() => self.store.folder.sync(INDEX),
            packs => self.publish(packs),
        }
    }

    fn add<Part: Send>(
        &self,
        edit: Edit,
        parts: impl Iterator<Item = Result<Part>> + Send,
        store: impl Fn(&mut Hand, &mut Buffer, Part) -> Result<Vec<Change>> + Sync,
        total_bytes: Option<u64>,
        bytes: impl FnOnce() -> u64,
    ) -> Result<Recipe> {
        let (mut own, mut done_bytes, block_size) = (lock(&self.hand), 0, edit.base.block_size);
        let work = |(hand, buffer): &mut (Hand, Buffer), part| store(hand, buffer, part);
        let (recipe, hands) = in_order(parts, work, |parts| {
            let changes = parts.flat_map(|part| match part {
                Ok(changes) => {
                    done_bytes += (changes.len() * block_size.bytes()) as u64;
                    self.store.report(done_bytes.min(total_bytes.unwrap_or(u64::MAX)), total_bytes);
                    changes.into_iter().map(Ok).collect()
                }
                Err(error) => vec![Err(error)],
            });
            Builder { transaction: self, hand: &mut own, edit, changes: changes.peekable() }
                .climb(bytes)
        })?;
        hands.into_iter().try_for_each(|(mut hand, _)| self.flush(&mut hand.segment))?;
        Ok(recipe)
    }

    /// Stores the whole blocks of `part`, which starts at `offset`.
    pub(super) fn store_part(
        &self,
        edit: Edit,
        hand: &mut Hand,
        offset: u64,
        part: &[u8],
    ) -> Result<Vec<Change>> {
        let (size, mut new) = (edit.base.block_size, Vec::new());
        let blocks = || part.chunks(size.bytes());
        let changes: Vec<Change> =
            (size.count(offset)..).zip(Digest::of_blocks(blocks())).collect();
        for (&(number, digest), block) in changes.iter().zip(blocks()) {
            if digest != self.reader.subtree(edit.base, 0, number)? {
                new.push((digest, block));
            }
        }
        self.store_blocks(hand, new).map(|()| changes)
    }

    fn store_blocks(&self, hand: &mut Hand, mut blocks: Vec<(Digest, &[u8])>) -> Result<()> {
        blocks.retain(|&(digest, _)| digest != Digest::ZERO && lock(&self.pending).insert(digest));
        // A block that is there is compared, so that new contents never start out damaged.
        let (index, mut entries) = (self.reader.blocks.index(), Vec::new());
        for (position, (digest, _)) in blocks.iter().enumerate() {
            entries.extend(index.find(*digest).map(|(_, entry)| (position, entry)));
        }
        let (mut is_there, mut copy) = (vec![false; blocks.len()], Vec::new());
        self.reader.blocks.fetch(&mut entries, |position, entry, stored, decoder| {
            let block = blocks[position].1;
            copy.resize(block.len(), 0);
            is_there[position] |= entry.block_bytes() == block.len()
                && (stored == block || decoder.expand(stored, &mut copy) && copy == block);
            Ok(())
        })?;
        for ((digest, block), is_there) in blocks.into_iter().zip(is_there) {
            if is_there {
                lock(&self.pending).remove(&digest);
                continue;
            }
            if !hand.segment.fits(block.len()) {
                self.flush(&mut hand.segment)?;
            }
            hand.segment.add(digest, block, |room| hand.encoder.compress(block, room))?;
        }
        Ok(())
    }

    pub(super) fn flush(&self, segment: &mut Segment) -> Result<()> {
        if segment.is_empty() {
            return Ok(());
        }
        let (path, bytes) = (self.store.path(), segment.bytes() as u64);
        let is_large =
            |stored: &AtomicU64| stored.fetch_add(bytes, Relaxed) + bytes > PAGING_ROOM_BYTES;
        // Each thread may have a write on its way.
        let is_short = |usable| usable < PAGING_ROOM_BYTES + (threads() * CHUNK_BYTES) as u64;
        if self.paged_bytes.as_ref().is_some_and(is_large) && usable_bytes(path).is_ok_and(is_short)
        {
            return Err(io::ErrorKind::StorageFull).doing("written", path);
        }
        let idle = lock(&self.packs).pop();
        let mut pack = idle.map_or_else(|| Pack::begin(&self.store.folder), Ok)?;
        pack.append(segment)?;
        if self.store.is_gentle {
            pack.sync()?;
        }
        if pack.is_full() {
            return self.publish(vec![pack]);
        }
        lock(&self.packs).push(pack);
        Ok(())
    }

    fn publish(&self, packs: Vec<Pack>) -> Result<()> {
        let entries = packs.into_iter().map(Pack::publish).collect::<Result<Vec<_>>>()?.concat();
        self.reader.blocks.refresh()?.extend(&self.store.folder, entries.clone())?;
        self.reader.blocks.refresh()?;
        let mut pending = lock(&self.pending);
        entries.iter().for_each(|entry| _ = pending.remove(&entry.digest));
        Ok(())
    }

    /// Makes a name stand for a recipe that this has written, or that is pinned.
    pub fn name(&self, claim: &Claim, kind: Kind, recipe: Recipe) -> Result<Pin> {
        let pin = self.store.pin_recipe(recipe, kind)?;
        self.store.name(claim, kind, recipe).map(|()| pin)
    }
}

/// Makes the nodes above a series of changes, and takes all others from the base.
struct Builder<'a, 'store, Changes: Iterator> {
    transaction: &'a Transaction<'store>,
    hand: &'a mut Hand,
    edit: Edit<'a>,
    changes: Peekable<Changes>,
}

impl<Changes: Iterator<Item = Result<Change>>> Builder<'_, '_, Changes> {
    /// Raises the tree until it has all changes, and then `bytes`. Only then need those be known.
    fn climb(mut self, bytes: impl FnOnce() -> u64) -> Result<Recipe> {
        let (mut root, mut height) = (self.subtree(0, 0)?, 0);
        while self.changes.peek().is_some() {
            height += 1;
            root = self.node(height, 0, root)?;
        }
        let recipe = Recipe { root, bytes: bytes(), ..*self.edit.base };
        if recipe.bytes > MOST_BYTES {
            return Err(Error::new(ErrorKind::Invalid, "a snapshot has at most 1 PiB"));
        }
        assert!(height <= recipe.height(), "a change lies beyond the end");
        for height in height + 1..=recipe.height() {
            root = self.node(height, 0, root)?;
        }
        Ok(Recipe { root, ..recipe })
    }

    fn subtree(&mut self, height: u32, first: u64) -> Result<Digest> {
        let (Edit { base, kept_bytes }, end) = (self.edit, first + span(height));
        let kept = base.block_size.count(kept_bytes);
        let is_changed = self
            .changes
            .peek()
            .is_some_and(|change| !change.as_ref().is_ok_and(|change| change.0 >= end));
        if is_changed && height == 0 {
            let (number, digest) = self.changes.next().expect("there is one")?;
            assert_eq!(number, first, "changes are out of order");
            Ok(digest)
        } else if !is_changed && first >= kept {
            Ok(Digest::ZERO)
        } else if !is_changed && height <= base.height() && (end <= kept || kept == base.blocks()) {
            self.transaction.reader.subtree(base, height, first)
        } else {
            let leftmost = self.subtree(height - 1, first)?;
            self.node(height, first, leftmost)
        }
    }

    fn node(&mut self, height: u32, first: u64, leftmost: Digest) -> Result<Digest> {
        let mut children = [[0; DIGEST_BYTES]; FANOUT];
        children[0] = leftmost.0;
        for (index, child) in children.iter_mut().enumerate().skip(1) {
            *child = self.subtree(height - 1, first + index as u64 * span(height - 1))?.0;
        }
        let (digest, base) = (Digest::of_block(children.as_flattened()), self.edit.base);
        if height > base.height()
            || digest != self.transaction.reader.subtree(base, height, first)?
        {
            self.transaction.store_blocks(self.hand, vec![(digest, children.as_flattened())])?;
        }
        Ok(digest)
    }
}
