//! What is known about sets and nodes.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// When a set's pages are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Durability {
    /// As they are filled. Once committed, the set survives a kill and a power cut.
    WriteThrough,
    /// Only to make room. The set ends with its node.
    WriteBack,
}

/// What a set's records are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Kind {
    /// Any bytes.
    Bytes,
    /// Arrow batches.
    Table,
}

/// What a set is for. That decides which of its pages leave first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Service {
    /// Written and read from end to end.
    Sequential,
    /// The partitions of a shuffle or a join.
    Shuffle,
    /// The tables of an aggregation, or the index of a map.
    Hash,
}

/// What the catalog knows of a set.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Description {
    /// A temporary set has none.
    pub name: Option<String>,
    /// What its records are.
    pub kind: Kind,
    /// When its pages are written.
    pub durability: Durability,
    /// The size of its pages.
    pub page_bytes: u64,
    /// How many it has.
    pub pages: u64,
    /// Its records, or a table's rows.
    pub records: u64,
    /// What is used of its pages.
    pub bytes: u64,
    /// How many folders its pages are striped over, if it is written through.
    pub stripes: u32,
    /// When it was committed.
    pub time: SystemTime,
}

/// What a catalog holds.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Listing {
    /// The sets.
    pub sets: Vec<Description>,
    /// One for each further set whose manifest cannot be read, so that not even its name is known.
    pub faults: Vec<crate::Error>,
}

/// What a node has done with one set since it opened it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SetStats {
    /// The set.
    pub description: Description,
    /// What it is for.
    pub service: Service,
    /// Whether its frames are memory that other processes can map.
    pub is_shared: bool,
    /// Its frames.
    pub resident_bytes: u64,
    /// Those of them that are pinned.
    pub pinned_bytes: u64,
    /// What has been asked for and moved.
    pub traffic: Traffic,
}

/// Counts of pages and bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Traffic {
    /// The pages that were asked for and needed no read.
    pub hits: u64,
    /// Those that were read for it, ahead or on demand.
    pub misses: u64,
    /// Those that have left to make room.
    pub evictions: u64,
    /// What was read from the disks.
    pub read_bytes: u64,
    /// What was written to them.
    pub written_bytes: u64,
}

/// The state of a node's pool.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeStats {
    /// The budget.
    pub budget_bytes: u64,
    /// What counts against it now.
    pub resident_bytes: u64,
    /// The most that has.
    pub peak_resident_bytes: u64,
    /// The frames that are pinned.
    pub pinned_bytes: u64,
    /// That of all sets, past ones too.
    pub traffic: Traffic,
    /// The sets that are open or cached.
    pub sets: Vec<SetStats>,
}
