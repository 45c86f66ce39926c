//! How the sets and the workers are, in figures and in words.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use pagewell_sets::Kind;

use super::state::{State, Verdict};
use crate::catalog::{Member, Standing};
use crate::description::{Description, Health, ReplicaDescription, Status, WorkerStatus};
use crate::error::{Error, ErrorKind, error};
use crate::placement::{EVERYWHERE, Layout, Record, Shard, Shortfall, Unusable};
use crate::protocol::{Pin, Report, View};

/// A repair that has failed so often in a row is reported.
const STUCK_FAILURES: u32 = 3;
/// An error names no more workers than this, and no more partitions.
const MOST_NAMED: usize = 8;

fn some_of(items: impl ExactSizeIterator<Item = String>) -> String {
    let more = items.len().saturating_sub(MOST_NAMED);
    let named = items.take(MOST_NAMED).collect::<Vec<_>>().join(", ");
    if more > 0 { format!("{named} and {more} more") } else { named }
}

impl State {
    pub fn unusable(&self, record: &Record) -> Unusable {
        let is_usable = |shard: &Shard| {
            let presence = self.presences.get(&shard.worker);
            shard.is_empty()
                || presence.is_some_and(|presence| {
                    presence.line.is_some() && !presence.report.faulty.contains(&shard.id)
                })
        };
        record.shards().filter(|shard| !is_usable(shard)).map(|shard| shard.id).collect()
    }

    pub fn verdict(&self, record: &Record) -> Option<&Verdict> {
        self.verdicts
            .get(&record.born)
            .filter(|verdict| (verdict.stamp, verdict.epoch) == (record.stamp, self.epoch))
    }

    /// Why the set is not getting to where it should be.
    pub fn setback(&self, record: &Record) -> Option<&Error> {
        let verdict = self.verdict(record)?;
        verdict
            .error
            .as_ref()
            .filter(|error| error.kind() == ErrorKind::Lost || verdict.failures >= STUCK_FAILURES)
    }

    /// The error that names what a set lacks.
    pub fn loss(&self, record: &Record, Shortfall(rows): Shortfall) -> Error {
        let unusable = self.unusable(record);
        let is_failed = |shard: &&Shard| unusable.contains(&shard.id);
        let mut workers = BTreeMap::new();
        record
            .shards()
            .filter(is_failed)
            .for_each(|shard| *workers.entry(shard.worker).or_insert(0) += 1);
        let causes = workers.iter().map(|(&worker, shards)| {
            let place = self
                .catalog
                .member(worker)
                .map(|member| format!(" ({:?} on {:?})", member.card.data_dir, member.card.host));
            let fate = if self.line(worker).is_some() {
                format!("has {shards} damaged shards")
            } else {
                "is down".to_owned()
            };
            format!("worker {worker}{} {fate}", place.unwrap_or_default())
        });
        let is_orphan =
            |partition: &usize| record.copies(0, *partition).all(|copy| is_failed(&copy));
        let partitions = BTreeSet::from_iter((0..record.anchors().len()).filter(is_orphan));
        error(
            ErrorKind::Lost,
            format_args!(
                "the set {:?} lacks up to {rows} of its {} rows, in its partitions {}: {}. Bring a worker back with its disk, or load the set again",
                record.name,
                record.tally.rows,
                some_of(partitions.iter().map(usize::to_string)),
                some_of(causes),
            ),
        )
    }

    pub fn describe(&self, record: &Record) -> Description {
        let (unusable, setback) = (self.unusable(record), self.setback(record));
        let replica = |layout: &Layout| ReplicaDescription {
            column: layout.column().map(str::to_owned),
            partitions: layout.partitions.len(),
            most_rows: layout.partitions.iter().map(|shard| shard.tally.rows).max().unwrap_or(0),
            bytes: layout.partitions.iter().map(|shard| shard.bytes).sum(),
        };
        let colliding = record.spares.iter().flatten().filter(|_| record.layouts.len() > 1);
        Description {
            name: record.name.clone(),
            kind: if record.is_table { Kind::Table } else { Kind::Bytes },
            records: record.tally.rows,
            bytes: record.anchors().iter().map(|shard| shard.bytes).sum(),
            pages: record.anchors().iter().map(|shard| shard.pages).sum(),
            page_bytes: record.page_bytes,
            stored_bytes: record.shards().map(|shard| shard.bytes).sum(),
            time: record.id().time(),
            health: match setback.map(Error::kind) {
                _ if unusable.is_empty() => Health::Whole,
                None => Health::Repairing,
                Some(ErrorKind::Lost) => Health::Lost,
                Some(_) => Health::Stuck,
            },
            trouble: setback.map(Error::to_string),
            survives: record.survives(&unusable).unwrap_or(0),
            wanted_survives: (record.losses != EVERYWHERE).then_some(record.losses),
            colliding_copies: colliding.map(|spare| spare.tally.rows).sum(),
            replicas: record.layouts.iter().map(replica).collect(),
        }
    }

    /// Keeps the shards of `record` until the view's pin is taken out.
    pub fn view(&mut self, record: Arc<Record>) -> View {
        let pin = Pin(self.clock.tick());
        self.pins.insert(pin, Arc::clone(&record));
        View {
            pin,
            description: self.describe(&record),
            is_current: self.is_current(&record),
            unusable: self.unusable(&record),
            addresses: self.addresses(record.shards().map(|shard| shard.worker)),
            setback: self.setback(&record).cloned(),
            record,
        }
    }

    pub fn status(&self) -> Status {
        let none = Report::default();
        let worker = |Member { card, standing, .. }: &Member| {
            let presence = self.presences.get(&card.id).filter(|presence| presence.line.is_some());
            let report = presence.map_or(&none, |presence| &presence.report);
            WorkerStatus {
                id: card.id.to_string(),
                address: card.address.clone(),
                host: card.host.clone(),
                pid: card.pid,
                data_dir: card.data_dir.clone(),
                is_alive: presence.is_some(),
                is_draining: *standing == Standing::Draining,
                shards: report.shards,
                stored_bytes: report.stored_bytes,
                budget_bytes: report.budget_bytes,
                resident_bytes: report.resident_bytes,
                traffic: report.traffic,
            }
        };
        let shown = self
            .catalog
            .members()
            .filter(|member| !matches!(member.standing, Standing::Drained | Standing::Replaced));
        let mut workers: Vec<_> = shown.map(worker).collect();
        workers.sort_by_cached_key(|worker| {
            (worker.host.clone(), worker.data_dir.len(), worker.data_dir.clone())
        });
        Status {
            manager_pid: std::process::id(),
            is_ready: self.is_ready,
            workers,
            sets: self.catalog.named_sets().count() as u64,
            degraded_sets: self
                .catalog
                .sets()
                .filter(|record| !self.unusable(record).is_empty())
                .count() as u64,
            lost_sets: self
                .catalog
                .sets()
                .filter(|record| {
                    self.setback(record).is_some_and(|error| error.kind() == ErrorKind::Lost)
                })
                .count() as u64,
            transfers: self.transfers.len() as u64,
        }
    }
}
