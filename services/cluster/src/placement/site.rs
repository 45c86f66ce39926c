//! Where the shards of a set should be, on the workers that there are now.

use std::collections::{BTreeMap, BTreeSet};

use super::record::{Layout, Record, Shard, Unusable};
use super::spread::spread;
use crate::ids::{ShardId, Stamp, WorkerId};

/// A set forgets the older ones of its retired shards, since most of those workers never return.
const MOST_RETIRED: usize = 1024;

#[derive(Default, PartialEq, Eq)]
pub struct Site {
    pub workers: Vec<WorkerId>,
    /// Who has each partition of a keyed layout with so many. All sets share them, so that joins are local.
    tables: BTreeMap<usize, Vec<WorkerId>>,
}

fn seat(layout: &Layout, workers: &[WorkerId], salt: u64) -> Vec<WorkerId> {
    let mut groups: Vec<_> = layout.partitions.iter().map(|shard| vec![shard.worker]).collect();
    spread(&mut groups, 0, 1, workers, salt);
    groups.concat()
}

fn workers_of(shards: &[Shard]) -> impl Iterator<Item = WorkerId> {
    shards.iter().map(|shard| shard.worker)
}

impl Site {
    /// The oldest set with a table gives it to the others, so that it needs no place in the catalog.
    pub fn new<'a>(workers: Vec<WorkerId>, records: impl Iterator<Item = &'a Record>) -> Self {
        let mut records: Vec<_> = records.filter(|_| !workers.is_empty()).collect();
        records.sort_by_key(|record| record.born);
        let mut tables = BTreeMap::new();
        for layout in records.iter().flat_map(|record| &record.layouts) {
            if layout.column().is_some() {
                tables.entry(layout.partitions.len()).or_insert_with(|| seat(layout, &workers, 0));
            }
        }
        Self { workers, tables }
    }

    /// `old` as it should be. The shards that have to be written for that are empty, and named after `transfer`.
    ///
    /// There must be a worker.
    pub fn place(&self, old: &Record, unusable: &Unusable, transfer: Stamp) -> Record {
        let (mut new, mut indices) = (old.clone(), 0..);
        let mut keep_or_make = |candidates: &mut dyn Iterator<Item = &Shard>, worker: WorkerId| {
            let mut usable = candidates.filter(|shard| !unusable.contains(&shard.id));
            usable.find(|shard| shard.worker == worker).copied().unwrap_or_else(|| {
                let id = ShardId { transfer, index: indices.next().expect("it has no end") };
                Shard { worker, id, ..Shard::default() }
            })
        };
        // The workers that have lost or gained a partition of a further layout.
        let mut touched = BTreeSet::new();
        for (index, layout) in new.layouts.iter_mut().enumerate() {
            let workers = match (layout.column(), self.tables.get(&layout.partitions.len())) {
                (Some(_), Some(table)) => table.clone(),
                (Some(_), None) => seat(layout, &self.workers, 0),
                (None, _) => seat(layout, &self.workers, old.born.0),
            };
            for (partition, (shard, worker)) in
                layout.partitions.iter_mut().zip(workers).enumerate()
            {
                if index > 0 && shard.worker != worker {
                    touched.extend([shard.worker, worker]);
                }
                *shard = keep_or_make(&mut old.copies(index, partition), worker);
            }
        }

        let size = self.workers.len().min(old.losses.saturating_add(1) as usize);
        let former = |partition: usize| old.spares.get(partition).map_or(&[][..], Vec::as_slice);
        let is_single = old.layouts.len() == 1;
        let mut groups: Vec<Vec<_>> = (new.anchors().iter().enumerate())
            .map(|(partition, anchor)| {
                // A whole copy that is no longer the first can stay as a spare.
                let demoted = is_single.then_some(old.anchors()[partition].worker);
                [anchor.worker]
                    .into_iter()
                    .chain(workers_of(former(partition)))
                    .chain(demoted)
                    .collect()
            })
            .collect();
        spread(&mut groups, 1, size, &self.workers, !old.born.0);

        // With three layouts and two spares, it also matters whether a row's other workers are the same.
        let is_any_move_felt = old.layouts.len() > 2 && size > 2 && !touched.is_empty();
        new.spares.clear();
        for (partition, group) in groups.iter().enumerate() {
            let before =
                [old.anchors()[partition].worker].into_iter().chain(workers_of(former(partition)));
            let has_same_rows = before.eq(group.iter().copied())
                && !is_any_move_felt
                && !group.iter().any(|worker| touched.contains(worker));
            let spare = |&worker: &WorkerId| match is_single {
                true => keep_or_make(&mut old.copies(0, partition), worker),
                false => {
                    keep_or_make(&mut former(partition).iter().filter(|_| has_same_rows), worker)
                }
            };
            new.spares.push(group[1..].iter().map(spare).collect());
        }
        let newest_first =
            old.shards().filter(|shard| unusable.contains(&shard.id)).chain(&old.retired);
        let present = BTreeSet::from_iter(&self.workers);
        new.retired = newest_first
            .filter(|shard| !present.contains(&shard.worker))
            .take(MOST_RETIRED)
            .copied()
            .collect();
        new
    }
}
