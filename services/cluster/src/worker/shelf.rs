//! Which shards a worker has, which it should have, and which it may delete.

use std::collections::{BTreeMap, BTreeSet};

use pagewell_pager::warn;

use crate::catalog::{Catalog, Entry, Standing};
use crate::ids::{ShardId, Stamp, WorkerId};
use crate::placement::{Shard, Unusable};
use crate::protocol::Sweep;

pub struct Shelf {
    id: WorkerId,
    pub catalog: Catalog,
    /// What is on the disk, with its bytes.
    pub held: BTreeMap<ShardId, u64>,
    /// What the catalog has here.
    pub placed: BTreeMap<ShardId, Shard>,
    pub damaged: BTreeSet<ShardId>,
    /// What it once had here.
    superseded: BTreeSet<ShardId>,
    /// What is about to be deleted.
    pub doomed: Vec<ShardId>,
    /// It counts the manager's greetings. What comes late on an earlier connection is refused.
    pub generation: u64,
}

impl Shelf {
    pub fn new(id: WorkerId, catalog: Catalog, held: BTreeMap<ShardId, u64>) -> Self {
        let (placed, damaged, superseded, doomed) = Default::default();
        let mut shelf =
            Self { id, catalog, held, placed, damaged, superseded, doomed, generation: 0 };
        shelf.place();
        shelf
    }

    fn place(&mut self) {
        let own = self.catalog.sets().flat_map(|record| record.stored_on(self.id));
        let before =
            std::mem::replace(&mut self.placed, own.map(|shard| (shard.id, *shard)).collect());
        self.superseded.extend(before.into_keys());
        self.superseded.retain(|shard| !self.placed.contains_key(shard));
    }

    pub fn latest(&self) -> Stamp {
        self.held.last_key_value().map_or(Stamp(0), |(shard, _)| shard.transfer)
    }

    /// A full disk does not stop this, since only what follows from it can make room.
    pub fn sync(&mut self, entries: Vec<Entry>, sweep: &Sweep) {
        let (news, was_unsure) = (self.catalog.news(entries), self.catalog.is_unsure());
        if let Some(error) = self.catalog.store(&news).err().filter(|_| !was_unsure) {
            warn(format_args!("{error}"));
        }
        if !news.is_empty() {
            self.catalog.take(news);
            self.place();
        }
        let kept = BTreeSet::from_iter(&sweep.kept);
        let orphans = self.held.keys().filter(|shard| {
            sweep.decided.contains(&shard.transfer) && !self.placed.contains_key(shard)
        });
        let unwanted: BTreeSet<_> = orphans
            .chain(&self.superseded)
            .filter(|shard| !kept.contains(shard))
            .copied()
            .collect();
        for shard in unwanted {
            self.held.remove(&shard);
            self.damaged.remove(&shard);
            self.superseded.remove(&shard);
            self.doomed.push(shard);
        }
    }

    pub fn faulty(&self) -> Unusable {
        self.placed
            .keys()
            .filter(|shard| !self.held.contains_key(shard) || self.damaged.contains(shard))
            .copied()
            .collect()
    }

    /// Readers that still have its shards open go on elsewhere.
    pub fn is_drained(&self) -> bool {
        self.generation > 0
            && self.placed.is_empty()
            && self.catalog.member(self.id).is_some_and(|own| own.standing == Standing::Drained)
    }
}
