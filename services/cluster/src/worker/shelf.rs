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
    /// What it has done without, but still keeps.
    retired: BTreeSet<ShardId>,
    pub damaged: BTreeSet<ShardId>,
    /// What it once had here.
    superseded: BTreeSet<ShardId>,
    /// What is about to be deleted.
    pub doomed: Vec<ShardId>,
    /// It counts the manager's greetings. What comes late on an earlier connection is refused.
    pub generation: u64,
    /// Whether it has heard what has changed while it was not running, such as the keys.
    pub is_synced: bool,
}

impl Shelf {
    pub fn new(id: WorkerId, catalog: Catalog, held: BTreeMap<ShardId, u64>) -> Self {
        let (placed, retired, damaged, superseded, doomed) = Default::default();
        let mut shelf = Self {
            id,
            catalog,
            held,
            placed,
            retired,
            damaged,
            superseded,
            doomed,
            generation: 0,
            is_synced: false,
        };
        shelf.place();
        shelf
    }

    fn place(&mut self) {
        self.superseded.extend(self.placed.keys().chain(&self.retired));
        let own = self.catalog.sets().flat_map(|record| record.stored_on(self.id));
        self.placed = own.map(|shard| (shard.id, *shard)).collect();
        let retired = self.catalog.sets().flat_map(|record| &record.retired);
        self.retired =
            retired.filter(|shard| shard.worker == self.id).map(|shard| shard.id).collect();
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
        self.is_synced = true;
        let kept = BTreeSet::from_iter(sweep.kept.iter().chain(&self.retired));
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
        self.is_synced
            && self.placed.is_empty()
            && self.catalog.member(self.id).is_some_and(|own| own.standing == Standing::Drained)
    }
}
