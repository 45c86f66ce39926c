//! What is known about a cluster and its sets.

use std::time::SystemTime;

use pagewell_sets::{Kind, Traffic};
use serde::{Deserialize, Serialize};

/// A set on a cluster, as it was when it was asked for.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Description {
    /// Its name.
    pub name: String,
    /// What its records are.
    pub kind: Kind,
    /// Its records, or a table's rows.
    pub records: u64,
    /// What is used of the pages of its first replica.
    pub bytes: u64,
    /// How many those are.
    pub pages: u64,
    /// None is larger.
    pub page_bytes: u64,
    /// What all its copies take.
    pub stored_bytes: u64,
    /// When it was committed.
    pub time: SystemTime,
    /// Whether all its copies are there.
    pub health: Health,
    /// What keeps it from being repaired.
    pub trouble: Option<String>,
    /// How many workers it can lose at once, now.
    pub survives: u32,
    /// How many it will, given enough workers. A broadcast set has no such limit.
    pub wanted_survives: Option<u32>,
    /// The further copies of rows that its replicas, if it has several, have put on too few workers.
    /// If it survives one loss, there is one for each such row.
    pub colliding_copies: u64,
    /// The first is the one that it was written with.
    pub replicas: Vec<ReplicaDescription>,
}

/// Whether all copies of a set are there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Health {
    /// They are.
    Whole,
    /// Some are not, and are about to be made again.
    Repairing,
    /// That has failed several times, and will be tried again.
    Stuck,
    /// Some rows have no copy on a worker that is up.
    Lost,
}

/// One way in which a set is partitioned.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReplicaDescription {
    /// Its key. Without one, the rows are dispatched evenly and keep their order.
    pub column: Option<String>,
    /// How many partitions it has.
    pub partitions: usize,
    /// The rows of the largest.
    pub most_rows: u64,
    /// What is used of its pages.
    pub bytes: u64,
}

/// The state of a cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The manager's process, on its host.
    pub manager_pid: u32,
    /// Whether it has heard from enough workers since it started to serve sets.
    pub is_ready: bool,
    /// Those that are drained or replaced are left out.
    pub workers: Vec<WorkerStatus>,
    /// How many sets there are.
    pub sets: u64,
    /// Those of them that lack copies.
    pub degraded_sets: u64,
    /// Those of them that lack rows.
    pub lost_sets: u64,
    /// The loads, repairs and moves that are under way.
    pub transfers: u64,
}

/// A worker, as it last reported.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WorkerStatus {
    /// It stays as long as its disk does.
    pub id: String,
    /// Where it listens.
    pub address: String,
    /// The name of its host.
    pub host: String,
    /// Its process there.
    pub pid: u32,
    /// Its folder there.
    pub data_dir: String,
    /// Whether it answers the manager.
    pub is_alive: bool,
    /// Whether its data is being moved to the others.
    pub is_draining: bool,
    /// The partitions, and the copies of such, that it holds.
    pub shards: u64,
    /// What is used of their pages.
    pub stored_bytes: u64,
    /// Its budget.
    pub budget_bytes: u64,
    /// What counts against that now.
    pub resident_bytes: u64,
    /// What its node has read and written since it started.
    pub traffic: Traffic,
}

/// What [`Cluster::verify`](crate::Cluster::verify) has read.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verified {
    /// The partitions, and the copies of such.
    pub shards: u64,
    /// What is used of their pages.
    pub bytes: u64,
    /// Those that were damaged or missing.
    pub damaged_shards: u64,
}
