//! What the catalog knows of a set, and which of its shards hold a row.
//!
//! Each layout has every row once. A row whose layouts have put it on too few workers is also in
//! the spares of its partition of the first layout. With one layout that is every row.

use std::collections::BTreeSet;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::ids::{ShardId, Stamp, Tally, WorkerId};

/// The losses that a broadcast set is to survive.
pub const EVERYWHERE: u32 = u32::MAX;

/// The shards that are damaged, or on a worker that is down. An empty one never is.
pub type Unusable = BTreeSet<ShardId>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub name: String,
    /// When these rows got the name. It stays through repairs.
    pub born: Stamp,
    /// When it last changed.
    pub stamp: Stamp,
    pub is_table: bool,
    /// An Arrow stream without a batch. The last column is the row's number.
    pub schema: Vec<u8>,
    pub tally: Tally,
    /// How many workers it should be able to lose at once.
    pub losses: u32,
    /// No shard has larger pages.
    pub page_bytes: u64,
    pub layouts: Vec<Layout>,
    /// For each partition of the first layout. Their workers differ from its own, and from each other.
    pub spares: Vec<Vec<Shard>>,
    /// What it had on workers that are down. If one comes back when other copies have failed, that is salvaged.
    pub retired: Vec<Shard>,
    /// When it was first born, if it has been renamed since.
    #[serde(default)]
    pub origin: Option<Stamp>,
    /// It has lost its name, and stays because a note holds it.
    #[serde(default)]
    pub is_kept: bool,
}

/// A replica.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub scheme: Scheme,
    pub partitions: Vec<Shard>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scheme {
    /// Each partition has the next so many rows, in order. Only a first layout is like that.
    Even { rows_each: u64 },
    /// By the hash of a column.
    Keyed { column: usize, name: String },
}

/// A table on one worker. An empty one is not stored, and the default one has no place yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shard {
    pub worker: WorkerId,
    pub id: ShardId,
    pub tally: Tally,
    pub bytes: u64,
    pub pages: u64,
}

impl Layout {
    pub fn unplaced(scheme: Scheme, partitions: usize) -> Self {
        Self { scheme, partitions: vec![Shard::default(); partitions] }
    }

    pub fn column(&self) -> Option<&str> {
        match &self.scheme {
            Scheme::Keyed { name, .. } => Some(name),
            Scheme::Even { .. } => None,
        }
    }
}

impl Shard {
    pub fn is_empty(&self) -> bool {
        self.tally.rows == 0
    }
}

impl Record {
    /// It stands for these rows for good.
    pub fn id(&self) -> Stamp {
        self.origin.unwrap_or(self.born)
    }

    /// The partitions of the first layout.
    pub fn anchors(&self) -> &[Shard] {
        &self.layouts[0].partitions
    }

    /// It with a further layout, for which its spares are no longer right.
    pub fn with_layout(&self, layout: Layout) -> Self {
        let layouts = self.layouts.iter().cloned().chain([layout]).collect();
        Self { layouts, spares: Vec::new(), ..self.clone() }
    }

    /// On fewer workers it would survive fewer losses than it does, or if it is broadcast, none.
    pub fn least_workers(&self) -> usize {
        let spares = self.spares[0].len();
        1 + if self.losses == EVERYWHERE { spares.min(1) } else { spares }
    }

    pub fn shards(&self) -> impl Iterator<Item = &Shard> {
        self.layouts
            .iter()
            .flat_map(|layout| &layout.partitions)
            .chain(self.spares.iter().flatten())
    }

    pub fn shards_mut(&mut self) -> impl Iterator<Item = &mut Shard> {
        let partitions = self.layouts.iter_mut().flat_map(|layout| &mut layout.partitions);
        partitions.chain(self.spares.iter_mut().flatten())
    }

    pub fn stored_on(&self, worker: WorkerId) -> impl Iterator<Item = &Shard> {
        self.shards().filter(move |shard| shard.worker == worker && !shard.is_empty())
    }

    /// The shards that are a whole partition.
    pub fn copies(&self, layout: usize, partition: usize) -> impl Iterator<Item = &Shard> {
        let spares = self.spares.get(partition).filter(|_| self.layouts.len() == 1);
        [&self.layouts[layout].partitions[partition]]
            .into_iter()
            .chain(spares.into_iter().flatten())
    }

    /// The numbers of the rows in a partition of the first layout, if that keeps them in order.
    pub fn span(&self, partition: usize) -> Option<Range<u64>> {
        let Scheme::Even { rows_each } = self.layouts[0].scheme else { return None };
        let start =
            |partition: usize| rows_each.saturating_mul(partition as u64).min(self.tally.rows);
        Some(start(partition)..start(partition + 1))
    }

    /// Makes `found` the shards with a row that is in these partitions, one for each layout.
    #[inline]
    pub fn holders<'a>(&'a self, row: &[u32], found: &mut Vec<&'a Shard>) {
        found.clear();
        let mut workers = 0;
        for (layout, &partition) in self.layouts.iter().zip(row) {
            let shard = &layout.partitions[partition as usize];
            workers += usize::from(found.iter().all(|other| other.worker != shard.worker));
            found.push(shard);
        }
        let spares = &self.spares[row[0] as usize];
        for spare in spares {
            if workers > spares.len() {
                return;
            }
            if found[..self.layouts.len()].iter().all(|other| other.worker != spare.worker) {
                workers += 1;
                found.push(spare);
            }
        }
    }

    /// How many more workers can surely be lost. Nothing if a row may have no usable copy now.
    pub fn survives(&self, unusable: &Unusable) -> Option<u32> {
        let is_failed = |shard: &&Shard| unusable.contains(&shard.id);
        let others = self.layouts[1..].iter().flat_map(|layout| &layout.partitions);
        let anywhere: BTreeSet<_> = others.filter(is_failed).map(|shard| shard.worker).collect();
        let margins = self.anchors().iter().zip(&self.spares).map(|(anchor, spares)| {
            let own = [anchor].into_iter().chain(spares).filter(is_failed);
            let failed =
                anywhere.len() + own.filter(|shard| !anywhere.contains(&shard.worker)).count();
            spares.len().checked_sub(if anchor.is_empty() { 0 } else { failed })
        });
        let is_whole = |layout: &Layout| !layout.partitions.iter().any(|shard| is_failed(&shard));
        let margin = margins.min().flatten().map(|margin| margin as u32);
        margin.or(self.layouts.iter().any(is_whole).then_some(0))
    }

    /// Whether each layout, and each spare that is a whole partition, has all its rows once.
    pub fn adds_up(&self) -> bool {
        let sum =
            |layout: &Layout| layout.partitions.iter().map(|shard| shard.tally).sum::<Tally>();
        let agree = |(partition, anchor): (usize, &Shard)| {
            self.copies(0, partition).all(|copy| copy.tally == anchor.tally)
        };
        self.layouts.iter().all(|layout| sum(layout) == self.tally)
            && self.anchors().iter().enumerate().all(agree)
    }
}
