//! Where the parts are, as the workers that are up have said.

use std::collections::{BTreeMap, BTreeSet};

use pagewell_cluster::internal::WorkerId;
use serde::{Deserialize, Serialize};

use crate::ids::PartKey;

/// A reader is told of so many workers for a part that is only in the shared folder.
const SHARED_SOURCES: usize = 2;

/// The nearest comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Tier {
    /// A worker's pool.
    Memory,
    /// Its own store.
    Own,
    /// The store in the shared folder.
    Shared,
}

/// Where checkpoints go.
#[derive(Clone, Copy)]
pub struct Rule {
    pub uses_shared: bool,
    /// One that is not in the shared folder is safe on so many workers.
    pub copies: usize,
}

/// A worker is to write a checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Save {
    pub key: PartKey,
    pub worker: WorkerId,
    pub tier: Tier,
}

pub struct Places {
    rule: Rule,
    /// Each with whether it sees the shared folder.
    workers: BTreeMap<WorkerId, bool>,
    pub draining: BTreeSet<WorkerId>,
    parts: BTreeMap<PartKey, Holders>,
}

#[derive(Default)]
struct Holders {
    copies: BTreeSet<(Tier, WorkerId)>,
    is_shared: bool,
}

impl Places {
    pub fn new(rule: Rule) -> Self {
        Self { rule, workers: BTreeMap::new(), draining: BTreeSet::new(), parts: BTreeMap::new() }
    }

    pub fn join(&mut self, worker: WorkerId, sees_shared: bool) {
        self.workers.insert(worker, sees_shared);
    }

    pub fn leave(&mut self, worker: WorkerId) {
        if self.workers.remove(&worker).is_some() {
            // The next who sees the shared folder says what is still in it.
            let is_seen = self.seers().next().is_some();
            self.parts.retain(|_, holders| {
                holders.is_shared &= is_seen;
                holders.copies.retain(|&(_, holder)| holder != worker);
                holders.is_shared || !holders.copies.is_empty()
            });
        }
    }

    pub fn note(&mut self, worker: WorkerId, tier: Tier, key: PartKey, is_there: bool) {
        let holders = self.parts.entry(key).or_default();
        match (tier, is_there) {
            (Tier::Shared, _) => holders.is_shared = is_there,
            (_, true) => _ = holders.copies.insert((tier, worker)),
            (_, false) => _ = holders.copies.remove(&(tier, worker)),
        }
        if !holders.is_shared && holders.copies.is_empty() {
            self.parts.remove(&key);
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = PartKey> {
        self.parts.keys().copied()
    }

    pub fn seers(&self) -> impl Iterator<Item = WorkerId> {
        self.workers.iter().filter(|(_, sees_shared)| **sees_shared).map(|(&worker, _)| worker)
    }

    /// The copies that workers have of their own, the nearest first.
    pub fn copies(&self, key: PartKey) -> impl Iterator<Item = (Tier, WorkerId)> {
        self.parts.get(&key).into_iter().flat_map(|holders| holders.copies.iter().copied())
    }

    pub fn is_shared(&self, key: PartKey) -> bool {
        self.parts.get(&key).is_some_and(|holders| holders.is_shared)
    }

    /// Those who can give the part, the nearest first.
    pub fn sources(&self, key: PartKey) -> Vec<WorkerId> {
        let mut seers = Vec::from_iter(self.seers().filter(|_| self.is_shared(key)));
        let first = key.partition as usize % seers.len().max(1);
        seers.rotate_left(first);
        let (own, mut seen) = (self.copies(key).map(|(_, worker)| worker), BTreeSet::new());
        own.chain(seers.into_iter().take(SHARED_SOURCES))
            .filter(|&worker| seen.insert(worker))
            .collect()
    }

    pub fn is_available(&self, key: PartKey) -> bool {
        self.parts.contains_key(&key)
    }

    fn savers(&self, key: PartKey) -> impl Iterator<Item = WorkerId> {
        self.copies(key)
            .filter(|(tier, worker)| *tier == Tier::Own && !self.draining.contains(worker))
            .map(|(_, worker)| worker)
    }

    pub fn is_safe(&self, key: PartKey) -> bool {
        self.is_shared(key) || self.savers(key).count() >= self.rule.copies
    }

    pub fn has_checkpoint(&self, key: PartKey) -> bool {
        self.is_shared(key) || self.savers(key).next().is_some()
    }

    /// What would make the part safe, or as safe as the workers that there are allow. Each `attempt` starts at another.
    pub fn saves(&self, key: PartKey, attempt: usize) -> Vec<Save> {
        if self.is_safe(key) || !self.is_available(key) {
            return Vec::new();
        }
        let savers = Vec::from_iter(self.savers(key));
        let (tier, wanted, mut able) =
            match self.rule.uses_shared && self.seers().next().is_some() {
                true => (Tier::Shared, 1, Vec::from_iter(self.seers())),
                false => {
                    let others = self.workers.keys().copied().filter(|worker| {
                        !savers.contains(worker) && !self.draining.contains(worker)
                    });
                    (Tier::Own, self.rule.copies - savers.len(), others.collect())
                }
            };
        let count = able.len().max(1);
        able.rotate_left((key.digest.0 % count as u128) as usize);
        able.sort_by_key(|&worker| self.copies(key).all(|(_, holder)| holder != worker));
        able.rotate_left(attempt % count);
        able.into_iter().take(wanted).map(|worker| Save { key, worker, tier }).collect()
    }
}
