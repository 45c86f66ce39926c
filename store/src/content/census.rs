//! Which recipes hold each block.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::Store;
use super::digest::Digest;
use super::error::{Error, ErrorKind, Result};
use super::index::{Index, Slot};
use super::lock::Lock;
use super::pack::{self, Entry};
use super::recipe::{Reader, Recipe};
use super::record::Kind;
use super::size::NODE_BYTES;

const NOBODY: u32 = 0;
const SEVERAL: u32 = u32::MAX;
/// The most entries that are in memory at once, unless one pack has more.
const MOST_GATHERED_ENTRIES: usize = 1 << 17;

/// What a store has under one name.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Listing {
    /// The name.
    pub name: String,
    /// What it stands for.
    pub kind: Kind,
    /// The length of its contents.
    pub bytes: u64,
    /// The stored size of the blocks that no other name holds: about what removing it would free.
    pub own_bytes: u64,
    /// The size of its blocks.
    pub block_bytes: usize,
    /// When it was made or last committed, to the second.
    pub time: SystemTime,
}

pub struct Census {
    pub reader: Reader,
    pub index: Arc<Index>,
    /// Those that exist, in order.
    packs: Vec<u64>,
    /// For each slot of each run: the number of the recipe that holds it, from one on.
    holders: Vec<Vec<u32>>,
    /// For each recipe.
    own_bytes: Vec<u64>,
    /// The blocks that have no entry that counts, and the nodes that cannot be read.
    pub lost: HashSet<Digest>,
}

/// What is held of a pack.
#[derive(Clone, Copy, Default)]
pub struct Holding {
    pub entries: usize,
    pub bytes: u64,
}

impl Census {
    /// The caller keeps others from collecting, and has read the recipes before.
    pub fn take(store: &Store, recipes: &[Recipe]) -> Result<Self> {
        let reader = store.reader()?;
        let index = reader.blocks.index();
        let holders = index.runs.iter().map(|run| vec![NOBODY; run.slots()]).collect();
        let mut census = Self {
            reader,
            index,
            packs: pack::list(&store.folder)?,
            holders,
            own_bytes: vec![0; recipes.len()],
            lost: HashSet::new(),
        };
        for (holder, recipe) in (1..).zip(recipes) {
            census.visit(holder, recipe, recipe.root, recipe.height())?;
        }
        Ok(census)
    }

    fn holder(&self, slot: Slot) -> u32 {
        self.holders[slot.run][slot.position]
    }

    /// The one entry that counts for a block: of several, one that is whole.
    fn choose(&self, digest: Digest, bytes: usize) -> Result<Option<(Slot, Entry)>> {
        let can_be = |entry: &Entry| {
            entry.block_bytes() == bytes && self.packs.binary_search(&entry.pack).is_ok()
        };
        let found: Vec<_> = self.index.find(digest).filter(|(_, entry)| can_be(entry)).collect();
        let is_settled = |slot: &Slot| found.len() == 1 || self.holder(*slot) != NOBODY;
        if let Some(&settled) = found.iter().find(|(slot, _)| is_settled(slot)) {
            return Ok(Some(settled));
        }
        let (entries, mut whole) = (Vec::from_iter(found.iter().map(|&(_, entry)| entry)), None);
        self.reader.blocks.check(&entries, |&entry, _, _| {
            whole.get_or_insert(entry);
            Ok(())
        })?;
        Ok(found.into_iter().find(|&(_, entry)| whole == Some(entry)))
    }

    fn visit(&mut self, holder: u32, recipe: &Recipe, digest: Digest, height: u32) -> Result<()> {
        if digest == Digest::ZERO {
            return Ok(());
        }
        let bytes = if height == 0 { recipe.block_size.bytes() } else { NODE_BYTES };
        let Some((slot, entry)) = self.choose(digest, bytes)? else {
            self.lost.insert(digest);
            return Ok(());
        };
        self.holders[slot.run][slot.position] = match self.holder(slot) {
            known if known == holder || known == SEVERAL => return Ok(()),
            NOBODY => {
                self.own_bytes[holder as usize - 1] += u64::from(entry.stored_bytes);
                holder
            }
            other => {
                self.own_bytes[other as usize - 1] -= u64::from(entry.stored_bytes);
                SEVERAL
            }
        };
        match (height > 0).then(|| self.reader.node(digest)) {
            Some(Ok(node)) => {
                node.iter().try_for_each(|&child| self.visit(holder, recipe, child, height - 1))?
            }
            Some(Err(error)) if error.kind() == ErrorKind::Damaged => _ = self.lost.insert(digest),
            Some(Err(error)) => return Err(error),
            None => {}
        }
        Ok(())
    }

    /// The entries of a run that are held, in order.
    pub fn held_in(&self, run: usize) -> impl Iterator<Item = Entry> {
        let entries = self.index.runs[run].scan().flatten();
        entries
            .filter(move |&(position, _)| self.holder(Slot { run, position }) != NOBODY)
            .map(|(_, entry)| entry)
    }

    fn held(&self) -> impl Iterator<Item = Entry> {
        (0..self.index.runs.len()).flat_map(|run| self.held_in(run))
    }

    /// What is held of each pack.
    pub fn holdings(&self) -> Result<BTreeMap<u64, Holding>> {
        let mut holdings = BTreeMap::<u64, Holding>::new();
        for entry in self.held() {
            let holding = holdings.entry(entry.pack).or_default();
            holding.entries += 1;
            holding.bytes += u64::from(entry.stored_bytes);
        }
        let marked = self.holders.iter().flatten().filter(|&&holder| holder != NOBODY).count();
        complete(marked, holdings.values().map(|holding| holding.entries).sum()).map(|()| holdings)
    }

    /// Gives `each` the held entries of `packs`, some whole packs at a time, in the order of their places.
    pub fn gather(
        &self,
        packs: &BTreeMap<u64, Holding>,
        mut each: impl FnMut(&[Entry]) -> Result<()>,
    ) -> Result<()> {
        let mut left = packs.iter().peekable();
        while left.peek().is_some() {
            let (mut group, mut count) = (HashSet::new(), 0);
            while let Some((&pack, holding)) = left.next_if(|_| count < MOST_GATHERED_ENTRIES) {
                group.insert(pack);
                count += holding.entries;
            }
            let mut entries: Vec<Entry> =
                self.held().filter(|entry| group.contains(&entry.pack)).collect();
            complete(count, entries.len())?;
            entries.sort_unstable_by_key(Entry::place);
            each(&entries)?;
        }
        Ok(())
    }
}

/// A scan leaves out the pages that it cannot read, which must not pass for blocks that nobody holds.
pub fn complete(expected: usize, found: usize) -> Result<()> {
    match expected == found {
        true => Ok(()),
        false => Err(Error::new(
            ErrorKind::Io,
            "the index reads differently from one time to the next: check the disk",
        )),
    }
}

impl Store {
    /// All names, the oldest first.
    pub fn list(&self) -> Result<Vec<Listing>> {
        let _blocks = Lock::against_gc(&self.folder)?;
        let (records, errors) = self.records()?;
        errors.into_iter().next().map_or(Ok(()), Err)?;
        let census =
            Census::take(self, &records.iter().map(|record| record.recipe).collect::<Vec<_>>())?;
        let listings =
            records.into_iter().zip(census.own_bytes).map(|(record, own_bytes)| Listing {
                name: record.name,
                kind: record.kind,
                bytes: record.recipe.bytes,
                own_bytes,
                block_bytes: record.recipe.block_size.bytes(),
                time: SystemTime::UNIX_EPOCH
                    .checked_add(Duration::from_secs(record.seconds))
                    .unwrap_or(SystemTime::UNIX_EPOCH),
            });
        Ok(listings.collect())
    }

    /// The sum of the lengths of its files.
    pub fn stored_bytes(&self) -> Result<u64> {
        self.folder.bytes()
    }
}
